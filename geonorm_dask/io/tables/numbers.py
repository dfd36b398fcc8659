"""Numbers as spreadsheets spell them."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from geonorm_dask.core.errors import GeonormError

_NUMBER = re.compile(r"[-+]?\d*([.,]\d{3}(?=[.,]|$))*([.,]\d*)?(e[-+]?\d+)?", re.IGNORECASE)
_BLANKS = ("n/a", "#n/a", "na", "null", "#н/д")
# A minus sign, and the spaces and apostrophes that part thousands.
_PLAIN = str.maketrans({"\u2212": "-", **dict.fromkeys(" \u00a0\u202f'\u2019")})


def plain_numbers(cells: Sequence[str]) -> list[str]:
    """A column with decimal points, no marks between thousands, and "" for a blank.

    What a comma means is decided for the whole column. Cells that contradict the rest are left to be refused.
    """
    cells = ["" if cell.lower() in _BLANKS else cell for cell in cells]
    plain = [cell.translate(_PLAIN) for cell in cells]
    odd = [index for index, cell in enumerate(plain) if cell and not _NUMBER.fullmatch(cell) and cell.lower() != "nan"]
    if 2 * len(odd) > len(plain) - plain.count(""):
        return [cell.replace(",", ".") for cell in cells]  # times, whose seconds may have a decimal comma
    for index in odd:
        plain[index] = ""
    text = "\n".join(plain)
    if re.search(r"\d\.\d{3}[.,]", text):
        text = re.sub(r"\.(?=\d{3}(?!\d))", "", text)
    elif re.search(r"\d,\d{3}[.,]", text):
        text = re.sub(r",(?=\d{3}(?!\d))", "", text)
    found = (text if "." in text else text.replace(",", ".")).split("\n")
    for index in odd:
        found[index] = cells[index]
    return found


def as_numbers(cells: np.ndarray, where: Callable[[int], str]) -> np.ndarray:
    """With NaN for a blank. `where` names a cell by its index."""
    if cells.dtype.kind in "mM":
        raise GeonormError(f"{where(0)}: a number is needed, not a time.")
    try:
        return np.asarray(np.where(cells == "", "nan", cells) if cells.dtype.kind in "UO" else cells, np.float64)
    except (TypeError, ValueError) as error:
        index, cell = next((pair for pair in enumerate(cells.tolist()) if not _is_number(pair[1])), (0, cells[0]))
        remedy = "Use one decimal mark in the whole column" if "," in str(cell) else "Mend that cell"
        raise GeonormError(f"{where(index)}: {cell!r} is not a number. {remedy}.") from error


def mostly_numbers(cells: np.ndarray) -> bool:
    """Judged by a sample, so that one bad cell does not change what a column is taken for."""
    if cells.dtype.kind not in "UOS":
        return cells.dtype.kind in "biuf"
    sample = [cell for cell in cells[:: len(cells) // 100 + 1].tolist() if cell and cell == cell]
    return 2 * sum(map(_is_number, sample)) >= len(sample)


def _is_number(cell: object) -> bool:
    try:
        np.float64(cell or "nan")  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return False
    return True
