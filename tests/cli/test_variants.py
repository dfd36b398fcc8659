"""Files as people name and save them give the same result."""

import shutil
import sys

import numpy as np
import pytest
import rasterio
import xarray as xr
from PIL import Image

import geonorm_dask as gn
from geonorm_dask.core import connections
from geonorm_dask.geometry.sensors.scanner.instrument import instrument_text, load_instrument
from geonorm_dask.service.campaigns.recipe import load_recipe
from tests.support.commands import geonorm
from tests.support.disks import Scanner
from tests.support.grids import noise, on_grid

FOLDER = "приём [2024] (a b) {c} 50%"
LIMB = "--longitude", 20, "--navigate", "limb", "--dtype", "float32", "--no-destripe"


def normalized(source, output, *flags):
    result = geonorm("normalize", source, "-o", output, *flags)
    assert result.exit_code == 0, result.stderr
    return gn.open(output)


@pytest.fixture(scope="module")
def disk(tmp_path_factory):
    folder, grey = tmp_path_factory.mktemp("plain"), Scanner(roll=0.3).render().round().astype(np.uint8)
    Image.fromarray(grey).save(folder / "disk.png")
    return grey, normalized(folder / "disk.png", folder / "map.tif", *LIMB).values


def shuffled_palette(grey):
    order = np.random.default_rng(0).permutation(256).astype(np.uint8)
    picture = Image.fromarray(np.argsort(order).astype(np.uint8)[grey])
    picture.putpalette(np.repeat(order, 3).tolist())
    return picture


@pytest.mark.parametrize(
    ("make", "name", "output", "gain"),
    [
        (Image.fromarray, "Диск [1].PNG", "Карта [1].TIF", 1),
        (shuffled_palette, "palette.TIFF", "a b.NC", 1),
        (lambda grey: Image.fromarray(grey).convert("LA"), "alpha.png", "[map].ZARR", 1),
        (lambda grey: Image.fromarray(grey).convert("RGBA"), "colour.png", "#1?.tiff", 1),
        (lambda grey: Image.fromarray(grey.astype(np.uint16) * 256), "deep.png", "it's 100%.zarr", 256),
    ],
)
def test_pictures_and_names(disk, tmp_path, make, name, output, gain):
    (folder := tmp_path / FOLDER).mkdir()
    make(disk[0]).save(folder / name)
    found = normalized(folder / name, folder / output, *LIMB, "--report", folder / "Отчёт.JSON").values / gain
    np.testing.assert_allclose(found, np.broadcast_to(disk[1], found.shape), atol=0.01)


@pytest.mark.parametrize("suffix", ["nc", "tif"])
def test_reversed_axes(tmp_path, suffix):
    scanner = Scanner(roll=0.3)
    image, maps = scanner.with_header(scanner.render()).rename("a"), []
    for number, variant in enumerate((image, image[::-1], image[::-1, ::-1])):
        variant, path = variant.rio.write_transform(variant.rio.transform(recalc=True)), tmp_path / f"{number}.{suffix}"
        variant.to_netcdf(path) if suffix == "nc" else variant.rio.to_raster(path)
        maps.append(normalized(path, tmp_path / f"map{number}.tif", "--navigate", "limb"))
    for other in maps[1:]:
        assert other.rio.bounds() == pytest.approx(maps[0].rio.bounds())
        # Space and the Earth differ by 130, so this is under a hundredth of a pixel.
        np.testing.assert_allclose(other.fillna(0)[100:-100, 200:-200], maps[0].fillna(0)[100:-100, 200:-200], atol=0.5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_recipe_and_an_instrument_from_windows(tmp_path, encoding):
    folder = tmp_path / FOLDER
    gn.save(on_grid(noise((30, 30)), "EPSG:4326", (0, 0, 1, 1)), folder / "вход [1]" / "кадр 1.TIF")
    text = "# Приём\ninputs = ['вход [1]\\*.TIF']\noutput = 'выход\\{stem}.tif'\nresolution = 0.1\n"
    (folder / "recipe.TOML").write_text(text, encoding=encoding, newline="\r\n")
    assert gn.run_campaign(folder / "recipe.TOML").to_dict()["counts"]["done"] == 1
    assert gn.open(folder / "выход" / "*.tif").shape == (10, 10)
    (folder / "own.toml").write_text(instrument_text("msu-gs"), encoding=encoding, newline="\r\n")
    assert load_instrument(folder / "own.toml") == load_instrument("msu-gs")


def test_a_code_page_is_not_guessed(tmp_path):
    (tmp_path / "recipe.toml").write_text("strict = true\ninputs = ['вход/*']", encoding="cp1251")
    with pytest.raises(gn.GeonormError, match=r"line 2 .* UTF-8"):
        load_recipe(tmp_path / "recipe.toml")


def test_a_mosaic_and_an_rpc_under_an_awkward_name(data, tmp_path):
    (folder := tmp_path / FOLDER).mkdir()
    scene = on_grid(noise((40, 40)), "EPSG:32633", (5e5, 5e6, 504e3, 5004e3))
    gn.update_mosaic(folder / "покрытие [1]", scene)
    np.testing.assert_array_equal(gn.open(folder / "покрытие [1]"), scene)
    for suffix in ("tif", "geom"):
        shutil.copy(data / "rpc" / f"left_image.{suffix}", folder / f"СНИМОК.{suffix.upper()}")
    plain, odd = (gn.ground_model(gn.open(path)) for path in (data / "rpc/left_image.tif", folder / "СНИМОК.TIF"))
    assert odd.to_ground(10, 20) == plain.to_ground(10, 20)


@pytest.mark.parametrize("dtype", ["complex64", "complex_int16"])
def test_a_complex_geotiff_is_its_two_parts(tmp_path, dtype):
    phase = np.add.outer(np.arange(60) * 0.4, np.arange(70) * 0.2)
    values = np.round(1000 * np.exp(1j * phase)).astype(np.complex64)
    with rasterio.open(tmp_path / "a.tif", "w", width=70, height=60, count=1, dtype=dtype) as file:
        file.write(values, 1)
    image = gn.open(tmp_path / "a.tif", chunks=32)
    np.testing.assert_array_equal(image.sel(band="i") + 1j * image.sel(band="q"), values)
    assert geonorm("unwrap", tmp_path / "a.tif", "-o", tmp_path / "b.tif").exit_code == 0
    assert float(np.std(gn.open(tmp_path / "b.tif") - phase)) < 0.01


@pytest.mark.parametrize(
    ("module", "source", "extra"),
    [("satpy", None, "satpy"), ("s3fs", "s3://bucket/a.tif", "s3"), ("aiohttp", "http://127.0.0.1:1/a.tif", "http")],
)
def test_a_missing_extra_is_named_with_its_command(tmp_path, monkeypatch, module, source, extra):
    monkeypatch.setitem(sys.modules, module, None)
    connections._shared_system.cache_clear()  # an earlier test may have left one, with its library loaded
    for imported in ("fsspec.implementations.http", "geonorm_dask.core.web"):
        monkeypatch.delitem(sys.modules, imported, raising=False)
    monkeypatch.setattr(sys.modules["fsspec.registry"], "registry", fresh := {})
    monkeypatch.setattr(sys.modules["fsspec.registry"], "_registry", fresh)
    (tmp_path / "frame.hrit").write_bytes(b"\x00\x00\x10" + bytes(99))
    result = geonorm("info", source or tmp_path / "frame.hrit")
    assert result.exit_code == 1
    assert f'pip install "geonorm-dask[{extra}]"' in result.stderr


def test_a_netcdf_file_is_read_by_many_threads_at_once(tmp_path):
    values = noise((400, 400))
    xr.DataArray(values, name="a").to_netcdf(tmp_path / "a.nc", encoding={"a": {"zlib": True, "chunksizes": (20, 20)}})
    np.testing.assert_array_equal(gn.open(tmp_path / "a.nc", chunks=20).compute(num_workers=16), values)
