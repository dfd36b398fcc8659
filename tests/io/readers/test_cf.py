"""CF files mean here what they mean to netCDF4 and PROJ, and what is written here passes a CF checker."""

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from compliance_checker.runner import CheckSuite
from hypothesis import given, settings
from hypothesis import strategies as some

import geonorm_dask as gn
from tests.support.grids import noise, on_grid

CENTRES = {
    "false_easting_km.nc": (13.33, 47.5),
    "axes_in_feet.nc": (20.591, 51.784),
    "two_grid_mappings.nc": (-1.95, 52.629),
    "longitude_first.nc": (13.5, 41.5),
    "degrees_E.nc": (3.5, 3.5),
    "months.nc": (3.5, 3.5),
    "rotated_pole.nc": (18, 50.75),
}
WAYS = {
    "ours": gn.open,
    "xarray": lambda path: xr.open_dataset(path, decode_times=False),
    "xarray, as a coordinate": lambda path: xr.open_dataset(path, decode_times=False, decode_coords="all")["v"],
    "undecoded": lambda path: xr.open_dataset(path, decode_times=False, mask_and_scale=False),
}


def centre(image):
    model = gn.ground_model(image)
    return tuple(
        float(part) for part in model.to_ground(*(np.array(gn.warp(image).y.shape + gn.warp(image).x.shape) - 1) / 2)
    )


def values_of(image):
    """Through an operation that changes nothing, since that is where an object is decoded."""
    warped = gn.warp(image, like=image, resampling="nearest")
    return (warped["v"] if isinstance(warped, xr.Dataset) else warped).values


def write(path, numbers, attributes, fill=None, mapping=None, axes=None):
    axes = axes or {
        "lat": (np.arange(len(numbers)), "degrees_north"),
        "lon": (np.arange(numbers.shape[1]), "degrees_east"),
    }
    with netCDF4.Dataset(path, "w") as file:
        for name, (values, units) in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8", [name])[:] = values
            file[name].units = units
        variable = file.createVariable("v", numbers.dtype, list(axes), fill_value=fill)
        variable.set_auto_maskandscale(False)
        variable.setncatts(attributes | ({"grid_mapping": "crs"} if mapping else {}))
        variable[:] = numbers
        if mapping:
            file.createVariable("crs", "i4").setncatts(mapping)
    return path


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("name", CENTRES)
def test_positions(name, way, cases):
    assert centre(WAYS[way](cases / name)) == pytest.approx(CENTRES[name], abs=1e-3)


def test_longitude_first_is_turned(cases):
    with netCDF4.Dataset(cases / "longitude_first.nc") as file:
        np.testing.assert_array_equal(gn.open(cases / "longitude_first.nc"), file["v"][:].T)


def test_months_stay_numbers_through_saving(cases, tmp_path):
    time = gn.open(gn.save(gn.open(cases / "months.nc"), tmp_path / "a.nc"))["time"]
    assert (time.item(), time.attrs["units"]) == (59, "months since 2000-01-01")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("name", "missing"), [("valid_range.nc", 2), ("default_fill.nc", 16)])
def test_missing_pixels(name, missing, way, cases):
    assert np.isnan(values_of(WAYS[way](cases / name))).sum() == missing


def test_real_files_are_read_as_netcdf4_reads_them(data):
    compared = 0
    for path in sorted(data.glob("*/*.nc")):
        with netCDF4.Dataset(path) as file:
            image = gn.open(path)
            arrays = [image] if isinstance(image, xr.DataArray) else list(image.data_vars.values())
            for array in arrays:
                expected = file[array.name][:].astype(float).filled(np.nan)
                np.testing.assert_allclose(array, expected, rtol=1e-6, atol=1e-5, err_msg=f"{path.name} {array.name}")
                compared += 1
            for ours, theirs in (("longitude", "lon"), ("latitude", "lat")):
                if ours in image.coords:
                    np.testing.assert_allclose(image[ours], file[theirs][:].filled(np.nan), atol=1e-5)
    assert compared > 10
    modis = gn.open(data / "swaths" / "SS_MODIS*", bands="sea_surface_temperature")
    assert float(modis.mean()) == pytest.approx(277.9, abs=0.05)


@some.composite
def variables(draw):
    dtype = np.dtype(draw(some.sampled_from(["i1", "u1", "i2", "u2", "i4", "u4", "i8", "f4", "f8"])))
    random = np.random.default_rng(draw(some.integers(0, 99)))
    numbers = random.integers(0 if dtype.kind == "u" else -20, 20, (6, 7)).astype(dtype)
    # netCDF4 fails on `_Unsigned` bytes with limits, and its releases differ on an `_Unsigned` default fill.
    unsigned = dtype.name in ("int16", "int32") and draw(some.booleans())
    if dtype.itemsize > 1 and not unsigned:
        numbers[0, 0] = netCDF4.default_fillvals[dtype.str[1:]]
    options = {
        "missing_value": dtype.type([3, 4][: draw(some.integers(1, 2))]),
        "valid_min": dtype.type(2),
        "valid_max": dtype.type(-5 if unsigned else 15),
        "scale_factor": np.float32(draw(some.sampled_from([0.01, -0.5]))),
        "add_offset": np.float32(273.15),
    }
    attributes = {key: value for key, value in options.items() if draw(some.booleans())}
    if {"valid_min", "valid_max"} <= attributes.keys() and draw(some.booleans()):
        attributes["valid_range"] = np.array([attributes.pop("valid_min"), attributes.pop("valid_max")])
    return numbers, attributes | ({"_Unsigned": "true"} if unsigned else {}), draw(some.sampled_from([None, 7]))


@pytest.mark.filterwarnings("ignore:variable 'v' has multiple fill values", "ignore:overflow")
@settings(max_examples=50)
@given(variable=variables())
def test_any_variable_is_masked_and_unpacked_as_netcdf4_does_it(variable, tmp_path_factory):
    numbers, attributes, fill = variable
    # netCDF4 gives bytes a default fill, against its own specification, unless filling is off.
    path = write(tmp_path_factory.mktemp("cf") / "a.nc", numbers, attributes, fill or (numbers.itemsize > 1 and None))
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    np.testing.assert_allclose(gn.open(path), expected, rtol=1e-6)
    np.testing.assert_allclose(values_of(WAYS["undecoded"](path)), expected, rtol=1e-6)
    if "_Unsigned" not in attributes and not (
        numbers.itemsize > 2 and attributes.keys() & {"scale_factor", "add_offset"}
    ):
        # Otherwise xarray has already lost, in float32, the digits that tell a mark from a value.
        np.testing.assert_allclose(values_of(WAYS["xarray"](path)), expected, rtol=1e-6)


def test_a_valid_range_in_unpacked_values(tmp_path):
    attributes = {"scale_factor": np.float32(0.5), "add_offset": np.float32(200), "valid_range": np.float32([201, 202])}
    path = write(tmp_path / "a.nc", np.int16([[1, 2], [4, 5]]), attributes)
    np.testing.assert_array_equal(gn.open(path), [[np.nan, 201], [202, np.nan]])


def test_a_packed_range_is_not_applied_to_values_that_were_changed(cases):
    changed = (xr.open_dataset(cases / "valid_range.nc")["v"] - 500).assign_attrs(valid_range=np.int16([0, 10000]))
    with pytest.warns(gn.GeonormWarning, match="is ignored"):
        np.testing.assert_allclose(values_of(changed), changed)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"scale_factor": "large"}, "scale_factor of v is 'large'"),
        ({"scale_factor": [1.0, 2.0]}, "one finite number"),
        ({"scale_factor": 0.0}, "is 0"),
        ({"valid_range": np.int16([1, 2, 3])}, "3 numbers"),
    ],
)
def test_attributes_that_mean_nothing_are_named(attributes, message, tmp_path):
    with pytest.raises(gn.GeonormError, match=message):
        gn.open(write(tmp_path / "a.nc", np.int16([[1, 2], [3, 4]]), attributes))


CONIC = {"longitude_of_central_meridian": 10.0, "latitude_of_projection_origin": 40.0, "standard_parallel": 50.0}
SOUTH = {"latitude_of_projection_origin": -90.0, "longitude_of_projection_origin": 70.0}
MAPPINGS = {
    "+proj=lcc +lon_0=10 +lat_0=40 +lat_1=50 +lat_2=50": {"grid_mapping_name": "lambert_conformal_conic", **CONIC},
    "+proj=aea +lon_0=10 +lat_0=40 +lat_1=50 +lat_2=50": {"grid_mapping_name": "albers_conical_equal_area", **CONIC},
    "+proj=stere +lat_0=-90 +lon_0=70 +lat_ts=-71": {
        "grid_mapping_name": "polar_stereographic",
        "standard_parallel": 71.0,
        **SOUTH,
    },
    "+proj=laea +lat_0=-90 +lon_0=70": {"grid_mapping_name": "lambert_azimuthal_equal_area", **SOUTH},
    "+proj=sinu +lon_0=5": {"grid_mapping_name": "sinusoidal", "longitude_of_central_meridian": 5.0},
}
METRES = {"m": 1, "km": 1e3, "Meters": 1, "feet": 0.3048, "US_survey_foot": 1200 / 3937, "100 km": 1e5}


@given(
    projection=some.sampled_from(list(MAPPINGS)),
    units=some.sampled_from(list(METRES)),
    origin=some.sampled_from([0, 4e5]),
    sphere=some.sampled_from(["earth_radius", "semi_major_axis"]),
    steps=some.tuples(some.sampled_from([-9e3, 9e3]), some.sampled_from([-7e3, 7e3])),
)
def test_any_grid_mapping_places_pixels_as_proj_does(projection, units, origin, sphere, steps, tmp_path_factory):
    y, x, size = 8e5 + steps[0] * np.arange(4), 6e5 + steps[1] * np.arange(5), METRES[units]
    mapping = MAPPINGS[projection] | {sphere: 6371e3, "false_easting": origin / size, "false_northing": -origin / size}
    axes = {"y": (y / size, units), "x": (x / size, units)}
    path = write(tmp_path_factory.mktemp("cf") / "a.nc", noise((4, 5)), {}, None, mapping, axes)
    proj = pyproj.Proj(f"{projection} +R=6371000 +x_0={origin} +y_0={-origin}")
    for image in (gn.open(path), xr.load_dataset(path)):
        assert gn.ground_model(image).to_ground(3, 1) == pytest.approx(proj(x[1], y[3], inverse=True), abs=1e-8)


@pytest.mark.parametrize(
    ("units", "mapping", "message"),
    [
        ("cubits", {"grid_mapping_name": "sinusoidal"}, "in 'cubits'"),
        ("m", {"grid_mapping_name": "latitude_longitude"}, "in 'm'"),
        ("m", {"grid_mapping_name": "transverse_mercator"}, "lacks 'longitude_of_central_meridian'"),
        ("m", {"grid_mapping_name": "healpix"}, "healpix"),
        ("", {"grid_mapping_name": "latitude_longitude"}, "CRS is wrong"),
    ],
)
def test_positions_that_are_not_understood_are_refused(units, mapping, message, tmp_path):
    axes = {name: (np.array([5e3, 6e3]), units) for name in "yx"}
    with pytest.raises(gn.GeonormError, match=message):
        gn.warp(gn.open(write(tmp_path / "a.nc", noise((2, 2)), {}, None, mapping, axes)))


def test_an_array_that_has_left_its_grid_mapping_behind_says_so(cases):
    with pytest.raises(gn.GeonormError, match="'crs' is not with it"):
        gn.warp(xr.open_dataset(cases / "false_easting_km.nc")["v"])


def test_packed_axes_are_exact_however_they_were_opened(data):
    (path,) = (data / "abi").glob("*C13*")
    expected = np.array(gn.ground_model(gn.open(path)).to_ground(499, 499))
    for options in ({}, {"mask_and_scale": False}):
        with xr.open_dataset(path, **options) as dataset:
            found = gn.ground_model(dataset[["Rad", "goes_imager_projection"]]).to_ground(499, 499)
        assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("driver", ["Zarr", "netCDF"])
def test_what_gdal_writes(driver, data, tmp_path):
    source, path = data / "landsat" / "l8_B2.tif", tmp_path / f"a.{'nc' if driver == 'netCDF' else 'zarr'}"
    rasterio.shutil.copy(source, path, driver=driver)
    np.testing.assert_array_equal(gn.warp(gn.open(path), like=gn.open(source), resampling="nearest"), gn.open(source))


def cf_errors(path):
    """What the IOOS checker calls errors."""
    suite = CheckSuite()
    suite.load_all_available_checkers()
    with netCDF4.Dataset(path) as file:
        version = file.Conventions.replace("CF-", "cf:")
        groups, failures = suite.run_all(file, [version], skip_checks=[])[version]
    assert not failures

    def messages(result):
        return [*result.msgs, *(text for child in result.children for text in messages(child))]

    return [
        text for group in groups if group.weight == 3 and group.value[0] < group.value[1] for text in messages(group)
    ]


def test_outputs_pass_a_cf_checker(cases, data, tmp_path):
    abi, colour = gn.open(data / "abi" / "*C13*")[:40, :40], gn.open(data / "mosaic" / "aerial_2.tif")[:, :40, :40]
    images = {
        "pole": gn.open(cases / "rotated_pole.nc"),
        "abi": abi,
        "flags": gn.open(data / "abi" / "*C13*", bands=["Rad", "DQF"]),
        "colour": colour,
        "swath": gn.open(data / "swaths" / "SS_MODIS*", bands="sea_surface_temperature")[..., :40, :40],
        **{str(code): on_grid(noise((4, 4)), f"EPSG:{code}", (0, 0, 4, 4)) for code in (4326, 3031, 32633, 2263, 3035)},
    }
    found = {name: cf_errors(gn.save(image, tmp_path / f"{name}.nc")) for name, image in images.items()}
    assert not any(found.values()), found
    with netCDF4.Dataset(tmp_path / "pole.nc") as file:
        assert (file["x"].standard_name, file["x"].units) == ("grid_longitude", "degrees")
    with netCDF4.Dataset(tmp_path / "flags.nc") as file:
        assert file["Rad"].ancillary_variables == "DQF"


@pytest.mark.parametrize("crs", ["EPSG:2263", "EPSG:2222", "+proj=utm +zone=33 +units=km", "EPSG:3448", "EPSG:27572"])
def test_cf_parameters_say_what_the_wkt_says_or_nothing(crs, tmp_path):
    image = on_grid(noise((4, 4)), crs, (600, 200, 604, 204))
    dataset = xr.load_dataset(gn.save(image, tmp_path / "a.nc"))
    mapping = dataset["spatial_ref"].attrs
    if "grid_mapping_name" not in mapping:
        assert crs == "EPSG:27572"  # its angles are grads, and CF has no word for its scale factor
        return
    del mapping["crs_wkt"], mapping["spatial_ref"], mapping["GeoTransform"]
    assert gn.ground_model(dataset).to_ground(1, 2) == pytest.approx(
        np.array(gn.ground_model(image).to_ground(1, 2)), abs=1e-7
    )
