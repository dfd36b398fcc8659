"""Clearing away what a killed frame left."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from filelock import Timeout

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.files import File, is_mosaic
from geonorm_dask.io.formats.mosaic_expiry import collect_garbage
from geonorm_dask.io.formats.mosaic_store import turn_at
from geonorm_dask.io.writers.staging import remove_leftovers
from geonorm_dask.service.campaigns.inputs.sources import STAC_SUFFIX
from geonorm_dask.service.campaigns.recipe import Recipe


def clean_after(outputs: Sequence[File], recipe: Recipe) -> None:
    """A failure here fails no frame: the next try cleans again."""
    items = [output.parent / (output.name + STAC_SUFFIX) for output in outputs if recipe.stac]
    with suppress(OSError):
        remove_leftovers([*outputs, *items])
    for path in [Path(step["path"]) for step in recipe.steps if step["step"] == "mosaic" and outputs]:
        # While another frame has its turn, what looks left over may be that one's.
        with suppress(GeonormError, OSError, Timeout), turn_at(path).acquire(timeout=0):
            remove_leftovers([path])
            if is_mosaic(path):
                collect_garbage(path)
