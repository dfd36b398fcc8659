"""A frame, and the signature that changes when its files or the recipe's settings do."""

import hashlib
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import PurePosixPath
from typing import NamedTuple

from geonorm_dask.core.addresses import parse_address
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.secrets import redacted
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.sensors.scanner.instrument import presets
from geonorm_dask.io.files import File
from geonorm_dask.io.readers.animations import ALL, count_frames, frame_labels
from geonorm_dask.io.remote.downloads import local_file
from geonorm_dask.io.remote.location import Remote, located, stamp_of, stamp_of_parts
from geonorm_dask.service.campaigns.inputs.folders import contents_stamp
from geonorm_dask.service.campaigns.inputs.layout import Layout, Member
from geonorm_dask.service.campaigns.recipe import RUNNING_KEYS, Recipe
from geonorm_dask.service.campaigns.steps import FILE_KEYS, is_template


@dataclass(frozen=True)
class Frame:
    """`key` is its place relative to the recipe, and `inputs` are the keys of its `files`.

    `number` is its place in an animation, if the recipe takes all the frames of one. It is `absent` if a file that
    the recipe lists is not there. With a `fault`, it fails without being tried.
    """

    key: str
    name: str
    inputs: list[str]
    files: list[File]
    fields: dict[str, str]
    number: str | None
    signature: str
    complete: bool
    absent: bool = False
    fault: str | None = None


class Version(NamedTuple):
    """Something that a signature covers, and the same as release 0.1 wrote it."""

    current: object
    former: object


class Signer:
    """Holds the settings as they are now. It looks at the files that they name."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._recipe = layout, layout.recipe
        self._stamps = [_stamp(file) for file in _named_files(self._recipe)]
        self._content = self._recipe.model_dump(exclude=RUNNING_KEYS, exclude_defaults=True)
        written = {key: self._recipe.written.get(key, value) for key, value in self._content.items()}
        #: Only what differs from the defaults, so that a release with one more key does not redo every frame.
        self.settings = _text([_without_credentials(written), [stamp.current for stamp in self._stamps]])

    def frames(self, members: list[Member], absent: bool, time: str | None = None) -> list[Frame]:
        """Those that the files of one unit make. Raises `FileNotFoundError` if one was moved away just now."""
        first, recipe = members[0], self._recipe
        stamps = [] if absent else [stamp.current for stamp in self._input_stamps(members, time)]
        known = partial(
            Frame,
            inputs=[member.key for member in members],
            files=[member.file for member in members],
            signature=_digest([self.settings, stamps]),
            complete=len(members) >= (recipe.files_per_frame or 1),
            absent=absent,
            fault=self._accident(members),
        )
        return [
            known(
                key=f"{first.unit}#{number}" if number else first.unit,
                name="_".join(filter(None, (first.name, number))),
                fields=first.fields | ({"frame": number or recipe.frame} if recipe.frame else {}),
                number=number,
            )
            for number in ([None] if first.folder else _numbers(first.file, recipe))
        ]

    def former_signatures(self, members: list[Member], root: str | None) -> set[str]:
        """Those that earlier releases gave these files. They had paths in full, from the folder `root`."""
        stamps, here = self._input_stamps(members, None), json.dumps(str(self._recipe.folder))[1:-1]
        settings = (
            _text([_without_credentials(self._content), [stamp.current for stamp in self._stamps]]),
            _text([self._content, [stamp.former for stamp in self._stamps]]),
        )
        return {
            _digest([text.replace(here, json.dumps(root)[1:-1]) if root else text, [stamp[kind] for stamp in stamps]])
            for kind, text in enumerate(settings)
        }

    def _input_stamps(self, members: list[Member], time: str | None) -> list[Version]:
        found = []
        for member in members:
            if member.folder is None:
                found.append(_stamp(member.file, named=True))
            else:
                output = self._layout.output_key(member.fields, time)
                stamp = contents_stamp(member.file, member.folder, self._layout.output_file(output) if output else None)
                found.append(Version(stamp, stamp))
        return found

    def _accident(self, members: list[Member]) -> str | None:
        """Files of one name in several folders are as likely to be days as bands."""
        names = Counter(member.file.name for member in {member.below: member for member in members}.values())
        if self._layout.sees_folders or (most := names.most_common(1)[0])[1] == 1:
            return None
        first, second = [member.file for member in members if member.file.name == most[0]][:2]
        return (
            f"{first} and {second} have one name in different folders, so they are not merged. Put {{folder}} in "
            "`output` to keep them apart, or a / in `group` to say which folders belong together."
        )


def _numbers(file: File, recipe: Recipe) -> Sequence[str | None]:
    if recipe.frame != ALL:
        return [None]
    try:
        return frame_labels(count_frames(local_file(file)))
    except (GeonormError, OSError):  # it then fails as one frame, and the others go on
        return ["1"]


def _text(content: object) -> str:
    return json.dumps(content, sort_keys=True, default=str)


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:32]


def _stamp(file: File, named: bool = False) -> Version:
    if isinstance(file, Remote):
        parts, query = file.parts(), file.address.query
        current, former = stamp_of_parts(parts), stamp_of_parts(parts, dated=False)
        former_name = redacted(file.name) if "=" in query or not query else PurePosixPath(file.name + query).name
    else:
        current = former = stamp_of(file)
        former_name = file.name
    return Version((file.name, current), (former_name, former)) if named else Version(current, former)


def _named_files(recipe: Recipe) -> list[File]:
    instrument = None if str(recipe.instrument).lower() in presets() else recipe.instrument
    named = [recipe.like, recipe.mask, instrument, recipe.orbit, recipe.attitude]
    named += [name for step in recipe.steps for name in _files_of(step)]
    files = [located(name) for name in named if isinstance(name, str)]
    # A TLE file is renewed every few days, and its later elements would not improve earlier frames.
    unsigned = [] if recipe.tle is None else [located(recipe.tle)]
    if missing := [file for file in (*files, *unsigned) if not file.exists()]:
        raise GeonormError(f"The recipe names {missing[0]}, which does not exist.")
    return files


def _files_of(step: Content) -> list[str]:
    values = [step.get(key) for key in FILE_KEYS if key != "path"]
    names = [name for value in values for name in (value if isinstance(value, list) else [value])]
    return [name for name in names if isinstance(name, str) and not is_template(name)]


def _without_credentials(value: object) -> object:
    """A new password or token redoes no frame, and the ledger holds not even a hash of one."""
    if isinstance(value, dict):
        return {key: _without_credentials(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_without_credentials(item) for item in value]
    address = parse_address(value) if isinstance(value, str) else None
    return str(address) if address else value
