import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.calibration import calibrate_encoder, calibrate_flight, calibrate_grid
from geonorm_dask.calibration.instrument.collimator import fit_collimator
from geonorm_dask.calibration.instrument.grid import sight
from geonorm_dask.calibration.instrument.sightings import bands_of
from geonorm_dask.core.images import all_bands, map_layers
from geonorm_dask.geometry.sensors.scanner.instrument import load_instrument
from tests.support.commands import geonorm
from tests.support.laboratory import STAND, cells, channel_misfit, encoder_error, grid_frames, runs, scanner, survey
from tests.support.raw import flight_of, shift_between


@pytest.mark.parametrize("creeping", [True, False])
def test_an_encoder_beside_a_drifting_goniometer(tmp_path, creeping):
    pd.DataFrame(runs(creeping=creeping)).to_csv(tmp_path / "runs.csv", sep=";", decimal=",", index=False)
    result = geonorm(
        "calibrate", "encoder", tmp_path / "runs.csv", "--instrument", "msu-gs", "-o", tmp_path / "new.toml"
    )
    assert "Not determined: the curve's constant." in result.stdout
    angles = np.linspace(-4.9, 4.9, 999)
    left = load_instrument(tmp_path / "new.toml").scan.true_sweeps(angles) - angles - encoder_error(angles)
    assert left.std() < 0.05 * encoder_error(angles).std()


def test_an_encoders_curve_moves_the_pixels_and_names_what_it_lacks():
    table = pd.DataFrame(runs(8))
    found = calibrate_encoder(table[table.encoder < 3], "msu-gs")
    assert "the curve from 3 to 4.99" in found.undetermined
    raw, columns = gn.simulate(bands=["B09"], faults="none"), np.arange(800.0, 2300)
    moved = gn.ground_model(raw).from_ground(*gn.ground_model(found.apply(raw)).to_ground(3940, columns))[1] - columns
    assert (moved - encoder_error((columns - 1559.5) * 0.0032) / 0.0032).std() < 0.02
    with pytest.raises(gn.GeonormError, match="same degrees"):
        calibrate_encoder(table.assign(goniometer=np.radians(table.goniometer)), "msu-gs")


@pytest.fixture(scope="module")
def laboratory():
    return grid_frames()


def test_no_hole_is_misindexed(laboratory):
    flight, frames = laboratory
    for frame, *turn in zip(frames, *STAND.values(), strict=True):
        _, places, indices, _ = sight(bands_of(frame)["b"], fit_collimator(survey()), *turn)
        assert len(places) > 600
        assert np.abs(cells(flight, "b", 64 * places[:, 0] + places[:, 1], places[:, 2], *turn) - indices).max() < 0.25


def test_scans_agree_after_the_grid(laboratory, tmp_path):
    flight, frames = laboratory
    files = [gn.save(frame, tmp_path / f"{number}.nc") for number, frame in enumerate(frames)]
    for name, table in (("holes", survey()), ("stand", STAND)):
        pd.DataFrame(table).to_csv(tmp_path / f"{name}.csv", index=False)
    tables = "--holes", tmp_path / "holes.csv", "--stand", tmp_path / "stand.csv"
    result = geonorm("calibrate", "grid", *files, *tables, "-o", tmp_path / "new.toml", "--json")
    assert result.exit_code == 0, result.stderr
    assert json.loads(result.stdout)["changes"]["mounting.yaw"] == pytest.approx(0.5, abs=1e-3)
    raw = gn.assemble(frames[0], tmp_path / "new.toml", "2024-03-20T07:00", **flight.telemetry())
    rows, columns = np.mgrid[0:704:3, 0:600:7].reshape(2, -1) * 1.0
    for name in "ab":
        apart = np.subtract(gn.ground_model(raw, name).to_ground(rows, columns), flight.ground(name, rows, columns))
        assert np.hypot(*apart).max() < 0.05 * 0.075  # a pixel is 0.075 degrees of the ground or more


def test_a_frame_with_no_markers_is_not_guessed(laboratory):
    blank = laboratory[1][0] * 0
    with pytest.warns(gn.GeonormWarning, match="markers"), pytest.raises(gn.GeonormError, match="No hole"):
        calibrate_grid(xr.DataArray(blank.a.values, name="a"), survey(), instrument=scanner())
    with pytest.raises(gn.GeonormError, match="each of the 4 frames"):
        calibrate_grid(laboratory[1], survey())
    with pytest.raises(gn.GeonormError, match="off the grid"):
        calibrate_grid(blank, survey() | {"i": np.r_[-13, survey()["i"][1:]]})


OPTIONS = {"reduction": 3, "faults": "mirror=1,noise,cloud,pointing,drift"}


@pytest.fixture(scope="module")
def rippled():
    return gn.simulate(bands=["B04", "B07", "B10"], **OPTIONS).compute()


def test_the_mirrors_error_in_flight(rippled, on_cluster):
    found, flight = calibrate_flight(rippled), flight_of("msu-gs", **OPTIONS)
    assert channel_misfit(rippled, flight, "B04", "B10") > 0.6
    assert channel_misfit(found.apply(rippled), flight, "B04", "B10") < 0.15
    assert found.instrument.scan.harmonics[0].period == pytest.approx(9.984 / 7, rel=0.002)
    assert {"mounting.roll", "mounting.pitch"} <= set(found.undetermined)
    with on_cluster():
        assert calibrate_flight(rippled.chunk({"y": 500, "x": 333})).changes == pytest.approx(found.changes)


def test_normalize_takes_the_file(tmp_path):
    raw = gn.save(gn.simulate(bands=["B07", "B10"], reduction=6, faults="mirror,offsets,noise"), tmp_path / "raw.zarr")
    assert geonorm("calibrate", "flight", raw, "-o", tmp_path / "new.toml").exit_code == 0
    shifts = []
    for flags in ((), ("--instrument", tmp_path / "new.toml")):
        result = geonorm("normalize", raw, "--navigate", "none", "-o", tmp_path / "map.nc", "--overwrite", *flags)
        assert result.exit_code == 0, result.stderr
        shifts.append(shift_between(*all_bands(gn.open(tmp_path / "map.nc"))))
    assert shifts[1] < 0.1 < 1 < shifts[0]
    assert (
        "new instrument gives" in geonorm("normalize", raw, "--instrument", "msu-gs", "-o", tmp_path / "no.nc").stderr
    )


@pytest.mark.parametrize(
    ("name", "channels", "options"),
    [("msu-gs", ["B09", "B03"], {"reduction": 6}), ("strip", ["green", "red"], {"reduction": 8, "scans": 1500})],
)
def test_other_focal_planes(name, channels, options):
    options |= {"faults": "offsets=0.8,noise"}
    raw, flight = gn.simulate(name, bands=channels, **options).compute(), flight_of(name, **options)
    before, after = (channel_misfit(item, flight, *channels) for item in (raw, calibrate_flight(raw).apply(raw)))
    assert after < 0.2 * before


def test_a_sound_instrument_is_left_alone_and_a_blank_scene_refused():
    raw = gn.simulate(bands=["B07", "B10"], reduction=6, faults="noise,cloud").compute()
    found = calibrate_flight(raw)
    assert not found.instrument.scan.harmonics
    assert channel_misfit(found.apply(raw), flight_of("msu-gs", reduction=6), "B07", "B10") < 0.05
    band = raw["infrared/B07"]
    for image, message in (
        (band.copy(data=np.ones(band.shape)), "tie points"),
        (band[:100], "not a crop"),
        (xr.DataArray(band.values), "raw acquisition"),
    ):
        with pytest.raises(gn.GeonormError, match=message):
            calibrate_flight(image)


def test_a_campaign_redoes_a_frame_when_its_instrument_changes(tmp_path):
    raw = gn.simulate(bands=["B09"], reduction=16, faults="none")
    gn.save(raw, tmp_path / "raw.nc")
    settings = 'inputs = "raw.nc"\noutput = "out/{stem}.tif"\ninstrument = "mine.toml"\nnavigate = "none"'
    (tmp_path / "recipe.toml").write_text(settings)
    maps = []
    for roll in (0.0, 0.25):
        turned = flight_of("msu-gs", reduction=16).instrument.model_copy(update={"mounting": (roll, 0.0, 0.0)})
        (tmp_path / "mine.toml").write_text(turned.to_toml())
        result = geonorm("campaign", "run", tmp_path / "recipe.toml", "--workers", 1)
        assert result.exit_code == 0, result.stderr
        maps.append(gn.open(tmp_path / "out" / "raw.tif").values)
    assert np.nanmean(np.abs(maps[0] - maps[1])) > 1


def test_a_fixed_pattern_is_not_taken_for_the_ground():
    raw = gn.simulate(bands=["B07", "B10"], reduction=6, faults="offsets,noise").compute()
    random, band = np.random.default_rng(0), bands_of(raw)["B07"]
    pattern = ndimage.gaussian_filter(random.normal(size=(band.view.group.elements, band.pixels.shape[1])), 1)
    pattern = np.tile(20 * pattern / pattern.std(), (band.looks, 1))
    blind = map_layers(
        raw,
        lambda layer: layer.assign(
            {
                name: layer[name].copy(data=500 + pattern + random.normal(size=pattern.shape))
                for name in layer.keys() & {"B07", "B10"}
            }
        ),
    )
    with pytest.raises(gn.GeonormError, match="sensor's own pattern"):
        calibrate_flight(blind)
