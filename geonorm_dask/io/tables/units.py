"""The units that a table's columns state, in the words that people use for them."""

import math
import re
from collections.abc import Sequence

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.units import converts, factor

_NOTHING = re.compile(r"[-=\u2013\u2014]*|n/a|none", re.IGNORECASE)
_FRAMES = {
    "earth": re.compile(r"ece?f|ecr|itr[fs][ -]?\d*|wgs[ -]?84|pz[ -]?90.*|earth[ _-]fixed", re.IGNORECASE),
    "inertial": re.compile(r"eci|(j|eme)2000|[gi]cr[fs]|inertial", re.IGNORECASE),
}
_WORDS = {
    **dict.fromkeys(('"', "''", "\u2033", "asec", "arc-sec", "arc sec", "arc seconds", "arc-seconds"), "arcsec"),
    **dict.fromkeys(("'", "\u2032", "arc-min", "arc min"), "arcmin"),
    **dict.fromkeys(("\u00b0", "\u00ba", "degs"), "deg"),
    **{"dps": "deg/s", "dph": "deg/h", "ms-1": "m/s", "kms-1": "km/s", "kmps": "km/s", "radps": "rad/s"},
    **dict(
        zip(
            "м км мм мкм нм град рад мрад мкрад угл.с угл.сек угл.мин с сек мс мин ч час".split(),  # noqa: RUF001, SIM905
            "m km mm um nm deg rad mrad urad arcsec arcsec arcmin s s ms min h h".split(),  # noqa: SIM905
            strict=True,
        )
    ),
}


def frame_in(word: str) -> str | None:
    return next((frame for frame, pattern in _FRAMES.items() if pattern.fullmatch(word)), None)


def meaningful(stated: Sequence[str]) -> list[str]:
    """Without the names of frames, and the dashes that stand for no unit."""
    return [word for word in stated if not _NOTHING.fullmatch(word) and not frame_in(word)]


def stated_factor(stated: Sequence[str], target: str, label: str) -> float:
    """What turns a column into `target`, which is also its unit if it states none."""
    found = [_factor(word, target, label) for word in meaningful(stated)] or [1.0]
    if not math.isclose(min(found), max(found)):
        raise GeonormError(f"{label} states different units: {' and '.join(meaningful(stated))}. Keep the right one.")
    return found[0]


def _factor(word: str, target: str, label: str) -> float:
    parts = [part.strip() for part in word.removeprefix("in ").split("/")]
    unit = "/".join(_WORDS.get(re.sub(r"\.\s*", ".", part.lower()).rstrip("."), part) for part in parts)
    if unit == target:
        return 1.0
    if re.search(r"\bgrad\b", unit, re.IGNORECASE):
        raise GeonormError(f"{label} is in {word!r}, which may mean degrees or gons. Write deg or gon.")
    # Headings are often in capitals.
    for spelling in (unit.lower(),) if unit.isupper() else (unit, unit.lower()):
        if converts(spelling, target):
            return factor(spelling, target)
    raise GeonormError(
        f"{label} is in {word!r}, which is unknown or cannot be converted to {target}. State a unit such as {target}."
    )
