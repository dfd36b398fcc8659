"""The small file in a remote Zarr store that says that a save is under way there, or was interrupted."""

import json
import re
from contextlib import suppress
from typing import NamedTuple

from fsspec import AbstractFileSystem

from geonorm_dask.core.errors import check_format_version

#: A store that has one of these is whole, whatever its marker says.
ZARR_MARKS = (".zgroup", "zarr.json")
MARKER = ".geonorm-saving"
FORMAT_VERSION = 1

_MOST_BYTES = 4096
_ASIDE = re.compile(r"\.geonorm-partial-[\da-f-]+")


class Marker(NamedTuple):
    """`save` tells one save from another. `store` names the whole new store beside this one, if there is one."""

    save: str
    store: str | None = None

    def content(self) -> bytes:
        return json.dumps({"format_version": FORMAT_VERSION, **self._asdict()}).encode()


def read_marker(system: AbstractFileSystem, folder: str, store_name: object) -> Marker | None:
    """None if it is absent or damaged, or names anything but a folder of ours."""
    fields = None
    with suppress(FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError):
        fields = json.loads(system.cat_file(f"{folder.rstrip('/')}/{MARKER}", start=0, end=_MOST_BYTES))
    if not isinstance(fields, dict) or "format_version" not in fields:
        return None
    check_format_version(f"{store_name}/{MARKER}", fields["format_version"], FORMAT_VERSION)
    store = fields.get("store")
    return Marker(str(fields.get("save")), store) if store is None or _ASIDE.fullmatch(str(store)) else None
