"""CF's grid mappings (section 5.6 and appendix F), read and written. pyproj converts; this checks what it assumes."""

import math
import re
import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import lru_cache

import numpy as np
import pyproj
import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Layer, bands, pixel_dimensions
from geonorm_dask.geometry.earth import crs

GRID_MAPPING = "spatial_ref"

Attributes = dict[Hashable, object]

_FALSE_ORIGIN = ("false_easting", "false_northing")
_ORIGIN = ("longitude_of_projection_origin", "latitude_of_projection_origin")
_CONIC = ("standard_parallel", "longitude_of_central_meridian", "latitude_of_projection_origin")
# pyproj would take 0 for any of these.
_NEEDED = {
    "albers_conical_equal_area": _CONIC,
    "azimuthal_equidistant": _ORIGIN,
    "geostationary": ("longitude_of_projection_origin", "perspective_point_height"),
    "lambert_azimuthal_equal_area": _ORIGIN,
    "lambert_conformal_conic": _CONIC[:2],
    "orthographic": _ORIGIN,
    "polar_stereographic": ("straight_vertical_longitude_from_pole",),
    "stereographic": _ORIGIN,
    "transverse_mercator": ("longitude_of_central_meridian",),
    "vertical_perspective": (*_ORIGIN, "perspective_point_height"),
}
_MERIDIANS = (
    "longitude_of_projection_origin",
    "longitude_of_central_meridian",
    "straight_vertical_longitude_from_pole",
)


def named_mappings(band: xr.DataArray) -> dict[str, list[str]]:
    """The grid mappings that a band names, each with its coordinates if it lists them: "osgb: x y wgs84: lat lon"."""
    text = str(band.attrs.get("grid_mapping") or band.encoding.get("grid_mapping") or "")
    if ":" not in text:
        return {text.strip(): []} if text.strip() else {}
    parts = re.split(r"(\S+)\s*:", text)[1:]
    return {name: listed.split() for name, listed in zip(parts[::2], parts[1::2], strict=True)}


def mapping_names(layer: Layer) -> list[Hashable]:
    """The variables that are grid mappings."""
    variables = layer.variables if isinstance(layer, xr.Dataset) else layer.coords.variables
    named = {GRID_MAPPING, *named_mappings(next(bands(layer)))}
    marks = {"crs_wkt", "grid_mapping_name"}
    return [name for name, value in variables.items() if name in named or (value.size == 1 and marks & {*value.attrs})]


def axes_mapping(layer: Layer) -> Attributes:
    """The attributes of the grid mapping that the layer's own axes are in; empty if it has none."""
    present, dimensions, chosen = mapping_names(layer), set(pixel_dimensions(layer)), []
    for band in bands(layer):
        named = named_mappings(band)
        chosen += [name for name, listed in named.items() if name in present and dimensions >= set(listed)][:1]
        if not chosen and any(named.values()):
            return {}  # it describes only other coordinates
    candidates = dict.fromkeys(chosen or ([GRID_MAPPING] if GRID_MAPPING in present else present))
    found = [dict(layer[name].attrs) for name in candidates]
    if len(found) > 1 and any(not crs.same(*(wkt_of(item) or "" for item in (found[0], other))) for other in found):
        raise GeonormError(
            f"The image has the grid mappings {' and '.join(map(str, candidates))}, which differ. "
            "Take one variable at a time, and name its mapping in the attribute grid_mapping."
        )
    return found[0] if found else {}


def wkt_of(mapping: Mapping[Hashable, object], metres_per_unit: float = 1.0) -> str | None:
    """CF gives the false origin in the unit of the axes."""
    if text := mapping.get("crs_wkt") or mapping.get("spatial_ref"):
        return crs.to_wkt(str(text))
    if "grid_mapping_name" not in mapping:
        return None
    plain = ((str(key), np.asarray(value).tolist()) for key, value in mapping.items())
    return _from_parameters(
        tuple((key, tuple(value) if isinstance(value, list) else value) for key, value in plain), metres_per_unit
    )


@lru_cache(maxsize=64)
def _from_parameters(items: tuple[tuple[str, object], ...], metres_per_unit: float) -> str:
    given = {key: value[0] if isinstance(value, tuple) and len(value) == 1 else value for key, value in items}
    try:
        parameters = _completed(given)
        parameters |= {key: _number(parameters, key) * metres_per_unit for key in _FALSE_ORIGIN if key in parameters}
        return crs.to_wkt(pyproj.CRS.from_cf(parameters))
    except (KeyError, TypeError, ValueError, pyproj.exceptions.CRSError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise GeonormError(
            f"The CF grid mapping {given['grid_mapping_name']!r} is incomplete or unknown: {cause}."
        ) from error


def _number(parameters: Mapping[str, object], key: str) -> float:
    return float(str(parameters[key]))


def _completed(given: dict[str, object]) -> dict[str, object]:
    """The parameters in the one form of each that pyproj reads rightly."""
    found, kind = dict(given), str(given["grid_mapping_name"])
    # A projection has one central meridian, under whichever of CF's three names.
    if meridians := [given[key] for key in _MERIDIANS if key in given]:
        found = dict.fromkeys(_MERIDIANS, meridians[0]) | found
    for key in _NEEDED.get(kind, ()):
        if key not in found:
            raise KeyError(key)
    if "semi_major_axis" in found and "semi_minor_axis" not in found and not found.get("inverse_flattening"):
        found.pop("inverse_flattening", None)
        found["earth_radius"] = found.pop("semi_major_axis")
    parallel = found.get("standard_parallel")
    if _NEEDED.get(kind, ())[:1] == _CONIC[:1] and not isinstance(parallel, tuple):
        found["standard_parallel"] = (parallel, parallel)
        found.setdefault("latitude_of_projection_origin", parallel)
    if kind == "polar_stereographic" and parallel is not None and "latitude_of_projection_origin" in found:
        pole = _number(found, "latitude_of_projection_origin")
        found["standard_parallel"] = math.copysign(_number(found, "standard_parallel"), pole)
    return found


@lru_cache(maxsize=64)
def cf_attributes(wkt: str) -> tuple[Attributes, Attributes, Attributes]:
    """Those of the grid mapping, of `x` and of `y`."""
    parsed = crs.parse(wkt)
    mapping: Attributes = {"crs_wkt": wkt, "spatial_ref": wkt, **_parameters(parsed)}  # type: ignore[dict-item]
    if view := crs.geostationary(wkt):
        # pyproj misses a sweep axis that GDAL has put into a remark.
        mapping.update(grid_mapping_name="geostationary", sweep_angle_axis=view.sweep)
    size = parsed.axis_info[0].unit_conversion_factor
    if not parsed.is_geographic:
        names = "projection_x_coordinate", "projection_y_coordinate"
        units = [{1.0: "m", 1000.0: "km"}.get(size, f"{size} m")] * 2
    elif parsed.is_derived:  # a rotated pole
        names, units = ("grid_longitude", "grid_latitude"), ["degrees"] * 2
    else:
        names = "longitude", "latitude"
        units = ["degrees_east", "degrees_north"] if math.isclose(size, math.pi / 180) else [f"{size} radian"] * 2
    x: Attributes = {"axis": "X", "standard_name": names[0], "units": units[0]}
    return mapping, x, {"axis": "Y", "standard_name": names[1], "units": units[1]}


def _parameters(parsed: pyproj.CRS) -> dict[str, object]:
    """What CF can say of a CRS. Where it would say something false, `crs_wkt` stands alone."""
    found: dict[str, object] = {}
    # pyproj fails on some projections, such as the vertical perspective.
    with suppress(KeyError), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that CF has no name for a parameter
        found = parsed.to_cf()
    projected = parsed.source_crs if parsed.is_bound else parsed.sub_crs_list[0] if parsed.is_compound else parsed
    operation = projected.coordinate_operation if projected and projected.is_projected else None
    for parameter in operation.params if operation else ():
        name = parameter.name.lower()
        if parameter.unit_category == "angular" and not math.isclose(parameter.unit_conversion_factor, math.pi / 180):
            return {}
        if "scale factor" in name and parameter.value != 1 and not any("scale_factor" in key for key in found):
            return {}
        for key in _FALSE_ORIGIN:
            if key in found and key.removeprefix("false_") in name:
                metres = float(parameter.value) * parameter.unit_conversion_factor
                found[key] = metres / parsed.axis_info[0].unit_conversion_factor
    if found.get("grid_mapping_name") == "polar_stereographic" and "standard_parallel" in found:
        found.setdefault("latitude_of_projection_origin", math.copysign(90.0, _number(found, "standard_parallel")))
    if found.get("grid_mapping_name") == "lambert_conformal_conic":
        found.setdefault("latitude_of_projection_origin", found["standard_parallel"])
    if found.get("grid_mapping_name") == "mercator" and "scale_factor_at_projection_origin" in found:
        found.pop("standard_parallel", None)  # CF takes one of the two
    return found
