"""A recipe: which files make which outputs, and by which steps. docs/campaigns.md explains each key."""

import difflib
import os
import re
import string
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, Field, PrivateAttr, ValidationError, field_validator

from geonorm_dask.core.errors import GeonormError, check_format_version
from geonorm_dask.core.secrets import redacted
from geonorm_dask.core.text import read_text
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.earth.crs import to_wkt
from geonorm_dask.geometry.sensors.scanner.instrument import presets
from geonorm_dask.io.readers.animations import ALL
from geonorm_dask.io.readers.scan_angles import stated_scale
from geonorm_dask.io.remote.location import Remote, local_path, located
from geonorm_dask.io.writers.saving import IMAGE_SUFFIXES, check_overlay
from geonorm_dask.io.writers.staging import check_suffix
from geonorm_dask.service.campaigns.steps import FILE_KEYS, Template, checked_step, is_template
from geonorm_dask.service.campaigns.syntax import line_of, parsed
from geonorm_dask.service.files import check_all_frames
from geonorm_dask.service.settings import Settings

if TYPE_CHECKING:
    from pydantic_core import ErrorDetails

FORMAT_VERSION = 1


class Running(BaseModel):
    """Keys that say how a campaign runs, and so change no output."""

    format_version: int = FORMAT_VERSION
    inputs: list[str] = Field(default_factory=list)
    output: str = ""
    group: str | None = None
    files_per_frame: int | None = Field(default=None, ge=1)
    state: str = ""
    settle: float = Field(default=5.0, ge=0)
    spread: bool = False
    poll: float = Field(default=1.0, gt=0)
    wait: float | None = Field(default=None, ge=0)
    timeout: float = Field(default=4 * 3600.0, gt=0)
    patience: float = Field(default=600.0, ge=0)
    retries: int = Field(default=2, ge=0)
    backoff: float = Field(default=1.0, ge=0)
    keep_days: float | None = Field(default=None, gt=0)
    min_valid: float = Field(default=0.0, ge=0, le=1)
    require: Literal["measured", "predicted"] | None = None
    max_uncertainty: float | None = Field(default=None, gt=0)
    on_done: list[str] | None = Field(default=None, min_length=1)
    on_failure: list[str] | None = Field(default=None, min_length=1)
    stac: bool = False


RUNNING_KEYS = {*Running.model_fields, "overwrite"}


class Recipe(Settings, Running):
    model_config = Settings.model_config

    steps: list[Content] = Field(default_factory=list)
    _folder: Path = PrivateAttr()
    _portable: bool = PrivateAttr()
    _written: Content = PrivateAttr()

    @property
    def folder(self) -> Path:
        """From which its paths count."""
        return self._folder

    @property
    def portable(self) -> bool:
        """Whether it is a file, and so moves with that folder."""
        return self._portable

    @property
    def written(self) -> Content:
        """The keys that hold paths, as they were before those were made absolute."""
        return self._written

    @field_validator("inputs", mode="before")
    @classmethod
    def _one_or_more(cls, given: object) -> object:
        return [given] if isinstance(given, str) else given


def load_recipe(source: str | os.PathLike[str] | Mapping[str, object], whole: bool = True) -> Recipe:
    """Its paths are made absolute, from the file's folder. Unless it must be `whole`, it may lack inputs and output."""
    if isinstance(source, Mapping):
        label, folder, text, content = "The recipe", Path.cwd(), None, dict(source)
    else:
        path = local_path(source, "A recipe").absolute()
        label, folder, text = f"The recipe {path.name}", path.parent, read_text(path, "recipe")
        content = {"state": f"{path.stem}.campaign", **parsed(text, path)}
    check_format_version(label, content.get("format_version", 1), FORMAT_VERSION)
    try:
        recipe = Recipe(**_with_underscores(content))
        steps = [checked_step(number, _with_underscores(step)) for number, step in enumerate(recipe.steps, 1)]
        recipe = recipe.model_copy(update={"steps": steps})
        _check(recipe, whole)
    except ValidationError as error:
        problems = (_problem(item) + line_of(str(item["loc"][0]), text) for item in error.errors()[:5])
        raise GeonormError(f"{label} is not valid: {'; '.join(problems)}.") from None
    except GeonormError as error:
        raise GeonormError(f"{label} is not valid: {error}") from None
    return _anchored(recipe, folder.resolve(), portable=text is not None)


def _with_underscores(table: Mapping[str, object]) -> Content:
    return {key.replace("-", "_"): value for key, value in table.items()}


def _problem(item: "ErrorDetails") -> str:
    key = ".".join(map(str, item["loc"]))
    if key in ("on_done", "on_failure") and item["type"] == "list_type":
        return f'{key} is a list such as ["program", "{{output}}"], since no shell reads it'
    if item["type"] != "extra_forbidden":
        return f"{key}: {item['msg']}"
    close = difflib.get_close_matches(key, Recipe.model_fields, n=1)
    return f"unknown key {key}" + (f" (did you mean {close[0]}?)" if close else "")


def _check(recipe: Recipe, whole: bool) -> None:
    if recipe.crs is not None:
        to_wkt(recipe.crs)
    stated_scale(recipe.pixel_angle, recipe.centre, recipe.cgms)
    if not whole:
        return
    if not (recipe.inputs and recipe.output):
        raise GeonormError("it needs `inputs`, a list of patterns, and `output`, a name with {stem} in it.")
    try:
        names = {
            *re.compile(recipe.group or "").groupindex,
            "stem",
            "folder",
            "time",
            *["frame"] * (recipe.frame is not None),
        }
        fields = {field for _, field, *_ in string.Formatter().parse(recipe.output) if field is not None}
    except (re.error, ValueError) as error:
        raise GeonormError(f"`group` must be a regular expression and `output` a template: {error}.") from error
    if not fields or fields - names:
        raise GeonormError(
            f"`output` must tell the frames apart by {', '.join(f'{{{name}}}' for name in sorted(names))}."
        )
    if ".." in re.sub(r"^[^{]*", "", recipe.output).replace("\\", "/").split("/"):
        raise GeonormError("`output` may have '..' only before its first field.")
    if recipe.frame == ALL:
        check_all_frames([recipe.output] if "frame" not in fields else [], recipe.history, recipe.frame_interval)
    check_suffix(redacted(recipe.output), IMAGE_SUFFIXES)
    check_overlay(recipe.overlay, located(recipe.output))
    unused = recipe.model_fields_set & {
        "destripe",
        "coregister",
        "fuse",
        "smear",
        "angle",
        "defocus",
        "tdi",
        "navigate",
        "crs",
        "resolution",
        "bounds",
        "like",
        "strict",
        "orientation",
        "forecast",
    }
    if unused and recipe.steps and all(step["step"] != "normalize" for step in recipe.steps):
        raise GeonormError(
            f"{', '.join(sorted(unused))} is for the step normalize, which `steps` lacks. Move it into its step."
        )


def _with_slash(pattern: str, given: str) -> str:
    """A last slash asks for folders, and `Path` drops it."""
    return f"{pattern}/" if given.endswith(("/", "\\")) and isinstance(located(pattern), Path) else pattern


def _anchored(recipe: Recipe, folder: Path, portable: bool) -> Recipe:
    def anchored(name: Any, base: str = str(folder)) -> Any:
        if isinstance(name, list):
            return [anchored(item) for item in name]
        if not isinstance(name, str):
            return name
        if isinstance(located(name), Remote):
            return name
        if is_template(name):
            return Template(anchored("".join(name), _escaped(folder)))
        # A recipe from Windows serves elsewhere too.
        return str(Path(base) / Path(name.replace("\\", "/")).expanduser())

    changes: dict[str, Any] = {
        key: anchored(getattr(recipe, key)) for key in ("history", "like", "mask", "orbit", "attitude", "tle")
    }
    if str(recipe.instrument).lower() not in presets():
        changes["instrument"] = anchored(recipe.instrument)
    changes["inputs"] = [_with_slash(anchored(name), name) for name in recipe.inputs]
    changes["output"] = anchored(recipe.output, _escaped(folder))
    changes["state"] = anchored(recipe.state or "geonorm.campaign")
    changes["steps"] = [
        {key: anchored(value) if key in FILE_KEYS else value for key, value in step.items()} for step in recipe.steps
    ]
    if any(isinstance(name and located(name), Remote) for name in (changes["state"], changes["history"])):
        raise GeonormError("`state` and `history` are appended to, so they must be on a file system, not at a URL.")
    result = recipe.model_copy(update=changes)
    result._folder, result._portable, result._written = folder, portable, {key: getattr(recipe, key) for key in changes}
    return result


def _escaped(folder: Path) -> str:
    return str(folder).replace("{", "{{").replace("}", "}}")
