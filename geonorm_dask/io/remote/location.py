"""Files at a URL, such as on S3, through fsspec."""

import hashlib
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import Any

from fsspec import AbstractFileSystem

from geonorm_dask.core.addresses import Address, parse_address
from geonorm_dask.core.connections import RefusedError, connected
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.secrets import remember
from geonorm_dask.io.remote.store_marker import ZARR_MARKS, Marker, read_marker
from geonorm_dask.io.remote.uploading import DamagedError, upload_file

#: What fsspec knows of a file: its "name", "type" and "size", and perhaps a version.
Details = Mapping[str, Any]

_WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Remote:
    """As much of `Path` as opening and saving need. As text it has no credentials.

    It holds no connection, so it can be pickled: each process connects by its own environment.
    """

    address: Address

    def __str__(self) -> str:
        return str(self.address)

    __repr__ = __str__

    def __dask_tokenize__(self) -> tuple[str, str]:
        """A query may be all that tells two files apart."""
        return str(self), hashlib.sha256(self.address.query.encode(errors="replace")).hexdigest()

    def __truediv__(self, name: str) -> "Remote":
        return Remote(replace(self.address, place=f"{self.address.place.rstrip('/')}/{name}"))

    @property
    def url(self) -> str:
        """With the credentials."""
        return self.address.url

    @property
    def name(self) -> str:
        return PurePosixPath(self.address.place).name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    @property
    def stem(self) -> str:
        return PurePosixPath(self.name).stem

    @property
    def parent(self) -> "Remote":
        place = self.address.place.rstrip("/")
        return Remote(replace(self.address, place=f"{place.rpartition('/')[0] or place}/"))

    def system(self, verb: str = "reach") -> AbstractContextManager[tuple[AbstractFileSystem, str]]:
        """Its configured file system, and its path there. Whatever fails within is reported by this name."""
        return connected(self.address, verb)

    @contextmanager
    def writing(self) -> Iterator[tuple[AbstractFileSystem, str]]:
        with self.system("write") as (system, path):
            try:
                yield system, path.rstrip("/")
            except DamagedError as error:
                raise GeonormError(f"Cannot write {self}: {error} did not arrive whole. Try again.") from None

    def details(self) -> Details | None:
        """None if there is nothing at the address."""
        with self.system() as (system, path), suppress(FileNotFoundError):
            found: Details = system.info(path)
            return found
        return None

    def details_if_allowed(self) -> Details | None:
        """For a file that need not be there: a server that hides its listing refuses where it would say so."""
        with suppress(RefusedError):
            return self.details()
        return None

    def exists(self) -> bool:
        """What a killed save left of a new Zarr store does not count."""
        return (found := self.details()) is not None and not (found["type"] == "directory" and self.is_unfinished())

    def is_dir(self) -> bool:
        """Whether it is a Zarr store."""
        if self.address.query and self.suffix.lower() != ".zarr":
            return False
        if not self.address.on_web and (self.details_if_allowed() or {}).get("type") == "file":
            return False
        return self._has_mark() or self._named_store() is not None

    def _has_mark(self) -> bool:
        marks = (self / mark for mark in ZARR_MARKS)
        # Some web servers answer every address.
        return any(mark.details_if_allowed() and mark.read(0, 16).lstrip().startswith(b"{") for mark in marks)

    def _marker(self) -> Marker | None:
        if not self.address.on_web:
            with suppress(RefusedError), self.system("read") as (system, path):
                return read_marker(system, path, self)
        return None

    def _named_store(self) -> "Remote | None":
        return self.parent / marker.store if (marker := self._marker()) and marker.store else None

    def stand_in(self) -> "Remote | None":
        """The whole new store that lies beside this one, if this one is half replaced."""
        return found if (found := self._named_store()) and not self._has_mark() else None

    def is_unfinished(self) -> bool:
        """Whether it is a new Zarr store that has never been whole."""
        return (marker := self._marker()) is not None and marker.store is None and not self._has_mark()

    def is_folder(self) -> bool:
        """Whether it holds files, and is no Zarr store."""
        if self.address.on_web:
            return self.address.place.endswith("/") and not self.address.query and not self.is_dir()
        directory = (self.details_if_allowed() or {}).get("type") == "directory"
        return directory and not self.is_dir() and not self.is_unfinished()

    def contents(self) -> list["Remote"]:
        """The files and Zarr stores in a folder. On the web, those that its page links to."""
        with self.system() as (system, path):
            found = {item["name"].rstrip("/"): item["type"] for item in system.ls(path, detail=True)}
        inside = path.rstrip("/") + "/"
        names = {name.removeprefix(inside): kind for name, kind in found.items() if name.startswith(inside)}
        kept = [name for name in sorted(names) if not (self.address.on_web and re.search(r"[/?#:]", name))]
        return [self / name for name in kept if names[name] == "file" or (self / name).is_dir()]

    def parts(self) -> list[Details]:
        """Of the file, or of all files in the store or folder."""
        if self.address.on_web and self.is_dir():  # it cannot be listed
            return [found for mark in (".zmetadata", *ZARR_MARKS) if (found := (self / mark).details_if_allowed())]
        with self.system() as (system, path):
            found = system.info(path)
            return [found] if found["type"] == "file" else list(system.find(path, detail=True).values())

    def stamp(self) -> tuple[int, int]:
        """Changes when the content does: a number for the version, and the size."""
        return stamp_of_parts(self.parts())

    def matches(self) -> list["Remote"]:
        """A file that exists is taken literally, so that brackets in its name are no pattern."""
        place = self.address.place
        if self.address.on_web:
            return [self] if self.details_if_allowed() or self.is_dir() or self.exists() else []
        if not (wildcard := _WILDCARD.search(place)) or self.details_if_allowed():
            return [self] * self.exists()
        base = Remote(replace(self.address, place=place[: place.rfind("/", 0, wildcard.start()) + 1]))
        with self.system() as (system, pattern), base.system() as (_, folder):
            return [base / found.removeprefix(folder).lstrip("/") for found in sorted(system.glob(pattern))]

    def read(self, start: int, end: int) -> bytes:
        """Fewer bytes than asked if the file ends first."""
        with self.system("read") as (system, path):
            return bytes(system.cat_file(path, start=start, end=end))

    def serves_ranges(self) -> bool:
        with self.system() as (system, path):
            return not self.address.on_web or bool(system.serves_ranges(path))

    def upload(self, draft: Path) -> None:
        """Publish a local file with the sidecars beside it. All is verified before it counts."""
        with self.writing() as (system, path):
            upload_file(system, path, draft)


def details_of_each(files: Iterable[Remote]) -> dict[Remote, Details]:
    """Of those that are there, asked for together."""
    files = list(files)
    with ThreadPoolExecutor(8) as pool:
        answers = pool.map(Remote.details_if_allowed, files)
    return {file: found for file, found in zip(files, answers, strict=True) if found and found["type"] == "file"}


def located(given: str | os.PathLike[str] | Remote) -> Path | Remote:
    """A `Remote` for a URL, and else a `Path`."""
    if isinstance(given, Remote):
        return given
    if (address := parse_address(text := os.fspath(given))) is None:
        return Path(text).expanduser()
    remember(address)
    return Remote(address)


def local_path(given: str | os.PathLike[str], what: str) -> Path:
    """For what is updated in place, or anchors other names."""
    if isinstance(path := located(given), Remote):
        raise GeonormError(f"{what} must be on a file system, and {path} is not.")
    return path


def stamp_of_parts(parts: list[Details], dated: bool = True) -> tuple[int, int]:
    """Campaigns store this. With `dated`, a web server's date stands in for an ETag that it does not give."""
    versions = [
        [
            str(part.get("ETag", part.get("Last-Modified") if dated else None)),
            *(str(part.get(key)) for key in ("LastModified", "mtime", "updated")),
        ]
        for part in parts
    ]
    return zlib.crc32(repr(versions).encode()), sum(part.get("size") or 0 for part in parts)


def stamp_of(path: Path | Remote) -> tuple[int, int]:
    """The time of the last change, or a version, and the size; of a folder, over all its files."""
    if isinstance(path, Remote):
        return path.stamp()
    found = [file.stat() for file in (path.rglob("*") if path.is_dir() else [path]) if file.is_file()]
    return max((item.st_mtime_ns for item in found), default=0), sum(item.st_size for item in found)
