import json

import numpy as np
import pandas as pd
import pytest
from scipy import special

import geonorm_dask as gn
from geonorm_dask.calibration.orbit import gravity
from geonorm_dask.io.tables.orbit_files import read_orbit
from tests.support.commands import geonorm
from tests.support.raw import instrument
from tests.support.telemetry import fixes, flown, horizontal_and_vertical, orbit_errors, real_orbit, thick_air


def summary(found):
    return json.loads(found.geonorm_orbit)


def test_gravity_is_the_slope_of_scipys_harmonics():
    terms, (n, m), here = gravity.field(), np.tril_indices(121), np.array([3.1e6, -4.0e6, 4.3e6])

    def potential(point):
        distance = np.linalg.norm(point)
        waves = special.sph_harm_y(n, m, np.arccos(point[2] / distance), np.arctan2(point[1], point[0]))
        waves *= (-1.0) ** m * np.sqrt(4 * np.pi * np.where(m, 2, 1)) * (gravity.RADIUS / distance) ** n
        return gravity.GM / distance * (terms[0, n, m] * waves.real + terms[1, n, m] * waves.imag)[1:].sum()

    expected = [(potential(here + step) - potential(here - step)) / 20 for step in 10 * np.eye(3)]
    central = -gravity.GM * here / np.linalg.norm(here) ** 3
    np.testing.assert_allclose(gravity.pull(here, terms, 120) - central, expected, atol=1e-10, rtol=0)


def test_five_hours_of_a_real_orbit(data):
    figures, scores, poles = [], [], []
    for seed in range(3):
        truth = real_orbit("GRACE-A", 1700 * seed)
        found = gn.refine_orbit(fixes(*truth, seed))
        figures.append(horizontal_and_vertical(found, *truth))
        scores.append(
            orbit_errors(found, *truth) / found[["sigma_radial", "sigma_along", "sigma_cross"]].to_array().T.values
        )
        receiver, poles = summary(found)["receivers"][0], [*poles, summary(found)["pole"]]
        assert np.sqrt(np.diag(receiver["covariance"])) == pytest.approx([4.1, 1.7, 1.7], rel=0.15)
        assert receiver["correlation_time"] == pytest.approx(120, rel=0.25)
    assert (np.mean(figures, axis=0) < (0.6, 0.25)).all()
    assert 0.6 < np.concatenate(scores).std() < 1.3
    assert np.mean(poles, axis=0) == pytest.approx([0.12, 0.48], abs=0.08)  # the IERS's, for that day


def test_two_receivers_beat_one_and_show_their_offset(data):
    truth = real_orbit("Sentinel-1A")
    poor, good = fixes(*truth, scale=3), fixes(*(part[1::2] for part in truth), 1, speeds=0.02, offset=(2, 0, -3))
    alone, both = gn.refine_orbit(poor), gn.refine_orbit([poor, good])
    assert np.hypot(*horizontal_and_vertical(both, *truth)) < 0.7 * np.hypot(*horizontal_and_vertical(alone, *truth))
    assert summary(both)["receivers"][1]["offset"][::2] == pytest.approx([2, -3], abs=1)


def test_sparse_fixes_in_thick_air():
    truth = flown(np.arange(0, 30000, 60.0), 265e3, 275e3, 96.6, thick_air)
    found = gn.refine_orbit(fixes(*truth, scale=1.6, memory=60))
    assert np.hypot(*horizontal_and_vertical(found, *truth)) < 1.5
    assert summary(found)["drag"] > 0.005


def test_an_apogee_from_fixes_near_two_perigees():
    times, states = flown(np.arange(0, 45000, 20.0), 1000e3, 39400e3, 63.4)
    table, low = pd.DataFrame(fixes(times, states, gap=0)), np.linalg.norm(states[:, :3], axis=1) < 1.1e7
    table.loc[[0, 1], "x"] += 5e4
    found = gn.refine_orbit(table[low], step=600)
    assert (np.diff(found.time) == np.timedelta64(600, "s")).all()
    assert len(found.time) > 70
    errors = np.linalg.norm(orbit_errors(found, times, states), axis=1)
    assert errors.max() < min(100, 3 * found.sigma_along.max())
    assert found.outlier[0]


def test_a_manoeuvre_is_followed_and_flagged():
    truth = flown(
        np.arange(0, 6000, 10.0),
        700e3,
        705e3,
        98,
        lambda time, state: state[3:] / 7.5e6 * np.exp(-(((time - 4000) / 100) ** 2)),
    )
    with pytest.warns(gn.GeonormWarning, match="manoeuvre"):
        found = gn.refine_orbit(fixes(*truth))
    assert np.hypot(*horizontal_and_vertical(found, *truth)) < 4.7


def test_sp3_and_sentinel_files(data, tmp_path):
    path = next((data / "orbit").glob("*.sp3"))
    table = read_orbit(path)
    assert table["time"][0] == np.datetime64("2018-12-24T21:55:23")  # TAI is 37 s ahead
    assert (table["x"][0], table["vx"][0]) == pytest.approx((-4380408.826, 5951.899811))
    (cut := tmp_path / "cut.sp3").write_text(path.read_text()[:9000])
    assert "cut short" in geonorm("orbit", cut, "-o", tmp_path / "no.csv").stderr
    result = geonorm("orbit", sorted((data / "orbit").glob("*.EOF"))[0], "-o", tmp_path / "out.csv")
    assert result.exit_code == 0, result.stderr
    written, truth = pd.read_csv(tmp_path / "out.csv", parse_dates=["time"]), real_orbit("Sentinel-1A")
    np.testing.assert_array_equal(written.time.dt.tz_localize(None), truth[0])
    assert horizontal_and_vertical(written.assign(time=truth[0]), *truth).max() < 0.1


@pytest.fixture(scope="module")
def short(data):
    return pd.DataFrame(fixes(*real_orbit("GRACE-A", 10, 240), gap=0)).round({"x": 3, "y": 3, "z": 3})


@pytest.mark.parametrize(
    ("title", "encoding", "options"),
    [
        ("Fixes; July 2010\n\n", "utf-8-sig", {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S"}),
        ("Орбита,,,\n,,,\n", "cp1251", {"date_format": "%m/%d/%Y %I:%M:%S %p", "lineterminator": "\r\n"}),
        ("", "utf-16", {"sep": "\t", "date_format": "%d-%b-%Y %H:%M:%S.%f", "header": ["UTC", "X (m)", "Y [m]", "Z"]}),
        ("", "utf-8", {"decimal": ",", "date_format": "%Y/%m/%d %H:%M:%S", "lineterminator": "\n\n"}),
    ],
)
def test_tables_as_people_save_them(short, tmp_path, title, encoding, options):
    (tmp_path / "saved.csv").write_bytes((title + short[::-1].to_csv(index=False, **options)).encode(encoding))
    assert gn.refine_orbit(tmp_path / "saved.csv").equals(gn.refine_orbit(short))


def test_refusals(short, data):
    with pytest.warns(gn.GeonormWarning, match="third of a revolution"):
        gn.refine_orbit(short[:30])
    turned = (short.x + 1j * short.y) * np.exp(7.3e-4j * np.arange(240))
    for table, message in [
        (short.assign(x=short.x / 1e3, y=short.y / 1e3, z=short.z / 1e3), "kilometres"),
        (short.assign(vx=1.0, vy=7.0, vz=2.0), "velocities differ"),
        (short.assign(x=np.real(turned), y=np.imag(turned)), "not inertial"),
        (short[:5], "16 fixes"),
        (short.drop(columns="z"), "lacks the column z"),
        (short.assign(time=short.time.dt.strftime("03/04/2010 %H:%M:%S")), "day or the month"),
        (short.assign(time=short.time.dt.strftime("%Y-%m-%d %H:%M")), "dropped the seconds"),
        (data / "orbit" / "grca_truth.csv", "column names"),
    ]:
        with pytest.raises(gn.GeonormError, match=message):
            gn.refine_orbit(table)


def test_a_strip_lands_nearer_its_place(data):
    times, states = real_orbit("Sentinel-1A")
    noisy, camera = fixes(times, states, scale=5), instrument("push-broom", elements=64, pitch=1e-4, period=2e-4)
    counts = np.add(*np.indices((64, 64), "f4")) ** 2

    def strip(orbit):
        return gn.assemble(counts, camera, str(times[300])[:26], orbit=orbit)

    true = gn.warp(strip(dict(zip(("time", *"xyz"), (times, *states.T), strict=False))))
    before, after = (
        gn.normalize(strip(noisy), true, destripe=False, orbit=orbit) for orbit in (None, gn.refine_orbit(noisy))
    )
    assert abs(after - true).mean() < 0.3 * abs(before - true).mean()
