"""Tables for spreadsheets and GIS."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

from geonorm_dask.io.writers.staging import staged, write_text
from geonorm_dask.registration import Coregistration, Registration

if TYPE_CHECKING:
    from pandas import DataFrame

_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def as_csv(table: "DataFrame", header: bool = True, float_format: str | None = None) -> str:
    """A DataFrame as CSV. Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def inert(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_MARKS) else cell

    words = table.select_dtypes(exclude="number").columns
    return str(
        table.assign(**{name: table[name].map(inert) for name in words}).to_csv(
            index=False, lineterminator="\n", header=header, float_format=float_format
        )
    )


def write_band_ties(path: Path, found: Coregistration, overwrite: bool) -> None:
    with staged(path, overwrite) as draft, draft.open("w", encoding="utf-8") as file:
        for number, name in enumerate(found.to_dict()["bands"]):
            table = found.tie_points(name).to_dataframe()
            table.insert(0, "band", name)
            file.write(as_csv(table, header=not number, float_format="%.3f"))


def write_scene_ties(path: Path, found: Registration, overwrite: bool) -> None:
    table = found.tie_points().to_dataframe()
    write_text(path, as_csv(table) if path.suffix.lower() == ".csv" else _as_geojson(table), overwrite)


def _as_geojson(table: "DataFrame") -> str:
    features = []
    for row in json.loads(table.to_json(orient="records")):
        place = "longitude" in row and {"type": "Point", "coordinates": [row.pop("longitude"), row.pop("latitude")]}
        features.append({"type": "Feature", "geometry": place or None, "properties": row})
    return json.dumps({"type": "FeatureCollection", "features": features})
