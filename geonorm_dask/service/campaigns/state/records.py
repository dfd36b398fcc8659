"""A frame's record as users see it."""

from collections.abc import Iterable

from geonorm_dask.core.types import Content
from geonorm_dask.service.campaigns.inputs.sources import shown_place
from geonorm_dask.service.campaigns.state.index import Row
from geonorm_dask.service.campaigns.state.tracking import State

_DETAILS = ("measured", "owned", "key")


def printable(text: str) -> str:
    """Bytes of a file's name that are not UTF-8 become escapes such as \\xe9."""
    if text.isascii():
        return text
    return text.encode(errors="surrogateescape").decode(errors="backslashreplace")


def shown(record: Content, state: State, details: bool = False) -> Content:
    """With full paths, and nothing that cannot be printed."""
    root = state.layout.root
    found = {key: value for key, value in record.items() if details or key not in _DETAILS}
    found["inputs"] = [shown_place(key.partition("\0")[0], root) for key in record.get("inputs", ())]
    found["output"] = record.get("output") and shown_place(record["output"], root)
    texts = {key: printable(value) for key, value in found.items() if isinstance(value, str)}
    return found | texts | {key: list(map(printable, found[key])) for key in ("inputs", "warnings") if key in found}


def record_of(row: Row, state: State, details: bool = False) -> Content:
    if row.offset is None or row.status == "pending":
        record: Content = {"output": row.planned} | ({"cause": row.waiting} if row.waiting else {})
    else:
        record = state.ledger.read(row.offset) | {"output": row.output}
    return shown(record | {"frame": row.name, "status": row.status}, state, details)


def records_of(rows: Iterable[Row], state: State) -> list[Content]:
    return [record_of(row, state) for row in sorted(rows, key=lambda row: (row.name, row.key))]
