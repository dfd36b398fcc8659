"""Showing GDAL a remote raster under a local name, so that it never sees a URL or a credential.

GDAL has network clients of its own, but one set of settings should serve every format.
"""

import io
import re
import threading
import time
import uuid
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import product
from pathlib import PurePosixPath
from posixpath import normpath

import rasterio
from rasterio.abc import FileContainer
from rasterio.enums import Interleaving
from rasterio.io import DatasetReader

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.upstream.rasterio import Installed, install_folder
from geonorm_dask.io.remote.location import Remote, stamp_of_parts
from geonorm_dask.io.remote.ranges import RangedFile
from geonorm_dask.io.remote.sidecars import sidecars_of

Stamp = tuple[int, int]

_LEAST_AHEAD, _MOST_AHEAD = 16 * 2**10, 4 * 2**20
# How many rasters a process knows, and for how long it trusts what it has seen of their sidecars.
_KEPT_RASTERS, _KEPT_SECONDS = 256, 60


class _Raster:
    """A raster as it was at one moment: its file, its sidecars, and any files that it names, as a VRT does."""

    def __init__(self, remote: Remote) -> None:
        if (details := remote.details()) is None:
            raise GeonormError(f"{remote}: no such file. Check the address.")
        self.remote, self.stamp, self.seen = remote, stamp_of_parts([details]), time.monotonic()
        found = {**sidecars_of(remote), remote: details}
        self.files: dict[str, RangedFile | None] = {
            normpath(file.address.place): RangedFile(file, item["size"] or 0) for file, item in found.items()
        }
        self.place = normpath(remote.address.place)
        self.names_others = remote.suffix.lower() == ".vrt"

    def file(self, place: str) -> RangedFile | None:
        on_same_host = place.partition("/")[0] == self.place.partition("/")[0]  # no other gets the credentials
        if place not in self.files and self.names_others and on_same_host:
            details = (other := Remote(replace(self.remote.address, place=place))).details_if_allowed()
            self.files[place] = RangedFile(other, details["size"]) if details and details["type"] == "file" else None
        return self.files.get(place)

    @property
    def downloads(self) -> int:
        return sum(file.downloads for file in list(self.files.values()) if file)


@dataclass
class _Opening:
    """An exception cannot pass through GDAL, so it waits in `failures`."""

    raster: _Raster
    failures: list[BaseException] = field(default_factory=list)

    @contextmanager
    def guarded(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.failures.append(error)


_rasters: OrderedDict[Remote, _Raster] = OrderedDict()
_openings: dict[str, _Opening] = {}
_lock, _looking = threading.Lock(), threading.Lock()


class _Reader(io.RawIOBase):
    def __init__(self, file: RangedFile, opening: _Opening) -> None:
        self._file, self._opening = file, opening
        self._position = self._run_start = self._run_end = 0

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def read(self, size: int = -1) -> bytes:
        """The longer GDAL has read straight on, the further we read ahead: at most a fifth is then wasted."""
        start, content = self._position, b""
        if start != self._run_end:
            self._run_start = start
        ahead = min(max((start - self._run_start) // 4, _LEAST_AHEAD - size, 0), _MOST_AHEAD)
        if not self._opening.failures:
            with self._opening.guarded():
                content = self._file.read(start, self._file.size if size < 0 else start + size, ahead)
        self._position = self._run_end = start + len(content)
        return content


class _Folder(FileContainer):
    """Its paths are an opening's key, and then a place on the server."""

    def _find(self, path: str) -> RangedFile | None:
        key, _, place = path.partition("/")
        if (opening := _openings.get(key)) and not opening.failures:
            with opening.guarded():
                return opening.raster.file(normpath(place))
        return None

    def open(self, path: str, mode: str = "rb", **_: object) -> _Reader:
        if mode not in ("r", "rb") or (file := self._find(path)) is None:
            raise FileNotFoundError(path)
        return _Reader(file, _openings[path.partition("/")[0]])

    def size(self, path: str) -> int:
        if (file := self._find(path)) is None:
            raise FileNotFoundError(path)
        return file.size

    def isfile(self, path: str) -> bool:
        return self._find(path) is not None

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        key, _, place = path.partition("/")
        files = dict(_openings[key].raster.files) if key in _openings else {}
        return [PurePosixPath(name).name for name, file in files.items() if file and name.rpartition("/")[0] == place]

    def mtime(self, path: str) -> int:
        return 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


@cache
def _installed() -> Installed:
    return install_folder(_Folder)


@contextmanager
def _in_folder() -> Iterator[str]:
    with _lock:
        prefix, context, _ = _installed()
    with ExitStack() as stack:
        for variable, value in context.items():
            stack.callback(variable.reset, variable.set(value))
        # Threads of GDAL's own would be outside that context. One compressed strip, passed off as many lines,
        # would be downloaded from its top for every block.
        stack.enter_context(rasterio.Env(GDAL_NUM_THREADS="1", GDAL_ENABLE_TIFF_SPLIT="NO"))
        yield prefix


def _raster(remote: Remote, stamp: Stamp | None) -> _Raster:
    """Without a stamp it is looked at anew."""
    if stamp is None:
        return _kept(_Raster(remote))
    with _looking:  # threads that begin together then share one, and with it its pages
        known = _rasters.get(remote)
        if known is None or known.stamp != stamp or time.monotonic() - known.seen > _KEPT_SECONDS:
            known = _kept(_Raster(remote))
    _check_unchanged(remote, stamp, known.stamp)
    return known


def _kept(raster: _Raster) -> _Raster:
    with _lock:
        _rasters[raster.remote] = raster
        _rasters.move_to_end(raster.remote)
        if len(_rasters) > _KEPT_RASTERS:
            _rasters.popitem(last=False)
    return raster


def _check_unchanged(remote: Remote, then: Stamp, now: Stamp) -> None:
    if then != now:
        with _lock:
            _rasters.pop(remote, None)
        raise GeonormError(f"{remote} has been replaced since it was opened. Open it again.")


@contextmanager
def open_remote(remote: Remote, stamp: Stamp | None) -> Iterator[DatasetReader]:
    """With a `stamp`, the file must still be that version: an old header would misread new pixels."""
    raster, key = _raster(remote, stamp), uuid.uuid4().hex
    opening, downloads = _openings.setdefault(key, _Opening(raster)), raster.downloads
    try:
        with _in_folder() as prefix, rasterio.open(f"{prefix}{key}/{raster.place}") as dataset:
            yield dataset
    except Exception as error:
        opening.failures.append(error)
    finally:
        del _openings[key]
    interrupted = any(not isinstance(failure, Exception) for failure in opening.failures)
    if stamp is not None and raster.downloads > downloads and not interrupted:
        _check_unchanged(remote, stamp, stamp_of_parts([remote.details() or {}]))
    if opening.failures:
        raise opening.failures[0]


def without_folder(text: str, remote: Remote) -> str:
    """A message of GDAL's, with the files under their own names."""
    return re.sub(r"/vsi\w+/[\da-f]{32}/", f"{remote.address.scheme}://", text)


def prepare(dataset: DatasetReader, indexes: Sequence[int], window: Window) -> None:
    """Download a remote TIFF's blocks under a window together. GDAL would ask for them one after another."""
    key = dataset.name.split("/")[2:3]
    if dataset.driver != "GTiff" or not (opening := _openings.get("".join(key))):
        return
    (height, width), (top, bottom, left, right) = dataset.block_shapes[0], window
    bands = indexes if dataset.interleaving == Interleaving.band else indexes[:1]
    rows, columns = range(top // height, -(-bottom // height)), range(left // width, -(-right // width))
    spans = []
    for band, row, column in product(bands, rows, columns):
        start, size = (
            dataset.get_tag_item(f"BLOCK_{what}_{column}_{row}", "TIFF", band) for what in ("OFFSET", "SIZE")
        )
        if start and size:  # a sparse file leaves blocks out
            spans.append((int(start), int(start) + int(size)))
    if file := opening.raster.file(opening.raster.place):
        file.prepare(spans)
