"""Files on a web server on loopback: what is downloaded, and that credentials stay out of sight."""

import base64
import json
import logging
import pickle
import traceback
from urllib.parse import quote

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from hypothesis import given
from hypothesis import strategies as some
from werkzeug.wrappers import Response

import geonorm_dask as gn
from geonorm_dask.core.secrets import redacted
from geonorm_dask.core.text import read_text
from geonorm_dask.geometry.metadata import read_geometry
from geonorm_dask.io.remote import downloads
from geonorm_dask.io.remote import ranges as remote_ranges
from geonorm_dask.io.remote.location import located
from geonorm_dask.io.remote.sidecars import sidecar_with_suffix
from geonorm_dask.io.tables.table import read_table
from tests.support.campaigns import events, write_recipe
from tests.support.commands import geonorm
from tests.support.geotiffs import LAYOUTS, write_noise
from tests.support.grids import noise, on_grid
from tests.support.servers import web_server

IMAGE = on_grid(noise((70, 90)), "EPSG:4326", (10, 40, 11, 41))
#: A password and a query. Each secret has "hush" in it.
CREDENTIALS = [("hush1", "?hush2"), ("hush@hush/hush?hush#hush 'hush", "?sig=hush%2B.hush/hush&b=me@hush")]


@pytest.fixture
def web(tmp_path):
    (folder := tmp_path / "served").mkdir()
    with web_server(folder) as server:
        server.root = f"http://{server.host}"
        yield server


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_geotiff_is_downloaded_about_once(web, layout):
    count, options = LAYOUTS[layout]
    values = write_noise(path := web.folder / "a.tif", 1300 if count < 9 else 700, count, **options)
    image = gn.open(f"{web.root}/a.tif", chunks=512)
    assert web.sent < 100_000
    np.testing.assert_array_equal(image, values)
    assert web.sent < 1.3 * path.stat().st_size
    assert len(web.requests) < 130


def test_one_compressed_strip_is_downloaded_once_even_if_it_cannot_be_kept(web, monkeypatch):
    monkeypatch.setattr(remote_ranges, "_KEPT_PAGES", 100)
    values = np.random.default_rng(0).integers(0, 4, (1, 4200, 4200), np.uint8)
    layout = {"width": 4200, "height": 4200, "count": 1, "dtype": "uint8", "blockysize": 4200}
    with rasterio.open(path := web.folder / "a.tif", "w", "GTiff", compress="zstd", zstd_level=1, **layout) as file:
        file.write(values)
    np.testing.assert_array_equal(gn.open(f"{web.root}/a.tif"), values[0])
    assert web.sent < 1.3 * path.stat().st_size


def test_a_window_costs_only_its_tiles(web):
    values = write_noise(path := web.folder / "a.tif", 1024, tiled=True)
    np.testing.assert_array_equal(gn.open(f"{web.root}/a.tif", chunks=256)[:200, :200], values[:200, :200])
    assert web.sent < path.stat().st_size / 10


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize(("name", "driver"), [("a.png", "PNG"), ("a.jp2", "JP2OpenJPEG"), ("a.bil", "ENVI")])
def test_other_rasters_come_with_their_sidecars(web, tmp_path, name, driver, ranges):
    write_noise(tmp_path / "a.tif", 300)
    rasterio.shutil.copy(tmp_path / "a.tif", web.folder / name, driver=driver)
    web.meddle = lambda request: None if ranges else request.environ.pop("HTTP_RANGE", None) and None
    with rasterio.open(web.folder / name) as truth:
        np.testing.assert_array_equal(found := gn.open(f"{web.root}/{name}"), truth.read(1))
        assert (found.rio.crs, found.rio.bounds()) == (truth.crs, pytest.approx(tuple(truth.bounds)))


def test_satpy_is_given_a_copy_of_a_raster(web):
    pytest.importorskip("satpy")
    write_noise(path := web.folder / "a.tif", 64)
    found = gn.open(f"{web.root}/a.tif", reader="generic_image")
    np.testing.assert_array_equal(found, gn.open(path, reader="generic_image"))


def test_a_server_that_answers_every_address_holds_no_zarr_store(web):
    web.meddle = lambda request: Response("<html>")
    assert not located(f"{web.root}/a.tif").is_dir()


def test_a_sidecar_is_found_by_its_suffix(web):
    (web.folder / "a.geom").write_text("x")
    found = [sidecar_with_suffix(located(f"{root}/a.tif"), (".GEOM", ".geom")) for root in (web.root, web.folder)]
    assert list(map(str, found)) == [f"{web.root}/a.geom", f"{web.folder}/a.geom"]
    assert sidecar_with_suffix(located(f"{web.root}/b.tif"), (".geom",)) is None


def test_a_folder_is_what_its_page_links_to(web):
    for seed, name in enumerate("ab"):
        write_noise(web.folder / f"{name}.tif", 20, seed=seed)
    assert gn.open(f"{web.root}/").equals(gn.open(web.folder))


def test_a_failed_request_is_an_error_and_can_be_tried_again(web):
    values = write_noise(web.folder / "a.tif", 300)
    image = gn.open(f"{web.root}/a.tif")
    web.meddle = lambda request: Response(status=410) if request.method == "GET" else None
    with pytest.raises(gn.GeonormError, match=rf"Cannot read {web.root}/a\.tif: HTTP 410"):
        image.compute()
    answers = [Response(status=503)]
    web.meddle = lambda request: answers.pop() if answers else None
    np.testing.assert_array_equal(image, values)


def test_addresses_that_differ_only_in_their_query_are_different_files(web):
    values = {name: write_noise(web.folder / name, 20, seed=seed).astype(float) for seed, name in enumerate("ab")}
    web.meddle = lambda request: Response((web.folder / request.args["id"]).read_bytes())
    first, second = (gn.open(f"{web.root}/download?id={name}") for name in "ab")
    np.testing.assert_array_equal(first - second, values["a"] - values["b"])


def test_a_frame_keeps_all_its_downloads_and_later_ones_clear_them(web, monkeypatch):
    monkeypatch.setattr(downloads, "_KEPT_BYTES", 1)
    content = gn.save(IMAGE.rename("v"), web.folder / "first.nc").read_bytes()
    for number in range(20):
        (web.folder / f"b{number}.nc").write_bytes(content)
    frame = gn.open([f"{web.root}/b{number}.nc" for number in range(18)])
    with downloads.holding():  # as a campaign holds a frame's
        finished = downloads.local_file(f"{web.root}/b18.nc")
        downloads.local_file(f"{web.root}/b19.nc")
        assert finished.exists()
    gn.open(f"{web.root}/first.nc")
    assert not finished.exists()
    assert len(frame) == 18
    assert all(path.exists() for path in downloads._opened[-2])
    np.testing.assert_array_equal(frame.to_dataarray(), np.stack([IMAGE] * 18))


def _guarded(web, password, query):
    """The address of a name, on a server that now demands these, and that quotes them in its refusals."""
    token = base64.b64encode(f"me:{password}".encode()).decode()

    def check(request):
        sent = request.headers.get("Authorization"), request.query_string.decode()
        if sent != (f"Basic {token}", query[1:]) or "refused" in request.path:
            return Response(str(sent), status=f"401 {sent}")
        return web.trouble(request)

    web.meddle, web.trouble = check, lambda request: None
    web.leaks = lambda text: [secret for secret in ("hush", token) if secret in text]
    return lambda name: f"http://me:{password}@{web.host}/{name}{query}"


def _all_that_it_says(error):
    """Also what a debugger or an error tracker would find behind it."""
    behind = error.__cause__ or error.__context__
    return "".join(traceback.format_exception(error)) + repr(error) + (_all_that_it_says(behind) if behind else "")


@pytest.mark.parametrize(("password", "query"), CREDENTIALS)
@pytest.mark.parametrize("suffix", [".tif", ".nc", ".zarr"])
def test_credentials_enter_no_name(web, tmp_path, caplog, suffix, password, query):
    caplog.set_level(logging.DEBUG, "rasterio")
    gn.save(IMAGE, web.folder / f"a{suffix}")
    address = _guarded(web, password, query)
    np.testing.assert_array_equal(image := gn.open(address(f"a{suffix}")), IMAGE)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(image)), IMAGE)
    assert f"open a{suffix}" in image.attrs["history"]
    shown = [image, image.attrs, image.encoding, dict(image.data.dask), located(address("a")).address, caplog.text]
    assert web.leaks(repr(shown)) == []
    assert web.leaks(gn.save(image, tmp_path / "b.nc").read_text(errors="ignore")) == []


@pytest.mark.parametrize(("password", "query"), CREDENTIALS)
def test_credentials_enter_no_error(web, password, query):
    whole = gn.save(on_grid(noise((300, 300)), "EPSG:4326", (10, 40, 11, 41)), web.folder / "a.tif").read_bytes()
    gn.save(IMAGE, web.folder / "a.zarr")
    for name, content in {"cut.tif": whole[: len(whole) // 2], "bad.tif": b"junk", "bad.nc": b"CDF?junk"}.items():
        (web.folder / name).write_bytes(content)
    address = _guarded(web, password, query)
    opened = {name: gn.open(address(name)) for name in ("a.tif", "a.zarr")}
    for name in ("cut.tif", "bad.tif", "bad.nc", "absent.tif", "refused.tif", *opened):
        web.trouble = lambda request, name=name: Response(status="400 hush") if name in opened else None
        with pytest.raises(gn.GeonormError, match=name) as caught:
            (opened[name] if name in opened else gn.open(address(name))).compute()
        assert web.leaks(_all_that_it_says(caught.value)) == []
    web.trouble = lambda request: None
    with pytest.raises(gn.GeonormError, match=r"bad\.tif") as caught:
        read_table(address("bad.tif"), "table")
    assert web.leaks(_all_that_it_says(caught.value)) == []


@pytest.mark.parametrize(("password", "query"), CREDENTIALS)
def test_credentials_enter_no_campaign_or_report(web, tmp_path, password, query):
    gn.save(IMAGE, web.folder / "a.tif")
    (web.folder / "bad.tif").write_bytes(b"junk")
    address = _guarded(web, password, query)
    inputs = [address(name) for name in ("a.tif", "bad.tif", "refused.tif")]
    status = gn.run_campaign(write_recipe(tmp_path, inputs=inputs, like=address("a.tif")))
    assert [(frame["frame"], frame["status"]) for frame in status.frames] == [
        ("a", "done"),
        ("bad", "failed"),
        ("refused", "failed"),
    ]
    assert "HTTP 401" in status.failed[1]["cause"]
    report = tmp_path / "out/report.json"
    results = [geonorm("normalize", name, "-o", tmp_path / "out/b.nc", "--report", report) for name in inputs[::-1]]
    assert [result.exit_code for result in results] == [1, 1, 0]
    files = [*tmp_path.glob("recipe.campaign/*.*"), *tmp_path.glob("out/*")]
    written = [path.name + path.read_text(errors="ignore") for path in files]
    assert web.leaks("".join([repr(status), *written, *(result.output for result in results)])) == []

    address = _guarded(web, "renewed", "?renewed")
    renewed = write_recipe(tmp_path, inputs=[address("a.tif")], like=address("a.tif"))
    assert gn.run_campaign(renewed).processed == 0


def test_a_done_frame_stays_done_when_its_link_expires(web, tmp_path):
    gn.save(IMAGE, web.folder / "a.tif")
    recipe = write_recipe(tmp_path, inputs=[f"{web.root}/a.tif?token=1"])
    gn.run_campaign(recipe)
    web.meddle = lambda request: Response(status=403)
    assert repr(gn.run_campaign(recipe)) == "1 frames: 1 done"
    assert len(events(tmp_path)) == 2


def test_a_ledger_of_the_first_release_counts_and_passes_on_no_secret(web, tmp_path):
    """The signatures are those that release 0.1 gave these two files."""
    versions = {"/a.tif": {"ETag": '"1"'}, "/b.tif": {"Last-Modified": "Mon, 01 Jan 2024 00:00:00 GMT"}}
    web.meddle = lambda request: Response(b"junk", headers=versions[request.path]) if request.path in versions else None
    recipe = write_recipe(tmp_path, inputs=[f"http://me:hush@{web.host}/a.tif?hush", f"{web.root}/b.tif"])
    lines = []
    for name, signature in {"a": "be93efe6e888c658adf082a9e9d8dde6", "b": "c518b3ab9a520ea772792f7e50648e30"}.items():
        output = str(gn.save(IMAGE, tmp_path / f"out/{name}.tif"))
        entry = {"format_version": 1, "frame": name, "output": output, "signature": signature, "status": "done"}
        said = f"{web.root}/{name}.tif?hush"
        entry |= {"ours": True, "at": "2024-01-01T00:00:00+00:00", "inputs": [said]}
        lines.append(json.dumps(entry | {"warnings": [f"{said} 'Authorization': 'Basic hush='"]}))
    (tmp_path / "recipe.campaign").mkdir()
    (tmp_path / "recipe.campaign/frames.jsonl").write_text("\n".join(lines))
    status = gn.run_campaign(recipe)
    assert (status.processed, status.to_dict()["counts"]["done"]) == (0, 2)
    assert "hush" not in str(status.to_dict()) + (tmp_path / "recipe.campaign/summary.html").read_text()


def test_credentials_enter_no_mosaic(web, tmp_path):
    gn.save(IMAGE, web.folder / "a.tif")
    result = geonorm(
        "mosaic", "update", tmp_path / "mosaic", *(f"{web.root}/{name}.tif?hush" for name in "ab"), "--json"
    )
    assert [scene["status"] for scene in json.loads(result.stdout)["scenes"]] == ["created", "refused"]
    assert "hush" not in result.output + str(gn.open(tmp_path / "mosaic").attrs)
    with pytest.raises(gn.GeonormError, match="must be on a file system"):
        gn.update_mosaic(f"{web.root}/mosaic", IMAGE)


def test_text_files_may_be_at_an_address(web):
    terms = np.random.default_rng(0).normal(size=(4, 20))
    names = [f"{axis}_{what}" for axis in ("LINE", "SAMP", "LAT", "LONG", "HEIGHT") for what in ("OFF", "SCALE")]
    lines = [f"{name}: {number + 1}" for number, name in enumerate(names)]
    for name, row in zip(("LINE_NUM", "LINE_DEN", "SAMP_NUM", "SAMP_DEN"), terms, strict=True):
        lines += [f"{name}_COEFF_{number}: {value}" for number, value in enumerate(row, 1)]
    (web.folder / "model.txt").write_text("\n".join(lines))
    (web.folder / "table.csv").write_text("a,b\n1,2\n")
    write_noise(web.folder / "a.tif", 20, crs=None, transform=None)
    address = _guarded(web, "hush//hush", "?hush//hush")
    view = read_geometry(gn.open(address("a.tif"), rpc=address("model.txt")))
    np.testing.assert_array_equal(view._arrays[2], terms)
    assert list(read_table(address("table.csv"), "table")) == ["a", "b"]
    with pytest.raises(gn.GeonormError, match=rf"{web.root}/none\.tle: no such file"):
        read_text(address("none.tle"), "TLE")


@given(some.text("aZ9@/?#:'\"!$&()*+,;=[]é", max_size=12), some.text("aZ9@/?#:=&%.", max_size=12), some.booleans())
def test_an_address_is_parted_whatever_its_password(password, query, escaped):
    password = f"hush{quote(password, safe='') if escaped else password}hush"
    url = f"https://me:{password}@example.org/x@2/a.tif?hush{query}hush"
    assert redacted(f"Cannot read {url}: gone") == "Cannot read https://example.org/x@2/a.tif: gone"
    remote = located(url)
    assert (str(remote), remote.name, remote.url) == ("https://example.org/x@2/a.tif", "a.tif", url)


@pytest.mark.parametrize("url", ["https://example.org:8080/a@b.c/d.tif", "s3://bucket/me@x.org/day=0?/a_??.tif"])
def test_an_address_with_no_credentials_is_left_alone(url):
    assert str(located(url)) == redacted(url) == url
