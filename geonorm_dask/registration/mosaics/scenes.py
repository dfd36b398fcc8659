"""A scene on its way into a mosaic: its clear bands, what identifies it, and its place in the pile."""

import math
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property

import dask.array as da
import numpy as np
import xarray as xr
import xxhash

from geonorm_dask.core.blocks import measure_windows, tiles
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Image, decoded, is_measurement, lazy_pixels, storage_keys
from geonorm_dask.core.stacks import named_bands
from geonorm_dask.core.times import parse_time
from geonorm_dask.core.types import Content, TerrainRequest
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.metadata import grid_of, invertible_geometry, on_other_grids, read_geometry
from geonorm_dask.geometry.output_grids import grid_like
from geonorm_dask.io.formats.mosaic_store import DATE, NO_DATE, SOURCE
from geonorm_dask.registration.scenes.registering import measurable
from geonorm_dask.registration.scenes.result import Registration
from geonorm_dask.registration.scenes.surveyed import pixel_metres
from geonorm_dask.warping import warp

# Pixel sizes within this factor count as the same.
_SIZE_STEP = 1.5


@dataclass(eq=False)
class Scene:
    """`outline` is a grid with its extent and resolution. It has a `registration` once it has been moved."""

    bands: dict[str, xr.DataArray]
    record: Content
    outline: Grid
    heights: TerrainRequest
    registration: Registration | None = None
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, image: Image, name: str | None, mask: Image | None, heights: TerrainRequest) -> "Scene":
        """Computes its fingerprint."""
        bands, start = _clear_bands(image, mask), image.attrs.get("start_time")
        record = {"name": name, "time": start and parse_time(start).isoformat(), "fingerprint": _fingerprint(bands)}
        return cls(bands, record, grid_like(warp(next(iter(bands.values())), **heights)), heights)

    @property
    def first_band(self) -> xr.DataArray:
        return next(iter(self.bands.values()))

    @property
    def day(self) -> int:
        time = self.record["time"]
        return NO_DATE if time is None else (date.fromisoformat(time[:10]) - date(1970, 1, 1)).days

    @cached_property
    def coarseness(self) -> int:
        metres = pixel_metres(self.outline, np.divide(self.outline.shape, 2))
        return round(math.log(metres, _SIZE_STEP)) if metres > 0 else 0

    @property
    def layer(self) -> tuple[bool, str, int]:
        """Later lies on earlier, undated on dated, and finer on coarser."""
        return self.record["time"] is None, self.record["time"] or "", -self.coarseness

    @property
    def is_bytes(self) -> bool:
        keys = storage_keys(self.first_band)
        return keys.get("dtype") == np.uint8 and keys.get("scale_factor", 1) == 1 and not keys.get("add_offset")

    def placed(self, band: xr.DataArray, grid: Grid, resampling: str = "cubic") -> da.Array:
        if self.registration:
            return lazy_pixels(self.registration.apply(band, grid, resampling=resampling)).astype(np.float32)
        return lazy_pixels(warp(band, grid, resampling=resampling, **self.heights)).astype(np.float32)

    def on_a_map(self, wkt: str) -> tuple[da.Array, Grid]:
        """Its first band where it claims to be: as it is, if it has a grid."""
        band = self.first_band
        if not grid_of(band) or self.heights["dem"] is not None:
            band = warp(band, crs=wkt, resampling="cubic", **self.heights)
        return lazy_pixels(band), grid_like(band)

    def keep_bands(self, names: list[str]) -> None:
        """By name, or by position if no name is shared: files name their bands after themselves."""
        if set(names) <= set(self.bands):
            self.bands = {name: self.bands[name] for name in names}
        elif len(self.bands) != len(names) or set(names) & set(self.bands):
            raise GeonormError(f"The mosaic has the bands {', '.join(names)}, and the scene {', '.join(self.bands)}.")
        else:
            self.bands = dict(zip(names, self.bands.values(), strict=True))


def piled(scenes: list[Scene]) -> list[Scene]:
    """From the bottom up, in an order that does not depend on how they were given."""
    return sorted(scenes, key=lambda scene: (scene.layer, scene.record["fingerprint"]))


def _clear_bands(scene: Image, mask: Image | None) -> dict[str, xr.DataArray]:
    found = {}
    for name, band in named_bands(scene).items():
        if is_measurement(band):
            pixels = measurable(band := decoded(band))
            if mask is not None:
                pixels = da.where(_cloud_over(band, mask) > 0, np.float32(np.nan), pixels)
            found[f"band_{name}" if name in (SOURCE, DATE) or not name.isidentifier() else name] = band.copy(
                data=pixels
            )
    if not found or read_geometry(next(iter(found.values()))) is None:
        raise GeonormError("A mosaic is made of georeferenced bands, and the scene has none. Use `register` first.")
    return {name.replace("/", "_"): band for name, band in found.items()}


def _cloud_over(band: xr.DataArray, mask: Image) -> da.Array:
    mask = decoded(next(iter(named_bands(mask).values())))
    if on_other_grids(band, mask):
        return abs(lazy_pixels(warp(mask, band, resampling="nearest")))
    if mask.shape != band.shape:
        raise GeonormError(
            f"The cloud mask has {mask.shape} pixels and the scene {band.shape}, and they share no map grid."
        )
    return abs(lazy_pixels(mask))


def _fingerprint(bands: dict[str, xr.DataArray]) -> str:
    """Of the pixels and their place, whatever the file is called."""
    digest = xxhash.xxh3_128()
    for band in bands.values():
        jobs = [(tile, None) for tile in tiles(band.shape)]
        digest.update(b"".join(measure_windows("fingerprint", lazy_pixels(band), _digest, jobs)))
        if model := invertible_geometry(band):
            digest.update(
                np.round(model.to_crs(np.array([0.0, 99.0]), np.array([0.0, 99.0]), LONGITUDE_LATITUDE), 8).tobytes()
            )
    return digest.hexdigest()


def _digest(pixels: np.ndarray, *_: object) -> bytes:
    return xxhash.xxh3_128_digest(np.where(np.isfinite(pixels), pixels, np.inf).astype("<f4").tobytes())
