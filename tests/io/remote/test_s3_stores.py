"""Saving Zarr to S3: who writes the chunks, and what an interruption leaves. On a moto server on loopback."""

import itertools
import os
import warnings
from contextlib import suppress
from pathlib import Path

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from distributed import Client, LocalCluster
from moto.core import DEFAULT_ACCOUNT_ID
from moto.s3.models import s3_backends
from werkzeug.wrappers import Response

import geonorm_dask as gn
from geonorm_dask.io.remote import store_files, store_upload
from geonorm_dask.io.remote.location import located
from geonorm_dask.io.writers.staging import together
from geonorm_dask.io.writers.zarr import ZarrStore
from tests.support.grids import noise, on_grid
from tests.support.servers import KEY, keys, put, s3_server

URL, STORE = "s3://frames/stores/a.zarr", "stores/a.zarr/"
MARKER = f"{STORE}.geonorm-saving"
DENIED = "<Error><Code>AccessDenied</Code></Error>"


def _image(seed, hole):
    """Three chunks, of which one is all nodata."""
    values = noise((2, 2100), seed)
    values[:, 1024 * hole : 1024 * (hole + 1)] = np.nan
    return on_grid(values, "EPSG:4326", (10 + seed, 40, 11 + seed, 41)).rename("a")


OLD, NEW, NEXT = _image(0, 0), _image(1, 1), _image(2, 2)
pytestmark = pytest.mark.filterwarnings("ignore:Object at .geonorm-saving")


@pytest.fixture(scope="module")
def server():
    with s3_server() as running:
        yield running


@pytest.fixture
def s3(server):
    _restore({})
    server.requests.clear()
    yield server
    server.meddle = lambda request: None


def _backend():
    return s3_backends[DEFAULT_ACCOUNT_ID]["aws"]


def _state():
    held = _backend().get_bucket("frames").keys
    return {key: held[key].value for key in list(held) if key.startswith("stores/")}


def _restore(state):
    for key in _state():
        _backend().delete_object("frames", key)
    for key, content in state.items():
        _backend().put_object("frames", key, content)


def _states_of(s3, image):
    """What a kill before each request would leave, and last what the whole save does."""
    states = []
    s3.meddle = lambda request: states.append(_state())
    with pytest.MonkeyPatch.context() as patch, dask.config.set(scheduler="synchronous"):
        for module in (store_files, store_upload):
            patch.setattr(module, "threads_for", lambda system: 1)
        gn.save(image, URL, overwrite=True)
    s3.meddle = lambda request: None
    return [state for state, _ in itertools.groupby([*states, _state()])]


@pytest.fixture(scope="module")
def histories(server):
    """Of a first save, and of one that replaces it."""
    _restore({})
    return _states_of(server, OLD), _states_of(server, NEW)


@pytest.fixture(scope="module")
def half_replaced(histories):
    return next(state for state in histories[1] if f"{STORE}.zgroup" not in state and f"{STORE}a/.zarray" not in state)


def _which(values, x=None):
    (found,) = [image for image in (OLD, NEW, NEXT) if np.array_equal(values, image, equal_nan=True)]
    assert x is None or np.array_equal(x, found.x)
    return found


def _opened():
    return _which(image := gn.open(URL), image.x)


def _check_other_readers(state, folder):
    """Each may refuse, or else gives one image whole. Returns how many opened it."""
    for key, content in state.items():
        (folder / key).parent.mkdir(parents=True, exist_ok=True)
        (folder / key).write_bytes(content)
    found = []
    for consolidated in (True, False):
        with suppress(OSError, ValueError):
            dataset = xr.open_zarr(folder / STORE, consolidated=consolidated, chunks=None)
            found.append((dataset["a"].values, dataset["x"].values))
    with suppress(OSError, ValueError):
        found.append((zarr.open_array(folder / STORE / "a", mode="r")[:], None))
    with suppress(OSError), rasterio.open(f'ZARR:"{folder / STORE}":/a') as dataset:
        found.append((dataset.read(1), None))
    return len([_which(*each) for each in found])


def _is_tidy():
    """The store alone, with the two chunks that hold something."""
    state = _state()
    chunks = [key for key in state if key.startswith(f"{STORE}a/0.")]
    return all(key.startswith(STORE) for key in state) and MARKER not in state and len(chunks) == 2


def _inside(state):
    return {key: content for key, content in state.items() if key.startswith(STORE)}


def test_a_kill_at_any_request_leaves_the_old_store_or_the_new(s3, histories, tmp_path):
    seen, inside = [], [state for state, _ in itertools.groupby(map(_inside, histories[1]))]
    readers = [_check_other_readers(state, tmp_path / str(number)) for number, state in enumerate(inside)]
    # Our reader goes by these two files. It is tried when either has just changed, and when either is about to.
    for _, same in itertools.groupby(histories[1], lambda state: (state.get(MARKER), f"{STORE}.zgroup" in state)):
        for state in (same := list(same))[:: max(len(same) - 1, 1)]:
            _restore(state)
            seen.append(_opened() is NEW)
    assert (seen == sorted(seen), seen[0], seen[-1]) == (True, False, True)
    assert (readers[0], min(readers), readers[-1]) == (4, 0, 4)
    assert _is_tidy()


def test_a_new_store_opens_only_once_it_is_whole(s3, histories, tmp_path):
    for number, state in enumerate(histories[0]):
        _restore(state)
        assert located(URL).exists() == (f"{STORE}.zgroup" in state)
        _check_other_readers(state, tmp_path / str(number))
        assert state == _inside(state)  # built in place, with no copy


def test_what_a_killed_first_save_left_neither_blocks_nor_pollutes(s3, histories):
    _restore(left := next(state for state in histories[0] if f"{STORE}.zmetadata" in state))
    assert f"{STORE}a/0.2" in left
    with pytest.raises(gn.GeonormError, match="no such file"):
        gn.open(URL)
    gn.save(NEXT, URL)
    assert (_opened() is NEXT, _is_tidy()) == (True, True)


def test_the_next_save_clears_up_and_may_itself_be_killed(s3, histories, half_replaced):
    _restore(half_replaced)
    states = _states_of(s3, NEXT)
    assert (_opened() is NEXT, _is_tidy()) == (True, True)
    for _, same in itertools.groupby(states, lambda state: state.get(MARKER)):
        _restore(list(same)[-1])
        assert _opened() is not OLD


def test_a_half_replaced_store_can_be_saved_onto_itself(s3, half_replaced):
    _restore(half_replaced)
    with pytest.raises(gn.GeonormError, match="exists"):
        gn.save(NEXT, URL)
    gn.save(image := gn.open(URL), URL, overwrite=True)
    assert (_opened() is NEW, _is_tidy()) == (True, True)
    with pytest.raises(gn.GeonormError, match="replaced since it was opened"):
        image.compute()


@pytest.mark.parametrize(("replacing", "number"), [(False, 15), (False, 27), (True, 20), (True, 36), (True, 48)])
def test_a_refused_request_leaves_the_old_store_or_the_new(s3, histories, replacing, number):
    _restore(before := histories[0][-1] if replacing else {})
    count = itertools.count()
    s3.meddle = lambda request: Response(DENIED, 403) if next(count) == number else None
    message = None
    try:
        with warnings.catch_warnings(action="ignore"):
            gn.save(NEW, URL, overwrite=True)
    except gn.GeonormError as error:
        message = str(error)
    s3.meddle = lambda request: None
    if message is None:
        assert _opened() is NEW
    elif "still opens" in message:
        assert _opened() is not NEXT
    else:
        assert (URL in message, _state()) == (True, before)


def _interrupt(store):
    raise KeyboardInterrupt


@pytest.mark.parametrize("replacing", [False, True])
def test_an_interrupted_save_leaves_nothing(s3, histories, monkeypatch, replacing):
    _restore(before := histories[0][-1] if replacing else {})
    monkeypatch.setattr(ZarrStore, "finish", _interrupt)
    with pytest.raises(KeyboardInterrupt):
        gn.save(NEW, URL, overwrite=True)
    assert any(request.method == "PUT" and request.path.endswith("/a/0.0") for request in s3.requests)
    assert _state() == before


def test_outputs_appear_together(s3, histories):
    _restore(before := histories[0][-1])
    other = "s3://frames/stores/b.zarr"

    def save_both(fail):
        with together([(URL, [".zarr"]), (other, [".zarr"])], overwrite=True):
            for address in (URL, other):
                gn.save(NEW, address, overwrite=True)
            assert (_inside(_state()), located(other).exists()) == (before, False)
            if fail:
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        save_both(fail=True)
    assert _state() == before
    save_both(fail=False)
    assert (_opened() is NEW, _which(gn.open(other)) is NEW) == (True, True)


def test_a_save_that_was_taken_over_spoils_nothing(s3):
    upload = store_upload.StoreUpload(located(URL))
    draft = upload.begin()
    gn.save(NEW, URL)
    assert draft.offer("a/0.1", b"late") is None
    with pytest.raises(gn.GeonormError, match="another save"):
        upload.publish()
    upload.close()
    assert (_opened() is NEW, _is_tidy()) == (True, True)


def test_a_stored_marker_is_followed_and_a_newer_one_refused(s3, histories):
    content = (Path(__file__).parents[2] / "stored/marker-1/marker.json").read_bytes()
    aside = "stores/.geonorm-partial-0123456789abcdef-0123456789ab/"
    _restore({MARKER: content} | {key.replace(STORE, aside): value for key, value in histories[0][-1].items()})
    assert _opened() is OLD
    put(s3, MARKER, content.replace(b'"format_version": 1', b'"format_version": 2'))
    with pytest.raises(gn.GeonormError, match="format version 2"):
        gn.open(URL)


def _signers_of_chunks(s3):
    puts = [request for request in s3.requests if request.method == "PUT" and "/a/0." in request.path]
    assert all("Content-MD5" in request.headers for request in puts)
    return {request.headers["Authorization"].partition("Credential=")[2].partition("/")[0] for request in puts}


def test_workers_write_the_chunks_or_hand_them_back(s3, tmp_path):
    def die_once(block):
        if block.shape[1] < 1024 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return block

    values = np.random.default_rng(0).integers(0, 2**16, (2, 12_500), dtype="uint16")  # with no nodata value
    image = on_grid(values, "EPSG:4326", (10, 40, 11, 41)).rename("a").chunk(1024)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, env={"AWS_ACCESS_KEY_ID": "dummy-worker"}, **options) as cluster:
        os.environ["AWS_ACCESS_KEY_ID"] = KEY  # a nanny sets its own too
        with Client(cluster) as client:
            gn.save(image.copy(data=image.data.map_blocks(die_once, meta=image.data._meta)), URL)
            assert ((tmp_path / "died").exists(), _signers_of_chunks(s3)) == (True, {"dummy-worker"})
            client.run(lambda: os.environ.update(AWS_NO_SIGN_REQUEST="YES"))
            s3.requests.clear()
            gn.save(image, "s3://frames/stores/b.zarr")
            assert _signers_of_chunks(s3) == {KEY}
    for name in "ab":
        np.testing.assert_array_equal(gn.open(f"s3://frames/stores/{name}.zarr"), values)
    assert not [key for key in keys(s3, "stores/") if "geonorm" in key]
