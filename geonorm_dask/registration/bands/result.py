"""The result of `coregister`: a mapping for each band, and the evidence for it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.figures import Displayed
from geonorm_dask.core.images import (
    AnyImage,
    Image,
    decoded,
    holds_classes,
    is_measurement,
    lazy_pixels,
    pixel_shape,
    with_history,
)
from geonorm_dask.core.stacks import map_bands, named_bands
from geonorm_dask.core.types import Content, CrsLike, GridRequest, Like, Resolution
from geonorm_dask.geometry.mapping import reprojection
from geonorm_dask.geometry.metadata import scans_of, source_geometry, with_geometry
from geonorm_dask.geometry.output_grids import grid_like
from geonorm_dask.geometry.sensors.swath.shifting import shifted_swath
from geonorm_dask.registration.bands.alignment import Alignment
from geonorm_dask.registration.bands.scanners import with_channels_moved
from geonorm_dask.warping import warp
from geonorm_dask.warping.engines.base import Engine
from geonorm_dask.warping.engines.shifts import ChainedWarp, ShiftWarp
from geonorm_dask.warping.kernels.filters import METHODS
from geonorm_dask.warping.warping import RESAMPLING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Coregistration(Displayed):
    """How each band lies against the `base` band."""

    base: str
    model: str
    warnings: tuple[str, ...]
    _shape: tuple[int, ...]
    _alignments: dict[str, Alignment]
    _offsets: dict[str, tuple[float, float]] = field(default_factory=dict)

    def _of(self, band: str) -> Alignment:
        check_choice("moving band", band, self._alignments)
        return self._alignments[band]

    def locate(self, band: str, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows and columns of a band that show these pixels of the base band."""
        return self._of(band).shift.locate(rows, columns)

    def tie_points(self, band: str) -> xr.Dataset:
        """Each window's `row` and `column`, shift `down` and `right`, residuals, `score` and `reason`."""
        found = self._of(band)
        return found.points.table(found.points.misses(found.shift))

    def check_points(self, band: str) -> xr.Dataset:
        """The same for windows that no fit had seen when their residuals were measured, in base pixels."""
        checks = self._of(band).checks
        return checks.table(checks.targets - checks.places).drop_vars(["down", "right"])

    def apply(
        self,
        data: AnyImage,
        like: Like | None = None,
        *,
        crs: CrsLike | None = None,
        resolution: Resolution = None,
        bounds: Sequence[float] | None = None,
        resampling: str = "auto",
    ) -> AnyImage:
        """Every band on the base band's pixels, or on a map if a grid is given as in `warp`. Lazy.

        Either way a pixel is resampled once. "auto" is cubic, or nearest for masks and classes. A scanner
        whose scans overlap keeps its pixels and gets a corrected instrument, unless a grid is given.
        """
        check_choice("resampling", resampling, RESAMPLING)
        grid: GridRequest = {"like": like, "crs": crs, "resolution": resolution, "bounds": bounds}
        mapped, step = (
            any(value is not None for value in grid.values()),
            f"coregister to {self.base}, model {self.model}",
        )
        if self._offsets:
            result = with_history(with_channels_moved(data, self._offsets), step)
            return (
                warp(result, like, crs=crs, resolution=resolution, bounds=bounds, resampling=resampling)
                if mapped
                else result
            )
        base = self._checked_base(data)
        target = warp(base, **grid) if mapped else base
        swath = source_geometry(base).mesh if mapped else None

        def move(name: str, band: xr.DataArray) -> xr.DataArray:
            how = resampling if resampling != "auto" else "nearest" if holds_classes(band) else "cubic"
            if name not in self._alignments:
                return warp(band, target, resampling=how) if mapped else band
            band, shift = decoded(band), self._of(name).shift
            if swath:
                return warp(with_geometry(band, shifted_swath(swath, shift, pixel_shape(band))), target, resampling=how)
            engine: Engine = ShiftWarp(shift, pixel_shape(band), pixel_shape(base))
            if mapped:
                engine = ChainedWarp(
                    reprojection(grid_like(target), source_geometry(base).quickest()), shift, pixel_shape(band)
                )
            moved = xr.DataArray(engine.apply(lazy_pixels(band), METHODS[how]), attrs=band.attrs)
            moved.encoding = {
                **band.encoding,
                **{key: target.encoding[key] for key in target.encoding.keys() & {"grid_mapping"}},
            }
            if failure := self._of(name).failure:
                moved.attrs["comment"] = f"Not co-registered: {failure}."
            if not mapped and (view := scans_of(base)):
                moved.attrs["channel"] = view.channel  # it now looks where the base does
            return moved

        return with_history(map_bands(data, move, target), step)

    def _checked_base(self, image: Image) -> xr.DataArray:
        found = named_bands(image)
        if self.base not in found:
            raise GeonormError(f"The image lacks the base band {self.base}, whose grid the others are to take.")
        for name, band in found.items():
            expected = self._alignments[name].shape if name in self._alignments else self._shape
            if band.shape != expected:
                raise GeonormError(f"Band {name} has {band.shape} pixels, and the co-registration is for {expected}.")
            if name not in (self.base, *self._alignments) and is_measurement(band):
                raise GeonormError(
                    f"Band {name} was not co-registered. Those that were: {', '.join(self._alignments)}."
                )
        return found[self.base]

    def plot(self, band: str | None = None) -> "Figure":
        """A figure of a band's tie points and check points; by default the first moving band's."""
        from geonorm_dask.registration.plots import draw_band

        return draw_band(self, band or next(name for name, found in self._alignments.items() if not found.failure))

    def to_dict(self) -> Content:
        """A summary in JSON's types."""
        bands = {name: _summary(found) for name, found in self._alignments.items()}
        for name, (along, across) in self._offsets.items():
            bands.get(name, {})["focal_plane"] = {"along": float(along), "across": float(across)}
        return {"base": self.base, "model": self.model, "bands": bands, "warnings": list(self.warnings)}

    def __repr__(self) -> str:
        lines = [f"{name}: {_describe(band)}" for name, band in self.to_dict()["bands"].items()]
        return "\n".join([f"Base band {self.base}, model {self.model}", *lines])


def _summary(found: Alignment) -> Content:
    used, residuals = found.points.chosen(found.points.accepted), found.check_residuals
    figures = (np.sqrt(np.mean(residuals**2)), *np.quantile(residuals, [0.5, 0.95])) if residuals.size else ()
    offsets = (used.targets + 0.5) / found.scale - 0.5 - used.places
    return {
        "status": "failed" if found.failure else "coarse" if found.fallback else "aligned",
        "cause": str(found.failure) if found.failure else None,
        "fallback": found.fallback,
        "error_pixels": found.error,
        "offset": None if found.failure else np.median(offsets, axis=0).round(3).tolist(),
        "affine": found.shift.affine.tolist(),
        "tie_points": found.points.tally(),
        "mesh_vertices": found.vertices,
        "check_points": len(residuals),
        "check_pixels": dict(zip(("rms", "median", "p95"), map(float, figures), strict=True))
        if residuals.size
        else None,
    }


def _describe(band: Content) -> str:
    if band["status"] == "failed":
        return f"not aligned, since {band['cause']}"
    (down, right), ties, checks = band["offset"], band["tie_points"], band["check_pixels"]
    text = f"{down:+.1f} px down, {right:+.1f} right; {ties['accepted']} of {sum(ties.values())} tie points"
    if band["status"] == "coarse":
        return f"{text}; coarse, to about {band['error_pixels']:.1f} px"
    return text + (f"; {band['check_points']} check points miss by {checks['rms']:.2f} px RMS" if checks else "")
