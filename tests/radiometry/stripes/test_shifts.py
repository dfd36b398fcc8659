"""Alternate scans that lie to one side."""

import numpy as np
import pytest
import xarray as xr

import geonorm_dask as gn
from geonorm_dask.radiometry import Corrections
from tests.support.disks import Scanner


def shifted(values, scan, pixels, first=0):
    right = (np.arange(len(values))[:, None] + first) // scan % 2
    return np.where(right, np.roll(values, pixels - pixels // 2, 1), np.roll(values, -(pixels // 2), 1))


def wrong_rows(found, truth):
    """The share of the rows with something in them that are not exactly the truth."""
    found, truth = np.asarray(found)[:, 20:-20], truth[:, 20:-20]
    busy = np.abs(np.diff(truth, axis=1)).mean(axis=1) > 0.3 * np.abs(np.diff(truth, axis=1)).mean()
    return (np.abs(found - truth).max(axis=1) > 0)[busy].mean()


@pytest.mark.parametrize(
    ("pattern", "scan", "pixels"), [("GK2A*", 1, 2), ("GOES16*0726*", 8, 5), ("Himawari*", 2, 11), ("FY2_*", 4, 3)]
)
def test_real_pictures_come_back(data, pattern, scan, pixels):
    image = gn.open(data / "disks" / pattern)
    values = (image[0] if image.ndim == 3 else image).values
    spoiled = xr.DataArray(shifted(values, scan, pixels, first=3), name="a")
    found = gn.measure_stripes(spoiled, period=1)
    assert found.to_dict()["bands"]["a"]["scan_shift"] == pixels
    only_moved = Corrections(
        "auto", {"a": type(response := found._responses["a"])(values.shape, shifts=response.shifts)}
    )
    assert wrong_rows(only_moved.apply(spoiled), values) < 0.07


def test_real_images_that_have_none_are_left_alone(data):
    paths = [
        *(data / "disks").glob("[EFH]*"),
        data / "landsat/l8_B8.tif",
        data / "rpc/N44E005.hgt",
        data / "insar/phi_vv.tif",
    ]
    for path in paths:
        image = gn.open(path)
        found = gn.measure_stripes(image[0] if image.ndim == 3 else image)
        assert [band["scan_shift"] for band in found.to_dict()["bands"].values()] == [0], path.name


def test_with_a_dark_limb_and_a_lost_and_a_repeated_line_the_disk_is_navigated(tmp_path, on_cluster):
    scanner = Scanner(roll=0.31, pitch=-0.22)
    values = shifted(scanner.render(sun_longitude=-70), 8, 4)
    values[301:400] = values[300:399]  # one line comes twice, and the hundredth is lost
    scene = scanner.with_header(values)
    found = gn.measure_stripes(scene)
    assert "alternate scans 4 px apart" in str(found)
    clean = found.apply(scene).compute()
    assert scanner.error(gn.navigate(clean, "limb", strict=True).apply(clean)) < 0.3
    with on_cluster():
        np.testing.assert_array_equal(gn.destripe(scene.chunk(97)), clean)
    np.testing.assert_array_equal(Corrections.load(found.save(tmp_path / "a.nc")).apply(scene), clean)
    np.testing.assert_array_equal(gn.destripe(scene, repair=False).isnull(), False)
