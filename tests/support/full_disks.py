"""Disks that fill up."""

import resource
import shutil
import subprocess
from contextlib import contextmanager


def _mount(*arguments):
    return bool(shutil.which("mount")) and not subprocess.run(["mount", *arguments], capture_output=True).returncode


@contextmanager
def small_disk(folder):
    """Yield `room`, which leaves so many bytes for a while: of a tmpfs, or for each file where none may be mounted."""
    folder.mkdir()
    if not _mount("-t", "tmpfs", "-o", "size=64m", "tmpfs", folder):
        yield file_limit
        return

    @contextmanager
    def room(size):
        assert _mount("-o", f"remount,size={max(shutil.disk_usage(folder).used + size, 1)}", folder)
        try:
            yield
        finally:
            assert _mount("-o", "remount,size=64m", folder)

    try:
        yield room
    finally:
        subprocess.run(["umount", "--lazy", folder], check=True)


@contextmanager
def file_limit(size):
    """It holds for the whole process, so use it in a child. Python ignores the signal, and a write fails instead."""
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    """Every folder and file in it, hidden or not, but for locks."""
    paths = [path for path in folder.rglob("*") if path.suffix != ".lock"]
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in paths}
