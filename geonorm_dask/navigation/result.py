"""The result of navigation."""

import json
import math
from dataclasses import asdict, dataclass, field, fields, replace
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from geonorm_dask.core.errors import GeonormError, check_format_version
from geonorm_dask.core.figures import Displayed, new_figure
from geonorm_dask.core.images import AnyImage, AnyLayer, map_layers, with_history
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.metadata import raw_frame_of, with_geometry
from geonorm_dask.geometry.sensors.disk.view import Pointing, Viewpoint
from geonorm_dask.navigation.coast.matching import Coast, Landmark
from geonorm_dask.navigation.limb.finding import Limb
from geonorm_dask.navigation.model import FRAME_NAMES, POINTING_NAMES, Solution, ViewModel
from geonorm_dask.navigation.raw import model_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT_VERSION = 1

#: The attribute in which a navigated image keeps its report, as JSON.
REPORT_KEY = "geonorm_navigation"

_UNITS: dict[str, tuple[float, str]] = dict.fromkeys((*FRAME_NAMES, "longitude_offset", "latitude"), (1, "deg"))
_UNITS |= {"scale": (100, "%"), "height_offset": (1e-3, "km"), "rotation_share": (1, "")}
_SOURCES = {"coast": "shorelines", "limb": "the limb", "history": "the history"}


@dataclass(frozen=True)
class Navigation(Displayed):
    """Where an image really looks, and how well that is known.

    Attributes
    ----------
    status
        "measured" on this image, "predicted" from other frames, or "nominal": nothing has confirmed
        the stated position.
    method
        What gave the correction: "coast", "limb", "history" or "none".
    pointing
        The correction. A picture with no header is nominally centred on the Earth.
    sigmas, covariance
        The standard deviation of each uncertain parameter in its own units, and their covariance in
        that order.
    free
        The parameters that the measurement determined. The others were held near their nominal values.
    frame
        For a picture with no header, the degrees that its height and its width span.
    viewpoint
        The nominal position and the sweep axis, to which `pointing` refers.
    correction, uncertainty
        How far the correction moves the image, and its expected error: RMS pixels over the image.
    band, pixel_angle
        The band whose pixels those are, and their size in degrees.
    limb, coast, landmarks
        What the limb and the shorelines showed, and each landmark with the reason for its fate.
    warnings
        Reasons to look at the result.
    time
        When the frame began, in UTC, if that is known.
    raw
        Whether `pointing` corrects a scanner's model. Pixels are then those of an ideal disk of the band's resolution.
    """

    status: str
    method: str
    pointing: Pointing = field(default_factory=Pointing)
    sigmas: dict[str, float] = field(default_factory=dict)
    covariance: tuple[tuple[float, ...], ...] = field(default=(), repr=False)
    free: tuple[str, ...] = ()
    frame: tuple[float, float] | None = None
    viewpoint: Viewpoint | None = None
    correction: float = 0.0
    uncertainty: float | None = None
    band: str | None = None
    pixel_angle: float = 0.0064
    limb: Limb | None = None
    coast: Coast | None = None
    landmarks: tuple[Landmark, ...] = field(default=(), repr=False)
    warnings: tuple[str, ...] = ()
    time: datetime | None = None
    raw: bool = False

    @property
    def satellite_longitude(self) -> float | None:
        """Degrees east from which the image appears to be taken."""
        return None if self.viewpoint is None else self.viewpoint.longitude + self.pointing.longitude_offset

    def apply(self, data: AnyImage) -> AnyImage:
        """Correct the geometry and leave the pixels alone; `warp` then resamples them once.

        `data` may be the image that was measured, a crop of it, or other bands of the same frame at
        any resolution.
        """
        step = f"navigate: {self.status}, method {self.method}"
        result = with_history(map_layers(data, self._apply_to_layer), step)
        result.attrs[REPORT_KEY] = json.dumps(replace(self, landmarks=()).to_dict())
        return result

    def _apply_to_layer(self, layer: AnyLayer) -> AnyLayer:
        raw = raw_frame_of(layer)
        if self.raw != bool(raw):
            raise GeonormError(
                f"This navigation was {'' if self.raw else 'not '}made for raw scans, and so does not fit the image."
            )
        model = model_of(layer)
        if self.frame is None and not model.has_header:
            raise GeonormError("This navigation was made for an image with a header, and the picture has none.")
        if self.viewpoint is not None:
            if abs((self.viewpoint.longitude - model.viewpoint.longitude + 180) % 360 - 180) > 1e-3:
                raise GeonormError(
                    f"This navigation is for a satellite at {self.viewpoint.longitude:g} degrees, "
                    f"and the image is from {model.viewpoint.longitude:g}."
                )
            model = model.with_sweep(self.viewpoint.sweep)
        if raw:
            return with_geometry(layer, raw.pointed(self.pointing))
        view = model.view(solution_of(self).values)
        return with_geometry(layer, view.grid if self.pointing == Pointing() else view)

    def plot(self) -> "Figure":
        """A figure of the landmarks on the globe, coloured by how far each is from the map."""
        axes = (figure := new_figure(7, 5)).subplots()
        middle = self.viewpoint.longitude if self.viewpoint else 0.0
        rows = [
            (item.longitude, item.latitude, item.down, item.right, item.reason == "accepted") for item in self.landmarks
        ]
        longitude, latitude, down, right, accepted = np.array(rows, float).reshape(-1, 5).T
        longitude, used = (longitude - middle + 180) % 360 - 180 + middle, accepted > 0
        axes.plot(longitude[~used], latitude[~used], "x", color="#bbb", markersize=3)
        dots = axes.scatter(longitude[used], latitude[used], 14, np.hypot(down, right)[used], vmin=0, vmax=1)
        axes.set(xlabel="longitude", ylabel="latitude", title="Landmarks; those not used are grey")
        figure.colorbar(dots, label="miss, px")
        return figure

    def to_dict(self) -> Content:
        """The result in JSON's types, with a format version."""
        content = asdict(replace(self, landmarks=()))
        content |= {"time": self.time and self.time.isoformat(), "satellite_longitude": self.satellite_longitude}
        content["landmarks"] = [landmark._asdict() for landmark in self.landmarks]
        return {"format_version": FORMAT_VERSION, **json.loads(json.dumps(content))}

    @classmethod
    def from_dict(cls, content: Content) -> "Navigation":
        """The inverse of `to_dict`."""
        check_format_version("The navigation", content.get("format_version"), FORMAT_VERSION)
        values = {item.name: _frozen(content[item.name]) for item in fields(cls) if item.name in content}
        for name, kind in (("pointing", Pointing), ("viewpoint", Viewpoint), ("limb", Limb), ("coast", Coast)):
            values[name] = values.get(name) and kind(**values[name])
        values["landmarks"] = tuple(Landmark(**landmark) for landmark in values.get("landmarks", ()))
        values["time"] = values.get("time") and datetime.fromisoformat(values["time"])
        return cls(**values)

    def __str__(self) -> str:
        if self.method == "none":
            return "nominal: the header's geometry is kept"
        known = "" if self.uncertainty is None else f", +/- {self.uncertainty:.2f} px"
        lines = [f"{self.status}, from {_SOURCES.get(self.method, self.method)}: moved {self.correction:.2f} px{known}"]
        if self.coast:
            lines.append(
                f"  {self.coast.used} of {self.coast.tried} landmarks used; left out of the fit, they are "
                f"{self.coast.error:.2f} px from the map (before: {self.coast.error_before:.2f})"
            )
        values = solution_of(self).values
        for name, sigma in self.sigmas.items():
            factor, unit = _UNITS.get(name, (3600, "arcsec"))
            if name in self.free:
                lines.append(f"  {name:17}{values[name] * factor:+11.3f} +/- {sigma * factor:.3f} {unit}")
        if "longitude_offset" in self.free and self.viewpoint:
            lines.append(f"  the satellite appears to be at {self.satellite_longitude:.2f} deg east")
        return "\n".join(lines)


def navigation_from(
    model: ViewModel, solution: Solution | None, status: str, method: str, free: tuple[str, ...] | None = None
) -> Navigation:
    """A solution, or else the nominal geometry, with its size in the model's pixels."""
    values = model.start() if solution is None else solution.values
    nominal = Navigation(
        status,
        method,
        Pointing(**{name: float(values[name]) for name in POINTING_NAMES}),
        frame=None if model.has_header else (float(values[FRAME_NAMES[0]]), float(values[FRAME_NAMES[1]])),
        viewpoint=model.station,
        raw=model.is_raw,
        pixel_angle=math.degrees(math.sqrt(math.prod(model.view(values).pixel_angles))),
    )
    if solution is None:
        return nominal
    return replace(
        nominal,
        sigmas={name: solution.sigma(name) for name in solution.names},
        covariance=tuple(map(tuple, solution.covariance.tolist())),
        free=solution.names if free is None else free,
        correction=model.distance(values, {**values, **asdict(model.nominal_pointing)}),
        uncertainty=model.uncertainty(values, solution.names, solution.covariance),
    )


def solution_of(navigation: Navigation) -> Solution:
    """The inverse of `navigation_from`."""
    values = {**asdict(navigation.pointing), **dict(zip(FRAME_NAMES, navigation.frame or (), strict=False))}
    covariance = (
        np.array(navigation.covariance)
        if navigation.covariance
        else np.diag(np.square(list(navigation.sigmas.values())))
    )
    return Solution(values, tuple(navigation.sigmas), covariance)


def _frozen(value: Any) -> Any:
    """JSON's lists as tuples."""
    if isinstance(value, dict):
        return {key: _frozen(item) for key, item in value.items()}
    return tuple(_frozen(item) for item in value) if isinstance(value, list) else value
