"""Files at a URL, such as on S3, through fsspec."""

import atexit
import os
import re
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path, PurePosixPath
from typing import Any

import fsspec

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.extras import missing_extra
from geonorm_dask.core.secrets import redacted

# `Path` leaves one slash of the two.
_URL = re.compile(r"^(s3|gs|az|abfs|https?|ftp|sftp)://?(?=[^/])")
_ZARR_MARKS = (".zgroup", "zarr.json")
_METADATA = (".zmetadata", *_ZARR_MARKS)
_KEPT_BYTES = 4 * 2**30


@dataclass(frozen=True)
class Remote:
    """As much of `Path` as opening and saving need. As text it has no credentials."""

    url: str

    def __str__(self) -> str:
        return redacted(self.url)

    __repr__ = __str__

    @property
    def name(self) -> str:
        return PurePosixPath(str(self)).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @contextmanager
    def system(self) -> Iterator[tuple[Any, str]]:
        """Its file system and its path there. Whatever fails within is reported by this name."""
        try:
            options = {"use_listings_cache": False} if self.url.startswith("s3") else {}
            yield fsspec.core.url_to_fs(self.url, **options)
        except GeonormError:
            raise
        except ImportError as error:
            if self.url.startswith("s3"):
                raise missing_extra("s3", f"{self} is on S3.") from error
            if self.url.startswith("http"):
                raise missing_extra("http", f"{self} is on the web.") from error
            raise GeonormError(f"{self} needs a package that is not installed. {error}") from error
        except Exception as error:  # each storage library has errors of its own
            cause = redacted(f"{type(error).__name__}: {error}")
            raise GeonormError(f"Cannot reach {self}: {cause}. Check the address and the credentials.") from None

    def exists(self) -> bool:
        with self.system() as (system, path):
            return bool(system.exists(path))

    def is_dir(self) -> bool:
        """Whether it is a Zarr store."""
        with self.system() as (system, path):
            return "?" not in self.url and any(system.exists(f"{path.rstrip('/')}/{mark}") for mark in _ZARR_MARKS)

    def stamp(self) -> tuple[int, int]:
        """Changes when the content does: a number for the version, and the size."""
        with self.system() as (system, path):
            found = list(system.find(path, detail=True).values()) if self.is_dir() else [system.info(path)]
        versions = [[str(item.get(key)) for key in ("ETag", "LastModified", "mtime", "updated")] for item in found]
        return zlib.crc32(repr(versions).encode()), sum(item.get("size") or 0 for item in found)

    def matches(self) -> list["Remote"]:
        if self.url.startswith("http") or not re.search(r"[*?\[]", self.url) or self.exists():
            return [self] * self.exists()
        with self.system() as (system, path):
            return [Remote(system.unstrip_protocol(found)) for found in sorted(system.glob(path))]

    def start(self, count: int) -> bytes:
        with self.system() as (system, path):
            return bytes(system.cat_file(path, 0, count))[:count]

    def fetched(self) -> Path:
        """A local copy under its own name, for readers that need one. It lasts while this process does."""
        copy = _downloads() / f"{zlib.crc32(repr((self.url, self.stamp())).encode()):08x}" / self.name
        if not copy.exists():
            _make_room()
            copy.parent.mkdir(exist_ok=True)
            with self.system() as (system, path), tempfile.TemporaryDirectory(dir=copy.parent) as folder:
                system.get_file(path, f"{folder}/part")
                Path(folder, "part").replace(copy)
        return copy

    def upload(self, draft: Path) -> None:
        """A file appears whole or not at all. A Zarr store cannot, so it opens only once its last part is there."""
        with self.system() as (system, path):
            path = path.rstrip("/")
            if draft.is_file():
                for sidecar in sorted(set(draft.parent.iterdir()) - {draft}):
                    system.put_file(str(sidecar), path + sidecar.name.removeprefix(draft.name))
                system.put_file(str(draft), path)
                return
            if old := system.find(f"{path}/"):
                for batch in ([name for name in old if name.removeprefix(f"{path}/") in _METADATA], old):
                    system.rm(batch) if batch else None
            files = [file for file in draft.rglob("*") if file.is_file()]
            for last in (False, True):
                batch = [file for file in files if (file.parent == draft and file.name in _METADATA) == last]
                system.put(
                    [str(file) for file in batch], [f"{path}/{file.relative_to(draft).as_posix()}" for file in batch]
                )


@cache
def _downloads() -> Path:
    folder = tempfile.mkdtemp(prefix="geonorm-downloads-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _make_room() -> None:
    files = sorted(_downloads().glob("*/*"), key=lambda file: -file.stat().st_mtime)
    total = 0
    for number, file in enumerate(files):
        total += file.stat().st_size
        # The newest stay whatever their size, since one frame may be many files.
        if total > _KEPT_BYTES and number >= 16 and file.is_file():
            file.unlink()


def located(given: str | os.PathLike[str] | Remote) -> Any:
    """A `Remote` for a URL, and else a `Path`."""
    if isinstance(given, Remote):
        return given
    text = os.fspath(given)
    return Remote(_URL.sub(r"\1://", text)) if _URL.match(text) else Path(text).expanduser()


def stamp_of(path: Path | Remote) -> tuple[int, int]:
    """The time of the last change, or a version, and the size; of a folder, over all its files."""
    if isinstance(path, Remote):
        return path.stamp()
    found = [file.stat() for file in (path.rglob("*") if path.is_dir() else [path]) if file.is_file()]
    return max((item.st_mtime_ns for item in found), default=0), sum(item.st_size for item in found)
