"""A campaign as HTML, for its summary and for the dashboard. Every name and message is escaped."""

from contextlib import suppress
from datetime import datetime
from html import escape
from pathlib import Path

import numpy as np

from geonorm_dask.core.figures import data_address
from geonorm_dask.core.types import Content

_MOST_PICTURES, _MOST_POINTS, _MOST_FAILURES, _RECENT = 48, 1500, 200, 20
_CURVES = {"correction_pixels": "Navigation error that was corrected, px", "residual_pixels": "Landmarks' residual, px"}


def summary(records: list[Content], counts: dict[str, int], folder: Path, latest_only: bool = False) -> str:
    """`counts` are of all frames, of which `records` may be only the latest."""
    finished = sorted(
        (record for record in records if record["status"] in ("done", "failed")), key=lambda record: record["at"]
    )
    shown = [record for record in (finished if latest_only else records) if record.get("quick_look")]
    shown = shown[-1:] if latest_only else shown[:: -(-len(shown) // _MOST_PICTURES) or 1]
    pictures = "".join(_picture(record, folder) for record in shown)
    curves = (_curve(records, key, title) for key, title in _CURVES.items())
    return "\n".join([_progress(counts, finished), _troubles(records), *curves, f"<div>{pictures}</div>"])


def _progress(totals: dict[str, int], finished: list[Content]) -> str:
    counts = ", ".join(f"{count} {status}" for status, count in sorted(totals.items()))
    whole, ended = sum(totals.values()), totals.get("done", 0) + totals.get("failed", 0)
    times = [datetime.fromisoformat(record["at"]) for record in finished[-_RECENT:]]
    seconds = (times[-1] - times[0]).total_seconds() if times else 0
    rate = f"; {60 * (len(times) - 1) / seconds:.1f} frames a minute" if seconds > 0 else ""
    bar = f'<progress max="{whole or 1}" value="{ended}"></progress>'
    return f'<p class="progress">{bar} {whole} frames: {counts}{rate}</p>'


def _troubles(records: list[Content]) -> str:
    failures = [(record, record["cause"]) for record in records if record["status"] == "failed"]
    doubts = [(record, text) for record in records for text in record.get("warnings", ())]
    rows = "".join(
        f"<tr><td>{escape(record['frame'])}<td>{record['status']}<td>{escape(text)}"
        for record, text in (failures + doubts)[:_MOST_FAILURES]
    )
    return f'<table class="warning">{rows}</table>' if rows else ""


def _curve(records: list[Content], key: str, title: str) -> str:
    known = [record for record in records if record.get(key) is not None]
    known = known[:: -(-len(known) // _MOST_POINTS) or 1]
    if not any(record[key] for record in known):
        return ""
    timed = all(record.get("time") for record in known)
    x = np.array(
        [datetime.fromisoformat(record["time"]).timestamp() for record in known] if timed else range(len(known)), float
    )
    y, ends = (
        np.array([record[key] for record in known]),
        [known[index]["time" if timed else "frame"] for index in (x.argmin(), x.argmax())],
    )
    places = zip(known, 60 + 820 * (x - x.min()) / (np.ptp(x) or 1), 130 - 115 * y / y.max(), strict=True)
    dots = "".join(_dot(*place) for place in places)
    labels = [
        (52, 19, "end", f"{y.max():.3g}"),
        (52, 134, "end", "0"),
        (60, 150, "start", ends[0]),
        (880, 150, "end", ends[1]),
    ]
    text = "".join(
        f'<text x="{left}" y="{top}" text-anchor="{side}" font-size="12">{escape(words)}</text>'
        for left, top, side, words in labels
    )
    frame = '<path d="M56 10V134H885" fill="none" stroke="#888"/>'
    return f'<h3>{title} (orange: not measured)</h3><svg viewBox="0 0 900 155">{frame}{dots}{text}</svg>'


def _dot(record: Content, x: float, y: float) -> str:
    colour = "#1565c0" if record.get("navigation") == "measured" else "#ef6c00"
    return f'<circle cx="{x:.0f}" cy="{y:.0f}" r="3" fill="{colour}"><title>{escape(record["frame"])}</title></circle>'


def _picture(record: Content, folder: Path) -> str:
    with suppress(OSError):
        image = f'<img alt="quick-look" src="{data_address((folder / record["quick_look"]).read_bytes())}">'
        return f"<figure>{image}<figcaption>{escape(record['frame'])}</figcaption></figure>"
    return ""
