"""An S3 server (moto) and a web server, both on loopback, that count what they send and can misbehave."""

import logging
import os
import socket
import threading
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

import boto3
from moto.server import DomainDispatcherApplication, create_backend_app
from werkzeug.exceptions import NotFound
from werkzeug.serving import make_server
from werkzeug.utils import send_from_directory
from werkzeug.wrappers import Request, Response

KEY, SECRET = "dummy-key-id", "dummy-secret-key"


@contextmanager
def _serving(application):
    """`meddle` may change a request, or answer it in the application's place."""
    server = SimpleNamespace(sent=0, requests=[], meddle=lambda request: None)
    lock = threading.Lock()

    @Request.application
    def counted(request):
        if server.away:  # a connection that was kept open
            request.environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            return Response(status=503)
        server.requests.append(request)
        response = server.meddle(request) or Response.from_app(application, request.environ, buffered=True)
        with lock:
            server.sent += len(response.get_data()) * (request.method != "HEAD")
        return response

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    running, port = [], [0]

    def start():
        running.append(make_server("127.0.0.1", port[0], counted, threaded=True))
        port[0], server.away = running[0].server_port, False
        threading.Thread(target=running[0].serve_forever, args=(0.05,), daemon=True).start()

    def stop():
        """It keeps what it stores, and comes back at the same port."""
        server.away = True
        while running:
            running[0].shutdown()
            running.pop().server_close()

    start()
    server.host, server.start, server.stop = f"127.0.0.1:{port[0]}", start, stop
    try:
        yield server
    finally:
        stop()


@contextmanager
def web_server(folder):
    @Request.application
    def files(request):
        if request.path.endswith("/"):
            names = sorted(path.name for path in (folder / request.path.strip("/")).iterdir())
            return Response("".join(f'<a href="{name}">{name}</a>' for name in ["../", *names]), mimetype="text/html")
        try:
            return send_from_directory(folder, request.path[1:], request.environ)
        except NotFound as error:
            return error

    with _serving(files) as server:
        server.folder = folder
        yield server


@contextmanager
def s3_server():
    """With the bucket "frames". The environment points at it alone, with dummy keys."""
    with _serving(DomainDispatcherApplication(create_backend_app)) as server:
        settings = {name: value for name, value in os.environ.items() if not name.startswith(("AWS_", "CPL_AWS_"))}
        settings |= {"AWS_ENDPOINT_URL": f"http://{server.host}", "AWS_EC2_METADATA_DISABLED": "true"}
        settings |= {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET, "AWS_DEFAULT_REGION": "us-east-1"}
        settings |= dict.fromkeys(("AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"), os.devnull)
        with mock.patch.dict(os.environ, settings, clear=True):
            server.client = boto3.Session().client("s3")
            server.client.create_bucket(Bucket="frames")
            yield server


def put(server, key, content, **options):
    """Returns its address."""
    body = content if isinstance(content, bytes) else content.read_bytes()
    server.client.put_object(Bucket="frames", Key=key, Body=body, **options)
    return f"s3://frames/{key}"


def keys(server, prefix):
    return [item["Key"] for item in server.client.list_objects_v2(Bucket="frames", Prefix=prefix).get("Contents", [])]
