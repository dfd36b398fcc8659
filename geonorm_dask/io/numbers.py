"""Numbers as spreadsheets spell them."""

import re
from collections.abc import Sequence

_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?", re.IGNORECASE)
_BLANKS = ("n/a", "#n/a", "na", "null", "#н/д")
# A minus sign, and the spaces and apostrophes that part thousands.
_PLAIN = str.maketrans({"\u2212": "-", **dict.fromkeys(" \u00a0\u202f'\u2019")})


def plain_numbers(cells: Sequence[str]) -> list[str]:
    """A column with decimal points, no marks between thousands, and "" for a blank.

    What a comma means is decided for the whole column. Cells that contradict the rest are left to be refused.
    """
    cells = ["" if cell.lower() in _BLANKS else cell for cell in cells]
    plain = [cell.translate(_PLAIN) for cell in cells]
    if not all(_NUMBER.fullmatch(cell) for cell in plain if cell and cell.lower() != "nan"):
        return [cell.replace(",", ".") for cell in cells]  # times, whose seconds may have a decimal comma
    text = "\n".join(plain)
    if re.search(r"\d\.\d{3}[.,]", text):
        text = re.sub(r"\.(?=\d{3}(?!\d))", "", text)
    elif re.search(r"\d,\d{3}[.,]", text):
        text = re.sub(r",(?=\d{3}(?!\d))", "", text)
    return (text if "." in text else text.replace(",", ".")).split("\n")
