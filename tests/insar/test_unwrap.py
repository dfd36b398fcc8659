import json

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, sparse

import geonorm_dask as gn
from geonorm_dask.insar.unwrapping import flows, joining, unwrapping
from tests.support.commands import geonorm
from tests.support.fringes import deformation, mexico, relief, wrong_cycles
from tests.support.grids import on_grid


def test_the_flow_costs_what_a_linear_programs_does():
    random = np.random.default_rng(0)
    phase, weights = random.uniform(-3, 3, (9, 11)).astype("f4"), random.uniform(0, 500, (2, 9, 11)).astype("f4")
    inner = np.ones((2, 9, 11), bool)
    inner[0, -1], inner[1, :, -1] = False, False
    steps, zero = flows.steps_of(phase)[inner], np.zeros_like(weights)
    start = np.rint(-steps / flows.TURN)
    more, less = (1 + np.rint(weights[inner] * (1 + sign * flows.wrapped(steps) / np.pi)) for sign in (1, -1))
    added = np.rint((flows.steps_of(flows.unwrapped(phase, zero, weights))[inner] - steps) / flows.TURN) - start
    slopes = sparse.csr_array(np.transpose([flows.steps_of(unit.reshape(9, 11))[inner] for unit in np.eye(99)]))
    rules = sparse.hstack([slopes, -sparse.eye(len(steps)), sparse.eye(len(steps))])
    bounds = [(None, None)] * 99 + [(0, None)] * 2 * len(steps)
    best = optimize.linprog(np.r_[np.zeros(99), more, less], A_eq=rules, b_eq=start, bounds=bounds)
    assert more @ added.clip(0) - less @ added.clip(None, 0) == pytest.approx(best.fun, abs=2)


@pytest.fixture(scope="module")
def mountains(data):
    return relief(400)


def test_relief_with_a_wrong_scale_and_a_ramp(mountains):
    phase, given, truth = mountains
    found = gn.unwrap(phase, **given).compute()
    summary = json.loads(found.geonorm_unwrap)
    assert summary["height_of_ambiguity"] == pytest.approx(truth["ambiguity"], rel=0.005)
    assert summary["ramp"] == pytest.approx([0.021, -0.034], abs=0.002)
    coarse = np.kron(given["dem"], np.ones((4, 4))) - truth["height"]
    assert np.std(found.height.values - truth["height"]) < 0.3 * coarse.std()
    assert wrong_cycles(found.phase, truth["phase"]) < 0.015
    assert (found.quality.values[~truth["coherent"]] == 1).mean() > 5 * (
        found.quality.values[truth["coherent"]] == 1
    ).mean()


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_a_congruent_result_rewraps(mountains, method):
    phase, given, truth = mountains
    found = gn.unwrap(phase, congruent=True, method=method, **given).phase.values
    assert np.abs(flows.wrapped(found - phase.values)).max() < 1e-4
    assert wrong_cycles(found, truth["phase"]) < 0.06


def test_a_contrary_sign_and_a_flattened_phase(mountains):
    phase, given, truth = mountains
    with pytest.warns(gn.GeonormWarning, match="sign is changed"):
        assert wrong_cycles(-gn.unwrap(-phase, **given).phase, truth["phase"]) < 0.015
    with pytest.raises(gn.GeonormError, match="taken out already"):
        gn.unwrap(phase.copy(data=flows.wrapped(phase.values - truth["phase"])), **given)


@pytest.mark.parametrize("with_coherence", [True, False])
def test_bowls_a_fault_and_holes(with_coherence):
    phase, given, truth = deformation(512)
    found = gn.unwrap(phase, **(given if with_coherence else {})).compute()
    np.testing.assert_array_equal(found.phase.isnull(), phase.isnull())
    np.testing.assert_array_equal(found.quality == 2, phase.isnull())
    assert np.nanmax(np.abs(flows.wrapped(found.phase.values - phase.values))) < 1e-4
    assert wrong_cycles(found.phase, truth["phase"], truth["coherent"]) < 0.01
    assert (found.component.values[truth["coherent"]] == 1).mean() > 0.85


@pytest.mark.parametrize("dates", ["20180106-20180130", "20180106-20180518"])
def test_mexico_city_as_its_processor_has_it(data, dates):
    truth, phase, coherence = mexico(dates)
    found = gn.unwrap(phase, coherence=coherence).phase
    assert wrong_cycles(found, truth, coherence.values > 0.3) < 0.01
    assert found.rio.transform() == phase.rio.transform()


@pytest.mark.parametrize("kind", [relief, deformation])
def test_tiles_chunks_and_clusters(data, kind, on_cluster, monkeypatch):
    phase, given, truth = kind(400 if kind is relief else 640)
    whole = gn.unwrap(phase, **given).compute()
    monkeypatch.setattr(joining, "SIDE", 320)
    tiled = gn.unwrap(phase, **given).compute()
    assert (np.abs(tiled.phase - whole.phase).values[truth["coherent"]] < np.pi).mean() > 0.995
    assert (tiled.component == whole.component).values[truth["coherent"]].mean() > 0.97
    monkeypatch.setattr(unwrapping, "_KEPT_PIXELS", 0)
    with on_cluster():
        xr.testing.assert_allclose(gn.unwrap(phase.chunk(150), **given).compute(), tiled, atol=0.01)


def test_a_river_parts_two_components_across_tiles(monkeypatch):
    monkeypatch.setattr(joining, "SIDE", 100)
    rows, columns = np.indices((300, 290))
    waves = np.exp(0.4j * rows + 0.1j * columns) * (np.abs(columns - 0.5 * rows - 30) > 4)
    found = gn.unwrap(xr.DataArray(waves)).compute()
    banks, labels = np.where(waves == 0, 0, np.where(columns > 0.5 * rows + 30, 1, 2)), found.component.values
    np.testing.assert_array_equal(labels[labels > 0], banks[labels > 0])
    assert (labels == banks).mean() > 0.99
    for label in (1, 2):
        assert np.ptp((found.phase.values - 0.4 * rows - 0.1 * columns)[found.component == label]) < 1e-3


def test_the_command_and_refusals(mountains, tmp_path):
    phase, given, truth = mountains
    for name, image in (("phase", phase), ("coherence", given["coherence"]), ("dem", given["dem"])):
        gn.save(on_grid(image.values, "EPSG:4326", (5, 44, 5.4, 44.4)), tmp_path / f"{name}.tif")
    flags = "--coherence", tmp_path / "coherence.tif", "--dem", tmp_path / "dem.tif"
    command = "unwrap", tmp_path / "phase.tif", "-o", tmp_path / "out.tif", "--details", tmp_path / "more.tif", *flags
    assert geonorm(*command).exit_code == 2
    result = geonorm(*command, "--height-of-ambiguity", given["height_of_ambiguity"])
    assert result.exit_code == 0, result.stderr
    assert wrong_cycles(gn.open(tmp_path / "out.tif"), truth["phase"]) < 0.015
    assert list(gn.open(tmp_path / "more.tif")) == ["component", "quality", "height"]
    for image, options, message in [
        (np.degrees(phase), {}, "in radians"),
        (phase * np.nan, {}, "all nodata"),
        (phase, {"coherence": given["coherence"] * 255}, "from 0 to 1"),
        (phase, {"coherence": given["coherence"][:99]}, "no map grids"),
    ]:
        with pytest.raises(gn.GeonormError, match=message):
            gn.unwrap(image, **options)
    with pytest.warns(gn.GeonormWarning, match="with confidence"):
        gn.unwrap(xr.DataArray(np.random.default_rng(0).uniform(-np.pi, np.pi, (200, 200))))
