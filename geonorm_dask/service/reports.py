"""Reports of one run, as JSON or as one self-contained HTML page."""

import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.figures import embedded
from geonorm_dask.core.images import Image, bands, layers
from geonorm_dask.core.planes import planes
from geonorm_dask.core.secrets import redacted
from geonorm_dask.core.version import __version__
from geonorm_dask.io.remote import located
from geonorm_dask.io.staging import check_destination, staged
from geonorm_dask.navigation import Navigation
from geonorm_dask.navigation.coast import Landmark
from geonorm_dask.navigation.raw import as_disk
from geonorm_dask.radiometry import Corrections
from geonorm_dask.registration import Coregistration, Registration
from geonorm_dask.service.band_reports import band_sections
from geonorm_dask.service.pictures import draw_before_and_after, draw_landmarks, draw_with_shorelines
from geonorm_dask.service.scene_reports import scene_sections

FORMAT_VERSION = 1

STYLE = """body { font: 15px/1.5 system-ui, sans-serif; max-width: 66em; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } pre { background: #f4f4f4; padding: 1em; white-space: pre-wrap }
td { padding-right: 2em } figure { display: inline-block; margin: 4px; width: 240px; overflow-wrap: anywhere }
.warning { background: #fff3cd; padding: .5em 1em }"""


def check_report(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".json", ".html"):
        raise GeonormError(f"Cannot tell the format of the report {path}. Use .json or .html.")
    check_destination(path, overwrite)


def run_report(
    inputs: list[str],
    output: Path | None,
    navigation: Navigation | None = None,
    corrections: Corrections | None = None,
    coregistration: Coregistration | None = None,
    registration: Registration | None = None,
) -> dict[str, Any]:
    report: dict[str, Any] = {"format_version": FORMAT_VERSION, "geonorm_version": __version__}
    report |= {"inputs": list(map(redacted, inputs)), "output": output and str(located(output))}
    if navigation:
        report |= {"status": navigation.status, "navigation": navigation.to_dict()}
    if coregistration:
        report["coregistration"] = coregistration.to_dict()
    if registration:
        report["registration"] = registration.to_dict()
    return report | ({"stripes": corrections.to_dict()} if corrections else {})


def write_report(
    path: Path,
    report: dict[str, Any],
    scene: Image,
    overwrite: bool,
    stripes: tuple[Corrections, Image] | None = None,
    coregistration: Coregistration | None = None,
    registration: Registration | None = None,
) -> None:
    """An HTML report draws `scene`, the image as it was read, and its destriped copy in `stripes`, and so computes."""

    def sections() -> Iterator[str]:
        if "navigation" in report:
            yield from _navigation(Navigation.from_dict(report["navigation"]), stripes[1] if stripes else scene)
        if stripes:
            yield from _stripes(scene, *stripes)
        if coregistration:
            yield from band_sections(coregistration)
        if registration:
            yield from scene_sections(registration)

    write_page(path, report, sections(), overwrite)


def write_page(path: Path, report: dict[str, Any], sections: Iterable[str], overwrite: bool) -> None:
    """The sections are consumed only for HTML."""
    text = json.dumps(report, indent=2)
    if path.suffix.lower() == ".html":
        title = escape(", ".join(Path(name).name for name in report["inputs"]))
        head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title><style>{STYLE}</style>'
        data = f"<details><summary>Data</summary><pre>{escape(json.dumps(report))}</pre></details></html>"
        text = "\n".join([head, f"<h1>{title}</h1>", *sections, data])
    with staged(path, overwrite) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def _navigation(navigation: Navigation, scene: Any) -> Iterator[str]:
    yield from (f'<p class="warning">{escape(message)}</p>' for message in navigation.warnings)
    yield f"<pre>{escape(str(navigation))}</pre>"
    yield from _pictures(navigation, scene if navigation.method == "none" else navigation.apply(scene))
    yield _reasons(navigation)


def _stripes(scene: Image, corrections: Corrections, clean: Image) -> Iterator[str]:
    yield f"<h2>Stripes</h2><pre>{escape(str(corrections))}</pre>"
    if corrections.significant:
        found = corrections.to_dict()["bands"]
        worst = max(found, key=lambda name: (found[name]["destriped"], found[name]["before_percent"]))
        pair = [
            next((item[2] for item in planes(image) if item[0] == worst), next(planes(image))[2])
            for image in (scene, clean)
        ]
        figure = Figure(figsize=(10.5, 5.5), layout="constrained")
        draw_before_and_after(figure.subplots(1, 2), pair[0], pair[1], worst)
        yield embedded(figure, "The middle of the most striped band, before and after")
        yield embedded(corrections.plot(), "The errors of each line")


def _pictures(navigation: Navigation, placed: Any) -> list[str]:
    """The band that was measured, whole and around its best landmarks."""
    arrays = [band for layer in layers(placed) for band in bands(layer)]
    array = next((band for band in arrays if str(band.name) == navigation.band), arrays[0])
    if "band" in array.dims and navigation.band in (names := [str(name) for name in array["band"].values]):
        array = array.isel(band=names.index(str(navigation.band)))
    array = as_disk(array) if navigation.raw else array
    whole = Figure(figsize=(10.5, 10.5), layout="constrained")
    draw_with_shorelines(axes := whole.subplots(), array)
    if navigation.landmarks:
        draw_landmarks(axes, navigation, max(array.shape[-2:]) / 40)
    pictures = [embedded(whole, "The image, with shorelines where the navigation puts them, and the landmarks")]
    if chosen := _far_apart(navigation):
        details = Figure(figsize=(10.5, 7.2), layout="constrained")
        for number, landmark in enumerate(chosen, 1):
            row, column = round(landmark.row), round(landmark.column)
            draw_with_shorelines(
                axes := details.add_subplot(2, 3, number), array, Window(row - 40, row + 40, column - 40, column + 40)
            )
            axes.set_title(f"{landmark.latitude:.1f} N, {landmark.longitude:.1f} E", fontsize=9)
        pictures.append(embedded(details, "Close views of six landmarks"))
    return pictures


def _far_apart(navigation: Navigation) -> list[Landmark]:
    """Six of the clearer accepted landmarks, each as far as can be from those before it."""
    accepted = [item for item in navigation.landmarks if item.reason == "accepted"]
    clear = sorted(accepted, key=lambda item: -abs(item.score or 0))[: max(len(accepted) // 3, 6)]
    chosen = clear[:1]
    while len(chosen) < min(len(clear), 6):
        chosen.append(max(clear, key=lambda item: min(math.dist(item[2:4], other[2:4]) for other in chosen)))
    return chosen


def _reasons(navigation: Navigation) -> str:
    counts = Counter(landmark.reason for landmark in navigation.landmarks).most_common()
    rows = "".join(f"<tr><td>{escape(reason)}<td>{count}" for reason, count in counts)
    return f"<h2>Landmarks</h2><table>{rows}</table>" if counts else ""
