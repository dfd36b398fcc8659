"""Which files belong to one frame, what it is called, and where its output goes."""

import glob
import re
import string
from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.times import parse_time
from geonorm_dask.io.files import File
from geonorm_dask.io.remote.location import Remote, located
from geonorm_dask.service.campaigns.inputs.folders import folder_of
from geonorm_dask.service.campaigns.inputs.listing import list_below, packed
from geonorm_dask.service.campaigns.inputs.sources import Source, key_of_folder
from geonorm_dask.service.campaigns.recipe import Recipe


class Member(NamedTuple):
    """An input file. `unit` is shared by the files of a frame, and `below` is its path below the fixed folder."""

    key: str
    file: File
    below: str
    folder: File | None
    unit: str
    name: str
    fields: dict[str, str]


class _Time(NamedTuple):
    moment: datetime

    def __format__(self, form: str) -> str:
        return self.moment.strftime(form or "%Y%m%dT%H%M%S")


def filled(template: str, fields: Mapping[str, str], time: str | None) -> str:
    """A template with a frame's fields. An empty {folder} leaves no empty step in the path."""
    values = ({"time": _Time(parse_time(time))} if time else {}) | dict(fields)
    if any(".." in text.split("/") for text in fields.values()):
        raise GeonormError("A name with '..' in it would lead out of its folder. Rename the input.")
    return re.sub(r"(?<!:)/{2,}", "/", template.format(**values))


class Layout:
    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.root = recipe, recipe.folder
        self.sources = list(
            dict.fromkeys(Source.of(text, self.root, recipe.portable) for text in recipe.written["inputs"])
        )
        self._group = re.compile(recipe.group) if recipe.group else None
        self._base, self._prefix, self._template = self._output_place(recipe.written["output"])
        self._fields = {field for _, field, *_ in string.Formatter().parse(self._template) if field}
        self._own = set(self._group.groupindex if self._group else ())

    def _output_place(self, written: str) -> tuple[File, str, str]:
        """Its fixed folder, that folder's key, and the rest of the template."""
        place = located(written)
        text = place.address.place if isinstance(place, Remote) else written.replace("\\", "/")
        cut = text.rfind("/", 0, text.replace("{{", "__").index("{")) + 1
        if isinstance(place, Remote):
            address = Remote(replace(place.address, place=text[:cut].format()))
            return address, f"{str(address).rstrip('/')}/", text[cut:]
        fixed = Path(text[:cut].format()).expanduser()
        base = self.root / fixed
        return base, key_of_folder(base, self.root, not fixed.anchor, self.recipe.portable), text[cut:]

    @property
    def description(self) -> list[object]:
        """Changes with any pattern, and has no credentials."""
        return [self._prefix, self._template, *([source.prefix, source.parts] for source in self.sources)]

    @cached_property
    def needs_time(self) -> bool:
        return "time" in self._fields - self._own

    @property
    def sees_folders(self) -> bool:
        return "/" in (self.recipe.group or "")

    def listing(self, source: Source) -> bytes:
        """Packed. Addresses that differ only in their query are different files, so the later ones get a mark."""
        found, place = source.listing(), self.sources.index(source)
        if isinstance(source.listed, Remote) and any(
            str(other.listed) == str(source.listed) for other in self.sources[:place]
        ):
            found = {f"{key}\0{place}": stamp for key, stamp in found.items()}
        return packed(found)

    def member(self, key: str, source: Source) -> Member | None:
        """None if `group` does not match."""
        below = key.removeprefix(source.prefix).partition("\0")[0]
        folder, path = folder_of(file := source.file(below)), PurePosixPath(below)
        name = source.folder_name(below, folder) if folder else path.name
        # One of SatDump's folders has all of its path in its name already.
        within = "" if folder else below.rpartition("/")[0]
        apart = f"{within}/".lstrip("/") * ("folder" in self._fields - self._own)
        if self._group is None:
            stem = name if folder else path.stem
            return Member(
                key, file, below, folder, key, f"{within}/".lstrip("/") + stem, {"stem": stem, "folder": within}
            )
        if not (match := self._group.search(below if self.sees_folders else name)):
            return None
        stem = ("_".join(filter(None, match.groups())) or match.group()).replace("/", "_")
        fields = {"stem": stem, "folder": within, **match.groupdict("")}
        return Member(key, file, below, folder, f"group:{apart}{stem}", apart + stem, fields)

    def output_key(self, fields: Mapping[str, str], time: str | None) -> str | None:
        """None if it has the frame's time in it, and that is not yet known."""
        if self.needs_time and time is None:
            return None
        return self._prefix + filled(self._template, fields, time).lstrip("/")

    def output_file(self, key: str) -> File:
        return self._base / key.removeprefix(self._prefix)

    def output_listing(self) -> bytes:
        """Packed."""
        parts = re.sub(r"\{[^{}]*\}", "\0", self._template.replace("{{", "\1").replace("}}", "\2"))
        wild = [
            re.sub("\0+", "*", glob.escape(part)).replace("\1", "{").replace("\2", "}") for part in parts.split("/")
        ]
        deep = "folder" in self._fields or self.sees_folders or re.search(r"\{[^}]*[/D][^}]*\}", self._template)
        wild = ["**", f"*{PurePosixPath(wild[-1]).suffix}"] if deep else wild
        return packed(list_below(self._base, wild, self._prefix))

    def former_key(self, output: str) -> tuple[str, str | None]:
        """For an output that an earlier release recorded in full: its key, and where the recipe's folder was then."""
        text, place = Path(output).as_posix(), self._prefix + self._template
        if "://" in output or PurePosixPath(place).is_absolute() or place.startswith("../"):
            base = f"{self._base}/" if isinstance(self._base, Path) else self._prefix
            return (self._prefix + output.removeprefix(base) if output.startswith(base) else output), None
        root, *inside = text.rsplit("/", place.count("/") + 1)
        return ("/".join(inside), root) if "/".join(inside).startswith(self._prefix) else (output, None)
