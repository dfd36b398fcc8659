"""RPCs in the forms that vendors deliver: GDAL's tags, RPB, `_rpc.txt`, OSSIM's `.geom`, and XML."""

import re
from pathlib import Path
from xml.etree import ElementTree

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.text import read_text
from geonorm_dask.geometry.sensors.rpc import AXES, POLYNOMIALS, Rpc
from geonorm_dask.io.remote.location import Remote

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def read_rpc(path: Path | Remote) -> Rpc:
    text = read_text(path.url if isinstance(path, Remote) else path, "RPC", "replace").lstrip()
    try:
        return _from_xml(text) if text.startswith("<") else _from_text(text)
    except (GeonormError, ElementTree.ParseError) as error:
        cause = str(error).rstrip(".")
        raise GeonormError(
            f"Cannot read an RPC from {path}: {cause}. Give an RPB, _rpc.txt, .geom or XML file."
        ) from error


def _from_text(text: str) -> Rpc:
    if re.search(r"polynomial_format:\s*A", text):
        raise GeonormError("its terms are in the old RPC00A order")
    return _from_pairs(re.findall(r"^\s*(\w+)\s*[:=]\s*(\([^)]*\)|[^\n]*)", text, re.MULTILINE), first_pixel=0)


def _from_xml(text: str) -> Rpc:
    root = ElementTree.fromstring(text)
    inverse = next((node for node in root.iter() if node.tag in ("Inverse_Model", "GroundtoImage_Values")), None)
    if (model := root.find(".//Global_RFM")) is not None and model.find("Inverse_Model/F_ROW") is not None:
        return _from_pairs(_first_dimap(model), first_pixel=1)
    if inverse is None:  # DigitalGlobe's
        return _from_pairs([(node.tag, node.text or "") for block in root.iter("RPB") for node in block.iter()], 0)
    nodes = [*inverse.iter(), *(node for block in list(root.iter("RFM_Validity"))[:1] for node in block)]
    # DIMAP counts pixels from 1, except for Pleiades Neo.
    neo = "PNEO" in (root.findtext(".//METADATA_PROFILE") or "")
    return _from_pairs([(node.tag, node.text or "") for node in nodes], first_pixel=0 if neo else 1)


def _first_dimap(model: ElementTree.Element) -> list[tuple[str, str]]:
    """DIMAP 1 lists a numerator and its denominator as one, and calls a scale A and an offset B."""
    pairs = []
    for axis, tag in (("line", "F_ROW"), ("samp", "F_COL")):
        terms = model.findtext(f"Inverse_Model/{tag}", "").split()
        if len(terms) != 40:
            raise GeonormError(f"{tag} has {len(terms)} numbers, not 40")
        pairs += [(f"{axis}_num", " ".join(terms[:20])), (f"{axis}_den", " ".join(terms[20:]))]
    for axis, tag in zip(AXES, ("Row", "Col", "Lon", "Lat", "Alt"), strict=True):
        for name, letter in (("scale", "A"), ("off", "B")):
            pairs.append((f"{axis}_{name}", model.findtext(f"RFM_Validity/{tag}/{letter}", "")))
    return pairs


def _from_pairs(pairs: list[tuple[str, str]], first_pixel: int) -> Rpc:
    """Vendors spell the same keys with and without underscores, and list coefficients whole or one by one."""
    found: dict[str, dict[int, list[float]]] = {}
    for key, value in pairs:
        name, number = re.fullmatch(r"(.*?)(\d*)", key.lower().replace("_", "")).groups()  # type: ignore[union-attr]
        name = re.sub(r"coeff?$", "", name).replace("offset", "off")
        found.setdefault(name, {})[int(number or 0)] = [float(item) for item in re.findall(_NUMBER, value)]

    def numbers(name: str, count: int) -> list[float]:
        values = [value for _, part in sorted(found.get(name.replace("_", ""), {}).items()) for value in part]
        if len(values) != count:
            raise GeonormError(f"{name.upper()} has {len(values)} numbers, not {count}")
        return values

    offsets = [numbers(f"{axis}_off", 1)[0] - first_pixel * (axis in ("line", "samp")) for axis in AXES]
    scales = [numbers(f"{axis}_scale", 1)[0] for axis in AXES]
    return Rpc(tuple(offsets), tuple(scales), tuple(term for name in POLYNOMIALS for term in numbers(name, 20)))
