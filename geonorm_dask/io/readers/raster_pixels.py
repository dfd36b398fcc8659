"""Reading blocks of a GDAL raster inside Dask tasks. The graph holds a path, never an open file."""

import tempfile
import threading
import warnings
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.io import DatasetReader

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.remote.location import Remote
from geonorm_dask.io.remote.rasters import open_remote, prepare, without_folder

# Without the last two, GDAL pads a truncated JPEG or PNG and reports no error.
_GDAL_OPTIONS = {
    "GDAL_CACHEMAX": 64 * 2**20,
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "TRUE",
    "GDAL_PNG_WHOLE_IMAGE_OPTIM": "NO",
}
_UNPACKED_BYTES = 2**30
_UNPACKED_FILES = 32
_STRIP_PIXELS = 2**22

# A picture without a header is ordinary input here. A `catch_warnings` in each task would race.
warnings.filterwarnings("ignore", category=NotGeoreferencedWarning, module="rasterio")


@contextmanager
def open_raster(path: str | Remote, stamp: tuple[int, int] | None = None) -> Iterator[DatasetReader]:
    """With a `stamp`, a remote file must still be that version, and what is known of it is used again."""
    try:
        with (
            rasterio.Env(**_GDAL_OPTIONS),
            open_remote(path, stamp) if isinstance(path, Remote) else rasterio.open(path) as dataset,
        ):
            yield dataset
    except RasterioError as error:
        cause = str(error.__cause__ or error).rstrip(".")
        raise GeonormError(
            f"Cannot read {path}: {without_folder(cause, path) if isinstance(path, Remote) else cause}. "
            "The file is damaged, cut short, not an image, or not visible from this machine."
        ) from error


@dataclass(frozen=True)
class RasterSource:
    """`stamp` tells one version of the file from the next. A `sequential` file has no random access."""

    path: str | Remote
    stamp: tuple[int, int]
    masked: bool
    sequential: bool
    by_band: bool = False  # each band has a mask of its own

    def read(self, indexes: list[int], window: Window, step: int = 1) -> tuple[np.ndarray, np.ndarray | None]:
        """Stored values at every `step`th pixel, and where an alpha band or a mask says that they are missing."""
        if self.sequential:
            planes = _unpacked(self).read([*(index - 1 for index in indexes), *[-1] * self.masked], window, step)
            return (planes[:-1], planes[-1] == 0) if self.masked else (planes, None)
        with open_raster(self.path, self.stamp) as dataset:
            if step == 1 and isinstance(self.path, Remote):
                prepare(dataset, indexes, window)
            area = (window[:2], window[2:])
            # GDAL then reads only the lines that it needs, or an overview.
            shape = -(-window.shape[0] // step), -(-window.shape[1] // step)
            masks = indexes if self.by_band else indexes[0]
            missing = dataset.read_masks(masks, window=area, out_shape=shape) == 0 if self.masked else None
            return dataset.read(indexes, window=area, out_shape=(len(indexes), *shape)), missing


class _Unpacked:
    """A PNG or JPEG decoded once into a nameless temporary file.

    Decoding from the top for every block would take quadratic time, and decoding into memory would
    not be bounded.
    """

    def __init__(self, source: RasterSource) -> None:
        self._file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115  (lives as long as this object)
        with open_raster(source.path, source.stamp) as dataset:
            self._shape = (dataset.height, dataset.count + source.masked, dataset.width)
            self._dtype = np.dtype(dataset.dtypes[0])
            step = max(_STRIP_PIXELS // dataset.width, 1)
            for top in range(0, dataset.height, step):
                area = ((top, min(top + step, dataset.height)), (0, dataset.width))
                planes = list(dataset.read(window=area))
                if source.masked:
                    planes.append((dataset.read_masks(1, window=area) != 0).astype(self._dtype))
                self._file.write(np.stack(planes, axis=1).data)
        self._file.flush()
        self.size = self._file.tell()
        self._lock = threading.Lock()

    def __del__(self) -> None:
        self._file.close()

    def read(self, planes: list[int], window: Window, step: int) -> np.ndarray:
        with self._lock:  # mapping the file moves its position
            mapped = np.memmap(self._file, self._dtype, "r", shape=self._shape)
        rows, columns = (slice(part.start, part.stop, step) for part in window.within()[1:])
        return np.stack([np.asarray(mapped[rows, plane, columns]) for plane in planes])


_recent: OrderedDict[RasterSource, _Unpacked] = OrderedDict()
_recent_lock = threading.Lock()


def _unpacked(source: RasterSource) -> _Unpacked:
    with _recent_lock:
        if source not in _recent:
            _recent[source] = _Unpacked(source)
        _recent.move_to_end(source)
        older = list(_recent)[:-1]
        while len(older) > _UNPACKED_FILES or sum(_recent[key].size for key in older) > _UNPACKED_BYTES:
            del _recent[older.pop(0)]
        return _recent[source]
