"""Steps for telemetry, calibration and radar give what their functions give."""

import numpy as np
import pandas as pd
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask import insar
from geonorm_dask.calibration import calibrate_flight
from geonorm_dask.io.raw.revising import revised
from geonorm_dask.simulation import simulate_pair
from tests.support import telemetry
from tests.support.campaigns import events, statuses, write_recipe
from tests.support.grids import noise, on_grid


def test_each_frame_has_its_own_orbit_and_attitude(tmp_path):
    times, states = telemetry.flown(np.arange(0, 6000, 20.0), 700e3, 705e3, 98)
    tables = {"a": telemetry.fixes(times, states), "gyros": telemetry.gyros(lambda t: telemetry.slews(0 * t), 30)}
    tables["tracker"] = telemetry.tracker(lambda t: telemetry.slews(0 * t), 30)
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(tmp_path / f"{name}.csv", index=False)
    raw = gn.assemble(noise((16, 1568)), "msu-mr", str(times[0] + np.timedelta64(10, "s"))[:26], orbit=tables["a"])
    for name in "ab":
        gn.save(raw, tmp_path / f"in/{name}.nc")
    steps = [
        {"step": "orbit", "fixes": "{stem}.csv"},
        {"step": "attitude", "trackers": ["tracker.csv"], "gyros": "gyros.csv"},
    ]
    status = gn.run_campaign(write_recipe(tmp_path, steps=steps, output="out/{stem}.nc"))
    assert statuses(status) == {"a": "done", "b": "failed"} and "b.csv" in status.failed[0]["cause"], status
    assert events(tmp_path)[1]["measured"].keys() == {"orbit", "attitude"}
    expected = revised(
        raw,
        None,
        gn.refine_orbit(tmp_path / "a.csv"),
        gn.refine_attitude(tmp_path / "tracker.csv", tmp_path / "gyros.csv"),
    )
    ours, theirs = (gn.open(gn.save(expected, tmp_path / "expected.nc")), gn.open(tmp_path / "out/a.nc"))
    assert ours.geonorm_geometry.attrs["model"] == theirs.geonorm_geometry.attrs["model"]
    np.testing.assert_array_equal(*(gn.ground_model(image).to_ground(8, 780) for image in (ours, theirs)))


def test_calibration(tmp_path):
    path = gn.save(gn.simulate(bands=["B07", "B10"], reduction=6, faults="offsets,noise"), tmp_path / "in/a.nc")
    assert not gn.run_campaign(
        write_recipe(tmp_path, steps=[{"step": "calibrate", "search": 5}], output="out/{stem}.nc")
    ).failed
    assert (
        events(tmp_path)[1]["measured"]["calibration"]["changes"] == calibrate_flight(gn.open(path), search=5).changes
    )


def test_a_radar_pair_as_one_frame_or_against_one_primary(tmp_path):
    hills = on_grid(ndimage.gaussian_filter(noise((240, 240)), 4) * 6000 - 2000, "EPSG:4326", (5.0, 44.0, 5.3, 44.2))
    dem = gn.open(gn.save(hills, tmp_path / "dem.tif"))
    pair = [gn.open(gn.save(image, tmp_path / f"in/p_{k}.nc")) for k, image in enumerate(simulate_pair(dem, size=128))]
    steps, expected = [{"step": "interferogram", "dem": "dem.tif"}, {"step": "unwrap"}], insar.interferogram(*pair, dem)
    status = gn.run_campaign(write_recipe(tmp_path, group="^p", steps=steps, output="out/{stem}.nc"))
    assert not status.failed
    np.testing.assert_array_equal(gn.open(tmp_path / "out/p.nc").phase, gn.unwrap(expected).phase)
    steps = [{"step": "heights", "dem": "dem.tif", "primary": "in/p_0.nc"}]
    assert not gn.run_campaign(write_recipe(tmp_path, inputs=["in/p_1.nc"], steps=steps)).failed
    np.testing.assert_array_equal(gn.open(tmp_path / "out/p_1.tif"), insar.radar_heights(*pair, dem))
