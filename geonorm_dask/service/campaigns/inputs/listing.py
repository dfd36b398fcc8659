"""Listing what matches a pattern, with sizes and times, as cheaply as the storage allows."""

import fnmatch
import marshal
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from geonorm_dask.io.readers.satdump.folders import DATASET, PRODUCT
from geonorm_dask.io.remote.location import Remote
from geonorm_dask.io.remote.uploading import is_s3

#: A version, and a size. For a folder, both are over all its files.
Stamp = tuple[int, int]
Listing = dict[str, Stamp]

_ONE_FILE = (".tif", ".tiff", ".png", ".jpg", ".jpeg", ".jp2", ".nc", ".gif", ".h5", ".lrit", ".hrit", ".bz2")


def list_below(base: Path | Remote, parts: Sequence[str], prefix: str, unwanted: tuple[str, ...] = ()) -> Listing:
    """By `prefix` and the path below `base`. Each part is a wildcard or `**`. `unwanted` are endings of names."""
    found: Listing = {}
    if isinstance(base, Remote):
        _list_remote(base, parts, prefix, unwanted, found)
    else:
        _walk(str(base), [*parts, "*"] if parts[-1] == "**" else parts, prefix, unwanted, found)
    return found


def _walk(folder: str, parts: Sequence[str], prefix: str, unwanted: tuple[str, ...], found: Listing) -> None:
    try:
        with os.scandir(folder) as listed:
            entries = list(listed)
    except (FileNotFoundError, NotADirectoryError, PermissionError):
        return
    rest = parts
    if parts[0] == "**":
        rest = parts[1:]
        for entry in entries:
            if entry.is_dir() and entry.name[0] != "." and not entry.name.lower().endswith(".zarr"):
                _walk(entry.path, parts, f"{prefix}{entry.name}/", unwanted, found)
    matches = re.compile("(?![.])" * (rest[0][0] != ".") + fnmatch.translate(rest[0])).match
    for entry in entries:
        if not matches(name := entry.name):
            continue
        if len(rest) > 1:
            _walk(entry.path, rest[1:], f"{prefix}{name}/", unwanted, found)
        elif not name.lower().endswith(unwanted):
            try:
                if entry.is_dir() or name in (PRODUCT, DATASET):
                    found[prefix + name] = _of_folder(entry.path if entry.is_dir() else folder)
                else:
                    status = entry.stat()
                    found[prefix + name] = status.st_mtime_ns, status.st_size
            except OSError:  # it was moved away just now, or is a link to nothing
                continue


def _of_folder(folder: str) -> Stamp:
    files = ((name, os.path.join(parent, name)) for parent, _, names in os.walk(folder) for name in names)  # noqa: PTH118
    found = sorted((name, (status := os.lstat(path)).st_mtime_ns, status.st_size) for name, path in files)
    return zlib.crc32(ascii(found).encode()), sum(size for *_, size in found)


def _list_remote(base: Remote, parts: Sequence[str], prefix: str, unwanted: tuple[str, ...], found: Listing) -> None:
    """A key below a match belongs to a Zarr store or to another folder that is one frame."""
    pattern = "".join(r"(?:(?!\.)[^/]+/)*?" if part == "**" else _component(part) + "/" for part in parts)
    matches = re.compile(f"({pattern.removesuffix('/')})(?:/.*)?", re.DOTALL).fullmatch
    start = re.split(r"[*?\[]", parts[0])[0]
    shallow = len(parts) == 1 and parts[0].lower().endswith(_ONE_FILE)
    for key, version, size in _keys(base, start, shallow):
        if (match := matches(key)) and not match[1].lower().endswith(unwanted) and not key.endswith("/"):
            before = found.get(prefix + match[1], (0, 0))
            found[prefix + match[1]] = zlib.crc32(version.encode(), before[0]), before[1] + size


def _component(part: str) -> str:
    """A wildcard that stays within one folder."""
    pieces = re.split(r"(\*+|\?|\[!?\]?[^\]]*\])", part)
    wild = (
        re.escape(piece) if index % 2 == 0 else {"*": "[^/]*", "?": "[^/]"}.get(piece[0], piece.replace("[!", "[^"))
        for index, piece in enumerate(pieces)
    )
    return "(?![.])" * (part[0] != ".") + "".join(wild)


def _keys(base: Remote, start: str, shallow: bool) -> Iterator[tuple[str, str, int]]:
    """On S3 by listing requests alone, which fsspec's own search does not keep to."""
    with base.system() as (system, path):
        if not is_s3(system):
            system.invalidate_cache()
            for name, item in system.find(path, detail=True).items():
                version = str([item.get(key) for key in ("ETag", "LastModified", "mtime", "updated", "created")])
                yield name.removeprefix(path).lstrip("/"), version, item["size"] or 0
            return
        bucket, folder, _ = system.split_path(path)
        folder = f"{folder.rstrip('/')}/".lstrip("/")
        request = {"Bucket": bucket, "Prefix": folder + start, **system.req_kw} | (
            {"Delimiter": "/"} if shallow else {}
        )
        while True:
            page = system.call_s3("list_objects_v2", **request)
            for item in page.get("Contents", ()):
                yield item["Key"].removeprefix(folder), f"{item.get('ETag')} {item.get('LastModified')}", item["Size"]
            if not page.get("IsTruncated"):
                return
            request["ContinuationToken"] = page["NextContinuationToken"]


def packed(listing: Listing) -> bytes:
    """Most listings are only compared with the one before, and as bytes that takes no time and little memory."""
    return marshal.dumps(listing, 2)


def unpacked(content: bytes) -> Listing:
    """Only ever of what this process has packed."""
    found: Listing = marshal.loads(content)
    return found
