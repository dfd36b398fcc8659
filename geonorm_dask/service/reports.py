"""Reports of one run, as JSON or as one self-contained HTML page."""

import base64
import io
import json
from html import escape
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.images import Image, layers
from geonorm_dask.core.version import __version__
from geonorm_dask.io.staging import check_destination, staged
from geonorm_dask.navigation import Navigation
from geonorm_dask.service.pictures import draw_with_shorelines

FORMAT_VERSION = 1

_STYLE = """body { font: 15px/1.5 system-ui, sans-serif; max-width: 66em; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } pre { background: #f4f4f4; padding: 1em; overflow: auto }
.warning { background: #fff3cd; padding: .5em 1em }"""


def check_report(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in (".json", ".html"):
        raise GeonormError(f"Cannot tell the format of the report {path}. Use .json or .html.")
    check_destination(path, overwrite)


def run_report(inputs: list[str], output: Path | None, navigation: Navigation) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "geonorm_version": __version__,
        "inputs": inputs,
        "output": output and str(output),
        "status": navigation.status,
        "navigation": navigation.to_dict(),
    }


def write_report(path: Path, report: dict[str, Any], scene: Image, overwrite: bool) -> None:
    """An HTML report draws `scene`, the image before its correction, and so computes."""
    text = json.dumps(report, indent=2) if path.suffix.lower() == ".json" else _page(report, scene)
    with staged(path, overwrite) as draft:
        draft.write_text(text + "\n", encoding="utf-8")


def _page(report: dict[str, Any], scene: Any) -> str:
    navigation = Navigation.from_dict(report["navigation"])
    figure = Figure(figsize=(10.5, 10.5), layout="constrained")
    draw_with_shorelines(
        figure.subplots(), layers(scene if navigation.status == "nominal" else navigation.apply(scene))[0]
    )
    title = escape(", ".join(Path(name).name for name in report["inputs"]))
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>',
        f"<h1>{title}</h1>",
        *(f'<p class="warning">{escape(message)}</p>' for message in navigation.warnings),
        f"<pre>{escape(str(navigation))}</pre>",
        _embedded(figure, "The image with shorelines drawn where the navigation puts them"),
        f"<details><summary>Data</summary><pre>{escape(json.dumps(report, indent=2))}</pre></details></html>",
    ]
    return "\n".join(parts)


def _embedded(figure: Figure, description: str) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="jpeg", dpi=130, bbox_inches="tight", pil_kwargs={"quality": 88})
    return f'<img alt="{description}" src="data:image/jpeg;base64,{base64.b64encode(buffer.getvalue()).decode()}">'
