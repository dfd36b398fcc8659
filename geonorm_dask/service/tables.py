"""Tables for spreadsheets."""

from typing import Any

_FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def as_csv(table: Any, **options: Any) -> str:
    """A DataFrame as CSV. Text that a spreadsheet would run as a formula gets an apostrophe before it."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_MARKS) else cell

    words = table.select_dtypes(exclude="number").columns
    return str(
        table.assign(**{name: table[name].map(inert) for name in words}).to_csv(
            index=False, lineterminator="\n", **options
        )
    )
