"""Reading a map grid from the coordinates that CF, rioxarray, odc-geo and satpy put on an image."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Layer, bands, pixel_dimensions, pixel_shape, position_names, swath_names
from geonorm_dask.core.units import compass_direction, converts, factor
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.grids.areas import grid_of_area
from geonorm_dask.geometry.grids.grid import Axes, Grid
from geonorm_dask.geometry.grids.grid_mappings import GRID_MAPPING, Attributes, axes_mapping, named_mappings, wkt_of
from geonorm_dask.geometry.grids.uneven import UnevenGrid

Transform = tuple[float, ...]

_IDENTITY = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)


def read_grid(layer: Layer) -> Grid | UnevenGrid | None:
    row, column = pixel_dimensions(layer)
    shape, mapping = pixel_shape(layer), axes_mapping(layer)
    has_axes = row in layer.coords and column in layer.coords
    area = next(bands(layer)).attrs.get("area")
    if hasattr(area, "area_extent") and not has_axes and not mapping.get("GeoTransform"):
        grid = grid_of_area(area)
        if grid.shape != shape:
            raise GeonormError(f"The image is {shape} pixels but its `area` is {grid.shape}: crop both alike.")
        return grid
    stored = _stored_transform(mapping)
    if _counts_pixels(layer, stored) or (wkt := _read_crs(layer, mapping, area)) is None:
        return None
    if stored and (stored[1] or stored[3]):
        return _rotated(layer, Grid(wkt, stored, shape))
    if not has_axes:
        return Grid(wkt, stored, shape) if stored else None
    if crs.parse(wkt).is_geographic and swath_names(layer) and not _is_angular(layer[column]):
        return None  # the CRS is that of the swath's coordinates
    if all(_is_even(layer[name]) for name in (row, column)):
        return _on_axes(layer, wkt, stored)
    return UnevenGrid(wkt, *(_steady_values(layer[name]) * _unit(layer[name], wkt) for name in (row, column)))


def why_unplaced(layer: Layer) -> str | None:
    """The cause, if an image that has no geometry shows signs of having lost it."""
    band = next(bands(layer))
    if "rasterio_dtype" in band.encoding or {"gcps", "rpcs"} & axes_mapping(layer).keys():
        return (
            "rioxarray found no CRS and geotransform for the image. If its file has an RPC or control points, "
            "read it with geonorm_dask.open, which keeps them true to a crop."
        )
    variables = layer.variables if isinstance(layer, xr.Dataset) else layer.coords
    if absent := [name for name in named_mappings(band) if name not in variables]:
        return (
            f"The image's grid mapping {absent[0]!r} is not with it. Give the whole Dataset, or read the file with "
            'geonorm_dask.open or with xarray\'s decode_coords="all".'
        )
    if names := position_names(layer, "longitude"):
        return (
            f"Its {names[0]} has the dimensions {layer[names[0]].dims}, and a swath needs one longitude and one "
            "latitude for each row and column. Select one granule, and give both."
        )
    column = pixel_dimensions(layer)[1]
    if column in layer.coords and (kind := layer[column].attrs.get("standard_name")):
        return (
            f"The image's axis {column!r} is a {kind}, but no grid mapping gives its CRS. Add one with rio.write_crs."
        )
    return None


def own_axes(layer: Layer, grid: Grid) -> Grid:
    """The grid, with the very coordinates that the layer has on it."""
    row, column = pixel_dimensions(layer)
    if row not in layer.coords or column not in layer.coords:
        return grid
    if grid.rotated:
        return _own_rotated_axes(layer, grid)
    # In another unit than the CRS's, they mean something only with their attributes.
    converted = any(_unit(layer[name], grid.wkt) != 1 for name in (row, column))
    y, x = (
        xr.Variable(new, layer[old].values, _describing(layer[old]) if converted else {})
        for old, new in ((row, "y"), (column, "x"))
    )
    if any("scale_factor" in layer[name].attrs for name in (row, column)):
        return grid
    return replace(grid, axes=Axes(grid.identity, y, x, _mark(layer), next(bands(layer)).attrs.get("area")))


def _own_rotated_axes(layer: Layer, grid: Grid) -> Grid:
    """They count the pixels of the grid that the layer was cut from, so its transform goes with them."""
    y, x = (
        xr.Variable(new, layer[old].values, _describing(layer[old]))
        for old, new in zip(pixel_dimensions(layer), "yx", strict=True)
    )
    return replace(grid, axes=Axes(grid.identity, y, x, _mark(layer), transform=_stored_transform(axes_mapping(layer))))


def _mark(layer: Layer) -> int:
    mapping = layer.coords.get(GRID_MAPPING)
    return int(mapping.values) if mapping is not None and mapping.dtype.kind == "i" and not mapping.chunks else 0


def _describing(coordinate: xr.DataArray) -> Attributes:
    return {key: coordinate.attrs[key] for key in ("units",) if key in coordinate.attrs}


def _on_axes(layer: Layer, wkt: str, stored: Transform | None) -> Grid:
    row, column = pixel_dimensions(layer)
    units = _unit(layer[row], wkt), _unit(layer[column], wkt)
    y, down = (value * units[0] for value in even_axis(layer, row, stored[4] / units[0] if stored else None))
    x, right = (value * units[1] for value in even_axis(layer, column, stored[0] / units[1] if stored else None))
    grid = Grid(wkt, (right, 0.0, x - right / 2, 0.0, down, y - down / 2), pixel_shape(layer))
    # The stored transform is free of the rounding that passing through coordinates adds.
    if stored and np.allclose(stored, grid.transform, rtol=1e-11, atol=1e-9 * abs(right)):
        grid = Grid(wkt, stored, grid.shape)
    exact = all(
        np.allclose(layer[name].values, first + step * np.arange(size), rtol=0, atol=1e-6 * abs(step))
        for name, first, step, size in zip((row, column), (y, x), (down, right), grid.shape, strict=True)
    )
    return own_axes(layer, grid) if exact and layer[row].dtype == layer[column].dtype == np.float64 else grid


def _rotated(layer: Layer, whole: Grid) -> Grid:
    """A rotated grid has no axes on the map. Each library notes in its own way which part of it an array holds."""
    row, column = pixel_dimensions(layer)
    if row in layer.coords and column in layer.coords:
        (top, down), (left, right) = even_axis(layer, row, 1.0), even_axis(layer, column, 1.0)
        # odc-geo counts from the first pixel's corner, and we from its centre.
        half = 0.5 if layer[column].attrs.get("units") == "pixel" or left % 1 == top % 1 == 0.5 else 0.0
        return whole.part(top - half, left - half, whole.shape, (down, right))
    if "xc" not in layer.coords or "yc" not in layer.coords:
        return whole
    corners = {row: [0, -1], column: [0, -1]}
    x, y = (layer[name].isel(corners).transpose(row, column).values for name in ("xc", "yc"))
    rows, columns = np.round(whole.from_map(x, y), 6)
    if not np.allclose([rows[0, 1], columns[1, 0]], [rows[0, 0], columns[0, 0]], rtol=0, atol=0.01):
        raise GeonormError("The coordinates xc and yc contradict the image's GeoTransform.")
    spans = rows[1, 0] - rows[0, 0], columns[0, 1] - columns[0, 0]
    down, right = (span / (size - 1) if size > 1 else 1.0 for span, size in zip(spans, whole.shape, strict=True))
    return whole.part(rows[0, 0], columns[0, 0], whole.shape, (down, right))


def _counts_pixels(layer: Layer, stored: Transform | None) -> bool:
    """GDAL gives a raster that has no geotransform the identity, and rioxarray makes coordinates of that."""
    if stored != _IDENTITY:
        return False
    present = [layer[name] for name in pixel_dimensions(layer) if name in layer.coords]
    return all(not axis.attrs.get("units") and bool(np.all(axis.values % 1 == 0.5)) for axis in present)


def _read_crs(layer: Layer, mapping: Attributes, area: object) -> str | None:
    column = layer[pixel_dimensions(layer)[1]]
    if wkt := wkt_of(mapping, _false_origin_unit(mapping, column)):
        return wkt
    if hasattr(area, "area_extent"):
        return grid_of_area(area).wkt
    if "crs" in layer.coords and layer.coords["crs"].dtype == object and "x" in layer.coords:  # satpy's way
        return crs.to_wkt(layer.coords["crs"].item())
    if named := layer.attrs.get("crs") or column.attrs.get("crs"):
        return crs.to_wkt(named)
    return crs.LONGITUDE_LATITUDE if _is_longitude(column) else None


def _false_origin_unit(mapping: Attributes, column: xr.DataArray) -> float:
    units = _units(column)
    if "crs_wkt" in mapping or not units or not (mapping.get("false_easting") or mapping.get("false_northing")):
        return 1.0
    if "perspective_point_height" in mapping and converts(units, "rad"):
        return factor(units, "rad") * float(np.ravel(np.asarray(mapping["perspective_point_height"]))[0])
    return factor(units, "m") if converts(units, "m") else 1.0


def _units(coordinate: xr.DataArray) -> str:
    return str(coordinate.attrs.get("units", "")).strip()


def _is_longitude(coordinate: xr.DataArray) -> bool:
    if kind := coordinate.attrs.get("standard_name"):
        return bool(kind == "longitude")
    return compass_direction(_units(coordinate)) == "east" or str(coordinate.name).lower() in ("lon", "longitude")


def _is_angular(coordinate: xr.DataArray) -> bool:
    return _is_longitude(coordinate) or (bool(_units(coordinate)) and converts(_units(coordinate), "rad"))


def _stored_transform(mapping: Attributes) -> Transform | None:
    if "GeoTransform" not in mapping:
        return None
    try:
        c, a, b, f, d, e = (float(part) for part in str(mapping["GeoTransform"]).strip("[]() ").split())
    except ValueError as error:
        raise GeonormError(f"The GeoTransform {mapping['GeoTransform']!r} is not six numbers.") from error
    return a, b, c, d, e, f


def axis_values(coordinate: xr.DataArray) -> np.ndarray:
    """In float64. Unpacked in float32, a scan angle would be off by metres: the decimal is what was meant."""
    values = coordinate.values.astype(np.float64)
    for packing in (coordinate.attrs, coordinate.encoding):
        if "scale_factor" in packing or "add_offset" in packing:
            scale, offset = (
                float(str(np.ravel(packing.get(key, none))[0]))
                for key, none in (("scale_factor", 1), ("add_offset", 0))
            )
            if packing is coordinate.attrs:
                return np.asarray(values * scale + offset)
            exact = np.rint((values - offset) / scale) * scale + offset
            return np.asarray(exact if np.allclose(exact, values, rtol=0, atol=0.01 * abs(scale)) else values)
    return values


def _steady_values(coordinate: xr.DataArray) -> np.ndarray:
    """Longitudes run on past the antimeridian."""
    if coordinate.dtype.kind not in "iuf" or not coordinate.size:
        problem = f"holds {coordinate.dtype} values" if coordinate.size else "is empty"
        raise GeonormError(f"The coordinate {coordinate.name!r} {problem}, so the image is not on a grid.")
    turns = _is_longitude(coordinate) or coordinate.attrs.get("standard_name") == "grid_longitude"
    return np.unwrap(axis_values(coordinate), period=360) if turns else axis_values(coordinate)


def _is_even(coordinate: xr.DataArray) -> bool:
    values = _steady_values(coordinate)
    if values.size == 1:
        return True
    step = (values[-1] - values[0]) / (values.size - 1)
    rounding = float(np.spacing(np.abs(coordinate.values).max())) if coordinate.dtype.kind == "f" else 0.0
    strays = np.abs(values - values[0] - step * np.arange(values.size)).max()
    return bool(step != 0 and strays <= 0.01 * abs(step) + 2 * rounding)


def even_axis(layer: Layer, name: Hashable, lone_step: float | None) -> tuple[float, float]:
    """The first value and the step of an evenly spaced coordinate."""
    if not _is_even(coordinate := layer[name]):
        raise GeonormError(f"The coordinate {name!r} is not evenly spaced, so the image is not on a grid.")
    if (values := _steady_values(coordinate)).size > 1:
        return float(values[0]), float((values[-1] - values[0]) / (values.size - 1))
    if not lone_step:
        raise GeonormError(f"The image is one pixel long in {name!r}, so its pixel size is unknown.")
    return float(values[0]), lone_step


def _unit(coordinate: xr.DataArray, wkt: str) -> float:
    """CRS units per unit of a coordinate."""
    units, parsed = _units(coordinate), crs.parse(wkt)
    size, view = parsed.axis_info[0].unit_conversion_factor, crs.geostationary(wkt)
    # rioxarray calls any geographic unit a degree.
    if not units or (parsed.is_geographic and compass_direction(units)):
        return 1.0
    if parsed.is_geographic and converts(units, "rad"):
        ratio = factor(units, "rad") / size
    elif not parsed.is_geographic and converts(units, "m"):
        ratio = factor(units, "m") / size
    elif view and not compass_direction(units) and converts(units, "rad"):
        ratio = factor(units, "rad") * view.height / size
    else:
        raise GeonormError(
            f"The coordinate {coordinate.name!r} is in {units!r}, which is unknown or is no unit of "
            f"{crs.describe(wkt)}. Correct its attribute `units`, or the CRS."
        )
    return 1.0 if abs(ratio - 1) < 1e-12 else ratio
