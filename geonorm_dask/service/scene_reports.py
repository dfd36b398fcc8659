"""Plots and tables of a registration."""

import json
from collections.abc import Iterator
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.staging import staged
from geonorm_dask.registration import Registration
from geonorm_dask.registration.scenes.result import expected_errors
from geonorm_dask.service.pictures import embedded

_MOST_POINTS, _MAP_SIDE = 2500, 300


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
    yield embedded(draw_registration(found), "The tie points less their affine, and the accuracy map")
    for title, rows in (
        ("Tie points", summary["tie_points"]),
        ("Median miss of check points, px", summary["check_pixels"]),
    ):
        cells = "".join(f"<tr><td>{escape(key)}<td>{value:g}" for key, value in rows.items())
        yield f"<h3>{title}</h3><table>{cells}</table>"


def draw_registration(found: Registration) -> Figure:
    figure = Figure(figsize=(10.5, 5.5), layout="constrained")
    (points, accuracy), ties = figure.subplots(1, 2), found.tie_points().to_dataframe()
    ties = ties[ties.reason != "no data"]
    ties = ties.sample(min(len(ties), _MOST_POINTS), random_state=0)
    good, bad = ties[ties.reason == "accepted"], ties[ties.reason != "accepted"]
    design, shifts = np.column_stack([good.row, good.column, np.ones(len(good))]), good[["right", "down"]].to_numpy()
    bends = shifts - design @ np.linalg.lstsq(design, shifts)[0]
    arrows = points.quiver(good.column, good.row, *bends.T, angles="xy", width=0.002)
    points.quiverkey(
        arrows,
        0.9,
        -0.1,
        length := float(f"{np.quantile(np.hypot(*bends.T), 0.9):.1g}"),
        f"{length:g} px",
        labelpos="W",
    )
    points.plot(bad.column, bad.row, ".", color="#e57373", markersize=2)
    points.set(title="Shifts beyond the affine; rejected points in red", aspect="equal")
    points.invert_yaxis()
    shown = accuracy.imshow(expected_errors(found, _MAP_SIDE), vmin=0)
    accuracy.set(title="Expected error, px", xticks=[], yticks=[])
    figure.colorbar(shown, shrink=0.7)
    return figure
