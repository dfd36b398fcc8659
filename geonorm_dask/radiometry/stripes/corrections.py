"""The result of measuring stripes: small, and ready to apply, plot, store and reuse."""

import os
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.errors import GeonormError
from geonorm_dask.core.figures import Displayed, new_figure
from geonorm_dask.core.images import AnyImage, AnyLayer, Image, bands, map_layers, with_history
from geonorm_dask.core.planes import map_planes, planes
from geonorm_dask.core.types import Content
from geonorm_dask.io.remote.downloads import local_file
from geonorm_dask.radiometry.stripes import corrections_file
from geonorm_dask.radiometry.stripes.defects import FLAGS
from geonorm_dask.radiometry.stripes.responses import Response, corrected

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PLOTTED = 12


@dataclass(frozen=True, eq=False, repr=False)
class Corrections(Displayed):
    """Each band's detector errors and defects, from `measure_stripes`."""

    method: str
    _responses: dict[str, Response]

    @property
    def significant(self) -> bool:
        """Whether applying them changes anything."""
        return any(response.changes for response in self._responses.values())

    def apply(self, data: AnyImage, *, lasting: bool = False) -> AnyImage:
        """The image without its stripes and defects. Lazy.

        For another frame from the same detectors set `lasting`, which leaves out what belongs to the
        measured frame alone: drift, lost lines, impulses, shifts, and whatever does not repeat from scan to scan.
        """
        result = map_planes(data, lambda name, pixels: corrected(pixels, self._response(data, name, pixels, lasting)))
        return with_history(result, f"destripe, method {self.method}")

    def quality(self, data: AnyImage, *, lasting: bool = False) -> AnyImage:
        """A lazy mask of what `apply` replaces, with CF flags. 0 is a pixel that was measured."""

        def flags(name: str, pixels: da.Array) -> da.Array:
            return corrected(pixels, self._response(data, name, pixels, lasting), flags=True)

        return map_layers(map_planes(data, flags, others=False), _as_flags)

    def _response(self, image: Image, name: str, pixels: da.Array, lasting: bool) -> Response:
        lone = len(self._responses) == 1 and len(list(planes(image))) == 1
        if not lone and name not in self._responses:
            raise GeonormError(f"There are no corrections for {name!r}, only for {', '.join(self._responses)}.")
        response = next(iter(self._responses.values())) if lone else self._responses[name]
        if lasting:
            return response.lasting(pixels.shape)
        if response.shape != pixels.shape:
            raise GeonormError(
                f"The corrections were measured on {response.shape} pixels, and {name!r} has {pixels.shape}. "
                "For another frame, apply only the lasting ones (lasting=True, or --lasting)."
            )
        return response

    def table(self, band: str | None = None) -> xr.Dataset:
        """For each line of a band, the first by default: its error at the mean brightness, and its flags."""
        if band is not None and band not in self._responses:
            raise GeonormError(f"There are no corrections for {band!r}, only for {', '.join(self._responses)}.")
        response = self._responses[band or next(iter(self._responses))]
        count, (centre, spread, *_) = response.shape[response.direction == "columns"], response.brightness
        terms = np.zeros((count, 3)) if response.terms is None else response.terms / spread ** np.arange(3)
        drift = np.zeros((count, 1)) if response.knots is None else response.knots * (centre if response.in_gain else 1)
        flags = np.zeros(count, np.uint8)
        for defect in response.defects:
            flags[[defect.line] if defect.direction == (response.direction or "rows") else []] |= FLAGS[defect.kind]
        columns = {"offset": terms[:, 0] + drift.mean(axis=1), "gain": terms[:, 1], "curvature": terms[:, 2]}
        columns |= {"drift": drift.std(axis=1), "flags": flags}
        if response.in_gain:
            columns["gain"] = columns["gain"] + drift.mean(axis=1) / (centre or 1)
        return xr.Dataset({name: ("line", values) for name, values in columns.items()}, attrs={"brightness": centre})

    def plot(self) -> "Figure":
        """Each band's offsets, gains and defects by line."""
        names = [name for name, response in self._responses.items() if response.changes] or list(self._responses)
        names = names[:_MOST_PLOTTED]
        figure = new_figure(10.5, 0.6 + 1.7 * len(names))
        for name, pair in zip(names, figure.subplots(len(names), 2, squeeze=False), strict=True):
            response, table = self._responses[name], self.table(name)
            table = table.isel(line=slice(max(3 * response.period, 64))) if response.period else table
            for axes, values, label in zip(pair, (table.offset, 100 * table.gain), ("offset", "gain, %"), strict=True):
                axes.plot(values.values, linewidth=0.6, drawstyle="steps-mid")
                axes.plot(bad := np.flatnonzero(table["flags"].values), values.values[bad], "rx")
                axes.set(xlabel=(response.direction or "rows")[:-1], ylabel=label, title=name)
        return figure

    def to_dict(self) -> Content:
        """A summary in JSON's types. `save` stores the numbers."""
        return {"method": self.method, "bands": {name: _summary(item) for name, item in self._responses.items()}}

    def __repr__(self) -> str:
        return describe(self.to_dict())

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write a .nc file."""
        return corrections_file.write(Path(path).expanduser(), self.method, self._responses, overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Corrections":
        return cls(*corrections_file.read(local_file(path)))


def _as_flags(layer: AnyLayer) -> AnyLayer:
    layer = layer.copy(deep=False)
    for band in [layer] if isinstance(layer, xr.DataArray) else [layer[band.name] for band in bands(layer)]:
        kept = {"channel": band.attrs["channel"]} if "channel" in band.attrs else {}
        band.attrs = {**kept, "flag_masks": list(FLAGS.values()), "flag_meanings": " ".join(FLAGS)}
        band.encoding = {key: value for key, value in band.encoding.items() if key == "grid_mapping"}
    return layer


def _summary(response: Response) -> Content:
    lines = {(defect.kind, defect.direction, defect.line) for defect in response.defects}
    return {
        "destriped": response.terms is not None or response.knots is not None,
        "stripes": response.direction,
        "period": response.period,
        "drift": response.knots is not None,
        "before_percent": response.before,
        "after_percent": response.after,
        "defective_lines": dict(sorted(Counter(kind for kind, *_ in lines).items())),
        "impulses": response.impulses is not None,
        "scan_shift": 0 if response.shifts is None else int(np.ptp(response.shifts)),
    }


def describe(summary: Content) -> str:
    """`Corrections.to_dict` in words, a line for each band."""
    return "\n".join(f"{name}: {_describe_band(band)}" for name, band in summary["bands"].items())


def _describe_band(band: Content) -> str:
    parts = ["no significant stripes"]
    if band["destriped"]:
        kind = f"stripes along {band['stripes']}" + (f", period {band['period']}" if band["period"] else "")
        parts = [f"{kind}, {band['before_percent']:.3g}% before and {band['after_percent']:.2g}% after"]
    parts += [f"{count} {kind} line{'s' * (count > 1)}" for kind, count in band["defective_lines"].items()]
    parts += [f"alternate scans {band['scan_shift']} px apart"] * bool(band["scan_shift"])
    return "; ".join(parts + ["impulse noise"] * band["impulses"])
