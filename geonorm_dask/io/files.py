"""Names for a file that may be local or remote."""

from pathlib import Path

from geonorm_dask.core.types import PathLike
from geonorm_dask.io.remote.location import Remote

#: What `located` gives.
File = Path | Remote
#: What it takes: also a name or a URL.
FileLike = PathLike | Remote


def is_zarr(path: Path) -> bool:
    return (path / ".zgroup").exists() or (path / "zarr.json").exists()


def is_mosaic(path: Path) -> bool:
    return (path / "snapshots").is_dir() and ((path / "refs").is_dir() or (path / "repo").exists())
