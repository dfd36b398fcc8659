"""`update_mosaic`."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date
from pathlib import Path
from typing import NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
import xxhash
from filelock import FileLock

from geonorm_dask.core.blocks import Window, grown, measure_windows, tiles
from geonorm_dask.core.errors import GeonormError, check_choice, warn
from geonorm_dask.core.images import Image, decoded, is_measurement, lazy_pixels
from geonorm_dask.core.stacks import named_bands
from geonorm_dask.core.times import parse_time
from geonorm_dask.core.types import Content, CrsLike, HeightSource, Resolution, TerrainRequest
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.geometry.metadata import grid_of, invertible_geometry, on_other_grids, read_geometry
from geonorm_dask.geometry.output_grids import grid_like
from geonorm_dask.io.files import is_mosaic
from geonorm_dask.io.formats.mosaic_store import CHUNK, DATE, NO_DATE, SOURCE, Mosaic
from geonorm_dask.io.remote.location import local_path
from geonorm_dask.io.writers.staging import check_destination, staged
from geonorm_dask.registration.mosaics.blending import Laying, lay_in, match_brightness
from geonorm_dask.registration.scenes.measuring import NoOverlap
from geonorm_dask.registration.scenes.models import MODELS
from geonorm_dask.registration.scenes.registering import measurable, register
from geonorm_dask.registration.scenes.result import Registration
from geonorm_dask.registration.scenes.views import footprint
from geonorm_dask.warping import warp

# Pixels on each side of the first scene into which a mosaic without bounds can grow. Empty chunks take no room.
_ROOM = 2**19
_USUAL_ACCURACY, _WIDEST_FEATHER = 1.0, 256


class _Settings(NamedTuple):
    model: str
    accuracy: float | None
    brightness: bool
    feather: int
    heights: TerrainRequest


def update_mosaic(
    path: str | os.PathLike[str],
    scene: Image,
    *,
    name: str | None = None,
    cloud_mask: Image | None = None,
    accuracy: float | None = None,
    model: str = "auto",
    brightness: bool = True,
    feather: int = 32,
    crs: CrsLike | None = None,
    resolution: Resolution = None,
    bounds: Sequence[float] | None = None,
    dem: HeightSource | None = None,
    geoid: HeightSource | None = None,
) -> Content:
    """Register a scene to a mosaic and lay it in, or start a mosaic with it. Computes. It is all or nothing.

    Parameters
    ----------
    path
        The mosaic's folder. `open` reads it.
    scene
        An image with the mosaic's bands. Its attribute `start_time` is its date, and later ones lie on top.
    name
        What the mosaic's list of scenes calls it.
    cloud_mask
        Not zero where the scene is to be left out. It has the scene's pixels, or a map grid.
    accuracy
        Refuse the scene unless 95% of it is expected within this many pixels. By default 1, and a scene
        that overlaps nothing is then placed by its own georeferencing, with a warning.
    model, dem, geoid
        As in `register`.
    brightness, feather
        Whether to match each band's gain and offset to the mosaic's, and the seam's width in pixels.
    crs, resolution, bounds
        The grid of a new mosaic. By default the scene's, free to grow.

    Returns
    -------
    The scene's record, with the `status` "created", "added" or "unchanged".

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> [gn.update_mosaic("cover", gn.open(name))["status"] for name in ("base.tif", "new.tif", "new.tif")]
    ['created', 'added', 'unchanged']
    """
    check_choice("model", model, MODELS)
    if not (1 <= feather <= _WIDEST_FEATHER and (accuracy is None or accuracy > 0)):
        raise GeonormError(
            f"The seam is 1 to {_WIDEST_FEATHER} pixels wide and the accuracy above 0, not {feather} and {accuracy}."
        )
    path, bands = local_path(path, "A mosaic").absolute(), _clear_bands(scene, cloud_mask)
    start = scene.attrs.get("start_time")
    record = {"name": name, "time": start and parse_time(start).isoformat(), "fingerprint": _fingerprint(bands)}
    settings = _Settings(model, accuracy, brightness, int(feather), {"dem": dem, "geoid": geoid})
    with _locked(path):
        if is_mosaic(path):
            return _add(Mosaic.open(path), bands, record, settings)
        own = grid_like(
            warp(next(iter(bands.values())), crs=crs, resolution=resolution, bounds=bounds, **settings.heights)
        )
        grid = (
            own
            if bounds is not None
            else own.part(-_ROOM, -_ROOM, (own.shape[0] + 2 * _ROOM, own.shape[1] + 2 * _ROOM))
        )
        units = {
            key: {"units": str(band.attrs["units"])} if "units" in band.attrs else {} for key, band in bands.items()
        }
        with staged(path, overwrite=True) as draft:
            return _add(Mosaic.create(draft, grid, units), bands, record, settings) | {"status": "created"}


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    """Updates take turns. The system frees the lock of a process that dies."""
    if not is_mosaic(path):
        if path.is_file() or (path.is_dir() and any(path.iterdir()) and not is_mosaic(path)):
            raise GeonormError(f"{path} exists and is not a mosaic. Choose another name.")
        check_destination(path, overwrite=True)
        path.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(path.with_name(f".{path.name}.lock")):
        yield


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


def _add(mosaic: Mosaic, bands: dict[str, xr.DataArray], record: Content, settings: _Settings) -> Content:
    scenes, names = mosaic.content["scenes"], mosaic.content["bands"]
    if same := next((item for item in scenes if item["fingerprint"] == record["fingerprint"]), None):
        return {**same, "status": "unchanged"}
    bands = _in_order(bands, names)
    place, outline, summary = _placing(mosaic, next(iter(bands.values())), settings)
    covered = footprint(outline, mosaic.grid).intersection(Window.whole(mosaic.grid.shape))
    if not covered.size:
        raise GeonormError("The scene lies outside the mosaic's bounds.")
    window = grown(covered, 0, CHUNK).intersection(Window.whole(mosaic.grid.shape))
    like = xr.DataArray(
        da.zeros(window.shape),
        mosaic.grid.part(window.top, window.left, window.shape).coordinates(),
        ("y", "x"),
    )
    planes, levels, filled = [], {}, (mosaic.extent or covered).moved(-window.top, -window.left)
    for name, band in bands.items():
        pixels = lazy_pixels(place(band, like)).astype(np.float32)
        levels[name] = (
            match_brightness(pixels, mosaic.pixels(name, window), filled) if settings.brightness and summary else None
        )
        planes.append(pixels * np.float32(found[0]) + np.float32(found[1]) if (found := levels[name]) else pixels)
    record = {
        "number": len(scenes) + 1,
        **record,
        "registration": summary,
        "brightness": {name: found and list(found) for name, found in levels.items()},
    }
    before = mosaic.extent or covered
    extent = [f(ours, theirs) for f, ours, theirs in zip((min, max, min, max), before, covered, strict=True)]
    day = NO_DATE if record["time"] is None else (date.fromisoformat(record["time"][:10]) - date(1970, 1, 1)).days
    content = {**mosaic.content, "extent": extent, "scenes": [*scenes, record]}
    with mosaic.updating(content, f"Add scene {record['number']}") as update:
        chunks = lay_in(update, da.stack(planes), window, Laying(names, record["number"], day, settings.feather))
    return {**record, "status": "added", "chunks": chunks}


def _in_order(bands: dict[str, xr.DataArray], names: list[str]) -> dict[str, xr.DataArray]:
    """By name, or by position if no name is shared: files name their bands after themselves."""
    if set(names) <= set(bands):
        return {name: bands[name] for name in names}
    if len(bands) != len(names) or set(names) & set(bands):
        raise GeonormError(f"The mosaic has the bands {', '.join(names)}, and the scene {', '.join(bands)}.")
    return dict(zip(names, bands.values(), strict=True))


def _accuracy_where_valid(found: Registration, band: xr.DataArray) -> float:
    """The 95th percentile. Under the cloud mask nothing is laid in, so nothing needs to be known."""
    whole = found.accuracy()
    some = whole[:: max(whole.shape[0] // 64, 1), :: max(whole.shape[1] // 64, 1)]
    valid = np.isfinite(found.apply(band, some, resampling="nearest").values)
    return float(np.quantile(found.accuracy(some).values[valid if valid.any() else ...], 0.95))


def _placing(
    mosaic: Mosaic, band: xr.DataArray, settings: _Settings
) -> tuple[Callable[..., xr.DataArray], Grid, Content | None]:
    """A function that puts a band on a grid, a grid that covers the result, and the registration's summary."""
    try:
        if mosaic.extent:
            first = mosaic.content["bands"][0]
            found = register(band, mosaic.image([first])[first], model=settings.model, **settings.heights)
            summary, limit = found.to_dict(), settings.accuracy or _USUAL_ACCURACY
            if (expected := _accuracy_where_valid(found, band)) > limit:
                raise GeonormError(
                    f"The scene is expected within {expected:.2f} px, and {limit:g} is asked for. It was not added."
                )
            return found.apply, grid_like(found.accuracy()), summary
    except NoOverlap as error:
        if settings.accuracy is not None:
            raise GeonormError(
                "The scene hardly overlaps the mosaic, so its accuracy is unknown. The mosaic is unchanged."
            ) from error
        warn("The scene hardly overlaps the mosaic, so it is placed by its own georeferencing.")

    def place(part: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
        return warp(part, like, resampling="cubic", **settings.heights)

    return place, grid_of(band) or grid_like(warp(band, **settings.heights)), None
