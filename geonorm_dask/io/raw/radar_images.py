"""`assemble_radar`: a complex image with its range-Doppler geometry."""

from datetime import datetime

import dask.array as da
import numpy as np
import xarray as xr

from geonorm_dask.core.blocks import Pixels
from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.images import Image, lazy_pixels
from geonorm_dask.core.planes import planes
from geonorm_dask.core.times import parse_time
from geonorm_dask.core.types import TableSource
from geonorm_dask.geometry.metadata import with_geometry
from geonorm_dask.geometry.sensors.radar import Radar, RadarView
from geonorm_dask.geometry.sensors.scanner.telemetry import Telemetry
from geonorm_dask.io.raw.assembling import orbit_arrays

_SPARE_STATES = 8


def assemble_radar(
    values: Image | Pixels,
    time: datetime | str,
    *,
    orbit: TableSource,
    line_interval: float,
    near_range: float,
    range_spacing: float,
    wavelength: float,
    side: str = "right",
) -> xr.Dataset:
    """Join a single-look image that is focused to zero Doppler with its geometry. Lazy.

    Parameters
    ----------
    values
        A complex array, or an image with two bands: the real and the imaginary part.
    time, line_interval
        The first row's UTC, and the seconds from one to the next.
    orbit
        Four or more Earth-fixed state vectors, as `assemble` takes them.
    near_range, range_spacing, wavelength
        Metres: to the first column, from one to the next, and of the carrier.
    side
        "right" or "left" of the flight.

    Returns
    -------
    The bands `i` and `q`, which can be saved like any others.
    """
    check_choice("side", side, ("right", "left"))
    parts, start = _parts(values), parse_time(time)
    if not (0 < line_interval < 1 and 1e5 < near_range < 5e7 and 0 < range_spacing < 1e4 and 1e-3 < wavelength < 10):
        raise GeonormError(
            "The line interval is in seconds, and the near range, its spacing and the wavelength in metres."
        )
    arrays, last = orbit_arrays(orbit, start, "earth", 0.0), (len(parts[0]) - 1) * line_interval
    (telemetry := Telemetry(start, 1, arrays)).check_arrays()
    telemetry.check(0, last)
    before, after = np.searchsorted(arrays["orbit_time"], (0, last))
    states = np.column_stack([arrays["orbit_time"], arrays["position"]])[
        max(before - _SPARE_STATES, 0) : after + _SPARE_STATES
    ]
    if len(states) < 4:
        raise GeonormError(f"A radar's orbit needs four state vectors or more, not {len(states)}.")
    sizes = map(float, (line_interval, near_range, range_spacing, wavelength))
    radar = Radar(tuple(map(tuple, states.tolist())), *sizes, side)  # type: ignore[call-arg, arg-type]
    image = xr.Dataset({name: (("y", "x"), part) for name, part in zip("iq", parts, strict=True)})
    return with_geometry(image, RadarView(radar, parts[0].shape)).assign_attrs(start_time=start.isoformat())


def _parts(values: Image | Pixels) -> list[da.Array]:
    if np.dtype(getattr(values, "dtype", float)).kind == "c" and np.ndim(values) == 2:
        pixels = lazy_pixels(xr.DataArray(values)).astype(np.complex64)
        return [pixels.real, pixels.imag]
    if isinstance(values, Image) and len(found := [pixels for *_, pixels in planes(values)]) == 2:
        return found
    raise GeonormError("A radar image is one complex array, or two bands: its real and its imaginary part.")
