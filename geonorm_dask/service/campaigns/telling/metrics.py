"""Prometheus metrics and health probes, over HTTP."""

import threading
import time
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Gauge, Histogram, generate_latest

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.times import parse_time
from geonorm_dask.core.types import Content

_STATUSES = ("done", "failed", "running", "pending", "interrupted")
_BUCKETS = (0.5, 1, 2, 5, 10, 30, 60, 120, 300, 900, 3600)
# A listing or a server that does not answer holds the loop up for minutes. Longer than this, it is stuck.
_STUCK_SECONDS = 900


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"geonorm_{name}", meaning, labels, registry=registry)

        self._frames = gauge("frames", "Frames by their present status", "status")
        self._finished = Counter("geonorm_frames_finished", "Tries that ended", ["status"], registry=registry)
        self._failures = Counter("geonorm_failures", "Failed tries, and failed hooks", ["fault"], registry=registry)
        self._seconds = Histogram("geonorm_frame_seconds", "A frame's processing", buckets=_BUCKETS, registry=registry)
        self._lag = gauge("lag_seconds", "From the time of the latest frame that was done to its publication")
        self._waited = gauge("waiting_seconds", "How long the next frame has been ready, and not begun")
        self._last = gauge("last_done_timestamp_seconds", "When a frame was last done")
        self._navigation = gauge("navigation_pixels", "Of the latest frame that was done", "figure")
        self._threads = gauge("worker_threads", "Threads that can take a frame")
        self._outages = gauge("outages", "Things that the campaign is waiting for")
        for status in ("done", "failed"):
            self._finished.labels(status)
        self._beat, self.ready = time.monotonic(), False

    @property
    def alive(self) -> bool:
        return time.monotonic() < self._beat + _STUCK_SECONDS

    def beat(self, counts: dict[str, int], threads: int, waited: float, outages: Collection[str]) -> None:
        self._beat, self.ready = time.monotonic(), threads > 0 and not outages
        for status in _STATUSES:
            self._frames.labels(status).set(counts.get(status, 0))
        self._threads.set(threads)
        self._waited.set(waited)
        self._outages.set(len(outages))

    def failed(self, fault: str) -> None:
        self._failures.labels(fault).inc()

    def finished(self, record: Content) -> None:
        self._finished.labels(record["status"]).inc()
        if record["status"] != "done":
            self.failed(record["fault"])
            return
        self._seconds.observe(record["seconds"])
        self._last.set_to_current_time()
        if record.get("time"):
            self._lag.set((datetime.now(UTC).replace(tzinfo=None) - parse_time(record["time"])).total_seconds())
        for figure in ("correction", "uncertainty", "residual"):
            value = record.get(f"{figure}_pixels")
            self._navigation.labels(figure).set(float("nan") if value is None else value)


@contextmanager
def serving(metrics: Metrics, address: str | int) -> Iterator[str]:
    """Yields its URL. A port alone is on loopback."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path, probes = self.path.partition("?")[0], {"/health": metrics.alive, "/ready": metrics.ready}
            if path == "/metrics":
                status, body = 200, generate_latest(metrics.registry)
            else:
                status, body = (200, b"ok") if probes.get(path) else (503 if path in probes else 404, b"no")
            self.send_response(status)
            self.send_header("Content-Type", CONTENT_TYPE_LATEST if path == "/metrics" else "text/plain")
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_arguments: object) -> None:
            """Probes would drown the log."""

    host, _, port = str(address).rpartition(":")
    try:
        server = ThreadingHTTPServer((host or "127.0.0.1", int(port)), Handler)
    except (OSError, ValueError, OverflowError) as error:
        raise GeonormError(
            f"Cannot serve the metrics at {address}: {error}. Give a free PORT, or HOST:PORT."
        ) from error
    threading.Thread(target=server.serve_forever, args=(0.1,), name="metrics", daemon=True).start()
    try:
        yield f"http://{host or '127.0.0.1'}:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()
