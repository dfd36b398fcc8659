"""`expire_mosaic`."""

import os
from datetime import UTC, datetime
from pathlib import Path

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.times import parse_time
from geonorm_dask.core.types import Content
from geonorm_dask.io.files import is_mosaic
from geonorm_dask.io.formats.mosaic_store import Mosaic, turn_at
from geonorm_dask.io.remote.location import local_path


def expire_mosaic(path: str | os.PathLike[str], *, keep: int = 1, before: str | datetime | None = None) -> Content:
    """Delete a mosaic's earlier versions, and whatever a killed update left behind. The present one is untouched.

    A program that opened an expired version, and has not finished reading it, will fail.

    Parameters
    ----------
    path
        The mosaic's folder.
    keep
        How many of the newest versions stay in any case. Each scene that was added made one.
    before
        Only versions that were written before this time go. It is UTC unless it names a zone.

    Returns
    -------
    The numbers of versions `expired` and `kept`, and the `bytes` that were freed.
    """
    path = local_path(path, "A mosaic").absolute()
    if not is_mosaic(path):
        raise GeonormError(f"{path} is not a mosaic. Check the path.")
    if keep < 1:
        raise GeonormError(f"The present version always stays, so keep 1 or more, not {keep}.")
    limit = datetime.now(UTC) if before is None else parse_time(before).replace(tzinfo=UTC)
    with turn_at(path):
        repository, size = Mosaic.open(path).repository, _size(path)
        # The last is the repository's empty root, which stays.
        times = [version.written_at for version in repository.ancestry(branch="main")][:-1]
        expired = repository.expire_snapshots(min(limit, times[:keep][-1]))
        collect_garbage(path)
        return {"expired": len(expired), "kept": len(times) - len(expired), "bytes": size - _size(path)}


def collect_garbage(path: Path) -> None:
    """Delete the chunks of updates that were killed. The caller must have the mosaic's turn."""
    Mosaic.open(path).repository.garbage_collect(datetime.now(UTC))


def _size(path: Path) -> int:
    return sum(file.stat().st_size for file in path.rglob("*") if file.is_file())
