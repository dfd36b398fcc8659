import numpy as np
import pytest

from geonorm_dask.geometry.earth.land import outlines_in_view
from geonorm_dask.geometry.metadata import read_geometry
from geonorm_dask.geometry.sensors.disk.view import DiskView, Pointing
from tests.support.coasts import land_share
from tests.support.disks import Scanner


# Opposite 105 W and 120 E lies land, which turns a ring inside out.
@pytest.mark.parametrize(("longitude", "latitude"), [(30, 0), (120, 0), (-160, 0), (-90, 55)])
def test_land_is_drawn_as_gdal_draws_it(longitude, latitude):
    scanner = Scanner(longitude=longitude, latitude=latitude)
    view = DiskView(read_geometry(scanner.with_header(np.zeros(scanner.shape))), Pointing(latitude=latitude))
    ground = scanner.ground(*np.indices(scanner.shape, dtype=float))[:, 140:560, 140:560]
    expected = land_share(*ground, samples=8)
    found = outlines_in_view(view, "i").land(np.array([[140.0, 140.0]]), (420, 420))[0]
    assert expected.max() > 0.5
    misses = np.abs(found - expected)[ground[1] < 75]  # the reference stops short of the pole
    # The reference has cells of 1.5 km, and we have three scanlines in a pixel of 17 km.
    assert misses.mean() < 0.004
    assert misses.max() < 0.4
