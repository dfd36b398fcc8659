"""A mosaic on disk: Zarr arrays in an Icechunk repository, so that an update is all or nothing. See docs/mosaic.md."""

import json
import os
import pickle
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from filelock import FileLock

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.errors import GeonormError, check_format_version
from geonorm_dask.core.extras import importing
from geonorm_dask.core.images import decoded
from geonorm_dask.core.limits import BLOCK_SIDE
from geonorm_dask.core.types import BandKey, Content
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.metadata import with_geometry

if TYPE_CHECKING:
    from icechunk import Repository, Session

FORMAT_VERSION = 1
CHUNK = 512
SOURCE, DATE = "source", "date"
#: The date of a pixel that has none. Others are days since 1970.
NO_DATE = -(2**31)

_KEY = "geonorm_mosaic"


def _repository(path: Path, create: bool) -> "Repository":
    with importing():
        import icechunk

    # It warns of concurrent commits on a local disk, which the lock of `update_mosaic` rules out.
    icechunk.set_logs_filter("error")
    storage = icechunk.local_filesystem_storage(str(path))
    knows_second_layout = hasattr(icechunk.Repository, "spec_version")
    if create:
        # Icechunk 2 needs Python 3.12, so only the first layout opens everywhere. Icechunk 2 keeps it in updates.
        options: Content = {"spec_version": 1} if knows_second_layout else {}
        return icechunk.Repository.create(storage, **options)
    if (path / "repo").exists() and not knows_second_layout:
        raise GeonormError(
            f"The mosaic {path} is in Icechunk's second layout, which Icechunk {icechunk.__version__} cannot read. "
            'Under Python 3.12 or later, with "icechunk>=2", make a copy that opens everywhere: '
            f"geonorm mosaic copy {path} NEW"
        )
    try:
        return icechunk.Repository.open(storage)
    except icechunk.IcechunkError as error:
        raise GeonormError(f"Cannot open the mosaic {path}: {_gist(error)}.") from error


def _gist(error: Exception) -> str:
    """Without the trace that Icechunk puts in its messages."""
    words = str(error).split("context:")[0].split()
    return " ".join(word for word in words if word not in ("x", "|"))[:300].rstrip(".")


@contextmanager
def _writing() -> Iterator[None]:
    with importing():
        import icechunk

    try:
        yield
    except icechunk.IcechunkError as error:
        raise GeonormError(
            f"Cannot update the mosaic: {_gist(error)}. Nothing was changed. Check its folder and the free space."
        ) from error


def turn_at(path: Path) -> FileLock:
    """Updates take turns. The system frees the lock of a process that dies."""
    return FileLock(path.with_name(f".{path.name}.lock"))


def _objects(path: Path) -> set[str]:
    """The files that a commit adds. None of them is ever changed."""
    folders = (path / name for name in ("chunks", "manifests", "snapshots", "transactions"))
    return {entry.path for folder in folders if folder.is_dir() for entry in os.scandir(folder)}


@dataclass(frozen=True, eq=False)
class Mosaic:
    """One version of a mosaic. Its arrays lie on `grid`, and hold something within `extent`."""

    repository: "Repository"
    session: "Session"
    content: Content
    path: Path

    @classmethod
    def open(cls, path: Path) -> "Mosaic":
        repository = _repository(path, create=False)
        session = repository.readonly_session("main")
        try:
            content: Any = zarr.open_group(session.store, mode="r").attrs[_KEY]
        except (KeyError, ValueError, OSError) as error:
            raise GeonormError(f"{path} is an Icechunk repository, but not a mosaic.") from error
        check_format_version(f"The mosaic {path}", content.get("format_version"), FORMAT_VERSION)
        return cls(repository, session, content, path)

    @classmethod
    @_writing()
    def create(cls, path: Path, grid: Grid, bands: dict[str, Content]) -> "Mosaic":
        """`bands` has each one's attributes."""
        session = _repository(path, create=True).writable_session("main")
        content = {
            "format_version": FORMAT_VERSION,
            "crs_wkt": grid.wkt,
            "transform": grid.transform,
            "shape": grid.shape,
        }
        content |= {"bands": list(bands), "extent": None, "scenes": []}
        group = zarr.create_group(session.store, attributes={_KEY: content})
        layers: dict[str, tuple[str, float, Content]] = {
            name: ("float32", np.nan, attributes) for name, attributes in bands.items()
        }
        layers |= {SOURCE: ("uint32", 0, {}), DATE: ("int32", NO_DATE, {"units": "days since 1970-01-01"})}
        for name, (dtype, fill, attributes) in layers.items():
            group.create_array(
                name,
                shape=grid.shape,
                chunks=(CHUNK, CHUNK),
                dtype=dtype,
                fill_value=fill,
                attributes=attributes,
                dimension_names=("y", "x"),
            )
        session.commit("Create the mosaic")
        return cls.open(path)

    @property
    def grid(self) -> Grid:
        height, width = self.content["shape"]
        return Grid(self.content["crs_wkt"], tuple(self.content["transform"]), (height, width))

    @property
    def extent(self) -> Window | None:
        return Window(*self.content["extent"]) if self.content["extent"] else None

    def pixels(self, name: str, window: Window) -> da.Array:
        """Lazy, and of this version whatever is committed later."""
        part = _Part(zarr.open_array(self.session.store, path=name, mode="r"), window)
        label = f"open-mosaic-{self.session.snapshot_id}-{name}-{'-'.join(map(str, window))}"
        return da.from_array(part, BLOCK_SIDE, name=label, meta=np.empty((0, 0), part.dtype), fancy=False)

    def image(self, names: list[str]) -> xr.Dataset:
        extent = self.extent or Window(0, 1, 0, 1)
        variables = {}
        for name in names:
            attributes = dict(zarr.open_array(self.session.store, path=name, mode="r").attrs)
            marks: dict[str, Content] = {
                SOURCE: {"_FillValue": 0, "flag_values": list(range(1, len(self.content["scenes"]) + 1))},
                DATE: {"_FillValue": NO_DATE},
            }
            variables[name] = (("y", "x"), self.pixels(name, extent), {**attributes, **marks.get(name, {})})
        return with_geometry(xr.Dataset(variables), self.grid.part(extent.top, extent.left, extent.shape))

    def commit(self, blocks: Iterable[tuple[str, Window, np.ndarray]], content: Content, message: str) -> int:
        """Write each (name, window, values), and then make all of it visible at once. Returns how many there were."""
        with self.updating(content, message) as update:
            patch, count = Patch(update.start), 0
            for count, block in enumerate(blocks, 1):  # noqa: B007
                patch.write(*block)
            update.add(patch.finished())
        return count

    @contextmanager
    def updating(self, content: Content, message: str) -> Iterator["Update"]:
        """The patches that are added within become visible at once, at the end, or not at all."""
        before = _objects(self.path)
        try:
            with _writing():
                session = self.repository.writable_session("main")
                if session.snapshot_id != self.session.snapshot_id:
                    raise GeonormError("The mosaic was changed by another program meanwhile. Run the update again.")
                yield Update(session, pickle.dumps(session.fork()), self.path.absolute())
                zarr.open_group(session.store, mode="r+").attrs[_KEY] = content
                session.commit(message)
        except Exception:
            # Give back the room that a failed update took, unless a commit may have come to rely on it.
            with suppress(Exception):
                if self.repository.lookup_branch("main") == self.session.snapshot_id:
                    for name in _objects(self.path) - before:
                        Path(name).unlink(missing_ok=True)
            raise


@dataclass(frozen=True, eq=False)
class Update:
    """A version in the making. Any process that sees the folder can begin a `Patch` from `start`."""

    session: "Session"
    start: bytes
    folder: Path

    def add(self, finished: bytes) -> None:
        self.session.merge(pickle.loads(finished))


class Patch:
    """Some chunks of an update, which no other patch may write. It sees the old version and its own changes."""

    def __init__(self, start: bytes) -> None:
        self._session = pickle.loads(start)
        self._layers: dict[str, zarr.Array] = {}

    def _layer(self, name: str) -> zarr.Array:
        if name not in self._layers:
            self._layers[name] = zarr.open_array(self._session.store, path=name, mode="r+")
        return self._layers[name]

    def read(self, name: str, window: Window) -> np.ndarray:
        return _Part(self._layer(name), window)[:, :]

    def write(self, name: str, window: Window, values: np.ndarray) -> None:
        with _writing():
            self._layer(name)[window.within()] = values

    def finished(self) -> bytes:
        """Where its chunks were stored. Until this is added to the update, nothing refers to them."""
        return pickle.dumps(self._session)


@dataclass(frozen=True)
class _Part:
    """A window of a stored array, with its fill beyond the edges. The whole may have too many chunks for Dask."""

    array: zarr.Array
    window: Window
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.window.shape

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.array.dtype)

    def __getitem__(self, index: tuple[slice, slice]) -> np.ndarray:
        rows, columns = (
            range(*ends)[part] for ends, part in zip((self.window[:2], self.window[2:]), index, strict=True)
        )
        if not (rows and columns):
            return np.empty((len(rows), len(columns)), self.dtype)
        wanted = Window(min(rows), max(rows) + 1, min(columns), max(columns) + 1)
        values, held = (
            np.full(wanted.shape, self.array.fill_value, self.dtype),
            wanted.intersection(Window.whole(self.array.shape)),
        )
        if held.size:
            values[held.within(wanted)] = self.array[held.within()]
        return values[:: rows.step, :: columns.step]


def read_mosaic(path: Path, wanted: list[BandKey]) -> list[xr.DataArray]:
    """The bands, and each pixel's source and date if they are asked for."""
    mosaic = Mosaic.open(path)
    image = mosaic.image(mosaic.content["bands"] + [name for name in (SOURCE, DATE) if name in wanted])
    scenes = json.dumps(mosaic.content["scenes"])
    return [decoded(band).assign_attrs(geonorm_scenes=scenes) for band in image.data_vars.values()]
