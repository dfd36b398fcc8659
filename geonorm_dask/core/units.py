"""Units as files state them. One that is not understood is refused, never guessed."""

import math
import re
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.extras import InstallationError, importing

if TYPE_CHECKING:
    import pint

# CF's spellings of the units of longitude and latitude.
_COMPASS = re.compile(r"degrees?[_ ]?(east|north|e|n)", re.IGNORECASE)
# Most files use these, and pint takes a third of a second to load.
_USUAL = {
    **dict.fromkeys(("m", "metre", "metres", "meter", "meters"), ("length", 1.0)),
    **dict.fromkeys(("km", "kilometre", "kilometres", "kilometer", "kilometers"), ("length", 1e3)),
    **dict.fromkeys(("rad", "radian", "radians"), ("angle", 1.0)),
    **dict.fromkeys(("deg", "degree", "degrees", "°"), ("angle", math.pi / 180)),
}
_DEFINITIONS = (
    "@alias survey_foot = US_survey_foot = US_survey_feet = ftUS = Foot_US",
    "@alias foot = international_feet",
    "@alias degree = arc_degree",
)


def compass_direction(unit: object) -> str | None:
    """Whether a unit is CF's for longitude ("east") or for latitude ("north")."""
    match = _COMPASS.fullmatch(str(unit).strip())
    return match and {"e": "east", "n": "north"}[match[1][0].lower()]


@lru_cache(maxsize=256)
def factor(unit: str, target: str) -> float:
    """How many of `target` one `unit` is. Angles are a kind of their own, not plain numbers."""
    given = "degree" if compass_direction(unit) else unit.strip()
    if given in _USUAL and target in _USUAL:
        (kind, size), (wanted_kind, wanted_size) = _USUAL[given], _USUAL[target]
    else:
        (kind, size), (wanted_kind, wanted_size) = _in_base_units(given), _in_base_units(target)
    if kind != wanted_kind:
        raise GeonormError(f"The unit {unit!r} cannot be converted to {target}.")
    return size / wanted_size


def converts(unit: str, target: str) -> bool:
    try:
        factor(unit, target)
    except InstallationError:
        raise
    except GeonormError:
        return False
    return True


def _in_base_units(unit: str) -> tuple[str, float]:
    # UDUNITS writes powers with no sign between, as in "m s-1".
    text = re.sub(r"(?<=[a-zA-Z])(?<![\d.][eE])(-?\d)\b", r"**\1", unit.replace("US survey f", "US_survey_f"))
    registry = _registry()
    # Case matters only in symbols: "Mm" is not "mm", but "Meters" is "meters".
    for spelling in (text, text.lower()) if len(text) > 3 else (text,):
        try:
            quantity: pint.facets.plain.PlainQuantity[Any] = registry.Quantity(spelling).to_base_units()
        except Exception:  # pint's parser fails in many ways
            continue
        if math.isfinite(quantity.magnitude) and quantity.magnitude > 0:
            return str(quantity.units), float(quantity.magnitude)
    raise GeonormError(f"The unit {unit!r} is unknown.")


@cache
def _registry() -> "pint.UnitRegistry[float]":
    with importing():
        import pint

    registry: pint.UnitRegistry[float] = pint.UnitRegistry()
    for definition in _DEFINITIONS:
        registry.define(definition)
    return registry
