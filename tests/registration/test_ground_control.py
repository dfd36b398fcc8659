"""Control points and check points, whose truth is a real image's own grid before it was spoiled."""

import base64
import json
import re

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import geonorm_dask as gn
from tests.support.commands import geonorm
from tests.support.scenes import misfits, opened, rms, similarity, spoiled, waves

TURNED = similarity((500, 600), (7.3, -4.6), 0.8, 1.004)


@pytest.fixture(scope="module")
def scene(data):
    return opened("sentinel2/s2_B04.tif")[:500, :600]


@pytest.fixture(scope="module")
def turned(scene):
    return spoiled(scene, TURNED)


def points(scene, source, count, seed=0, noise=0.0):
    random = np.random.default_rng(seed)
    pixels = random.uniform(10, np.subtract(scene.shape, 10), (count, 2)).T
    rows, columns = source(pixels) + random.normal(0, noise, pixels.shape)
    x, y = scene.rio.transform() * (columns + 0.5, rows + 0.5)
    return pd.DataFrame(
        {"name": [f"p{k}" for k in range(count)], "row": pixels[0], "column": pixels[1], "x": x, "y": y}
    )


def in_degrees(scene, table):
    return pyproj.Transformer.from_crs(scene.rio.crs, "EPSG:4326", always_xy=True).transform(table.x, table.y)


def as_geojson(scene, table):
    features = [
        {"type": "Feature", "geometry": {"type": "Point", "coordinates": [x, y]}, "properties": {"Row": r, "Col": c}}
        for x, y, r, c in zip(*in_degrees(scene, table), table.row, table.column, strict=True)
    ]
    return json.dumps({"type": "FeatureCollection", "features": features})


def as_qgis(scene, table, placed=False):
    source = (
        scene.rio.transform() * (table.column + 0.5, table.row + 0.5)
        if placed
        else (table.column + 0.5, -table.row - 0.5)
    )
    lines = [f"{x},{y},{u},{v},1,0,0,0" for x, y, u, v in zip(*in_degrees(scene, table), *source, strict=True)]
    disabled = f"0,0,{source[0][0]},{source[1][0]},0,0,0,0"
    head = f"#CRS: {pyproj.CRS(4326).to_wkt()}\nmapX,mapY,sourceX,sourceY,enable,dX,dY,residual"
    return "\n".join([head, disabled, *lines])


FORMS = {
    "plain.csv": lambda scene, table: table.to_csv(index=False),
    "gdal.csv": lambda scene, table: pd.DataFrame(
        {"Pixel": table.column + 0.5, "Line": table.row + 0.5, "Easting": table.x, "Northing": table.y}
    ).to_csv(index=False, sep=";", decimal=","),
    "points.geojson": as_geojson,
    "pixels.points": as_qgis,
    "placed.points": lambda scene, table: as_qgis(scene, table, placed=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_file(scene, turned, tmp_path, form):
    (tmp_path / form).write_text(FORMS[form](scene, points(scene, TURNED, 6)))
    found = gn.register(turned, gcps=tmp_path / form, check_points=points(scene, TURNED, 9, seed=1))
    assert found.model == "affine"
    assert found.to_dict()["check_points"]["rmse"] < 0.01


def test_the_command_places_a_bare_picture_and_reports(scene, turned, tmp_path):
    bare = gn.save(xr.DataArray(turned.values.T[::-1], dims=("y", "x")), tmp_path / "bare.nc")
    for name, table in (("gcps", points(scene, TURNED, 9)), ("checks", points(scene, TURNED, 7, seed=1))):
        table.assign(row=599 - table.column, column=table.row, name="<b>" + table.name).to_csv(tmp_path / f"{name}.csv")
    flags = "--gcps", tmp_path / "gcps.csv", "--check-points", tmp_path / "checks.csv", "-o", tmp_path / "out.tif"
    assert "Give --points-crs" in geonorm("register", bare, *flags).stderr
    result = geonorm("register", bare, *flags, "--points-crs", scene.rio.crs, "--report", tmp_path / "r.html")
    assert "error on 7 independent check points: RMSE 0.00 m, CE90 0.00 m" in result.stdout, result.output
    assert rms(misfits(scene, gn.warp(gn.open(tmp_path / "out.tif"), scene, resampling="cubic"))) < 0.1
    page = (tmp_path / "r.html").read_text()
    assert "Close views of the best and worst check points" in page and "&lt;b&gt;p3" in page and "<b>" not in page


def test_check_points_alone_score_the_image_in_metres(scene):
    table = points(scene, lambda pixels: pixels, 10)
    table = table.assign(x=table.x - 3 * np.arange(1, 11), y=table.y + 4 * np.arange(1, 11))
    found = gn.register(scene, check_points=table)
    scores = found.to_dict()["check_points"]
    # On the ellipsoid, and so a little off the map's own metres and north.
    assert [scores[key] for key in ("rmse", "ce90", "largest")] == pytest.approx([5 * 38.5**0.5, 45.5, 50], rel=1e-3)
    assert (scores["mean_east"], scores["mean_north"]) == pytest.approx((16.5, -22), abs=0.3)
    assert found.model == "none" and found.to_dict()["accuracy_pixels"] is None


def test_blunders_are_named_and_left_out(scene, turned):
    table = points(scene, TURNED, 12, noise=0.2)
    table.loc[3, "x"] += 900
    table.loc[8, "y"] -= 60
    with pytest.warns(gn.GeonormWarning, match="left out: p3, p8"):
        found = gn.register(turned, gcps=table, check_points=points(scene, TURNED, 20, seed=1))
    assert found.to_dict()["check_points"]["rmse_pixels"] < 0.25
    assert found.control_points().east.values[3] == pytest.approx(-900, abs=20)


@pytest.mark.filterwarnings("ignore::geonorm_dask.GeonormWarning")
@pytest.mark.parametrize(
    ("source", "count", "model"), [(TURNED, 5, "affine"), (waves(), 5, None), (waves(), 80, "local")]
)
def test_the_stated_accuracy_is_near_the_true_one(scene, source, count, model):
    ratios = []
    for seed in range(2 if model == "local" else 9):
        control, checks = points(scene, source, count, seed, noise=0.3), points(scene, source, 50, seed + 100)
        found = gn.register(scene, gcps=control, check_points=checks).to_dict()
        assert model in (None, found["model"])
        ratios.append(found["check_points"]["rmse"] / found["accuracy_metres"]["rmse"])
    assert 0.4 < np.median(ratios) < 1.6


def test_control_points_take_out_the_references_own_error(scene, turned, tmp_path):
    reference, checks = scene.assign_coords(x=scene.x + 42), points(scene, TURNED, 9, seed=1)
    with pytest.warns(gn.GeonormWarning, match="does not explain"):
        alone = gn.register(turned, reference, check_points=checks).to_dict()
    assert alone["check_points"]["mean_east"] == pytest.approx(42, abs=0.5) and alone["accuracy_metres"]["rmse"] < 1
    paths = [gn.save(image, tmp_path / f"{name}.tif") for name, image in (("a", turned), ("b", reference))]
    checks.to_csv(tmp_path / "checks.csv")
    flags = "--check-points", tmp_path / "checks.csv", "--report", tmp_path / "r.html", "--json"
    result = geonorm("register", paths[0], "--reference", paths[1], "--reference-accuracy", 40, *flags)
    honest = json.loads(result.stdout)["registration"]
    assert honest["accuracy_metres"]["ce90"] == pytest.approx(40 * 1.5174, rel=1e-3) and not honest["warnings"]
    pictures = dict(
        re.findall(r'alt="([^"]*)" src="data:image/jpeg;base64,([^"]*)"', (tmp_path / "r.html").read_text())
    )
    assert len(pictures) == 7 and all(len(base64.b64decode(text)) > 20_000 for text in pictures.values())
    both = gn.register(turned, reference, gcps=points(scene, TURNED, 2), check_points=checks)
    assert both.to_dict()["check_points"]["rmse"] < 0.3
    assert rms(misfits(scene, both.apply(turned, scene))) < 0.05


def test_bad_points_are_refused_by_name(scene):
    table = points(scene, TURNED, 5)
    for bad, options, message in [
        (table.drop(columns="row"), {}, "needs the columns row and column"),
        (table.assign(row=table.row + 500), {}, "Point p0 .* lies outside the image"),
        (table.rename(columns={"x": "lon", "y": "lat"}), {}, "not on the Earth"),
        (table[:2], {"model": "affine"}, "needs 3 control points"),
        (table, {"reference_accuracy": -1}, "0 or more metres"),
        (None, {}, "nothing to register to"),
    ]:
        with pytest.raises(gn.GeonormError, match=message):
            gn.register(scene, gcps=bad, **options)
    with pytest.warns(gn.GeonormWarning, match="p0 are control points too"), pytest.warns(match="no spare"):
        gn.register(scene, gcps=table[:1], check_points=table[:1])


def test_bands_can_keep_their_resolutions(scene, turned, tmp_path):
    sizes = {f"b{size}": gn.warp(turned, resolution=size, resampling="average") for size in (10, 20, 60)}
    tree = xr.DataTree.from_dict({name: band.to_dataset(name=name) for name, band in sizes.items()})
    points(scene, TURNED, 6).to_csv(tmp_path / "gcps.csv")
    flags = "--gcps", tmp_path / "gcps.csv", "--keep-resolution", "-o", tmp_path / "out.zarr"
    assert geonorm("register", gn.save(tree, tmp_path / "in.zarr"), *flags).exit_code == 0
    bands = [gn.open(tmp_path / "out.zarr", bands=name) for name in sizes]
    assert [band.rio.resolution()[0] for band in bands] == [10, 20, 60]
    assert len({(band.rio.bounds()[0], band.rio.bounds()[3]) for band in bands}) == 1
    assert rms(misfits(gn.warp(scene, bands[1], resampling="average"), bands[1])) < 0.1
