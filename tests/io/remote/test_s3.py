"""S3, on a moto server on loopback with dummy keys."""

import io
import json
import pickle
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rasterio.shutil
from distributed import Client, LocalCluster
from werkzeug.wrappers import Response

import geonorm_dask as gn
from geonorm_dask.core.addresses import Address
from geonorm_dask.core.s3_settings import s3_options
from geonorm_dask.core.secrets import redacted
from geonorm_dask.io.remote import uploading
from geonorm_dask.io.remote.location import Remote, located
from geonorm_dask.io.writers.staging import staged
from tests.support.campaigns import write_recipe
from tests.support.commands import geonorm
from tests.support.geotiffs import write_noise
from tests.support.grids import noise, on_grid
from tests.support.servers import KEY, SECRET, keys, put, s3_server

IMAGE = on_grid(noise((70, 90)), "EPSG:4326", (10, 40, 11, 41))


@pytest.fixture(scope="module")
def s3():
    with s3_server() as server:
        yield server


@pytest.mark.parametrize("suffix", [".tif", ".zarr", ".nc"])
def test_each_format_goes_there_and_back(s3, suffix):
    address = f"s3://frames/round trip/a{suffix}"
    assert gn.save(IMAGE * 2, address) == address
    with pytest.raises(gn.GeonormError, match="exists"):
        gn.save(IMAGE, address)
    assert float(gn.open(address).max()) > 1
    gn.save(IMAGE, address, overwrite=True)
    np.testing.assert_array_equal(found := gn.open(address), IMAGE)
    assert found.rio.bounds() == pytest.approx(IMAGE.rio.bounds())


def test_a_campaign_on_workers(s3, tmp_path):
    for name in "ab":
        gn.save(IMAGE, f"s3://frames/in/{name}.tif")
    recipe = write_recipe(
        tmp_path, inputs=["s3://frames/in/*.tif"], output="s3://frames/out/{stem}.zarr", crs="EPSG:3857"
    )
    values = write_noise(large := tmp_path / "large.tif", 2100, tiled=True)
    with LocalCluster(n_workers=2, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster, Client(cluster):
        image, s3.sent = gn.open(put(s3, "large.tif", large)), 0
        np.testing.assert_array_equal(image, values)
        assert s3.sent < 1.3 * large.stat().st_size
        assert gn.run_campaign(recipe).to_dict()["counts"]["done"] == 2
        np.testing.assert_array_equal(
            gn.warp(gn.open("s3://frames/in/a.tif"), crs=3857), gn.open("s3://frames/out/a.zarr")
        )
    assert gn.run_campaign(recipe).processed == 0
    gn.save(IMAGE + 1, "s3://frames/in/b.tif", overwrite=True)
    assert gn.run_campaign(recipe).processed == 1


def test_a_signed_address_leaves_no_trace(s3, tmp_path):
    gn.save(IMAGE, "s3://frames/signed.tif")
    good, bad = (
        s3.client.generate_presigned_url("get_object", {"Bucket": "frames", "Key": key})
        for key in ("signed.tif", "none.tif")
    )
    results = [
        geonorm("normalize", address, "-o", "s3://frames/b.tif", "--overwrite", "--json") for address in (good, bad)
    ]
    assert [result.exit_code for result in results] == [0, 1], results[0].stderr
    assert json.loads(results[0].stdout)["output"] == "s3://frames/b.tif"
    assert not gn.run_campaign(write_recipe(tmp_path, inputs=[good])).failed
    written = [path.read_text(errors="ignore") for path in tmp_path.glob("*/*.*")]
    for text in (*written, *(result.output for result in results), str(gn.open("s3://frames/b.tif").attrs)):
        assert ("Signature" in text, "dummy-key-id" in text, SECRET in text) == (False, False, False)


def test_a_missing_bucket_is_named(s3):
    with pytest.raises(gn.GeonormError, match=r"s3://absent/a\.tif"):
        gn.save(IMAGE, "s3://absent/a.tif")


def test_redaction():
    assert redacted("Cannot read https://me:pw@host/a.tif?token=1&b=2: gone") == "Cannot read https://host/a.tif: gone"
    assert redacted("s3://bucket/frame_??.tif") == "s3://bucket/frame_??.tif"


_TWENTY_READS = """
import sys, dask, geonorm_dask as gn
dask.config.set(scheduler="threads", num_workers=8)
for _ in range(20):
    assert int(gn.open(sys.argv[1], chunks=64).astype(float).sum()) == int(sys.argv[2])
"""


def test_reading_from_s3_on_threads_survives_twenty_runs(s3, tmp_path):
    """In a process of its own, which a crash would end."""
    values = write_noise(path := tmp_path / "a.tif", 256, tiled=True, blockxsize=128, blockysize=128)
    command = [sys.executable, "-c", _TWENTY_READS, put(s3, "threads.tif", path), str(values.sum())]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_a_file_that_was_replaced_after_opening_is_refused(s3, tmp_path):
    write_noise(path := tmp_path / "a.tif", 300)
    image = gn.open(put(s3, "changing.tif", path))
    values = write_noise(path, 300, seed=1)
    address = put(s3, "changing.tif", path)
    with pytest.raises(gn.GeonormError, match="replaced since it was opened"):
        image.compute()
    np.testing.assert_array_equal(gn.open(address), values)


def test_replacing_a_file_removes_its_stale_sidecars(s3):
    gn.save(IMAGE, address := "s3://frames/stale/a.tif")
    put(s3, "stale/a.tif.aux.xml", b"<PAMDataset><SRS>EPSG:3857</SRS></PAMDataset>")
    assert gn.open(address).rio.crs == "EPSG:3857"
    for name in ("a.tif.ovr", "a.tif.msk", "a.tif.notes"):
        put(s3, f"stale/{name}", b"old")
    gn.save(IMAGE, address, overwrite=True)
    assert keys(s3, "stale/") == ["stale/a.tif", "stale/a.tif.notes"]
    assert gn.open(address).rio.crs == "EPSG:4326"


def test_a_picture_keeps_the_sidecar_that_places_it(s3):
    gn.save(IMAGE, address := "s3://frames/pictures/a.png", dtype="uint8")
    assert gn.open(address).rio.bounds() == pytest.approx(IMAGE.rio.bounds())


@pytest.mark.parametrize("address", ["s3://frames/folder/", "s3://frames/folder", "s3://frames/fol*/?.tif"])
def test_a_folder_is_the_bands_of_one_frame(s3, tmp_path, address):
    for seed, name in enumerate("ab"):
        write_noise(tmp_path / f"{name}.tif", 20, seed=seed)
        put(s3, f"folder/{name}.tif", tmp_path / f"{name}.tif")
    for key in ("folder/", "folder/deeper/notes.txt", "folder/a.tif.aux.xml"):
        put(s3, key, b"")
    assert gn.open(address).equals(gn.open(tmp_path))
    with pytest.raises(gn.GeonormError, match="s3://frames/nothing/: no such file"):
        gn.open("s3://frames/nothing/")


def _spoil_uploads(request):
    if request.method == "PUT" and (content := request.get_data()):
        request.environ["wsgi.input"] = io.BytesIO(bytes([content[0] ^ 1]) + content[1:])


def _spoil_chunks(request):
    if request.path.endswith("0.0"):
        _spoil_uploads(request)


def _lose_chunks(request):
    """It says that all is well, and keeps nothing."""
    if request.method == "PUT" and request.path.endswith("0.0"):
        return Response(headers={"ETag": '"opaque"'})


@pytest.mark.parametrize(
    ("suffix", "fault"),
    [(".tif", _spoil_uploads), (".zarr", _spoil_uploads), (".zarr", _spoil_chunks), (".zarr", _lose_chunks)],
)
def test_a_damaged_upload_gets_no_name_and_replaces_nothing(s3, monkeypatch, suffix, fault):
    folder = f"damaged{fault.__name__}{suffix}/"
    gn.save(IMAGE, old := f"s3://frames/{folder}old{suffix}")
    before = keys(s3, folder)
    monkeypatch.setattr(s3, "meddle", fault)
    for address in (old, f"s3://frames/{folder}new{suffix}"):
        with pytest.raises(gn.GeonormError, match=f"Cannot write {address}: .* did not arrive whole"):
            gn.save(IMAGE + 1, address, overwrite=True)
    assert keys(s3, folder) == before
    assert "Uploads" not in s3.client.list_multipart_uploads(Bucket="frames")
    np.testing.assert_array_equal(gn.open(old), IMAGE)


def test_a_file_of_several_parts_arrives_as_it_was(s3, tmp_path, monkeypatch):
    monkeypatch.setattr(uploading, "_PART_BYTES", 5 * 2**20)
    (draft := tmp_path / "a.nc").write_bytes(content := np.random.default_rng(0).bytes(11 * 2**20))
    s3.requests.clear()
    pickle.loads(pickle.dumps(located("s3://frames/parts.nc"))).upload(draft)
    assert ["Content-MD5" in request.headers for request in s3.requests if request.method == "PUT"] == [True] * 3
    assert s3.client.get_object(Bucket="frames", Key="parts.nc")["Body"].read() == content


def _headers_of_a_read(s3, tmp_path, header, change):
    values = write_noise(path := tmp_path / "a.tif", 20)
    address = put(s3, "public.tif", path, ACL="public-read")
    change()
    s3.requests.clear()
    np.testing.assert_array_equal(gn.open(address), values)
    return [request.headers.get(header, "") for request in s3.requests]


def _without_keys(monkeypatch):
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)


@pytest.mark.parametrize("how", ["no keys", "told"])
def test_a_public_bucket_is_read_unsigned(s3, tmp_path, monkeypatch, how):
    def change():
        _without_keys(monkeypatch) if how == "no keys" else monkeypatch.setenv("AWS_NO_SIGN_REQUEST", "YES")

    assert set(_headers_of_a_read(s3, tmp_path, "Authorization", change)) == {""}
    with pytest.raises(gn.GeonormError, match=r"s3://frames/private\.tif: HTTP 403.* not signed"):
        gn.open(put(s3, "private.tif", tmp_path / "a.tif"))


def test_the_requester_pays_for_every_request(s3, monkeypatch):
    monkeypatch.setenv("AWS_REQUEST_PAYER", "requester")
    s3.requests.clear()
    for suffix in (".tif", ".zarr", ".zarr"):
        np.testing.assert_array_equal(gn.open(gn.save(IMAGE, f"s3://frames/paid{suffix}", overwrite=True)), IMAGE)
    assert {request.headers.get("x-amz-request-payer") for request in s3.requests} == {"requester"}


@pytest.mark.parametrize("variable", ["AWS_SHARED_CREDENTIALS_FILE", "CPL_AWS_CREDENTIALS_FILE"])
def test_the_region_and_the_profile_sign_the_requests(s3, tmp_path, monkeypatch, variable):
    (file := tmp_path / "keys").write_text("[work]\naws_access_key_id = dummy-work\naws_secret_access_key = dummy\n")

    def change():
        _without_keys(monkeypatch)
        for name, value in {variable: str(file), "AWS_PROFILE": "work", "AWS_REGION": "eu-west-1"}.items():
            monkeypatch.setenv(name, value)

    signatures = _headers_of_a_read(s3, tmp_path, "Authorization", change)
    assert {("Credential=dummy-work/" in text, "/eu-west-1/" in text) for text in signatures} == {(True, True)}


def test_the_endpoint_is_taken_as_gdal_takes_it(s3, tmp_path, monkeypatch):
    def change():
        monkeypatch.delenv("AWS_ENDPOINT_URL")
        for name, value in {"AWS_S3_ENDPOINT": s3.host, "AWS_HTTPS": "NO", "AWS_VIRTUAL_HOSTING": "TRUE"}.items():
            monkeypatch.setenv(name, value)
        # Checked before any request, which must go nowhere else.
        options = s3_options(located("s3://frames/a.tif").address)
        assert options["endpoint_url"] == f"http://{s3.host}"
        assert options["config_kwargs"]["s3"] == {"addressing_style": "virtual"}
        monkeypatch.setenv("AWS_VIRTUAL_HOSTING", "FALSE")

    assert set(_headers_of_a_read(s3, tmp_path, "Host", change)) == {s3.host}


def test_a_version_of_an_object_is_read(s3, tmp_path):
    s3.client.create_bucket(Bucket="versions")
    s3.client.put_bucket_versioning(Bucket="versions", VersioningConfiguration={"Status": "Enabled"})
    versions = {}
    for seed in (0, 1):
        values = write_noise(path := tmp_path / "a.tif", 20, seed=seed)
        versions[s3.client.put_object(Bucket="versions", Key="a.tif", Body=path.read_bytes())["VersionId"]] = values
    for version, values in versions.items():
        np.testing.assert_array_equal(gn.open(f"s3://versions/a.tif?versionId={version}"), values)


def test_an_error_that_quotes_the_keys_does_not_pass_them_on(s3, monkeypatch):
    body = f"<Error><Code>InvalidToken</Code><Message>{KEY[::-1]} is bad</Message></Error>"
    monkeypatch.setattr(s3, "meddle", lambda request: Response(body, 400))
    with pytest.raises(gn.GeonormError, match=r"s3://frames/a\.tif: InvalidToken") as caught:
        located("s3://frames/a.tif").read(0, 4)
    assert KEY[::-1] not in str(caught.value)


def test_a_remote_vrt_finds_its_sources(s3, tmp_path):
    (tmp_path / "parts").mkdir()
    values = write_noise(source := tmp_path / "parts/a.tif", 40)
    rasterio.shutil.copy(source, tmp_path / "all.vrt", driver="VRT")
    put(s3, "virtual/parts/a.tif", source)
    np.testing.assert_array_equal(gn.open(put(s3, "virtual/all.vrt", tmp_path / "all.vrt")), values)


def test_the_examples_of_the_manual(s3):
    gn.save(IMAGE, "s3://frames/day1/scene.tif")
    page = (Path(__file__).parents[3] / "docs/remote.md").read_text()
    commands, program = (re.search(f"```{language}\n(.*?)```", page, re.DOTALL)[1] for language in ("sh", "py"))
    assert [geonorm(*line.split()[1:]).exit_code for line in commands.splitlines()] == [0, 0]
    exec(program, {})
    np.testing.assert_array_equal(gn.open("s3://frames/maps/scene.zarr"), gn.open("s3://frames/maps/scene.tif"))


@pytest.mark.parametrize("suffix", [".png", ".zarr"])
def test_other_file_systems_get_outputs_by_the_same_rules(tmp_path, suffix):
    draft = gn.save(IMAGE, tmp_path / f"draft/a{suffix}", dtype="uint8")
    (target := tmp_path / "target").mkdir()
    gn.save(IMAGE[:9] * 2, target / draft.name, dtype="uint8")
    with staged(Remote(Address("file", str(target / draft.name))), overwrite=True) as local:
        shutil.copytree(draft.parent, local.parent, dirs_exist_ok=True)
    draft_files, target_files = (
        {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}
        for folder in (draft.parent, target)
    )
    assert target_files == draft_files
