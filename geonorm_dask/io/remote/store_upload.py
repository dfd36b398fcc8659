"""Saving a Zarr store at a URL, so that an interruption at any request leaves the old store or the new one.

A new store is built in place. One that replaces another is built beside it. The marker then names it, and stands in
for the destination while that is emptied and filled again. Either folder holds a marker while it is built, by which
workers know that the save still wants their chunks, and a later save that what it finds is unfinished.
"""

import hashlib
import uuid
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from fsspec import AbstractFileSystem

from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.io.remote.location import Remote
from geonorm_dask.io.remote.store_files import (
    Stored,
    check_listing,
    copy,
    in_stages,
    is_header,
    listing,
    remove,
    remove_in_stages,
    threads_for,
)
from geonorm_dask.io.remote.store_marker import MARKER, ZARR_MARKS, Marker, read_marker
from geonorm_dask.io.remote.uploading import each, is_s3, is_there, put_bytes, put_file

#: The saves for which this process has failed to write. Each further try could take as long to fail.
_out_of_reach: deque[str] = deque(maxlen=64)


@dataclass(frozen=True)
class RemoteDraft:
    """The folder in which one save builds its store. It is pickled for the workers."""

    folder: Remote
    save: str

    def is_ours(self, system: AbstractFileSystem, path: str) -> bool:
        return read_marker(system, path, self.folder) == Marker(self.save)

    def offer(self, key: str, content: bytes) -> Stored | None:
        """On a worker. None if it cannot write there.

        The marker is read each time, so that no chunk goes to another server that this worker's settings name, or
        into a store that its save has given up.
        """
        if self.save not in _out_of_reach:
            with suppress(GeonormError), self.folder.writing() as (system, path):
                if self.is_ours(system, path):
                    return Stored(len(content), put_bytes(system, f"{path}/{key}", content))
            _out_of_reach.append(self.save)
        return None


class StoreUpload:
    """Its steps are `begin`, any `add`, `prepare` and `publish`, and whatever happens `close`."""

    def __init__(self, destination: Remote) -> None:
        self._destination, self._save = destination, uuid.uuid4().hex[:12]
        self._draft: RemoteDraft | None = None
        self._stored: dict[str, Stored] = {}
        self._files: dict[str, Path] = {}
        self._marked = False
        self._kept = False  # once it is, the draft may be the only whole store
        self._aside_prefix = f".geonorm-partial-{hashlib.sha256(destination.name.encode()).hexdigest()[:16]}-"

    @property
    def direct(self) -> bool:
        """Whether chunks may be sent as they are made. Elsewhere a killed worker could leave half of one."""
        return self._destination.address.scheme == "s3"

    def begin(self) -> RemoteDraft:
        if self._draft is None:
            with self._destination.writing() as (system, path):
                old = listing(system, path)
                in_place = not old or (MARKER in old and not _is_whole(old) and self._destination.is_unfinished())
                folder = self._destination if in_place else self._destination.parent / (self._aside_prefix + self._save)
                self._draft = RemoteDraft(folder, self._save)
                _mark(system, self._folder(path), Marker(self._save))
                self._marked = True
                if old and in_place:
                    remove_in_stages(system, path, listing(system, path))
        return self._draft

    def add(self, chunks: Mapping[str, Stored | bytes]) -> None:
        """Note the chunks that workers wrote, and send those that they handed back."""
        self._stored |= {key: chunk for key, chunk in chunks.items() if isinstance(chunk, Stored)}
        if unsent := {key: chunk for key, chunk in chunks.items() if isinstance(chunk, bytes)}:
            with self._destination.writing() as (system, path):
                folder = self._folder(path)
                tags = each(lambda key: put_bytes(system, f"{folder}/{key}", unsent[key]), unsent, threads_for(system))
            self._stored |= {key: Stored(len(unsent[key]), tag) for key, tag in zip(unsent, tags, strict=True)}

    def prepare(self, local: Path) -> None:
        """Send the rest of the store, which is in a local folder, and check it all. The destination does not change."""
        self.begin()
        self._files = {file.relative_to(local).as_posix(): file for file in local.rglob("*") if file.is_file()}
        with self._destination.writing() as (system, path):
            folder = self._folder(path)
            self._check_ours(system, folder)
            self._send(system, folder, [key for key in self._files if not (self._in_place and is_header(key))])
            check_listing(found := listing(system, folder), self._stored)
            # A worker of a killed save may have been in the middle of a chunk.
            remove_in_stages(system, folder, found.keys() - self._stored.keys())

    def publish(self) -> None:
        with self._destination.writing() as (system, path):
            self._check_ours(system, self._folder(path))
            if self._in_place:
                self._send(system, path, list(filter(is_header, self._files)))
            else:
                self._replace(system, path)
            self._kept = True
            if is_there(system, path):  # on S3 a file may have a folder's name, and would hide it
                system.rm_file(path)
        try:
            with self._destination.writing() as (system, path):
                system.rm_file(f"{path}/{MARKER}")
                self._remove_asides(system, path)
        except GeonormError as error:
            warn(f"{self._destination} is saved, but its working files stay until it is saved again. {error}")

    def close(self) -> None:
        """Take back what was not published, as far as the server allows."""
        if self._draft is None or self._kept:
            return
        with suppress(GeonormError), self._destination.writing() as (system, path):
            folder = self._folder(path)
            marker = read_marker(system, path, self._destination) if self._marked else None
            if self._in_place and self._marked and marker != Marker(self._save):
                return  # another save has taken over
            if not self._in_place and marker and marker.save == self._save:
                system.rm_file(f"{path}/{MARKER}")
            with suppress(Exception):
                _mark(system, folder, Marker(""))  # workers that still run send no more
            remove_in_stages(system, folder, listing(system, folder))
            system.rm_file(f"{folder}/{MARKER}")

    @property
    def _in_place(self) -> bool:
        return self.begin().folder == self._destination

    def _folder(self, path: str) -> str:
        """The draft's path, given the destination's."""
        return path if self._in_place else f"{path.rpartition('/')[0]}/{self.begin().folder.name}"

    def _check_ours(self, system: AbstractFileSystem, folder: str) -> None:
        if not self.begin().is_ours(system, folder):
            raise GeonormError(f"Cannot write {self._destination}: another save took it over. Run one at a time.")

    def _send(self, system: AbstractFileSystem, folder: str, keys: list[str]) -> None:
        """A draft that lies aside is opened by nobody, and so needs no order."""
        for batch in in_stages(keys) if self._in_place else [keys]:
            tags = each(lambda key: put_file(system, f"{folder}/{key}", self._files[key]), batch, threads_for(system))
            for key, tag in zip(batch, tags, strict=True):
                self._stored[key] = Stored(self._files[key].stat().st_size, tag)

    def _replace(self, system: AbstractFileSystem, path: str) -> None:
        old = listing(system, path)
        # A request that fails may yet have been carried out. With no mark there, the marker counts at once.
        self._kept = not _is_whole(old)
        _mark(system, path, Marker(self._save, self.begin().folder.name))
        self._kept = True
        try:
            with self._destination.writing():
                remove_in_stages(system, path, old)
                self._copy_into(system, path)
        except GeonormError as error:
            raise type(error)(
                f"{error} It still opens here, as the old image or the new one, but other programs may not open it "
                "until it is saved again."
            ) from None

    def _copy_into(self, system: AbstractFileSystem, path: str) -> None:
        for batch in in_stages(self._stored):
            each(partial(self._copy, system, path), batch, threads_for(system))
            if not is_header(batch[0]):  # a copy's ETag may differ
                check_listing(listing(system, path), {key: Stored(self._stored[key].size) for key in batch})

    def _copy(self, system: AbstractFileSystem, path: str, key: str) -> None:
        """Object stores copy by themselves. The others are sent the file again."""
        if system.async_impl:
            copy(system, f"{self._folder(path)}/{key}", f"{path}/{key}")
        else:
            put_file(system, f"{path}/{key}", self._files[key])

    def _remove_asides(self, system: AbstractFileSystem, path: str) -> None:
        """Ours, and those of saves that were killed. Their marks go first, which tells a reader that they are gone."""
        if not (parent := path.rpartition("/")[0]):
            return
        start = f"{parent}/{self._aside_prefix}"
        if is_s3(system):
            names = system.find(parent, prefix=self._aside_prefix)
        else:
            folders = [name for name in system.ls(parent, detail=False) if name.startswith(start)]
            names = [name for folder in folders for name in system.find(folder)]
        keys = {name.removeprefix(f"{parent}/") for name in names if name.startswith(start)}
        marks = {key for key in keys if key.partition("/")[2] in (*ZARR_MARKS, MARKER)}
        remove(system, parent, marks)
        remove(system, parent, keys - marks)


def _is_whole(files: Mapping[str, Stored]) -> bool:
    return any(mark in files for mark in ZARR_MARKS)


def _mark(system: AbstractFileSystem, folder: str, marker: Marker) -> None:
    """On a thread, so that Ctrl-C waits for it, and it cannot arrive after the clearing up."""
    each(partial(put_bytes, system, f"{folder}/{MARKER}"), [marker.content()])
