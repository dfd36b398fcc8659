"""Properties of the parsers: what is written comes back, and damage gives a refusal and never a crash."""

import contextlib
import csv
import io
from datetime import datetime, timedelta

import numpy as np
import pytest
import tomli_w
from hypothesis import assume, given, settings
from hypothesis import strategies as some

import geonorm_dask as gn
from geonorm_dask.core.secrets import redacted
from geonorm_dask.geometry.sensors.scanner.instrument import instrument_text, load_instrument, presets
from geonorm_dask.io.formats.attributes import time_in_name
from geonorm_dask.io.readers.rpc_files import read_rpc
from geonorm_dask.io.tables.dates import parse_dates
from geonorm_dask.io.tables.orbit_files import read_orbit
from geonorm_dask.io.tables.table import columns, moments, read_table
from geonorm_dask.navigation import History, Navigation, Pointing
from geonorm_dask.service.campaigns.recipe import load_recipe

NUMBERS = some.floats(-1e8, 1e8)
TIMES = some.datetimes(datetime(1975, 1, 1), datetime(2090, 1, 1)).map(lambda time: time.replace(microsecond=0))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("parsers") / "file"


@settings(max_examples=150)
@given(
    some.lists(some.tuples(TIMES, NUMBERS, NUMBERS), min_size=1, max_size=6),
    some.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", ".")]),
    some.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1251"]),
    some.sampled_from(["\n", "\r\n", "\r"]),
    some.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    some.sampled_from(["", "Орбита\n", "# made by a receiver\n\n", "Fixes, day one\n"]),
)
def test_a_table_comes_back_in_any_dialect(path, rows, marks, encoding, ending, quoting, title):
    writer = csv.writer(text := io.StringIO(), delimiter=marks[0], quoting=quoting, lineterminator="\n")
    writer.writerow(["Time", "X (м)", "y"])
    writer.writerows(
        [time.isoformat(), *(repr(value).replace(".", marks[1]) for value in rest)] for time, *rest in rows
    )
    path.write_bytes((title + text.getvalue()).replace("\n", ending).encode(encoding))
    table = read_table(path, "table")
    assert moments(table).astype("M8[s]").tolist() == [row[0] for row in rows]
    assert columns(table, ["x", "y"], "m").tolist() == [list(row[1:]) for row in rows]


@settings(max_examples=150)
@given(
    some.lists(some.decimals(-(10**8), 10**8, places=4), min_size=1, max_size=4),
    some.sampled_from([",.", ".,", " ,", "\u00a0,", "'."]),
    some.sampled_from(["-", "\u2212"]),
)
def test_thousands_a_row_of_units_and_blanks(path, values, marks, minus):
    cells = [f"{value:,}".translate(str.maketrans(",.-", marks + minus)) for value in values]
    path.write_text("\n".join(["n;x;y", "-;m;m/s", *(f"1;{cell};2" for cell in [*cells, "#N/A"])]), encoding="utf-8")
    np.testing.assert_array_equal(columns(read_table(path, "table"), "x", "m")[:, 0], [*map(float, values), np.nan])


def test_a_comma_that_may_part_thousands_is_not_guessed(path):
    path.write_text('x,y\n"1,234",1\n5.5,2\n')
    with pytest.raises(gn.GeonormError, match=r"Row 2 .* column x: '1,234' is not a number"):
        columns(read_table(path, "table"), "xy")


@settings(max_examples=150)
@given(
    some.lists(TIMES, min_size=1, max_size=4),
    some.sampled_from(
        ["%d.%m.%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%Y %H:%M:%S", "%Y/%m/%d %H:%M:%S"]
    ),
)
def test_a_date_is_right_or_else_refused_as_ambiguous(times, spelling):
    try:
        found = parse_dates([time.strftime(spelling) for time in times])
    except gn.GeonormError:
        assert spelling[2] == "/" and all(time.day <= 12 for time in times)
    else:
        assert found.astype("M8[s]").tolist() == times


@given(TIMES, some.sampled_from(["EWS_%Y%m%dT%H%M%SZ.png", "FD_020_IR105_%Y%m%d_%H%M%S.jpg"]))
def test_the_time_in_a_name(time, pattern):
    assume(1990 < time.year < 2060)
    assert time_in_name(time.strftime(pattern)) == time


def rpc_text(offsets, scales, terms, style):
    values = {}
    for axis, offset, scale in zip(("LINE", "SAMP", "LONG", "LAT", "HEIGHT"), offsets, scales, strict=True):
        values |= {f"{axis}_OFF": offset, f"{axis}_SCALE": scale}
    rows = dict(zip(("LINE_NUM", "LINE_DEN", "SAMP_NUM", "SAMP_DEN"), np.reshape(terms, (4, 20)).tolist(), strict=True))
    if style == "txt":
        values |= {f"{name}_COEFF_{number}": term for name, row in rows.items() for number, term in enumerate(row, 1)}
        return "".join(f"{key}: {value:+.17E} pixels\n" for key, value in values.items())
    lines = [
        f"\t{key.lower().replace('_off', 'Offset').replace('_s', 'S')} = {value!r};" for key, value in values.items()
    ]
    lists = [
        f"\t{name.lower().replace('_', '')}Coef = (\n" + ",\n".join(map(repr, row)) + ");" for name, row in rows.items()
    ]
    return "\n".join(["BEGIN_GROUP = IMAGE", *lines, *lists, "END;"])


@given(
    some.tuples(*[some.floats(-80, 80)] * 5),
    some.tuples(*[some.floats(1e-3, 50)] * 5),
    some.integers(0, 99),
    some.sampled_from(["txt", "rpb"]),
    some.sampled_from(["utf-8", "utf-16"]),
)
def test_an_rpc_comes_back_to_the_last_bit(path, offsets, scales, seed, style, encoding):
    terms = np.random.default_rng(seed).normal(size=80) * 10.0 ** -(np.arange(80) % 20 // 2)
    path.write_text(rpc_text(offsets, scales, terms, style), encoding=encoding, newline="\r\n")
    found = read_rpc(path)
    assert tuple(vars(found).values()) == (offsets, scales, tuple(terms))


@given(some.text("abcXYZ019-_~", min_size=12, max_size=30))
def test_no_secret_survives_in_an_address(secret):
    for address in (f"https://me:{secret}@host/a.tif", f"s3://bucket/a.tif?X-Amz-Signature={secret}"):
        assert secret not in redacted(f"Cannot reach {address}.")


@pytest.mark.parametrize("name", presets())
def test_an_instrument_is_written_as_it_is_read(path, name):
    path.write_text(load_instrument(name).to_toml())
    assert load_instrument(path) == load_instrument(name)


SP3 = """#cV2020  1  1  0  0  0.00000000       2 ORBIT ITRF  FIT  XYZ
## 2086 259200.00000000    60.00000000 58849 0.0000000000000
%c L  cc GPS ccc cccc
*  2020  1  1  0  0  0.00000000
PL01   7000.000000      1.000000      2.000000 999999.999999
VL01      1.000000  75000.000000      2.000000 999999.999999
*  2020  1  1  0  1  0.00000000
PL01   6985.000000    450.000000      2.000000 999999.999999
EOF
"""
STATE = "<OSV><UTC>UTC=2020-01-01T00:00:00</UTC><X>1</X><Y>2</Y><Z>3</Z><VX>4</VX><VY>5</VY><VZ>6</VZ></OSV>"
RECIPE = {"inputs": ["in/*"], "output": "{stem}.tif", "group": "(a)", "steps": [{"step": "warp", "resolution": 0.1}]}


def history_text(path):
    path.unlink(missing_ok=True)
    for hour in range(2):
        time = datetime(2024, 1, 1) + timedelta(hours=hour)
        History(path).add(Navigation("measured", "coast", Pointing(roll=0.1), {"roll": 1e-4}, time=time))
    return path.read_text()


def read_fixes(path):
    table = read_orbit(path)
    return moments(table), columns(table, "xyz", "m")


SAMPLES = {
    "table": (lambda _: "time,x,y,z\n27.07.2010 00:01:40,1,2,3\n27.07.2010 00:01:50,4,5,6\n", read_fixes),
    "SP3": (lambda _: SP3, read_fixes),
    "Sentinel orbit": (lambda _: f"<File>{STATE * 2}</File>", read_fixes),
    "RPC": (lambda _: rpc_text((1.0,) * 5, (2.0,) * 5, np.ones(80), "rpb"), read_rpc),
    "instrument": (lambda _: instrument_text("msu-mr"), load_instrument),
    "recipe": (lambda _: tomli_w.dumps(RECIPE), load_recipe),
    "history": (history_text, lambda path: History(path).navigations),
}
EDITS = some.lists(
    some.tuples(
        some.integers(0, 10**6),
        some.sampled_from([0, 1, 1, 2, 5, 30, 10**6]),
        some.sampled_from(
            [b"", b"0", b"-", b"9e999", b'"', b"\n", b",", b"[", b"{", b"x", b"\xff", b"null", b"9" * 30]
        ),
    ),
    min_size=1,
    max_size=3,
)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", SAMPLES)
@settings(max_examples=150)
@given(EDITS)
def test_a_damaged_file_is_read_or_refused_but_never_crashes(path, kind, edits):
    make, read = SAMPLES[kind]
    path.write_bytes(content := make(path).encode())
    assert read(path)
    for place, length, insert in edits:
        start = place % (len(content) + 1)
        content = content[:start] + insert + content[start + length :]
    path.write_bytes(content)
    with contextlib.suppress(gn.GeonormError):
        read(path)
