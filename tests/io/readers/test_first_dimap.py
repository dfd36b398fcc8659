"""An RPC in DIMAP 1, against its file's vertices and direct model."""

from xml.etree import ElementTree

import numpy as np
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar

import geonorm_dask as gn

NAME = "PHRDIMAP_P1BP--2017030824934340CP.XML"


@pytest.fixture
def picture(tmp_path):
    gn.save(xr.DataArray(np.ones((8, 8), "u1")), tmp_path / "picture.tif")
    return tmp_path / "picture.tif"


def test_the_vertices_lie_on_the_far_corners_of_their_pixels(data, picture):
    """The file's own direct model puts them there too. Their heights are not stated, and so are fitted."""
    image, root = gn.open(picture, rpc=data / "orbit" / NAME), ElementTree.parse(data / "orbit" / NAME)
    for vertex in root.iterfind("Product_Frame/Dataset_Frame/Vertex"):
        longitude, latitude, *pixel = (float(vertex.findtext(name)) for name in ("LON", "LAT", "ROW", "COL"))

        def miss(height, ground=(longitude, latitude), pixel=pixel):
            return np.hypot(*(gn.ground_model(image, height=height).from_ground(*ground) - (np.array(pixel) - 1 + 0.5)))

        best = minimize_scalar(miss, bounds=(0, 400))
        assert best.fun < 0.02
        assert 160 < best.x < 240  # the heights for which the RPC was made


def test_it_undoes_the_files_direct_model_which_counts_from_one(data, picture):
    model = ElementTree.parse(data / "orbit" / NAME).find(".//Global_RFM")
    scale, offset = (
        {node.tag: float(node.findtext(part)) for node in model.iterfind("RFM_Validity/*[A]")} for part in "AB"
    )
    x, y = np.random.default_rng(0).uniform(-1, 1, (2, 100))
    for z in (-1, 0.3, 1):
        terms = [1, x, y, z, x * y, x * z, y * z, x * x, y * y, z * z, x * y * z, x**3, x * y * y, x * z * z]
        terms = np.array(np.broadcast_arrays(*terms, x * x * y, y**3, y * z * z, x * x * z, y * y * z, z**3))
        ground = []
        for name in ("Lon", "Lat"):
            above, below = np.array(model.findtext(f"Direct_Model/F_{name.upper()}").split(), float).reshape(2, 20)
            ground.append(above @ terms / (below @ terms) * scale[name] + offset[name])
        ours = gn.ground_model(gn.open(picture, rpc=data / "orbit" / NAME), height=z * scale["Alt"] + offset["Alt"])
        expected = y * scale["Row"] + offset["Row"] - 1, x * scale["Col"] + offset["Col"] - 1
        np.testing.assert_allclose(ours.from_ground(*ground), expected, atol=0.01)


def test_a_short_list_of_terms_is_refused(picture, tmp_path):
    (path := tmp_path / "rpc.xml").write_text(
        "<PHR><Global_RFM><Inverse_Model><F_ROW>1 2 3</F_ROW></Inverse_Model></Global_RFM></PHR>"
    )
    with pytest.raises(gn.GeonormError, match="F_ROW has 3 numbers, not 40"):
        gn.open(picture, rpc=path)
