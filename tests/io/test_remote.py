"""S3, on a moto server on loopback with dummy keys."""

import json
import os

import boto3
import numpy as np
import pytest
import s3fs
from distributed import Client, LocalCluster
from moto.server import ThreadedMotoServer

import geonorm_dask as gn
from geonorm_dask.core.secrets import redacted
from tests.support.campaigns import write_recipe
from tests.support.commands import geonorm
from tests.support.grids import noise, on_grid

SECRET = "dummy-secret-key"
IMAGE = on_grid(noise((70, 90)), "EPSG:4326", (10, 40, 11, 41))


@pytest.fixture(scope="module")
def s3():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": "http://{}:{}".format(*server.get_host_and_port()),
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    settings |= {
        "AWS_ACCESS_KEY_ID": "dummy-key-id",
        "AWS_SECRET_ACCESS_KEY": SECRET,
        "AWS_DEFAULT_REGION": "us-east-1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in {
            **settings,
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }.items():
            patch.setenv(name, value)
        client = boto3.client("s3")
        client.create_bucket(Bucket="frames")
        yield client
        s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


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
    with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster, Client(cluster):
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
        s3.generate_presigned_url("get_object", {"Bucket": "frames", "Key": key}) for key in ("signed.tif", "none.tif")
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
