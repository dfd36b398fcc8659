"""Plots and tables of a registration."""

import json
from collections.abc import Iterator
from html import escape
from pathlib import Path

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.figures import embedded
from geonorm_dask.io.staging import staged
from geonorm_dask.registration import Registration


def check_points_path(path: Path) -> None:
    if path.suffix.lower() not in (".csv", ".geojson", ".json"):
        raise GeonormError(f"Cannot tell the format of the tie points {path}. Use .csv or .geojson.")


def write_points(path: Path, found: Registration, overwrite: bool) -> None:
    table = found.tie_points().to_dataframe()
    with staged(path, overwrite) as draft:
        if path.suffix.lower() == ".csv":
            table.to_csv(draft, index=False)
            return
        features = []
        for row in json.loads(table.to_json(orient="records")):
            place = (
                {"type": "Point", "coordinates": [row.pop("longitude"), row.pop("latitude")]}
                if "longitude" in row
                else None
            )
            features.append({"type": "Feature", "geometry": place, "properties": row})
        draft.write_text(json.dumps({"type": "FeatureCollection", "features": features}), encoding="utf-8")


def scene_sections(found: Registration) -> Iterator[str]:
    summary = found.to_dict()
    yield f"<h2>Registration</h2><pre>{escape(str(found))}</pre>"
    yield from (f'<p class="warning">{escape(message)}</p>' for message in found.warnings)
    yield embedded(found.plot(), "The tie points less their affine, and the accuracy map")
    for title, rows in (
        ("Tie points", summary["tie_points"]),
        ("Median miss of check points, px", summary["check_pixels"]),
    ):
        cells = "".join(f"<tr><td>{escape(key)}<td>{value:g}" for key, value in rows.items())
        yield f"<h3>{title}</h3><table>{cells}</table>"
