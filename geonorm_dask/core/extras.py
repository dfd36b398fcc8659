"""Optional dependencies."""

from geonorm_dask.core.errors import GeonormError


def missing_extra(extra: str, reason: str) -> GeonormError:
    """The command works wherever geonorm-dask came from, since pip keeps the installed copy."""
    return GeonormError(f'{reason} Install the {extra} extra: pip install "geonorm-dask[{extra}]"')
