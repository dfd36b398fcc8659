"""The files of a remote Zarr store, and the order in which they may come and go."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

from fsspec import AbstractFileSystem

from geonorm_dask.io.remote.store_marker import MARKER, ZARR_MARKS
from geonorm_dask.io.remote.uploading import DamagedError, each, is_s3

_HEADERS = (".zarray", ".zmetadata", *ZARR_MARKS)
_MOST_DELETED = 1000


class Stored(NamedTuple):
    """`tag` is the ETag, where that is known to follow from the content."""

    size: int
    tag: str | None = None


def is_header(key: str) -> bool:
    """Whether a reader could open the store, or a group or an array in it, by this file."""
    return key.rpartition("/")[2] in _HEADERS


def in_stages(keys: Iterable[str]) -> list[list[str]]:
    """Nothing opens before all that it holds is there: chunks, arrays, groups from the deepest, and the root's mark.

    A reader takes an absent chunk for nodata, so files must arrive in this order, and go in the reverse.
    """

    def stage(key: str) -> tuple[int, int, bool]:
        name = key.rpartition("/")[2]
        if not is_header(key) or name == ".zarray":
            return int(is_header(key)), 0, False
        return 2, -key.count("/"), name in ZARR_MARKS

    return [list(batch) for _, batch in groupby(sorted(keys, key=stage), stage)]


def threads_for(system: AbstractFileSystem) -> int:
    return 8 if system.async_impl else 1


def listing(system: AbstractFileSystem, folder: str) -> dict[str, Stored]:
    system.invalidate_cache()
    inside = f"{folder}/"
    return {
        name.removeprefix(inside): Stored(item["size"], item.get("ETag", "").strip('"').lower() or None)
        for name, item in system.find(inside, detail=True).items()
        if name.startswith(inside) and not name.endswith("/")
    }


def check_listing(found: dict[str, Stored], expected: dict[str, Stored]) -> None:
    for key, (size, tag) in expected.items():
        if key not in found or found[key].size != size or (tag and found[key].tag not in (None, tag)):
            raise DamagedError(key)


def copy(system: AbstractFileSystem, source: str, name: str) -> None:
    """Within an object store. `cp_file` would first ask S3 for the size."""
    if not is_s3(system):
        system.cp_file(source, name)
        return
    (bucket, key, _), (_, source_key, _) = system.split_path(name), system.split_path(source)
    system.call_s3("copy_object", Bucket=bucket, Key=key, CopySource={"Bucket": bucket, "Key": source_key})


def remove_in_stages(system: AbstractFileSystem, folder: str, keys: Iterable[str]) -> None:
    """All but the marker."""
    for batch in reversed(in_stages(key for key in keys if key != MARKER)):
        remove(system, folder, batch)


def remove(system: AbstractFileSystem, folder: str, keys: Collection[str]) -> None:
    """Not by `rm`, which would take brackets in a name for a pattern, and does not report what S3 refused."""
    names = [f"{folder}/{key}" for key in keys]
    if is_s3(system) and len(names) > 1:
        batches = [names[start : start + _MOST_DELETED] for start in range(0, len(names), _MOST_DELETED)]
        names = [name for batch in batches if not _removed_at_once(system, batch) for name in batch]
    each(system.rm_file, names, threads_for(system))


def _removed_at_once(system: AbstractFileSystem, names: list[str]) -> bool:
    """Not every server that speaks S3 can."""
    request = {"Objects": [{"Key": system.split_path(name)[1]} for name in names], "Quiet": True}
    with suppress(OSError):
        return not system.call_s3("delete_objects", Bucket=system.split_path(names[0])[0], Delete=request).get("Errors")
    return False
