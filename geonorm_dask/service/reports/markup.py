"""The HTML that all pages share. Every name and message is escaped."""

from collections.abc import Iterable, Mapping
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pandas import DataFrame

_STYLE = """body { font: 15px/1.5 system-ui, sans-serif; max-width: 66em; margin: 2em auto; padding: 0 1em }
img { max-width: 100% } pre { background: #f4f4f4; padding: 1em; white-space: pre-wrap }
td { padding-right: 2em } figure { display: inline-block; margin: 4px; width: 240px; overflow-wrap: anywhere }
.warning { background: #fff3cd; padding: .5em 1em }"""


def document(title: str, body: str, refresh: bool = False) -> str:
    head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>'
    return head + '<meta http-equiv="refresh" content="3">' * refresh + f"<h1>{escape(title)}</h1>{body}</html>\n"


def opening(title: str, result: object, warnings: Iterable[str] = ()) -> str:
    doubts = "".join(f'<p class="warning">{escape(message)}</p>' for message in warnings)
    return f"<h2>{escape(title)}</h2>{doubts}<pre>{escape(str(result))}</pre>"


def table(title: str, numbers: Mapping[str, float]) -> str:
    rows = "".join(f"<tr><td>{escape(name)}<td>{value:.7g}" for name, value in numbers.items())
    return f"<h3>{escape(title)}</h3><table>{rows}</table>" if rows else ""


def rows(title: str, frame: "DataFrame") -> str:
    body = frame.to_html(index=False, border=0, escape=True, float_format="{:.8g}".format, max_rows=500)
    return f'<h3>{escape(title)}</h3><div style="overflow-x: auto">{body}</div>'
