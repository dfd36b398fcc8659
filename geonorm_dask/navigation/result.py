"""The result of navigation."""

import json
from dataclasses import asdict, dataclass, field
from datetime import datetime
from typing import Any

from geonorm_dask.core.errors import GeonormError, check_format_version
from geonorm_dask.core.images import AnyImage, map_layers, with_history
from geonorm_dask.geometry.metadata import with_geometry
from geonorm_dask.geometry.view import Pointing
from geonorm_dask.navigation.limb import Limb
from geonorm_dask.navigation.model import FRAME_NAMES, ViewModel

FORMAT_VERSION = 1

#: The attribute in which a navigated image keeps its report, as JSON.
REPORT_KEY = "geonorm_navigation"


@dataclass(frozen=True)
class Navigation:
    """Where an image really looks, and how well that is known.

    Attributes
    ----------
    status
        "measured" on this image, or "nominal": the header's geometry, unchanged.
    method
        What was measured: "limb", or "none".
    pointing
        The correction. A picture with no header is nominally centred on the Earth.
    sigmas
        One standard deviation of each parameter that was fitted, in that parameter's units.
    frame
        For a picture with no header, the degrees that its height and its width span.
    correction, uncertainty
        How far the correction moves the image, and its expected error: RMS pixels over the image.
    limb
        What the limb showed, if it was found.
    warnings
        Reasons to look at the result.
    time
        When the frame began, in UTC, if that is known.
    """

    status: str
    method: str
    pointing: Pointing = field(default_factory=Pointing)
    sigmas: dict[str, float] = field(default_factory=dict)
    frame: tuple[float, float] | None = None
    correction: float = 0.0
    uncertainty: float | None = None
    limb: Limb | None = None
    warnings: tuple[str, ...] = ()
    time: datetime | None = None

    def apply(self, data: AnyImage) -> AnyImage:
        """Correct the geometry and leave the pixels alone; `warp` then resamples them once.

        `data` may be the image that was measured, a crop of it, or other bands of the same frame at
        any resolution.
        """
        result = with_history(map_layers(data, self._apply_to_layer), f"navigate: {self.status}, by {self.method}")
        result.attrs[REPORT_KEY] = json.dumps(self.to_dict())
        return result

    def _apply_to_layer(self, layer: Any) -> Any:
        model, values = ViewModel.of(layer), asdict(self.pointing)
        if self.frame is None and not model.has_header:
            raise GeonormError("This navigation was made for an image with a header, and the picture has none.")
        if self.frame is not None:
            values.update(zip(FRAME_NAMES, self.frame, strict=True))
        view = model.view(values)
        return with_geometry(layer, view.grid if self.pointing == Pointing() else view)

    def to_dict(self) -> dict[str, Any]:
        """The result in JSON's types, with a format version."""
        content = {**asdict(self), "time": self.time and self.time.isoformat()}
        return {"format_version": FORMAT_VERSION, **json.loads(json.dumps(content))}

    @classmethod
    def from_dict(cls, content: dict[str, Any]) -> "Navigation":
        """The inverse of `to_dict`."""
        check_format_version("The navigation", content.get("format_version"), FORMAT_VERSION)
        return cls(
            content["status"],
            content["method"],
            Pointing(**content["pointing"]),
            content["sigmas"],
            content["frame"] and tuple(content["frame"]),
            content["correction"],
            content["uncertainty"],
            content["limb"] and Limb(**content["limb"]),
            tuple(content["warnings"]),
            content["time"] and datetime.fromisoformat(content["time"]),
        )

    def __str__(self) -> str:
        if self.status == "nominal":
            return "nominal: the header's geometry is kept"
        lines = [f"{self.status} by {self.method}: moved {self.correction:.2f} px, +/- {self.uncertainty:.2f} px"]
        values = {**asdict(self.pointing), **dict(zip(FRAME_NAMES, self.frame or (), strict=False))}
        for name, sigma in self.sigmas.items():
            factor, unit = _UNITS.get(name, (3600, "arcsec"))
            lines.append(f"  {name:17}{values[name] * factor:+11.3f} +/- {sigma * factor:.3f} {unit}")
        return "\n".join(lines)


_UNITS: dict[str, tuple[float, str]] = dict.fromkeys((*FRAME_NAMES, "longitude_offset", "latitude"), (1, "deg"))
_UNITS |= {"scale": (100, "%"), "height_offset": (1e-3, "km"), "rotation_share": (1, "")}
