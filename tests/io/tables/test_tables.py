"""Tables mean what their headings say, and a bad cell is named by its row."""

import re
from datetime import datetime

import erfa
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import geonorm_dask as gn
from geonorm_dask.calibration import calibrate_encoder
from geonorm_dask.calibration.instrument.collimator import fit_collimator
from geonorm_dask.geometry.metadata import read_geometry
from geonorm_dask.io.raw.assembling import attitude_arrays, orbit_arrays
from geonorm_dask.io.raw.radar_images import assemble_radar
from geonorm_dask.io.tables.table import columns, moments, read_table, seconds_since
from geonorm_dask.radiometry.spectra import synthesis_weights
from tests.support import laboratory, telemetry
from tests.support.commands import geonorm
from tests.support.raw import START, assembled, flight_of

pytestmark = pytest.mark.filterwarnings("error::geonorm_dask.GeonormWarning")

NOON = datetime(2024, 5, 21, 12)
RADIAN = 180 / np.pi
GPS_AHEAD = np.timedelta64(18, "s")


@pytest.fixture
def table(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "a.csv").write_text(text, encoding=encoding)
        return read_table(tmp_path / "a.csv", "table")

    return read


def test_the_attitude_in_radians(data):
    found = attitude_arrays(data.parent / "cases/attitude_radians.csv", datetime(2024, 5, 21, 3), "earth", 0)
    np.testing.assert_allclose(found["attitude"], np.degrees([[0.01, 0.02, 0.03]] * 2))


@pytest.mark.parametrize(
    ("unit", "target", "size"),
    [
        *[(unit, "deg", RADIAN) for unit in ("rad", "RAD", "Radians", "in radians", "рад")],
        *[(unit, "deg", 1 / 3600) for unit in ("arcsec", "arcseconds", "''", "угл. с")],  # noqa: RUF001
        *[(unit, "deg", 1) for unit in ("deg", "°", "DEG", "град.", "-")],
        *[(unit, "deg", RADIAN / 1e6) for unit in ("µrad", "urad", "1e-6 rad")],
        *[(unit, "m", 1e3) for unit in ("km", "KM", "км", "kilometres")],
        *[(unit, "m/s", 1e3) for unit in ("km/s", "km s-1", "KM/S", "km/sec")],
        *[(unit, "deg/s", 1 / 3600) for unit in ("deg/h", "°/hr", "arcsec/s", "град/ч")],
        ("rad/s", "deg/s", RADIAN),
        ("dm/s", "m/s", 0.1),
        ("ft", "m", 0.3048),
        ("nm", "um", 1e-3),
    ],
)
def test_a_unit_wherever_it_stands(unit, target, size, table):
    tables = [
        table(f"time,x ({unit})\n0,2\n1,4"),
        table(f"time X [{unit}]\n0 2\n1 4"),
        table(f"A title\ntime;x, {unit}\n0;2\n1;4", "cp1251"),
        table(f"time,x\ns,{unit}\n0,2\n1,4"),
        table(f"time,x\n,[{unit}]\n0,2\n1,4"),
        table(f"time,x\n# [s],[{unit}]\n0,2\n1,4"),
        read_table({f"x ({unit})": [2, 4]}, "table"),
        read_table(pd.DataFrame({("x", unit): [2, 4]}), "table"),
        read_table(xr.Dataset({"x": ("time", [2, 4], {"units": unit})}), "table"),
    ]
    for number, found in enumerate(tables):
        assert columns(found, ["x"], target)[:, 0] == pytest.approx([2 * size, 4 * size], rel=1e-12), number


def test_suffixes_quantities_and_the_units_of_quaternions(table):
    found = table("x_km,vx_km_s,x_sigma,sweep_1_mrad\n1,2,3,4")
    values = columns(found, list(found), ("m", "m/s", None, "deg"))
    assert (list(found), *values[0]) == (["x", "vx", "x_sigma", "sweep_1"], 1e3, 2e3, 3, pytest.approx(0.004 * RADIAN))
    assert columns(read_table({"x": pint.Quantity([2.0], "km")}, "table"), "x", "m") == 2000
    assert moments(table("time,qx,qy,qz,qw\nGPS,1,1,1,1\n2024-05-21T12:00:18,0,0,0,1")) == np.datetime64(NOON)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,roll (wobbles)\n0,1", "column roll .* 'wobbles'"),
        ("time,roll\ns,wobbles\n0,1", "column roll .* 'wobbles'"),
        ("time,roll (km)\n0,1", "'km'.* cannot be converted to deg"),
        ("time,roll (rad/s)\n0,1", "'rad/s'"),
        ("time,roll (Grad)\n0,1", "degrees or gons"),
        ("time,roll (rad)\ns,deg\n0,1", "different units: rad and deg"),
        ("time (MSK),roll\n2024-05-21T12:00,1", "column time .* 'MSK'"),
        ("time (UT1),roll\n2024-05-21T12:00,1", "'UT1'"),
        ("time,roll\nlocal,deg\n2024-05-21T12:00,1\n2024-05-21T12:01,1", "'local'"),
        ("# Time system: TCB\ntime,roll\n2024-05-21T12:00,1", "'TCB'"),
        ("time (GPS),roll\nTAI=2024-05-21T12:00,1", "different time scales: GPS and TAI"),
        ("time (GPS),roll\n216018,1", "not when they count from"),
        ("time (s since launch),roll\n5,1", "'launch'"),
        ("time (unix),roll\n1716292800000,1", "Row 2 .* centuries"),
    ],
)
def test_what_is_not_understood_is_refused_by_name(text, cause, table):
    with pytest.raises(gn.GeonormError, match=cause):
        seconds_since(NOON, found := table(text)), columns(found, ["roll"], "deg")


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        *[(name, "2024-05-21T12:00:18") for name in ("time (GPS)", "GPS Time", "time_gps", "GPST", "Epoch [gps time]")],
        *[(name, "2024-05-21 12:00:00") for name in ("UTC", "time (ISO 8601)", "time (yyyy-mm-dd hh:mm:ss, UTC)")],
        ("time (TAI)", "21.05.2024 12:00:37"),
        ("time [TT]", "2024-05-21T12:01:09.184"),
        ("time (BDT)", "2024-05-21T12:00:04"),
        ("time (GLO)", "2024-05-21T15:00:00"),
        ("time", "TAI=2024-05-21T12:00:37"),
        ("time", "2024-05-21 12:00:18 GPS"),
        ("# TIME_SYSTEM = TAI\ntime", "2024-05-21T12:00:37"),
        ("time (UTC+5:30)", "2024-05-21T17:30"),
        ("time (UTC-3)", "2024-05-21T09:00-03:00"),
        ("time (seconds since 1980-01-06 GPS)", str(2315 * 604800 + 2 * 86400 + 43218)),
        ("time (hours since 2024-5-21 0:0:0)", "12"),
        ("time (unix)", "1716292800"),
        ("MJD", "60451.5"),
        ("time (JD)", "2460452.0"),
    ],
)
def test_noon_in_any_scale(heading, cell, table):
    found = table(f"{heading};x\n{cell};1\n{cell};2")
    assert moments(found).astype("M8[us]").tolist() == [NOON] * 2
    assert seconds_since(NOON, found).tolist() == [0, 0]


@pytest.mark.parametrize("scale", ["TAI", "TT", "TDB"])
def test_scales_agree_with_erfa_over_fifty_years(scale):
    times = np.datetime64("1973", "us") + np.random.default_rng(0).integers(0, 16 * 10**14, 200)
    dates = erfa.utctai(*erfa.dtf2d("UTC", *np.transpose([time.timetuple()[:6] for time in times.tolist()])))
    dates = dates if scale == "TAI" else erfa.taitt(*dates)
    dates = erfa.tttdb(*dates, erfa.dtdb(*dates, 0, 0, 0, 0)) if scale == "TDB" else dates
    cells = [datetime(*day, *clock) for *day, clock in zip(*erfa.d2dtf(scale, 6, *dates), strict=True)]
    found = moments(read_table({f"time ({scale})": cells}, "table"))
    assert np.abs(found - times.astype("M8[s]")).max() <= np.timedelta64(1, "us")


def test_a_leap_second_counts():
    start, gps = datetime(2016, 12, 31, 23, 59, 59), np.datetime64("2017-01-01T00:00:16") + np.arange(3)
    found = read_table(xr.Dataset(coords={"time": ("time", gps, {"time_scale": "GPS"})}), "table")
    assert seconds_since(start, found).tolist() == [0, 1, 2]
    assert moments(found).astype("M8[s]").tolist() == [start, None, datetime(2017, 1, 1)]
    assert seconds_since(start, read_table({"time": ["2017-01-01T00:00:00"]}, "table")) == 2


def test_durations_an_index_and_a_stated_order_of_day_and_month(table):
    assert seconds_since(NOON, table("time (ms),x\n1500,1")) == 1.5
    assert seconds_since(NOON, read_table({"time": np.array([1500], "m8[ms]")}, "table")) == 1.5
    frame = pd.DataFrame({"x": [1]}, pd.DatetimeIndex(["2024-05-21T15:00+03:00"], name="time"))
    assert seconds_since(NOON, read_table(frame, "table")) == 0
    assert moments(table("date (mm/dd/yyyy),time (GPS),x\n05/06/2024,00:00:18,1")) == np.datetime64("2024-05-06")
    assert seconds_since(NOON, table("time,time_scale,x,y\n2024-05-21T12:00:18,GPS,1,2")) == 0


@pytest.mark.parametrize("title", ["# All angles in radians", "Attitude in GPS time"])
def test_a_title_that_disagrees_is_a_warning(title, table):
    found = table(f"{title}\ntime,roll\n2024-05-21T12:00,1")
    with pytest.warns(gn.GeonormWarning, match="mentions (radians|GPS time)"):
        assert (seconds_since(NOON, found), columns(found, ["roll"], "deg")) == (0, 1)


@pytest.mark.parametrize("row", [0, 2, 4])
@pytest.mark.parametrize(
    ("time", "column", "cell"),
    [
        *[("2024-05-21T12:00:0{}+00:00", 2, cell) for cell in ("1.2.3", "#VALUE!", "0.1 rad", "")],
        *[("2024-05-21T12:00:0{}+00:00", 0, cell) for cell in ("noon", "2024-02-30T12:00", "0024-05-21T12:00", "")],
        *[("21.05.2024 12:00:0{}", 0, cell) for cell in ("31.04.2024 12:00:00", "21.05.2024 25:00:00", "45433.5")],
        ("{}", 0, "4s"),
    ],
)
def test_a_bad_cell_is_named_by_its_row(time, column, cell, row, tmp_path):
    rows = [[time.format(second), "1", "1 000,5", "3"] for second in range(5)]
    rows[row][column] = cell
    lines = ["Attitude", "", "time;roll;pitch;yaw", "# checked", *map(";".join, rows)]
    (tmp_path / "a.csv").write_text("\n".join(lines))
    name = "pitch" if column else "time"
    with pytest.raises(gn.GeonormError, match=rf"Row {row + 5} of the attitude file .*a\.csv, column {name}: "):
        attitude_arrays(tmp_path / "a.csv", NOON, "earth", 0)


@pytest.mark.parametrize("line", ["2,3", "2024-05-21T12:00,bad,bad,bad"])
def test_a_damaged_first_row_is_not_taken_for_a_heading(line, table):
    with pytest.raises(gn.GeonormError, match="Row 3 of"):
        columns(table(f"time,x,y,z\n\n{line}\n1,2,3,4\n2,2,3,4"), "xyz", "m")


def test_a_frame_in_a_heading_must_be_the_one_in_use():
    orbit = {"time": [0], "x (km, J2000)": [7000], "y (km, J2000)": [0], "z (km, J2000)": [0]}
    assert np.linalg.norm(orbit_arrays(orbit, NOON, "inertial", 0)["position"]) == pytest.approx(7e6)
    with pytest.raises(gn.GeonormError, match="frame J2000"):
        orbit_arrays(orbit, NOON, "earth", 0)


def restated(table, **units):
    """Each unit is a heading's text, and how many of it the default one is."""
    found = {}
    for name, values in dict(table).items():
        unit, size = next(
            (pair for start, pair in units.items() if re.fullmatch(rf"{start}([xyz]|_\d+)?", name)), (None, 1)
        )
        if np.asarray(values).dtype.kind == "M":
            found["time (GPS)"] = np.asarray(values) + GPS_AHEAD
        else:
            found[f"{name} [{unit}]" if unit else name] = np.asarray(values) * size
    return pd.DataFrame(found)


KILOMETRES = {"v": ("km/s", 1e-3), **dict.fromkeys("xyz", ("km", 1e-3))}
ARCSECONDS = dict.fromkeys(("roll", "pitch", "yaw", "along", "across", "encoder"), ("arcsec", 3600))


def test_assembling_from_the_command_line(tmp_path):
    flight = flight_of("msu-gs", reduction=12)
    given = {**flight.telemetry(), "scan_times": np.arange(flight.scans) * flight.instrument.scan.period}
    counts = np.zeros(flight.instrument.shape("B09", flight.scans), "u2")
    gn.save(xr.DataArray(counts, name="B09"), tmp_path / "B09.nc")
    (tmp_path / "own.toml").write_text(flight.instrument.to_toml())
    scans = {"time": np.datetime64(START, "ns") + (given["scan_times"] * 1e9).astype("m8[ns]")}
    scans |= {f"sweep_{number}": column for number, column in enumerate(given["sweep_angles"].T)}
    tables = {"orbit": given["orbit"], "attitude": given["attitude"], "scans": scans}
    flags = ["--instrument", tmp_path / "own.toml", "--time", START]
    for name, content in tables.items():
        restated(content, **KILOMETRES, **ARCSECONDS, sweep=("rad", 1 / RADIAN)).to_csv(tmp_path / name, index=False)
        flags += [f"--{name}", tmp_path / name]
    result = geonorm("assemble", tmp_path / "B09.nc", "-o", tmp_path / "raw.nc", *flags)
    assert result.exit_code == 0, result.stderr
    images = gn.open(tmp_path / "raw.nc"), assembled(flight, "B09", counts, scan_times=given["scan_times"])
    found, plain = (read_geometry(image).acquisition.telemetry.arrays for image in images)
    for name in ("orbit_time", "position", "velocity", "attitude", "scan_time", "sweep_angle"):
        np.testing.assert_allclose(found[name], plain[name], rtol=1e-12, atol=2e-6 if "time" in name else 1e-12)


def test_gyros_and_a_tracker():
    tracker, gyros = telemetry.tracker(telemetry.slews, 30), telemetry.gyros(telemetry.slews, 30, rate=10)
    found = gn.refine_attitude(restated(tracker), restated(gyros, w=("deg/h", 3600)))
    xr.testing.assert_allclose(found, gn.refine_attitude(tracker, gyros), atol=1e-9)


@pytest.mark.filterwarnings("ignore::geonorm_dask.GeonormWarning")
def test_fixes_and_a_radars_orbit():
    fixes = telemetry.fixes(*telemetry.flown(np.arange(0, 3000, 20.0), 700e3, 705e3, 98))
    found, plain = (gn.refine_orbit(source) for source in (restated(fixes, **KILOMETRES), fixes))
    xr.testing.assert_allclose(found, plain, rtol=0, atol=0.01)
    radar = {"line_interval": 1e-3, "near_range": 8e5, "range_spacing": 2.0, "wavelength": 0.05}
    states = [
        read_geometry(assemble_radar(np.ones((9, 9), "c8"), "2024-03-20T07:05", orbit=orbit, **radar)).radar.orbit
        for orbit in (restated(plain[list("xyz")].to_dataframe().reset_index(), **KILOMETRES), plain)
    ]
    np.testing.assert_allclose(*states, rtol=1e-12)


def test_the_laboratory(tmp_path):
    holes, runs = laboratory.survey(), laboratory.runs(4)
    found, plain = (fit_collimator(source).terms for source in (restated(holes, **ARCSECONDS), holes))
    np.testing.assert_allclose(found, plain, atol=1e-12)
    sources = restated(runs, **ARCSECONDS, goniometer=("rad", 1 / RADIAN)), runs
    found, plain = (calibrate_encoder(source, "msu-gs").instrument.scan.curve for source in sources)
    np.testing.assert_allclose(found, plain, atol=1e-8)
    (tmp_path / "s.csv").write_text("wavelength (angstrom),pan (%)\n4500,100\n7000,100")
    sources = tmp_path / "s.csv", {"pan": (0.45, 0.7)}
    np.testing.assert_allclose(*(synthesis_weights(source, ["pan", "red"], "green") for source in sources))
