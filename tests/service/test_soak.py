"""The short form of `benchmarks/campaign_soak.py`."""

from tests.support.soak import soak


def test_every_good_frame_is_done_once_through_every_outage(tmp_path):
    assert soak(tmp_path, count=48, rounds=1, workers=1, seconds=1.5, limit=400)["good"] == 52
