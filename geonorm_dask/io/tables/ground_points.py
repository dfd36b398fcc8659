"""Control points and check points, from CSV, GeoJSON or QGIS's georeferencer. See docs/ground-control.md."""

import json
import os
import re
from typing import NamedTuple

import numpy as np

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.types import Content, CrsLike, TableSource
from geonorm_dask.geometry.earth import crs
from geonorm_dask.geometry.earth.crs import LONGITUDE_LATITUDE, to_wkt
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.io.tables.table import Table, columns, parse_table, read_table, table_text

# Pairs of column names, in the order in which they are looked for.
_FROM_CENTRES = ("row", "column"), ("row", "col"), ("moving_row", "moving_column"), ("line", "sample")
_FROM_CORNER = (("line", "pixel"),)
_QGIS_SOURCES = ("sourcex", "sourcey"), ("pixelx", "pixely")
_IN_DEGREES = ("longitude", "latitude"), ("lon", "lat"), ("long", "lat"), ("lng", "lat")
_ON_A_MAP = ("x", "y"), ("easting", "northing"), ("mapx", "mapy")
_IN_THE_REFERENCE = (("reference_row", "reference_column"),)
_HEIGHTS, _NAMES = ("height", "z", "elevation", "altitude", "h"), ("name", "id", "point")


class GroundPoints(NamedTuple):
    """`pixels` are the image's (row, column), and `places` (x, y) in `wkt`. Heights and sigmas are metres, or NaN."""

    names: np.ndarray
    pixels: np.ndarray
    places: np.ndarray
    wkt: str
    heights: np.ndarray
    sigmas: np.ndarray

    def in_pixels_of(self, grid: Grid) -> np.ndarray:
        return np.transpose(grid.from_crs(self.places[:, 0], self.places[:, 1], self.wkt))

    @property
    def ground(self) -> crs.Pair:
        """Longitudes and latitudes."""
        return crs.transform(self.wkt, LONGITUDE_LATITUDE, self.places[:, 0], self.places[:, 1])


class Context(NamedTuple):
    """The image's size and grid, the reference's grid, and the CRS that the user gave for the points."""

    shape: tuple[int, int]
    grid: Grid | None
    reference: Grid | None
    crs: CrsLike | None


def read_ground_points(source: TableSource, what: str, context: Context) -> GroundPoints:
    table = _table(source, what)
    used = columns(table, ["enable"])[:, 0] != 0 if "enable" in table else slice(None)
    pixels, (places, wkt) = _pixels(table, context)[used], _places(table, context)
    count = len(places)
    names = next((table[key] for key in _NAMES if key in table), np.arange(1, count + 1))
    heights, sigmas = (
        next((columns(table, [key], "m")[:, 0] for key in keys if key in table), np.full(count, np.nan))
        for keys in (_HEIGHTS, ("sigma",))
    )
    points = GroundPoints(np.asarray(names).astype(str)[used], pixels, places[used], wkt, heights[used], sigmas[used])
    _check(points, table.label, context.shape)
    return points


def _table(source: TableSource, what: str) -> Table:
    if not isinstance(source, str | os.PathLike):
        return read_table(source, what)
    text, label = table_text(source, what), f"{what} file {source}"
    if text.lstrip().startswith("{"):
        return read_table(_features(text, label), label)
    # QGIS puts its CRS in a comment, whose commas and quotes are no table's.
    stated = re.search(r"^#\s*CRS:\s*(\S.*?)\s*$", text, re.MULTILINE | re.IGNORECASE)
    table = parse_table(text.replace(stated[0], "#") if stated else text, label)
    if stated:
        table["crs"] = np.array([stated[1]])
    return table


def _features(text: str, label: str) -> Content:
    """GeoJSON's points as columns. Their geometry goes before any property of the same meaning."""
    try:
        content = json.loads(text)
        features = content.get("features", [content])
        if any(feature["geometry"]["type"] != "Point" for feature in features) or not features:
            raise TypeError
        rows = [{key.lower(): value for key, value in feature["properties"].items()} for feature in features]
        places = np.array([[*feature["geometry"]["coordinates"], np.nan][:3] for feature in features], float)
        stated = content["crs"]["properties"]["name"] if content.get("crs") else "OGC:CRS84"
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise GeonormError(f"The {label} is not GeoJSON of points that have properties.") from error
    wanted = {key for row in rows for key in row} - {key for pair in _IN_DEGREES for key in pair}
    found: Content = {key: [np.nan if row.get(key) is None else row[key] for row in rows] for key in sorted(wanted)}
    found |= {"x": places[:, 0], "y": places[:, 1], "crs": [stated] * len(rows)}
    return found | ({"height": places[:, 2]} if np.isfinite(places[:, 2]).any() else {})


def _pair(table: Table, choices: tuple[tuple[str, str], ...], unit: str | None = None) -> np.ndarray | None:
    names = next((pair for pair in choices if set(pair) <= set(table)), None)
    return None if names is None else columns(table, names, unit, blanks=False)


def _pixels(table: Table, context: Context) -> np.ndarray:
    if (found := _pair(table, _FROM_CENTRES)) is not None:
        return found
    if (found := _pair(table, _FROM_CORNER)) is not None:
        return found - 0.5
    if (found := _pair(table, _QGIS_SOURCES)) is None:
        raise GeonormError(
            f"The {table.label} needs the columns row and column, or GDAL's line and pixel. It has {', '.join(table)}."
        )
    # QGIS writes a placed raster's own map coordinates, and else pixels from the corner, with y upwards.
    if context.grid and _inside(on_grid := np.transpose(context.grid.from_map(*found.T)), context.shape).all():
        return on_grid
    return np.column_stack([np.abs(found[:, 1]), found[:, 0]]) - 0.5


def _places(table: Table, context: Context) -> tuple[np.ndarray, str]:
    if (found := _pair(table, _IN_DEGREES, "deg")) is not None:
        return found, to_wkt(LONGITUDE_LATITUDE)
    if (found := _pair(table, _ON_A_MAP)) is not None:
        return found, _crs(table, context)
    if context.reference and (found := _pair(table, _IN_THE_REFERENCE)) is not None:
        return np.transpose(context.reference.to_map(*found.T)), context.reference.wkt
    raise GeonormError(
        f"The {table.label} needs the columns longitude and latitude, or x and y. It has {', '.join(table)}."
    )


def _crs(table: Table, context: Context) -> str:
    stated = np.unique(table.get("crs", np.empty(0)).astype(str))
    if len(stated) > 1:
        raise GeonormError(f"The {table.label} has points in {len(stated)} CRSs. Convert them to one.")
    if len(stated) or context.crs is not None:
        return to_wkt(str(stated[0]) if len(stated) else context.crs or "")
    if (grid := context.reference or context.grid) is None:
        raise GeonormError(f"The {table.label} does not say which CRS its x and y are in. Give --points-crs.")
    return grid.wkt


def _inside(pixels: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return np.asarray(((pixels >= -1) & (pixels <= shape)).all(axis=1))


def _check(points: GroundPoints, label: str, shape: tuple[int, int]) -> None:
    if not len(points.names):
        raise GeonormError(f"The {label} has no point that is enabled.")
    longitudes, latitudes = points.ground
    faults = {
        f"lies outside the image's {shape[0]} rows and {shape[1]} columns. Are the two swapped?": ~_inside(
            points.pixels, shape
        ),
        "is not on the Earth. Check the CRS, and the order of the coordinates.": ~np.isfinite(longitudes)
        | ~(np.abs(latitudes) <= 90),
        "has a sigma that is not above 0.": points.sigmas <= 0,
    }
    for fault, found in faults.items():
        if found.any():
            raise GeonormError(f"Point {points.names[found.argmax()]} of the {label} {fault}")
