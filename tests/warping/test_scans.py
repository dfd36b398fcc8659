"""Raw scans onto maps. Positions are checked by warping the simulator's own map coordinates."""

import numpy as np
import pyproj
import pytest
from dask.core import flatten
from dask.optimization import cull

import geonorm_dask as gn
from tests.support.grids import noise
from tests.support.raw import START, assembled, flight_of, instrument, misses, true_coordinates

GEOS = "+proj=geos +lon_0=76 +h=35785831 +datum=WGS84"
WHISK = instrument(
    "cross-track", sweep=(-55, 55), period=1.03, duration=0.3, samples=500, elements=10, pitch=0.0575 * 0.98
)
ZIGZAG = instrument("cross-track", sweep=(-20, 20), period=0.9, duration=0.6, samples=90, pitch=0.5, bidirectional=True)
CASES = {
    "staggered mirror": ("B09", {"instrument": "msu-gs", "reduction": 6}),
    "mirror": ("B01", {"instrument": "msu-gs", "reduction": 24}),
    "elliptical orbit": ("B09", {"instrument": "msu-gs", "reduction": 6, "orbit": "elliptical"}),
    "spinner": ("IR1", {"instrument": "vissr", "reduction": 5}),
    "spinner with four detectors": ("VIS", {"instrument": "vissr", "reduction": 20}),
    "cross-track": ("picture", {"instrument": "msu-mr", "reduction": 4, "scans": 150, "longitude": 179}),
    "bow tie": ("a", {"instrument": WHISK, "scans": 40}),
    "back and forth": ("a", {"instrument": ZIGZAG, "scans": 100}),
    "push-broom": ("red", {"instrument": "strip", "reduction": 8, "scans": 500}),
}


def fixed(scanner, values, **telemetry):
    return gn.assemble(values, scanner, START, longitude=76, **telemetry)


@pytest.mark.parametrize("case", CASES)
def test_every_pixel_lands_where_its_ray_went(case):
    channel, options = CASES[case]
    flight = flight_of(**options)
    crs = "EPSG:32660" if case == "cross-track" else "EPSG:32643"
    if flight.orbit.axis > 1e7:
        crs = gn.warp(
            assembled(flight, channel, np.zeros(flight.instrument.shape(channel, flight.scans)))
        ).rio.crs.to_wkt()
    warped = gn.warp(assembled(flight, channel, true_coordinates(flight, channel, crs)), crs=crs)
    # At the end of a scan, a pixel's outer half is as wide as several of the map's.
    errors, holes = misses(warped, border=10)
    assert holes == 0
    assert np.sqrt(np.mean(errors**2)) < 0.02
    assert np.quantile(errors, 0.999) < 0.05


def test_positions_are_those_of_the_exact_model_with_noisy_encoders():
    scanner = instrument("mirror", sweep=(-1, 1), first_step=-1, step=1, samples=200, elements=50, pitch=0.02)
    random = np.random.default_rng(0)
    sweeps = np.linspace(-0.995, 0.995, 200) + random.normal(0, 0.001, (3, 200))
    steps = np.array([[-1.2], [0], [1.2]]) + random.normal(0, 0.002, (3, 200))
    raw = fixed(scanner, np.indices((150, 200), float), sweep_angles=sweeps, step_angles=steps)
    warped = gn.warp(raw, resolution=9000).compute()
    rows, columns = gn.ground_model(raw).from_ground(*np.meshgrid(warped.x, warped.y), GEOS)
    inside = (rows % 50 < 49) & (np.abs(rows - 75) < 74) & (np.abs(columns - 99.5) < 99)
    assert inside.mean() > 0.5
    assert np.abs(warped.values - (rows, columns))[:, inside].max() < 0.01


def column_of(raw, **grid):
    warped = gn.warp(raw, bounds=(-3000, -3e5, 3000, 3e5), **grid).squeeze().dropna("y")
    return -np.degrees(warped.y.values / 35_785_831), warped.values


def test_overlapping_scans_are_weighted_by_distance_from_their_edges():
    """Two scans of 41 lines are 0 and 1, and share 11 of them."""
    scanner = instrument("spinner", sweep=(-1, 1), first_step=-0.15, step=0.3, samples=200, elements=41, pitch=0.01)
    angles, values = column_of(fixed(scanner, np.repeat([0.0, 1.0], 41)[:, None] * np.ones(200)), resolution=6000)
    np.testing.assert_allclose(values, np.clip(0.5 + angles / 0.1, 0, 1), atol=1e-3)


def test_scans_that_leave_a_space_are_joined_unless_one_is_lost():
    scanner = instrument("spinner", sweep=(-1, 1), step=0.1, samples=200, elements=10, pitch=0.01)
    steps = np.array([-0.2, -0.095, 0.005, 0.205])
    truth = (steps[:, None] + 0.01 * (np.arange(10) - 4.5)).ravel()
    angles, values = column_of(fixed(scanner, truth[:, None] * np.ones(200), step_angles=steps), resolution=(6000, 700))
    inner = (angles > -0.245) & (angles < 0.05)
    np.testing.assert_allclose(values[inner], angles[inner], atol=1e-5)
    assert np.diff(angles[inner]).max() < 0.0012
    assert not ((angles > 0.056) & (angles < 0.154)).any()


@pytest.mark.parametrize("phases", [(0, 0.5), (0, 0.3), (0, 0.1), (0, 0.5, 0, 0.5), (0, 1 / 3, 2 / 3)])
def test_staggered_lines_interleave(phases):
    """Between the nearest detectors of any line, which for even steps is (8). Coinciding detectors are averaged."""
    arrays = [{"across": 0.01 * phase, "along": 0.02 * line} for line, phase in enumerate(phases)]
    scanner = instrument("spinner", sweep=(-1, 1), samples=200, elements=40, pitch=0.01, arrays=arrays)
    places = 0.01 * (np.add.outer(phases, np.arange(40)) - 19.5).ravel()
    counts = places if phases == (0, 0.1) else np.random.default_rng(0).normal(size=len(places))
    angles, values = column_of(fixed(scanner, counts[:, None] * np.ones(200)), resolution=(6000, 500))
    nodes, which = np.unique(places.round(9), return_inverse=True)
    expected = np.interp(angles, nodes, np.bincount(which, counts) / np.bincount(which))
    np.testing.assert_allclose(values, expected, atol=0.002 if phases == (0, 0.1) else 0.02)


def test_lost_lines_are_filled_by_the_other_line_or_scan_and_otherwise_stay_empty():
    flight = flight_of("msu-gs", reduction=6)
    values = np.full(flight.instrument.shape("B09", 36), 7, "f4")
    values[36 * 18 + 5] = values[36 * 20] = values[36 * 20 + 18] = np.nan
    whole = gn.warp(assembled(flight, "B09", values)).values
    assert np.isfinite(whole[50:-50, 232]).all()
    np.testing.assert_allclose(whole[np.isfinite(whole)], 7, rtol=1e-6)
    values[36 * 18 : 36 * 19] = np.nan
    assert 9 <= np.isnan(gn.warp(assembled(flight, "B09", values)).values[50:-50, 232]).sum() <= 12


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("staggered mirror", {}),
        ("staggered mirror", {"crs": 4326, "resolution": 0.6, "resampling": "cubic"}),
        ("mirror", {"resampling": "nearest"}),
        ("bow tie", {"resampling": "lanczos", "resolution": 0.03}),
        ("spinner", {"crs": 4326, "resolution": 0.3}),
        ("push-broom", {}),
    ],
)
def test_it_is_lazy_and_gives_the_same_bits_for_any_chunks_on_a_cluster(case, options, no_compute, on_cluster):
    channel, settings = CASES[case]
    flight = flight_of(**settings)
    values = noise((2, *flight.instrument.shape(channel, flight.scans)))
    values[:, 100:103, 200:260] = np.nan
    raw = assembled(flight, channel, values)
    with no_compute():
        lazy = gn.warp(raw.chunk({"y": 301, "x": 177}), chunks=(150, 211), **options)
    expected = gn.warp(raw, **options).values
    assert np.isfinite(expected).mean() > 0.1
    with on_cluster():
        np.testing.assert_array_equal(lazy, expected)


def test_a_block_reads_only_the_scans_under_it():
    raw = gn.simulate(bands=["B02"])["visible/B02"]
    warped = gn.warp(raw, bounds=(0, 0, 5e5, 5e5)).data
    needed, _ = cull(dict(warped.dask), list(flatten(warped.__dask_keys__())))
    assert 1 <= sum(key[0] == raw.data.name for key in needed) <= 6


def test_crops_and_reversed_axes_keep_their_place():
    flight = flight_of("msu-gs", reduction=24)
    raw = assembled(flight, "B01", noise(flight.instrument.shape("B01", 36)))
    whole, crop = gn.warp(raw), raw[205:410, 133:390]
    for part in (crop, crop[::-1, ::-1]):
        warped = gn.warp(part, whole)
        assert (np.abs(warped - whole) < 1e-5).sum() > 0.9 * warped.notnull().sum() > 30_000
    assert gn.warp(crop).size < 0.4 * whole.size
    with pytest.raises(gn.GeonormError, match="thinned"):
        gn.warp(raw[::2])


def test_shrinking_does_not_alias_and_classes_are_not_blended():
    flight = flight_of("msu-gs", reduction=24)
    columns = np.indices(flight.instrument.shape("B01", 36))[1]
    waves = gn.warp(assembled(flight, "B01", np.cos(2 * np.pi * columns / 2.3)), resolution=2e5)
    assert np.nanmedian(np.abs(waves)) < 0.02
    classes = assembled(flight, "B01", np.where(noise(columns.shape) > 0.5, 10, 20)).assign_attrs(flag_values=[10, 20])
    assert set(np.unique(gn.warp(classes).fillna(10))) == {10, 20}


def test_relief_is_taken_out_of_a_tilted_push_broom():
    """Tilted by 20 degrees, a hill of 600 m leans by 11 pixels."""
    camera = instrument("push-broom", elements=300, pitch=0.0016, period=0.003, mounting=(20, 0, 0))
    flight = flight_of(camera, scans=300)
    raw = assembled(flight, "a", np.indices((300, 300), float))
    grid = gn.warp(raw)
    x, y = np.meshgrid(grid.x, grid.y)
    dem = grid[0].copy(data=600 * np.exp(-((x - x.mean()) ** 2 + (y - y.mean()) ** 2) / 1500**2))
    rows, columns = gn.warp(raw, grid, dem=dem).values
    inner = (np.abs(rows - 150) < 145) & (np.abs(columns - 150) < 145)
    # The simulator's ray through each source pixel must pass through the hill's surface there.
    origins, speeds, matrices = flight.cameras("a", 0 * rows[inner], rows[inner])
    rays = (matrices @ flight.focal_points("a", columns[inner])[..., None])[..., 0]
    rays = rays / np.linalg.norm(rays, axis=1, keepdims=True) - speeds
    to_earth = pyproj.Transformer.from_crs(pyproj.CRS(grid.rio.crs.to_wkt()).to_3d(), 4978)
    apart = np.cross(np.transpose(to_earth.transform(x[inner], y[inner], dem.values[inner])) - origins, rays)
    assert np.linalg.norm(apart, axis=1).max() < 0.2
    assert np.nanmax(np.abs(columns - grid[1])) > 9
    assert gn.warp(raw, dem=dem).shape[1] <= grid.shape[1] + 5


def test_default_grids():
    disk = gn.warp(gn.simulate(bands=["B01", "B09"]))
    assert [disk[name].shape for name in ("visible/B01", "infrared/B09")] == [(11136, 11136), (2784, 2784)]
    assert disk["infrared/B09"].rio.crs.to_dict()["lon_0"] == 76
    assert gn.warp(gn.simulate("strip"))["multispectral/red"].rio.crs.to_epsg() == 32643
    assert gn.warp(gn.simulate("msu-mr", scans=900))["picture/picture"].rio.crs.to_epsg() == 4326
    with pytest.warns(gn.GeonormWarning, match="does not overlap"):
        gn.warp(gn.simulate("strip", scans=100), crs=4326, resolution=0.01, bounds=(0, 0, 1, 1))
