"""One of a recipe's patterns. Its files are known by keys, which stay the same when the recipe's folder is moved."""

import glob
import os
import re
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.io.files import File
from geonorm_dask.io.readers.finding import SIDECAR_SUFFIXES
from geonorm_dask.io.remote.location import Remote, located
from geonorm_dask.service.campaigns.inputs.folders import folder_of
from geonorm_dask.service.campaigns.inputs.listing import Listing, list_below

STAC_SUFFIX = ".stac.json"
#: The stamp of a file that the recipe lists by name, and that is not there or is refused.
ABSENT = (-1, -1)

# What transfer programs call a file until it is whole.
_UNFINISHED = (".part", ".partial", ".tmp", ".crdownload", ".filepart", ".lock", "~")
_UNWANTED = (*SIDECAR_SUFFIXES, *_UNFINISHED, STAC_SUFFIX)
_WILDCARD = re.compile(r"[*?\[]")


@dataclass(frozen=True)
class Source:
    """`base` is the pattern's fixed folder, whose key is `prefix`, and `parts` the rest.

    A pattern with no wildcard is `listed`: the one file that it names.
    """

    base: File
    prefix: str
    parts: tuple[str, ...]
    listed: File | None = None
    only_folders: bool = False

    @classmethod
    def of(cls, written: str, root: Path, portable: bool) -> "Source":
        """If it is `portable`, a place within `root` counts from there even when it is written in full."""
        if isinstance(place := located(written), Remote):
            return cls._at_an_address(place)
        path = Path(written.replace("\\", "/")).expanduser()
        base, parts = root / path.anchor, list(path.parts[bool(path.anchor) :]) or ["."]
        # What exists is taken literally, so that brackets in its name are no pattern.
        while len(parts) > 1 and (not _WILDCARD.search(parts[0]) or (base / parts[0]).is_dir()):
            base /= parts.pop(0)
        prefix = key_of_folder(base, root, not path.anchor, portable)
        if len(parts) == 1 and (not _WILDCARD.search(parts[0]) or (base / parts[0]).exists()):
            return cls(base, prefix, (glob.escape(parts[0]),), base / parts[0])
        return cls(base, prefix, tuple(parts), only_folders=written.endswith(("/", "\\")))

    @classmethod
    def _at_an_address(cls, place: Remote) -> "Source":
        text = place.address.place.rstrip("/")
        if place.address.on_web or not (wildcard := _WILDCARD.search(text)):
            return cls(place.parent, str(place).rstrip("/").removesuffix(place.name), (glob.escape(place.name),), place)
        cut = text.rfind("/", 0, wildcard.start()) + 1
        base = Remote(replace(place.address, place=text[:cut]))
        return cls(base, f"{str(base).rstrip('/')}/", tuple(text[cut:].split("/")))

    def file(self, below: str) -> File:
        return self.listed or self.base / below

    def listing(self) -> Listing:
        if self.listed is not None:
            return {self.prefix + self.listed.name: self._stamp_of_listed(self.listed)}
        found = list_below(self.base, self.parts, self.prefix, _UNWANTED)
        if self.only_folders and isinstance(self.base, Path):
            folders = {key: path for key in found if (path := self.base / key.removeprefix(self.prefix)).is_dir()}
            # Files that lie beside SatDump's folders are no frames.
            if any(map(folder_of, folders.values())):
                return {key: found[key] for key in folders}
        return found

    def _stamp_of_listed(self, file: File) -> tuple[int, int]:
        if isinstance(file, Remote) and file.address.on_web:
            try:
                return file.stamp()
            except GeonormError:  # one expired link must not stop the other frames
                return ABSENT
        return list_below(self.base, self.parts, "").get(file.name, ABSENT)

    def folder_name(self, below: str, folder: File) -> str:
        """For one of SatDump's: its path from the first wildcard on, since every pass has a folder called MSU-MR."""
        parts = PurePosixPath(below).parts
        return "_".join(parts if parts[-1] == folder.name else parts[:-1]) or folder.name


def key_of_folder(folder: Path, root: Path, relative: bool, portable: bool) -> str:
    """With a slash at its end, unless it is `root` itself."""
    if relative:
        key = os.path.relpath(folder, root)
    elif portable and folder.resolve().is_relative_to(root):
        key = str(folder.resolve().relative_to(root))
    else:
        key = os.path.normpath(folder)
    return "" if key == "." else f"{Path(key).as_posix().rstrip('/')}/"


def shown_place(key: str, root: Path) -> str:
    """The full path or the address."""
    return key if "://" in key else os.path.normpath(root / key)
