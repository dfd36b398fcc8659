"""Finding a recipe's frames."""

import hashlib
import json
import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.geometry.instrument import presets
from geonorm_dask.io.finding import matching, without_sidecars
from geonorm_dask.io.remote import Remote, located, stamp_of
from geonorm_dask.service.campaigns.recipe import RUNNING_KEYS, Recipe
from geonorm_dask.service.campaigns.steps import FILE_KEYS

# What transfer programs call a file until it is whole.
_UNFINISHED = (".part", ".partial", ".tmp", ".crdownload", ".filepart", ".lock", "~")


@dataclass(frozen=True)
class Frame:
    """`signature` changes with its files and with the settings. `complete` is whether it has all its files."""

    name: str
    files: list[Any]
    output: Any
    signature: str
    complete: bool


def find_frames(recipe: Recipe) -> list[Frame]:
    """In order of name."""
    groups, fields, settings = defaultdict(list), {}, _settings(recipe)
    for file in _files(recipe):
        if values := _fields(file.name, recipe.group):
            key = values["stem"] if recipe.group else str(file)
            groups[key].append(file)
            fields[key] = values
    outputs = {key: located(recipe.output.format(**values)) for key, values in fields.items()}
    made, frames = set(outputs.values()), dict[Any, Frame]()
    for key, files in groups.items():
        if any(file in made for file in files):
            if outputs[key] in files:
                raise GeonormError(f"The output {outputs[key]} is its own input. Change `output`.")
            continue  # an output that the patterns match too
        if (other := frames.get(outputs[key])) is not None:
            raise GeonormError(
                f"{other.files[0]} and {files[0]} would both be written to {outputs[key]}. Change `output` or `group`."
            )
        try:
            stamps = [(file.name, stamp_of(file)) for file in files]
        except FileNotFoundError:  # it was moved away just now
            continue
        signature = hashlib.sha256(json.dumps([settings, stamps]).encode()).hexdigest()[:32]
        complete = len(files) >= (recipe.files_per_frame or 1)
        frames[outputs[key]] = Frame(fields[key]["stem"], files, outputs[key], signature, complete)
    return sorted(frames.values(), key=lambda frame: frame.name)


def _files(recipe: Recipe) -> list[Any]:
    found: list[Any] = []
    for pattern in map(located, recipe.inputs):
        matches = pattern.matches() if isinstance(pattern, Remote) else matching(pattern)
        found += without_sidecars(matches)
    return [file for file in dict.fromkeys(found) if not file.name.lower().endswith(_UNFINISHED)]


def _fields(name: str, group: str | None) -> dict[str, str] | None:
    if group is None:
        return {"stem": Path(name).stem}
    match = re.search(group, name)
    return match and {"stem": "_".join(filter(None, match.groups())) or match.group(), **match.groupdict("")}


def _settings(recipe: Recipe) -> str:
    """Only what differs from the defaults, so that a release with one more key does not redo every frame."""
    instrument = None if str(recipe.instrument).lower() in presets() else recipe.instrument
    named = [
        recipe.like,
        instrument,
        recipe.orbit,
        recipe.attitude,
        *(step.get(key) for step in recipe.steps for key in FILE_KEYS if key != "path"),
    ]
    files = [located(name) for name in named if isinstance(name, str)]
    if missing := [file for file in files if not file.exists()]:
        raise GeonormError(f"The recipe names {missing[0]}, which does not exist.")
    content = recipe.model_dump(exclude=RUNNING_KEYS, exclude_defaults=True)
    return json.dumps([content, [stamp_of(file) for file in files]], sort_keys=True, default=str)
