"""`open`: finding the files, choosing a reader, and adding what the user knows about the satellite."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import datetime
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.extras import importing, missing_extra
from geonorm_dask.core.images import Image, Layer, bands, decoded, layers, map_layers, pixel_shape, with_history
from geonorm_dask.core.times import parse_time
from geonorm_dask.core.types import BandKey, ChunkSize, PathLike
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.interface import Geometry
from geonorm_dask.geometry.metadata import read_geometry, with_geometry
from geonorm_dask.geometry.sensors.disk.picture import Picture
from geonorm_dask.geometry.sensors.disk.satellites import viewpoint_of
from geonorm_dask.geometry.sensors.disk.view import Told, Viewpoint
from geonorm_dask.io.files import File, FileLike
from geonorm_dask.io.formats.attributes import time_in_name
from geonorm_dask.io.readers.combining import band_names, combine, select_bands
from geonorm_dask.io.readers.finding import find_files, format_of, local_copies
from geonorm_dask.io.readers.masking import check_nodata, warn_of_collar, with_mask
from geonorm_dask.io.readers.raster import read_raster
from geonorm_dask.io.readers.raster_geometry import GEOMETRIES, Placing
from geonorm_dask.io.remote.location import located


def open(
    paths: FileLike | Iterable[FileLike],
    *,
    longitude: float | None = None,
    satellite: str | None = None,
    sweep: str | None = None,
    latitude: float | None = None,
    height: float | None = None,
    time: datetime | str | None = None,
    bands: Sequence[BandKey] | BandKey | None = None,
    reader: str | None = None,
    rpc: PathLike | None = None,
    chunks: ChunkSize = None,
    nodata: float | None = None,
    mask: PathLike | xr.DataArray | None = None,
    geometry: str = "auto",
) -> Image:
    """Open imagery lazily: only headers are read, and the corners of a local image that declares no nodata.

    Parameters
    ----------
    paths
        A file, a pattern, a folder, or several files that are the bands or segments of one frame.
    longitude, satellite
        For a picture of the disk with no header: degrees east, or a name such as "GOES-16".
    sweep
        The scanner's sweep axis: "x" for GOES, "y" (the default) for the others.
    latitude, height
        For a satellite off the geostationary orbit: geocentric degrees, and metres beyond the
        equatorial radius.
    time
        When the frame began, in UTC. By default it comes from the header or the file's name.
    bands
        The bands to keep: names, or numbers from 1.
    reader
        The name of a satpy reader, for a format that is not recognised by itself.
    rpc
        A raster's RPC file (RPB, `_rpc.txt`, `.geom`, DIMAP or DigitalGlobe XML), if GDAL does not find it.
    chunks
        Rows and columns of a block. By default about 1024, in step with the file's layout.
    nodata
        A stored number that marks missing pixels, beside any that the file declares. NaN says that there is none.
    mask
        An image, or its file, that is 0 where pixels are missing, as GDAL's masks are. It has the image's rows
        and columns, or any map grid if the image has one too.
    geometry
        Which of a raster's geometries places it: "grid", "rpc", or a fit to its control points ("polynomial", "affine",
        "quadratic", "cubic" or "thin-plate"). "auto" is the first of these that it has.

    Returns
    -------
    A DataArray for one variable or raster, a Dataset for several on one grid, or a DataTree for
    several grids. Values are floats with NaN for nodata; `encoding` remembers how they were stored.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> gn.open("disk.png", longitude=128.2).dims
    ('y', 'x')
    """
    check_choice("geometry", geometry, GEOMETRIES)
    files = find_files(paths)
    wanted = [] if bands is None else [bands] if isinstance(bands, str | int) else list(bands)
    marks = [] if nodata is None else [_nodata_number(nodata)]
    image = _read(files, reader, chunks, wanted, Placing(geometry, None if rpc is None else located(rpc)), marks)
    if wanted:
        image = select_bands(image, wanted)
    start = _start_time(image, files[0]) if time is None else parse_time(time)
    image = _with_viewpoint(image, _told(longitude, satellite, sweep, latitude, height, start))
    if mask is not None:
        image = with_mask(image, mask if isinstance(mask, Image) else open(mask, nodata=np.nan))
    if marks:
        check_nodata(image, marks[0])
    elif mask is None and all(isinstance(path, Path) for path in files):
        warn_of_collar(image, files[0].name)
    image = with_history(image, f"open {', '.join(path.name for path in files[:12])}")
    if start is not None:
        image.attrs["start_time"] = start.isoformat()
    return image


def _nodata_number(nodata: float) -> float:
    try:
        return int(nodata) if isinstance(nodata, int | np.integer) else float(nodata)
    except (TypeError, ValueError) as error:
        raise GeonormError(f"`nodata` is one number, not {nodata!r}.") from error


def _read(
    files: list[File],
    reader: str | None,
    chunks: ChunkSize,
    wanted: list[BandKey],
    placing: Placing,
    nodata: list[float],
) -> Image:
    formats = [format_of(path) for path in files]
    if placing != Placing() and (reader or set(formats) != {"raster"}):
        raise GeonormError("An RPC file, or a choice of geometry, goes only with rasters that GDAL reads.")
    if reader is not None or "vendor" in formats:
        if find_spec("satpy") is None:
            reason = "" if reader else f"{files[formats.index('vendor')]} is not a format that GDAL or xarray reads. "
            raise missing_extra("satpy", f"{reason}Vendor formats are read by satpy.")
        from geonorm_dask.io.readers.vendor import read_vendor

        return combine([decoded(band, nodata) for band in read_vendor(local_copies(files), reader, chunks, wanted)])
    contents = [
        read_raster(path, chunks, placing, nodata)
        if kind == "raster"
        else _read_arrays(path, kind, chunks, wanted, nodata)
        for path, kind in zip(files, formats, strict=True)
    ]
    if len(files) == 1:
        return combine(contents[0]) if isinstance(contents[0], list) else contents[0]
    arrays = [
        content if isinstance(content, list) else [band for layer in layers(content) for band in bands(layer)]
        for content in contents
    ]
    return combine(band_names(list(zip(files, arrays, strict=True))))


def _read_arrays(
    path: File, kind: str, chunks: ChunkSize, wanted: list[BandKey], nodata: list[float]
) -> Image | list[xr.DataArray]:
    with importing():  # a raster need not wait for these formats' libraries
        from geonorm_dask.io.formats.mosaic_store import read_mosaic
        from geonorm_dask.io.readers.cf import read_cf

    if kind == "mosaic" and isinstance(path, Path):
        return [decoded(band, nodata) for band in read_mosaic(path, wanted)]
    return read_cf(path, chunks, wanted, nodata)


def _start_time(image: Image, path: File) -> datetime | None:
    for attributes in (image.attrs, next(bands(layers(image)[0])).attrs):
        for key in ("start_time", "time_coverage_start"):
            with suppress(KeyError, GeonormError):
                return parse_time(attributes[key])
    return time_in_name(path.name)


def _told(
    longitude: float | None,
    satellite: str | None,
    sweep: str | None,
    latitude: float | None,
    height: float | None,
    time: datetime | None,
) -> Told:
    told: Told = {}
    if satellite is not None:
        if longitude is not None:
            raise GeonormError("Give the satellite's name or its longitude, not both.")
        station = viewpoint_of(satellite, time)
        told = {"longitude": station.longitude, "sweep": station.sweep}
    if sweep is not None:
        check_choice("sweep axis", sweep, ("x", "y"))
        told["sweep"] = sweep
    if longitude is not None:
        told["longitude"] = float(longitude)
    if latitude is not None:
        told["latitude"] = float(latitude)
    if height is not None:
        told["height"] = float(height)
    return told


def _with_viewpoint(image: Image, told: Told) -> Image:
    return map_layers(image, lambda layer: with_geometry(layer, _seen_from(layer, told))) if told else image


def _seen_from(layer: Layer, told: Told) -> Geometry:
    if (geometry := read_geometry(layer)) is None:
        if "longitude" not in told:
            raise GeonormError("The image has no header: give the satellite's --longitude DEG as well.")
        return Picture(Viewpoint(**told), pixel_shape(layer), pixel_shape(layer))
    if view := geometry.earth_view:
        return view.seen_from(told)
    if grid := geometry.map_grid:
        raise GeonormError(
            f"The image is already a map in {crs.describe(grid.wkt)}, not a geostationary view. "
            "Leave out the satellite, its position and the sweep axis."
        )
    raise GeonormError("The image has a sensor geometry of its own. Leave out the satellite and its position.")
