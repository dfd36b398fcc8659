"""Raw acquisitions from the simulator, whose rays share no code with the model."""

import numpy as np
import pytest

import geonorm_dask as gn
from geonorm_dask.navigation import History
from geonorm_dask.service.demo import error_against_truth
from tests.support.disks import Scanner
from tests.support.raw import shift_between


def simulated(*arguments, **options):
    return gn.simulate(*arguments, **{"reduction": 4, "bands": ["B09"], **options}).persist()


@pytest.fixture(scope="module")
def raw():
    return simulated(bands=["B09", "B04"])


@pytest.fixture(scope="module")
def navigation(raw):
    return gn.navigate(raw, strict=True)


def test_the_scanners_own_angles_are_found(raw, navigation):
    assert (navigation.status, navigation.method, navigation.band, navigation.raw) == ("measured", "coast", "B09", True)
    for name in ("roll", "pitch", "yaw", "roll_drift", "pitch_drift"):
        assert getattr(navigation.pointing, name) == pytest.approx(
            raw["truth"].attrs[name], abs=3 * navigation.sigmas[name]
        )
    assert navigation.correction == pytest.approx(error_against_truth(raw, "B09"), rel=0.02)
    assert max(error_against_truth(navigation.apply(raw), channel) for channel in ("B09", "B04")) < 0.15


def test_channels_and_scans_agree_after_normalising(raw, navigation):
    maps = gn.normalize(raw, navigate=navigation)["infrared"]
    band = raw["infrared/B09"]
    odd, even = (gn.normalize(band.where(band.y // 54 % 2 == parity), navigate=navigation) for parity in (1, 0))
    assert shift_between(maps["B09"], maps["B04"]) < 0.1
    assert shift_between(odd, even) < 0.1


@pytest.mark.parametrize(
    ("arguments", "options", "channel"),
    [
        ((), {"orbit": "elliptical", "faults": "pointing=0.6,drift=0.03,cloud,noise,lost", "seed": 1}, "B09"),
        (("vissr",), {"bands": ["IR1"], "reduction": 3, "longitude": 105, "seed": 2}, "IR1"),
    ],
)
def test_a_moving_platform_and_a_spinner(arguments, options, channel):
    raw = simulated(*arguments, **options)
    assert error_against_truth(gn.navigate(raw, strict=True).apply(raw), channel) < 0.15


def test_the_limb_alone_and_an_overcast_frame(raw):
    assert error_against_truth(gn.navigate(raw, "limb").apply(raw), "B09") < 0.4  # it cannot see the yaw
    overcast = simulated(faults="pointing,cloud=1,noise")
    with pytest.warns(gn.GeonormWarning, match="unconfirmed"):
        assert gn.navigate(overcast).status == "nominal"


def test_a_history_stands_in_for_an_overcast_frame(raw, navigation):
    history = History()
    history.add(navigation)
    overcast = simulated(faults="pointing,drift,cloud=1,noise")
    overcast.attrs["start_time"] = "2024-03-20T07:30"
    with pytest.warns(gn.GeonormWarning, match="predicted"):
        predicted = gn.navigate(overcast, history=history)
    assert error_against_truth(predicted.apply(overcast), "B09") < 0.15


def test_a_corrected_acquisition_is_stored_and_needs_no_second_correction(raw, navigation, tmp_path, on_cluster):
    stored = gn.open(gn.save(navigation.apply(raw), tmp_path / "corrected.zarr"))
    assert error_against_truth(stored, "B09") == error_against_truth(navigation.apply(raw), "B09")
    with on_cluster():
        assert gn.navigate(stored).correction < 0.1


def test_navigations_of_raw_scans_and_of_grids_are_not_mixed_up(raw, navigation):
    disk = Scanner((50, 50), (6e-3,) * 2, longitude=76).with_header(np.zeros((50, 50)))
    with pytest.raises(gn.GeonormError, match="was made for raw scans"):
        navigation.apply(disk)
    with pytest.raises(gn.GeonormError, match="not made for raw scans"):
        gn.navigate(disk, "none").apply(raw)
    strip = gn.simulate("strip", scans=64, reduction=16)
    with pytest.raises(gn.GeonormError, match="low orbit"):
        gn.navigate(strip)
    assert gn.normalize(strip)["multispectral/red"].rio.crs.to_epsg() == 32643
