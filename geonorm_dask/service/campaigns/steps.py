"""The steps that a recipe can hold. A step's keys are the parameters of its function."""

import difflib
import inspect
import json
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Unpack

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from geonorm_dask.calibration import calibrate_flight, refine_attitude, refine_orbit
from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.images import Image
from geonorm_dask.core.types import Content, GridRequest, HeightSource, TableSource
from geonorm_dask.insar import interferogram, radar_heights, unwrap
from geonorm_dask.io import open
from geonorm_dask.io.raw.revising import revised
from geonorm_dask.io.remote.location import Remote
from geonorm_dask.navigation import History, Navigation, navigate
from geonorm_dask.navigation.navigating import METHODS as NAVIGATION_METHODS
from geonorm_dask.radiometry import Corrections, calibrate_detectors, colorize, fuse_rows, measure_stripes
from geonorm_dask.radiometry.colour import METHODS as COLOUR_METHODS
from geonorm_dask.radiometry.stripes.destriping import METHODS as STRIPE_METHODS
from geonorm_dask.registration import Coregistration, Registration, coregister, register, update_mosaic
from geonorm_dask.restoration import deblur, fuse
from geonorm_dask.restoration.deblurring import blur_of
from geonorm_dask.restoration.fusing import fusion_of
from geonorm_dask.restoration.weights import REACH as FUSION_METHODS
from geonorm_dask.service.files import grid_for_file, split_references
from geonorm_dask.service.settings import Settings
from geonorm_dask.warping import warp

#: Keys whose text is a file's name, and those of them that are opened as images.
_IMAGE_KEYS = ("reference", "like", "dem", "geoid", "cloud_mask", "psf", "match", "primary", "coherence")
#: These may have a frame's fields in them, as `output` has.
_TEMPLATE_KEYS = ("fixes", "trackers", "gyros", "primary", "coherence", "gcps", "check_points", "cloud_mask")
FILE_KEYS = (
    *_IMAGE_KEYS,
    "path",
    "rates",
    "sensitivities",
    "corrections",
    "reference_mask",
    "gcps",
    "check_points",
    "fixes",
    "trackers",
    "gyros",
)
#: These take more forms than an annotation lists. They arrive as written, and their functions check them.
_AS_WRITTEN = (*FILE_KEYS, "crs", "points_crs", "offsets")

_GRID_KEYS = (*GridRequest.__annotations__, "keep_resolution")
_NOT_KEYS = {
    "self",
    "data",
    "moving",
    "scene",
    "image",
    "history",
    "chunks",
    "name",
    "work",
    "_",
    "raw",
    "phase",
    "secondary",
    "instrument",
}


class Template(str):
    """A file's name that differs from frame to frame."""


def is_template(name: object) -> bool:
    return isinstance(name, Template)


@dataclass
class Work:
    """One frame on its way. `found` collects what the steps have measured."""

    name: str
    output: Path | Remote
    settings: Settings
    history: History | None
    navigation: Navigation | None = None
    found: Content = field(default_factory=dict)
    #: Puts the frame's fields into a template.
    fill: Callable[[str], str] = str
    #: The earlier image of a radar pair that is one frame.
    primary: Image | None = None


def _normalize(image: Image, work: Work) -> Image:
    result, found = work.settings.normalize(image, work.output, work.history)
    work.navigation = found.navigation
    work.found |= replace(found, navigation=None).to_dict()
    return result


def _destripe(image: Image, work: Work, corrections: str | None = None, **options: Any) -> Image:
    found = Corrections.load(corrections) if corrections else measure_stripes(image, **options)
    work.found["stripes"] = found.to_dict()
    return found.apply(image, lasting=bool(corrections))


def _thermal(
    image: Image,
    _: Work,
    cold: str,
    hot: str,
    offsets: Sequence[tuple[float, float]] | None = None,
    factor: int = 2,
    **options: Any,
) -> Image:
    counts, *views = split_references(image, cold, hot)
    calibration = calibrate_detectors(*views, **options)
    return fuse_rows(counts, offsets, calibration, factor=factor) if offsets else calibration.apply(counts)


def _deblur(image: Image, work: Work, **options: Any) -> Image:
    result = deblur(image, **options)
    if "match" not in options:
        work.found["blur"] = blur_of(result)
    return result


def _fuse(image: Image, work: Work, **options: Any) -> Image:
    result: Image = fuse(image, **options)
    work.found["fusion"] = fusion_of(result)
    return result


def _navigate(image: Image, work: Work, **options: Any) -> Image:
    work.navigation = navigate(image, history=work.history, **options)
    return work.navigation.apply(image)


def _measured_and_applied(label: str, measure: Callable[..., Registration | Coregistration]) -> Callable[..., Image]:
    def run(image: Image, work: Work, **options: Any) -> Image:
        grid = {key: options.pop(key) for key in _GRID_KEYS if key in options}
        found = measure(image, **options)
        work.found[label] = found.to_dict()
        return found.apply(image, **grid)

    return run


def _reference(
    reference: Image | str | None = None, reference_nodata: float | None = None, reference_mask: str | None = None
) -> Image | None:
    return open(reference, nodata=reference_nodata, mask=reference_mask) if isinstance(reference, str) else reference


def _warp(
    image: Image,
    work: Work,
    dem: HeightSource | None = None,
    geoid: HeightSource | None = None,
    **grid: Unpack[GridRequest],
) -> Image:
    return grid_for_file(partial(warp, image, dem=dem, geoid=geoid), work.output, **grid)


def _mosaic(image: Image, work: Work, path: str, **options: Any) -> Image:
    work.found["mosaic"] = update_mosaic(path, image, name=work.name, **options)
    return image


def _orbit(image: Image, work: Work, fixes: TableSource, satellite: str | None = None) -> Image:
    table = refine_orbit(fixes, satellite=satellite)
    work.found["orbit"] = json.loads(table.attrs["geonorm_orbit"])
    return revised(image, orbit=table)


def _attitude(image: Image, work: Work, **options: Any) -> Image:
    table = refine_attitude(**options)
    work.found["attitude"] = json.loads(table.attrs["geonorm_attitude"])
    return revised(image, attitude=table)


def _calibrate(image: Image, work: Work, **options: Any) -> Image:
    found = calibrate_flight(image, **options)
    work.found["calibration"] = found.to_dict()
    return found.apply(image)


def _pair(primary: Image | None = None) -> None:
    """Its key is optional in a recipe, where the frame may hold both images."""


def _of_a_pair(function: Callable[..., Image]) -> Callable[..., Image]:
    def run(image: Image, work: Work, primary: Image | None = None, **options: Any) -> Image:
        return _with_summary(function(work.primary if primary is None else primary, image, **options), work)

    return run


def _unwrap(image: Image, work: Work, **options: Any) -> Image:
    return _with_summary(unwrap(image, **options), work)


def _with_summary(image: Image, work: Work) -> Image:
    if "geonorm_unwrap" in image.attrs:
        work.found["unwrapping"] = json.loads(image.attrs["geonorm_unwrap"])
    return image


def takes_two_files(steps: Sequence[Content]) -> bool:
    """Whether a frame's files are a radar pair, and not bands."""
    return any(step["step"] in ("interferogram", "heights") and "primary" not in step for step in steps)


class _Step(NamedTuple):
    """`described` are the functions whose parameters are the step's keys."""

    run: Callable[..., Image]
    described: tuple[Callable[..., object], ...] = ()
    methods: tuple[str, ...] = ()


STEPS = {
    "normalize": _Step(_normalize),
    "destripe": _Step(_destripe, (measure_stripes, _destripe), STRIPE_METHODS),
    "thermal": _Step(_thermal, (calibrate_detectors, _thermal)),
    "deblur": _Step(_deblur, (deblur,), ("auto", "paper")),
    "fuse": _Step(_fuse, (fuse,), tuple(FUSION_METHODS)),
    "navigate": _Step(_navigate, (navigate,), NAVIGATION_METHODS),
    "coregister": _Step(_measured_and_applied("coregistration", coregister), (coregister, Coregistration.apply)),
    "colorize": _Step(lambda image, _, **options: colorize(image, **options), (colorize,), COLOUR_METHODS),
    "register": _Step(_measured_and_applied("registration", register), (register, Registration.apply, _reference)),
    "warp": _Step(_warp, (warp,)),
    "mosaic": _Step(_mosaic, (update_mosaic,)),
    "orbit": _Step(_orbit, (_orbit,)),
    "attitude": _Step(_attitude, (refine_attitude,)),
    "calibrate": _Step(_calibrate, (calibrate_flight,)),
    "interferogram": _Step(_of_a_pair(interferogram), (interferogram, _pair)),
    "unwrap": _Step(_unwrap, (unwrap,)),
    "heights": _Step(_of_a_pair(radar_heights), (radar_heights, _pair)),
}


def step_keys(name: str) -> dict[str, inspect.Parameter]:
    found = [item for function in STEPS[name].described for item in inspect.signature(function).parameters.items()]
    return {key: item for key, item in found if key not in _NOT_KEYS and item.kind != item.VAR_KEYWORD}


def checked_step(number: int, table: Content) -> Content:
    name = table.get("step")
    check_choice(f"`step` in table {number} of the steps,", name, STEPS)
    step, known = STEPS[str(name)], step_keys(str(name))
    checked = {"step": name}
    for key in table.keys() - {"step"}:
        if key not in known:
            close = difflib.get_close_matches(key, known, n=1)
            hint = f"Did you mean {close[0]}?" if close else f"It takes {', '.join(known) or 'the keys at the top'}."
            raise GeonormError(f"the step {name} has no key {key}. {hint}")
        checked[key] = (
            table[key] if key in _AS_WRITTEN else _typed(f"{key} of the step {name}", table[key], known[key].annotation)
        )
    checked |= {key: _marked(table[key]) for key in table.keys() & _TEMPLATE_KEYS}
    if missing := [key for key, item in known.items() if item.default is item.empty and key not in table]:
        raise GeonormError(f"the step {name} needs {' and '.join(missing)}.")
    if name == "register" and not table.keys() & {"reference", "gcps", "check_points"}:
        raise GeonormError("the step register needs reference, gcps or check_points.")
    if step.methods and "method" in table:
        check_choice(f"method of the step {name}", table["method"], step.methods)
    return checked


def _marked(value: object) -> object:
    if isinstance(value, list):
        return [_marked(item) for item in value]
    return Template(value) if isinstance(value, str) and re.search(r"\{\w+(:[^}]*)?\}", value) else value


def _filled(value: object, work: Work) -> object:
    if isinstance(value, list):
        return [_filled(item, work) for item in value]
    return work.fill(str(value)) if is_template(value) else value


def _typed(label: str, value: object, annotation: Any) -> object:
    with suppress(PydanticUserError):  # a type that no TOML value has
        try:
            return TypeAdapter(annotation).validate_python(value)
        except ValidationError as error:
            raise GeonormError(f"{label}: {error.errors()[0]['msg']}.") from None
    return value


def run_step(table: Content, image: Image, work: Work) -> Image:
    options: Content = {key: _filled(value, work) for key, value in table.items()}
    if "reference" in options:
        given = {key: options.pop(key) for key in ("reference_nodata", "reference_mask") if key in options}
        options["reference"] = _reference(options["reference"], **given)
    for key in options.keys() & _IMAGE_KEYS:
        if isinstance(options[key], str):
            # A template's pixels are not used, and a mask's zeros are no collar.
            options[key] = open(options[key], nodata=math.nan if key in ("like", "cloud_mask") else None)
    return STEPS[options.pop("step")].run(image, work, **options)
