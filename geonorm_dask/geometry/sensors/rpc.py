"""Rational polynomial coefficients: a satellite image's row and column from longitude, latitude and height."""

from collections.abc import Hashable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from rasterio.rpc import RPC

from geonorm_dask.core.compiling import helper, kernel
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.earth.crs import Pair
from geonorm_dask.geometry.interface import Frame, Heights

#: GDAL's words for the five axes and the four polynomials.
AXES = ("line", "samp", "long", "lat", "height")
POLYNOMIALS = ("line_num", "line_den", "samp_num", "samp_den")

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

    @classmethod
    def of_gdal(cls, found: RPC) -> Self:
        return cls(
            tuple(getattr(found, f"{axis}_off") for axis in AXES),
            tuple(getattr(found, f"{axis}_scale") for axis in AXES),
            tuple(term for name in POLYNOMIALS for term in getattr(found, f"{name}_coeff")),
        )


@dataclass(frozen=True)
class RpcView(Frame):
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

    # Over fewer pixels its error is a shift.
    rigid_span = 4000

    @classmethod
    def restore(cls, model: Content, _arrays: Mapping[Hashable, object]) -> Self:
        return cls(Rpc(**{name: tuple(values) for name, values in model["rpc"].items()}), (1, 1))

    def stored(self) -> tuple[Content, dict[str, np.ndarray]]:
        return {"rpc": asdict(self.rpc)}, {}

    @property
    def level(self) -> float:
        return self.rpc.offsets[4] if self.height is None else self.height

    @property
    def height_limits(self) -> tuple[float, float]:
        """What the RPC was fitted for, and some more."""
        reach = 1.5 * abs(self.rpc.scales[4]) + 300
        return self.rpc.offsets[4] - reach, self.rpc.offsets[4] + reach

    def from_ground(self, longitudes: np.ndarray, latitudes: np.ndarray, heights: Heights) -> Pair:
        ground = np.broadcast_arrays(longitudes, latitudes, heights)
        east, north, up = (np.array(part, np.float64).ravel() for part in ground)
        rows, columns = _project(east, north, up, *self._arrays)
        return rows.reshape(ground[0].shape), columns.reshape(ground[0].shape)

    def to_ground(self, rows: np.ndarray, columns: np.ndarray, heights: Heights) -> Pair:
        """By Newton's method."""
        wanted = np.array(np.broadcast_arrays(rows, columns, heights)[:2], np.float64)
        longitude, latitude = (np.full(wanted.shape[1:], self.rpc.offsets[axis]) for axis in (2, 3))
        for _ in range(6):
            here = np.array(self.from_ground(longitude, latitude, heights))
            a, c = (np.array(self.from_ground(longitude + 1e-6, latitude, heights)) - here) / 1e-6
            b, d = (np.array(self.from_ground(longitude, latitude + 1e-6, heights)) - here) / 1e-6
            down, right = wanted - here
            longitude, latitude = (
                longitude + (d * down - b * right) / (a * d - b * c),
                latitude + (a * right - c * down) / (a * d - b * c),
            )
        return longitude, latitude

    def shifted(self, affine: np.ndarray) -> "RpcView":
        """The numerators are fitted anew, so that it is still an RPC that any tool reads."""
        cube = np.meshgrid(*[np.linspace(-1, 1, 7)] * 3)
        ground = [
            offset + scale * axis.ravel()
            for offset, scale, axis in zip(self.rpc.offsets[2:], self.rpc.scales[2:], cube, strict=True)
        ]
        wanted = affine[:, :2] @ self.from_ground(*ground) + affine[:, 2:]
        terms = np.reshape(self.rpc.terms, (4, 20))

        def with_numerators(numerators: np.ndarray) -> "RpcView":
            changed = terms.copy()
            changed[::2] = numerators
            return replace(self, rpc=replace(self.rpc, terms=tuple(changed.ravel().tolist())))

        none = np.array(with_numerators(np.zeros(20)).from_ground(*ground))
        columns = np.stack([with_numerators(unit).from_ground(*ground) - none for unit in np.eye(20)], axis=-1)
        return with_numerators(np.array([np.linalg.lstsq(columns[axis], (wanted - none)[axis])[0] for axis in (0, 1)]))

    def georeferencing(self) -> Content:
        """The RPC of a crop, as if that were the whole image."""
        offsets, scales, terms = self._arrays
        values = {f"{axis}_off": float(value) for axis, value in zip(AXES, offsets, strict=True)}
        values |= {f"{axis}_scale": float(value) for axis, value in zip(AXES, scales, strict=True)}
        lists = {f"{name}_coeff": row.tolist() for name, row in zip(POLYNOMIALS, terms, strict=True)}
        return {"rpcs": RPC(**values, **lists)}

    def describe(self) -> Content:
        return {"geometry": "an RPC"}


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
