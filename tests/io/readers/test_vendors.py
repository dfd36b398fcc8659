"""Vendor formats through satpy: what loads, what is kept, and that nothing is fetched."""

import sys
import urllib.request

import h5py
import numpy as np
import pytest
import satpy
import xarray as xr
from pyPublicDecompWT import xRITDecompress
from satpy.readers.core.config import configs_for_reader
from satpy.readers.core.loading import load_reader

import geonorm_dask as gn
from tests.support.vendors import READERS

LONGITUDES, LATITUDES = np.meshgrid(np.linspace(60, 70, 30), np.linspace(60, 50, 24))


def test_the_promised_readers_load():
    assert {load_reader(configuration).name for configuration in configs_for_reader(READERS)} == set(READERS)


def test_a_wavelet_compressed_seviri_segment(data, no_compute):
    with no_compute():
        image = gn.open(data / "xrit/seviri")
    values = image.values
    # The counts, unpacked here: ten bits each, and 0 for space. The scan runs from the south-east.
    (decompressor := xRITDecompress()).decompress(next((data / "xrit/seviri").glob("*C_")).read_bytes())
    bits = np.unpackbits(np.frombuffer(decompressor.data()[-464 * 3712 * 10 // 8 :], np.uint8))
    counts = (bits.reshape(-1, 10) @ 2 ** np.arange(9, -1, -1)).reshape(464, 3712)
    north = values[-464:] if image.y[0] < 0 else values[:464][::-1, ::-1]
    np.testing.assert_array_equal(np.isfinite(north), counts > 0)
    assert np.isfinite(values).sum() == (counts > 0).sum() > 400_000
    assert np.corrcoef(counts[counts > 0], north[counts > 0])[0, 1] > 0.98
    assert (image.units, 200 < np.nanmean(values) < 300) == ("K", True)


def test_arktika(tmp_path):
    layers = {"Geolocation/resolution_4km/Longitude": LONGITUDES, "Geolocation/resolution_4km/Latitude": LATITUDES}
    with h5py.File(path := tmp_path / "ArcticaM1_202201121245.h5", "w") as file:
        file.attrs["timestamp_without_timezone"] = "2022-01-12T12:45:00"
        file.attrs.update({f"satellite_observation_point_{key}": "60" for key in ("height", "latitude", "longitude")})
        for name, values in {**layers, "Data/resolution_4km/Brightness_Temperature_09": 200 + LONGITUDES}.items():
            file.create_dataset(name, data=values).attrs.update(scale=1.0, offset=0.0, fill_value=-999.0)
    image = gn.open(path, reader="msu_gsa_l1b", bands="C09")
    np.testing.assert_allclose(image, 200 + LONGITUDES, rtol=1e-6)
    assert gn.ground_model(image).to_ground(0, 29) == pytest.approx((70, 60), abs=1e-4)


def test_gms5_keeps_its_space(tmp_path, monkeypatch):
    from satpy.readers.gms import gms5_vissr_format as layout
    from satpy.readers.gms import gms5_vissr_l1b as module

    content = bytearray(layout.IMAGE_DATA["IR"]["offset"] + 24 * layout.IMAGE_DATA["IR"]["dtype"].itemsize)

    def record(dtype, offset, count=1):
        return np.frombuffer(content, dtype, count, offset)

    control = record(layout.CONTROL_BLOCK, 0)
    control["parameter_block_size"], control["available_block_size_of_image_data"] = 16, 24
    mode, table = (layout.IMAGE_PARAMS[name] for name in ("mode", "ir1_calibration"))
    record(mode["dtype"], mode["offset"]["IR"])["observation_time_mjd"] = 50130
    temperatures = record(table["dtype"], table["offset"]["IR"])
    temperatures["conversion_table_of_equivalent_black_body_temperature"] = 330 - np.arange(256)
    lines = record(layout.IMAGE_DATA["IR"]["dtype"], layout.IMAGE_DATA["IR"]["offset"], 24)
    lines["image_data"], lines["LCW"]["scan_time"] = 200, 50130
    lines["LCW"]["west_side_earth_edge"], lines["LCW"]["east_side_earth_edge"] = 1000, 2000
    (path := tmp_path / "VISSR_19960217_2331_IR1.A.IMG").write_bytes(content)
    # The file has no orbit to navigate by.
    places = np.meshgrid(np.linspace(100, 170, lines["image_data"].shape[1]), np.linspace(1, 0, 24))
    handler = module.GMS5VISSRFileHandler
    monkeypatch.setattr(handler, "_get_lons_lats", lambda self, *_: self._make_lons_lats_data_array(*places))
    monkeypatch.setattr(handler, "_get_area_def_uniform_sampling", lambda *_: None)
    np.testing.assert_array_equal(gn.open(path), 130)


def test_goes_in_netcdf_keeps_its_space_but_gives_it_no_place(tmp_path):
    longitudes, latitudes = (np.where(LONGITUDES < 62, 2.14e9, values) for values in (LONGITUDES, LATITUDES))
    variables = {"lon": (("yc", "xc"), longitudes), "lat": (("yc", "xc"), latitudes), "bands": 4, "lineRes": 4}
    variables["data"] = ("time", "yc", "xc"), np.full((1, 24, 30), 32.0 * 400)
    frame = xr.Dataset(variables, {"time": [np.datetime64("2018-01-01", "ns")]}, {"Satellite Sensor": "G-15"})
    frame.to_netcdf(path := tmp_path / "goes15.2018.001.000000.BAND_04.nc")
    image = gn.open(path, reader="goes-imager_nc")
    assert 250 < float(image.min(skipna=False)) == float(image.max()) < 300
    assert np.isnan(gn.ground_model(image).to_ground(5, 1)).all()


def test_readers_that_would_download_say_what_they_need(tmp_path, monkeypatch):
    monkeypatch.setattr(urllib.request, "urlopen", lambda *_, **__: pytest.fail("a download"))
    monkeypatch.setenv("XDG_DATA_HOME", str(tmp_path))
    monkeypatch.delenv("TLES", raising=False)
    with (grid := tmp_path / "202001010000.tir.01.fld.geoss").open("wb") as file:
        file.truncate(6000 * 6000 * 2)
    with pytest.raises(gn.GeonormError, match="calibration tables, and nothing is downloaded"):
        gn.open(grid)
    (frames := tmp_path / "20200101000000_NOAA-19.hmf").write_bytes(bytes(22180))
    with pytest.raises(gn.GeonormError, match="TLES"):
        gn.open(frames)
    assert satpy.config.get("download_aux")


@pytest.mark.parametrize("reader", [None, "msu_gsa_l1b"])
def test_a_reader_that_lacks_its_library_names_it(tmp_path, monkeypatch, reader):
    monkeypatch.setitem(sys.modules, "h5py", None)
    for name in ("satpy.readers.msu_gsa_l1b", "satpy.readers.core.hdf5"):
        monkeypatch.delitem(sys.modules, name, raising=False)
    (path := tmp_path / "ArcticaM1_202201121245.h5").write_bytes(bytes(99))
    with pytest.raises(gn.GeonormError, match=r"reader msu_gsa_l1b.* h5py is not installed"):
        gn.open(path, reader=reader)
    with pytest.raises(gn.GeonormError, match="neither GDAL nor satpy"):
        gn.open(path.rename(tmp_path / "renamed.bin"))


def test_a_missing_decompressor_is_named_on_opening(data, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyPublicDecompWT", None)
    with pytest.raises(gn.GeonormError, match="pyPublicDecompWT is not installed"):
        gn.open(data / "xrit/seviri")
