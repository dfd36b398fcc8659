"""Images that are placed by scattered control points, with GDAL's polynomials or its thin-plate spline."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from rasterio.control import GroundControlPoint

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, Pair
from geonorm_dask.geometry.sensor import Sensor

#: Each method's degree. "polynomial" is GDAL's choice: quadratic from six points, and else affine.
METHODS = {"polynomial": 2, "affine": 1, "quadratic": 2, "cubic": 3, "thin-plate": 1}

_MOST_SPLINE_POINTS = 5000
# Far from its points, in units of their spread, a polynomial folds back into the image.
_WIDEST_EXTRAPOLATION = 4.0


class _Surface:
    """From two coordinates to two others: a polynomial, which a spline may bend through every point."""

    def __init__(self, places: np.ndarray, values: np.ndarray, degree: int, spline: bool) -> None:
        self._middle, self._size = (
            (places.max(axis=1) + places.min(axis=1))[:, None] / 2,
            np.ptp(places, axis=1).max() / 2,
        )
        self._powers = [(i, total - i) for total in range(degree + 1) for i in range(total + 1)]
        units = (places - self._middle) / (self._size or 1)
        self._knots, design = (
            units.T if spline else np.empty((0, 2)),
            np.transpose(list(self._terms(units[0], units[1], ()))),
        )
        if np.linalg.matrix_rank(design, 1e-9) < len(self._powers):
            raise GeonormError(
                f"The {len(design)} control points are too few, or too nearly in a line, for a fit of degree {degree}."
            )
        if spline:
            bends = np.array([_bend(*(units - knot[:, None])) for knot in self._knots])
            design = np.block([[design, bends], [np.zeros((3, 3)), design.T]])
            self._weights = np.linalg.solve(design, np.vstack([values.T, np.zeros((3, 2))]))
        else:
            self._weights = np.linalg.lstsq(design, values.T)[0]

    def _terms(self, u: np.ndarray, v: np.ndarray, knots: np.ndarray | tuple[()]) -> Iterator[np.ndarray]:
        yield from (u**i * v**j for i, j in self._powers)
        yield from (_bend(u - first, v - second) for first, second in knots)

    def __call__(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        u, v = (np.array([first, second]) - self._middle) / self._size
        # Not a matrix product: BLAS rounds differently for different array lengths, and so for different chunks.
        total = sum(
            weight[:, None] * term for weight, term in zip(self._weights, self._terms(u, v, self._knots), strict=True)
        )
        return np.where(np.maximum(np.abs(u), np.abs(v)) <= _WIDEST_EXTRAPOLATION, total, np.nan)


def _bend(u: np.ndarray, v: np.ndarray) -> np.ndarray:
    square = u * u + v * v
    return np.asarray(square * np.log(square + (square == 0)))


@dataclass(frozen=True, eq=False)
class ControlPoints(Sensor, name="control-points"):
    """`points` has a line (row, column, x, y, z) for each, with x and y in the CRS `wkt`."""

    points: np.ndarray
    wkt: str
    method: str = "polynomial"

    uses_heights = False

    def __str__(self) -> str:
        return f"{len(self.points)} control points, {self.method}, which misses them by {self.misfit:.2f} px RMS"

    @property
    def misfit(self) -> float:
        pixels, places = self._pairs
        return float(np.sqrt(np.mean(((self._backward(*places) - pixels) ** 2).sum(axis=0))))

    @cached_property
    def _pairs(self) -> Pair:
        rows, columns, x, y = np.unique(self.points[:, :4], axis=0).T
        return np.array([rows, columns]), np.array([self._unwrapped(x), y])

    def _unwrapped(self, x: np.ndarray) -> np.ndarray:
        """On the points' own turn of the globe. Those that lie on both sides of 180 degrees are brought together."""
        if not crs.parse(self.wkt).is_geographic:
            return x
        given = self.points[:, 2]
        across = np.ptp(given % 360) < min(np.ptp(given), 180)
        middle = 180.0 if across else (given.min() + given.max()) / 2
        return np.where(np.abs(x - middle) > 180, (x - middle + 180) % 360 - 180 + middle, x)

    def _fitted(self, places: np.ndarray, values: np.ndarray) -> _Surface:
        spline, count = self.method == "thin-plate", places.shape[1]
        if spline and (count > _MOST_SPLINE_POINTS or np.unique(places, axis=1).shape[1] < count):
            raise GeonormError(
                f"A thin-plate spline takes up to {_MOST_SPLINE_POINTS:,} control points, no two of them at one place."
            )
        return _Surface(
            places, values, 1 if self.method == "polynomial" and count < 6 else METHODS[self.method], spline
        )

    @cached_property
    def _forward(self) -> _Surface:
        return self._fitted(*self._pairs)

    @cached_property
    def _backward(self) -> _Surface:
        """As in GDAL, a fit of its own, which is not quite the inverse of the other."""
        return self._fitted(*self._pairs[::-1])

    def to_ground(self, rows: np.ndarray, columns: np.ndarray, heights: np.ndarray) -> Pair:
        longitudes, latitudes = crs.transform(self.wkt, LONGITUDE_LATITUDE, *self._forward(rows, columns))
        return longitudes, np.where(np.abs(latitudes) <= 90, latitudes, np.nan)

    def from_ground(self, longitudes: np.ndarray, latitudes: np.ndarray, heights: np.ndarray) -> Pair | None:
        if self.method == "thin-plate":  # GDAL too inverts the spline exactly
            return None
        x, y = crs.transform(LONGITUDE_LATITUDE, self.wkt, longitudes, latitudes)
        rows, columns = self._backward(self._unwrapped(x), y)
        return rows, columns

    def _georeferencing(self, in_crop: Callable[[np.ndarray, np.ndarray], Pair]) -> dict[str, object]:
        # GDAL counts from the first pixel's corner.
        table = np.column_stack([np.transpose(in_crop(*self.points.T[:2])) + 0.5, self.points[:, 2:]]).tolist()
        return {"gcps": [GroundControlPoint(*line, id=str(n)) for n, line in enumerate(table, 1)], "crs": self.wkt}
