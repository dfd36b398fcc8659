"""Programs that tests start, all on loopback."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

BIN = Path(sys.executable).parent


def give_up(reason):
    (pytest.fail if os.environ.get("GEONORM_REQUIRE_TEST_DATA") else pytest.skip)(reason)


def tool(name):
    return shutil.which(name, path=f"{BIN}{os.pathsep}{os.environ['PATH']}") or give_up(f"{name} is not installed")


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


@contextmanager
def started(command, **options):
    """In a process group of its own, which ends with the context."""
    process = subprocess.Popen([tool(command[0]), *map(str, command[1:])], start_new_session=True, **options)
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def wait_until(condition, seconds=180):
    end = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < end, "waited in vain"
        time.sleep(0.05)
    return result


def listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
