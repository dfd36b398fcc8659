"""`normalize`: destripe, deblur, navigate, then resample once."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypedDict, Unpack, cast

from geonorm_dask.core.cluster import stage
from geonorm_dask.core.errors import GeonormError, check_choice, collected_warnings, warn
from geonorm_dask.core.images import AnyImage, AnyLayer, Image, all_bands, is_measurement, layers, map_layers
from geonorm_dask.core.limits import LAZY_PIXELS
from geonorm_dask.core.stacks import named_bands
from geonorm_dask.core.types import CrsLike, Like, PathLike, Resolution, TableSource
from geonorm_dask.geometry.metadata import band_geometry, read_geometry, source_geometry
from geonorm_dask.geometry.output_grids import grid_for_picture
from geonorm_dask.io.raw.revising import revised
from geonorm_dask.navigation import History, Navigation
from geonorm_dask.navigation import navigate as measure
from geonorm_dask.navigation.applying import arranged, moves_pixels
from geonorm_dask.navigation.model import NotFound
from geonorm_dask.navigation.navigating import METHODS
from geonorm_dask.navigation.passes.choosing import suits_shorelines
from geonorm_dask.radiometry import Corrections, measure_stripes
from geonorm_dask.registration import Coregistration
from geonorm_dask.registration import coregister as measure_bands
from geonorm_dask.registration.bands.scanners import FOCAL_PLANE
from geonorm_dask.restoration import deblur
from geonorm_dask.restoration import fuse as fuse_lines
from geonorm_dask.restoration.deblurring import Size, blur_of
from geonorm_dask.restoration.fusing import has_staggered_lines
from geonorm_dask.service.reports.findings import Findings
from geonorm_dask.warping import warp
from geonorm_dask.warping.sources import check_grid
from geonorm_dask.warping.warping import RESAMPLING

if TYPE_CHECKING:
    from geonorm_dask.geometry.sensors.scanner.instrument import Instrument


class Navigating(TypedDict, total=False):
    """What is passed on to `navigate`."""

    matcher: str
    history: History | PathLike | None
    temperatures: Mapping[str, float] | None
    strict: bool
    orientation: str | None
    forecast: str


class Deblurring(TypedDict):
    """What is passed on to `deblur`."""

    smear: Size | None
    angle: float
    defocus: Size | None
    tdi: int | None


def normalize(
    data: AnyImage,
    like: Like | None = None,
    *,
    instrument: "Instrument | PathLike | None" = None,
    orbit: TableSource | None = None,
    attitude: TableSource | None = None,
    destripe: bool | Corrections = True,
    coregister: str | int | Coregistration | None = None,
    fuse: bool = False,
    navigate: str | Navigation = "auto",
    history: History | str | os.PathLike[str] | None = None,
    strict: bool = False,
    crs: CrsLike | None = None,
    resolution: Resolution = None,
    bounds: Sequence[float] | None = None,
    resampling: str = "auto",
    orientation: str | None = None,
    forecast: str = "auto",
    smear: Size | None = None,
    angle: float = 0.0,
    defocus: Size | None = None,
    tdi: int | None = None,
) -> AnyImage:
    """Turn an image of the Earth's disk, or a low-orbit pass, into a correctly placed map.

    Measuring stripes and navigating compute; the map that is returned is lazy. As JSON, its attribute
    `geonorm_navigation` holds the correction, its uncertainty and its status, and `geonorm_stripes`
    the stripes before and after, if any were removed.

    Parameters
    ----------
    data
        An image with a geostationary header, raw scans, or a picture opened with the satellite's longitude.
    instrument, orbit, attitude
        For raw scans: better ones than they carry, as `assemble` takes them.
    destripe
        Whether to remove significant stripes and repair defects first, or corrections that were measured on `data`.
    coregister
        A band to bring the others onto, by name or number from 1, or a result of `coregister`. It is then navigated.
        The channels of a low-orbit pass are brought onto the navigated one unasked, unless this is "none".
    fuse
        Whether the staggered lines of raw scans are fused into one finer line before they are resampled.
    smear, angle, defocus, tdi
        A blur to undo after destriping and before resampling, as in `deblur`.
    navigate
        A method of `navigate`, or a navigation that has already been made.
    history, strict, orientation, forecast
        As in `navigate`.
    like, crs, resolution, bounds, resampling
        As in `warp`. The default grid is the normalised geostationary projection at native resolution.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> image = gn.normalize(gn.open("disk.png", longitude=128.2))
    >>> image.rio.crs.to_dict()["proj"]
    'geos'
    """
    check_choice("resampling", resampling, RESAMPLING)
    data = revised(data, instrument, orbit, attitude)
    check_grid(data, like, crs, resolution, bounds, LAZY_PIXELS)
    how: Navigating = {"history": history, "strict": strict, "orientation": orientation, "forecast": forecast}
    blur: Deblurring = {"smear": smear, "angle": angle, "defocus": defocus, "tdi": tdi}
    found = measure_frame(data, destripe, coregister, navigate, blur=blur, **how)
    return cast(AnyImage, map_frame(found, fuse, like, resampling, crs, resolution, bounds))


def measure_frame(
    scene: Image,
    destripe: bool | Corrections,
    coregister: str | int | Coregistration | None,
    navigate: str | Navigation,
    band: str | None = None,
    blur: Deblurring | None = None,
    **options: Unpack[Navigating],
) -> Findings:
    """Computes whatever is not given as a result already. `band` and the `options` are those of `navigate`."""
    if not isinstance(navigate, Navigation):
        check_choice("navigation method", navigate, METHODS)
    with stage("destripe"):
        clean, stripes = _cleaned(scene, destripe)
    undone = None
    if blur and (blur["angle"] or any(size is not None for size in (blur["smear"], blur["defocus"], blur["tdi"]))):
        with stage("deblur"):
            clean = deblur(clean, **blur)
            undone = blur_of(clean)
    unasked, coregister = coregister is None, None if coregister == "none" else coregister
    measure = partial(measure_bands, strict=options.get("strict", False))
    with stage("coregister"):
        channels = coregister if isinstance(coregister, Coregistration | None) else measure(clean, coregister)
    if not isinstance(navigate, Navigation):
        with stage("navigate"):
            navigate = _navigation(clean, navigate, band or (channels.base if channels else None), **options)
    if channels and moves_pixels(navigate):
        if isinstance(coregister, Coregistration):
            raise GeonormError("Navigation has moved rows of this image, so give `coregister` a band, not a result.")
        clean = arranged(clean, navigate)
        channels = measure(clean, channels.base)
    if unasked and navigate.kind == "pass" and navigate.status == "measured":
        with stage("coregister"):
            clean = arranged(clean, navigate)
            channels = _channels_of_pass(clean, navigate.band)
    return Findings(scene, clean, stripes, channels, navigation=navigate, blur=undone)


def _channels_of_pass(data: Image, base: str | None) -> Coregistration | None:
    """Its channels may be a pixel or more apart, and only one has been navigated."""
    looks, names = source_geometry(layers(data)[0]).looks, list(named_bands(data))
    if len(names) < 2 or base not in names or not (looks and looks.seamless):
        return None
    try:
        return measure_bands(data, str(base))
    except GeonormError as error:
        warn(f"Only channel {base} is navigated, since the others cannot be brought onto it: {error}")
        return None


def map_frame(
    found: Findings,
    fuse: bool,
    like: Like | None,
    resampling: str,
    crs: CrsLike | None = None,
    resolution: Resolution = None,
    bounds: Sequence[float] | None = None,
) -> Image:
    """Lazy."""
    data: Any = found.clean
    channels, navigation = found.coregistration, found.navigation
    assert navigation is not None
    grid = like, crs, resolution, bounds
    if fuse and not has_staggered_lines(data):
        raise GeonormError("Only raw scans with staggered lines can be fused here. Leave out --fuse.")
    data = fuse_lines(data) if fuse else data
    if channels is None:
        return _mapped(data, navigation, resampling, *grid)
    if channels.model == FOCAL_PLANE:
        result = _mapped(channels.apply(data), navigation, resampling, *grid)
    else:
        base = _mapped(named_bands(data)[channels.base], navigation, resampling, *grid)
        result = channels.apply(
            data if _left_alone(data, navigation) else navigation.apply(data), base, resampling=resampling
        )
    result.attrs["geonorm_coregistration"] = json.dumps(channels.to_dict())
    return result


def _mapped(
    data: AnyImage,
    navigation: Navigation,
    resampling: str,
    like: Like | None,
    crs: CrsLike | None,
    resolution: Resolution,
    bounds: Sequence[float] | None,
) -> AnyImage:
    if _left_alone(data, navigation):
        return warp(data, like, crs=crs, resolution=resolution, bounds=bounds, resampling=resampling)
    placed = navigation.apply(data)
    if like is None and crs is None and (disk := source_geometry(layers(placed)[0]).disk):
        crs = disk.perspective_crs
    if navigation.frame is not None and like is None and crs is None and resolution is None:

        def warp_layer(layer: AnyLayer) -> AnyLayer:
            disk = source_geometry(layer).disk
            return warp(layer, disk and grid_for_picture(disk, bounds), resampling=resampling)

        return map_layers(placed, warp_layer)
    return warp(placed, like, crs=crs, resolution=resolution, bounds=bounds, resampling=resampling)


def _cleaned(data: Any, destripe: bool | Corrections) -> tuple[Any, Corrections | None]:
    """The image without its stripes, and their corrections if they were looked for."""
    geometry = read_geometry(layers(data)[0])
    resampled = geometry is not None and not geometry.keeps_detectors
    if not destripe or (destripe is True and (resampled or not any(map(is_measurement, all_bands(data))))):
        return data, None
    found = destripe if isinstance(destripe, Corrections) else measure_stripes(data)
    if found.significant:
        data = found.apply(data)
        data.attrs["geonorm_stripes"] = json.dumps(found.to_dict())
    return data, found


def _navigation(data: Image, method: str, band: str | None, **options: Unpack[Navigating]) -> Navigation:
    """As `navigate`, except that only a disk, or a pass or swath that shorelines suit, is navigated unasked."""
    if not _is_map(data) or (method != "none" and (method != "auto" or options.get("strict"))):
        return measure(data, method, band=band, **options)
    geometry = source_geometry(layers(data)[0])
    if method == "none" and options.get("orientation") and geometry.looks:
        return measure(data, method, band=band, **options)
    if (
        method == "auto"
        and all(math.prod(item.shape[:-2]) == item.sizes.get("band", 1) for item in all_bands(data))
        and suits_shorelines(geometry)
    ):
        with suppress(NotFound):
            with collected_warnings() as doubts:
                navigation = measure(data, method, band=band, **options)
            for doubt in doubts:
                # A provider has placed a swath, and shorelines that cannot be seen are no reason to doubt that.
                if not (geometry.mesh and doubt.startswith("The shorelines could not be matched")):
                    warn(doubt)
            return navigation
    return Navigation("nominal", "none")


def _left_alone(data: Image, navigation: Navigation) -> bool:
    return navigation.status == "nominal" and navigation.kind == "disk" and _is_map(data)


def _is_map(data: Image) -> bool:
    """Whether the image is placed in some way other than as a view of the disk."""
    geometry = band_geometry(layers(data)[0])
    return geometry is not None and not (geometry.earth_view or geometry.overhead)
