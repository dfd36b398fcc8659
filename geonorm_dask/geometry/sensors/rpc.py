"""Rational polynomial coefficients: a satellite image's row and column from longitude, latitude and height."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geonorm_dask.core.compiling import helper, kernel
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, Pair

# The polynomials are fitted over -1..1, and far outside that they fold back into the image.
_WIDEST_EXTRAPOLATION = 3.0


@dataclass(frozen=True)
class Rpc:
    """RPC00B, with the first pixel's centre at (0, 0).

    `offsets` and `scales` are of row, column, longitude, latitude and height. `terms` are the twenty
    coefficients each of the row's numerator and denominator, and then the column's.
    """

    offsets: tuple[float, ...]
    scales: tuple[float, ...]
    terms: tuple[float, ...]

    def __post_init__(self) -> None:
        numbers = np.array([*self.offsets, *self.scales, *self.terms])
        if numbers.size != 90 or not np.isfinite(numbers).all() or 0 in self.scales:
            raise GeonormError("The RPC is incomplete: it needs 5 offsets, 5 scales and 80 coefficients.")

    @property
    def height_range(self) -> tuple[float, float]:
        """Metres above the ellipsoid that terrain may reach: what the RPC was fitted for, and some more."""
        reach = 1.5 * abs(self.scales[4]) + 300
        return self.offsets[4] - reach, self.offsets[4] + reach


@dataclass(frozen=True)
class RpcView:
    """A crop of an image with an RPC, over level ground at `height`. `first` and `step` place it in the full image."""

    rpc: Rpc
    shape: tuple[int, int]
    first: tuple[float, float] = (0.0, 0.0)
    step: tuple[float, float] = (1.0, 1.0)
    height: float | None = None

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        offsets, scales = np.array(self.rpc.offsets), np.array(self.rpc.scales)
        offsets[:2], scales[:2] = (offsets[:2] - self.first) / self.step, scales[:2] / self.step
        return offsets, scales, np.reshape(self.rpc.terms, (4, 20))

    def pixels_of(self, longitude: np.ndarray, latitude: np.ndarray, height: np.ndarray | float | None = None) -> Pair:
        if height is None:
            height = self.rpc.offsets[4] if self.height is None else self.height
        ground = np.broadcast_arrays(longitude, latitude, height)
        east, north, up = (np.array(part, np.float64).ravel() for part in ground)
        rows, columns = _project(east, north, up, *self._arrays)
        return rows.reshape(ground[0].shape), columns.reshape(ground[0].shape)

    def ground_of(self, rows: np.ndarray, columns: np.ndarray, height: np.ndarray | float | None = None) -> Pair:
        """Longitude and latitude, by Newton's method."""
        wanted = np.array(np.broadcast_arrays(rows, columns), np.float64)
        longitude, latitude = (np.full(wanted.shape[1:], self.rpc.offsets[axis]) for axis in (2, 3))
        for _ in range(6):
            here = np.array(self.pixels_of(longitude, latitude, height))
            a, c = (np.array(self.pixels_of(longitude + 1e-6, latitude, height)) - here) / 1e-6
            b, d = (np.array(self.pixels_of(longitude, latitude + 1e-6, height)) - here) / 1e-6
            down, right = wanted - here
            longitude, latitude = (
                longitude + (d * down - b * right) / (a * d - b * c),
                latitude + (a * right - c * down) / (a * d - b * c),
            )
        return longitude, latitude

    def to_ground(self, rows: np.ndarray, columns: np.ndarray, wkt: str) -> Pair:
        return crs.transform(LONGITUDE_LATITUDE, wkt, *self.ground_of(rows, columns))

    def from_ground(self, x: np.ndarray, y: np.ndarray, wkt: str) -> Pair:
        return self.pixels_of(*crs.transform(wkt, LONGITUDE_LATITUDE, x, y))


@kernel
def _project(
    longitude: np.ndarray,
    latitude: np.ndarray,
    height: np.ndarray,
    offsets: np.ndarray,
    scales: np.ndarray,
    terms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    rows, columns = np.empty(len(height)), np.empty(len(height))
    east, north, up = 1 / scales[2], 1 / scales[3], 1 / scales[4]
    # One polynomial at a time keeps its coefficients in registers.
    for axis, found in ((0, rows), (1, columns)):
        above, below = _as_tuple(terms[2 * axis]), _as_tuple(terms[2 * axis + 1])
        offset, scale, middle = offsets[axis], scales[axis], (offsets[2], offsets[3], offsets[4])
        for k in range(len(height)):
            turn = longitude[k] - middle[0]
            x, y, z = (
                (turn - 360 * np.floor(turn / 360 + 0.5)) * east,
                (latitude[k] - middle[1]) * north,
                (height[k] - middle[2]) * up,
            )
            outside = 0.0 if max(abs(x), abs(y)) <= _WIDEST_EXTRAPOLATION else np.nan
            found[k] = _cubic(above, x, y, z) / _cubic(below, x, y, z) * scale + offset + outside
    return rows, columns


@helper
def _as_tuple(c: np.ndarray) -> tuple[float, ...]:
    return (c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7], c[8], c[9]) + (  # noqa: RUF005  (numba cannot unpack)
        c[10], c[11], c[12], c[13], c[14], c[15], c[16], c[17], c[18], c[19],
    )  # fmt: skip


@helper
def _cubic(c: tuple[float, ...], x: float, y: float, z: float) -> float:
    """RPC00B's order: 1, x, y, z, xy, xz, yz, xx, yy, zz, xyz, xxx, xyy, xzz, xxy, yyy, yzz, xxz, yyz, zzz."""
    level = c[0] + z * (c[3] + z * (c[9] + z * c[19]))
    along_y = c[2] + z * (c[6] + z * c[16]) + y * (c[8] + z * c[18] + y * c[15])
    along_x = c[1] + z * (c[5] + z * c[13]) + y * (c[4] + z * c[10] + y * c[12])
    return level + y * along_y + x * (along_x + x * (c[7] + y * c[14] + z * c[17] + x * c[11]))
