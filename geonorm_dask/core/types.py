"""Names for what the functions take and give. Images are in `core.images`."""

import os
from collections.abc import Iterable, Mapping, Sequence
from types import EllipsisType
from typing import Any, Protocol, TypedDict

from geonorm_dask.core.images import Image

PathLike = str | os.PathLike[str]
#: A name, or a number from 1.
BandKey = str | int
#: What `json.dumps` takes and `json.loads` gives, with an object at the top.
Content = dict[str, Any]


class HasWkt(Protocol):
    """A CRS of pyproj, rasterio or odc-geo."""

    def to_wkt(self) -> str: ...


class HasShape(Protocol):
    """A pyresample area, an odc-geo `GeoBox`, or one of our own grids."""

    @property
    def shape(self) -> Sequence[int]: ...


class HasColumns(Protocol):
    """Columns by name: a dict, a DataFrame or a Dataset."""

    def keys(self) -> Iterable[object]: ...


#: A table's file, or its columns.
TableSource = PathLike | HasColumns
#: Whatever PROJ accepts.
CrsLike = str | int | Mapping[str, object] | HasWkt
#: Something whose grid to use.
Like = Image | HasShape
#: A pixel's size, or its width and height.
Resolution = float | Sequence[float] | None
#: Rows and columns of a block, or one number for both.
ChunkSize = int | tuple[int, int] | None
#: Picks rows and columns from the last two dimensions of an array.
Slices = tuple[EllipsisType, slice, slice]
#: An image of heights, or level ground, in metres.
HeightSource = Image | float


class GridRequest(TypedDict, total=False):
    """The arguments by which `warp` and its like are told their output."""

    like: Like | None
    crs: CrsLike | None
    resolution: Resolution
    bounds: Sequence[float] | None
    resampling: str


class TerrainRequest(TypedDict, total=False):
    dem: HeightSource | None
    geoid: HeightSource | None


class Result(Protocol):
    """What a measurement returns. It also has a text form, and most can `apply` themselves to an image."""

    def to_dict(self) -> Content: ...
