"""The demonstration: simulate a mispointed disk, normalise it, and compare with the truth."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geonorm_dask.core.blocks import Window
from geonorm_dask.geometry.crs import LONGITUDE_LATITUDE
from geonorm_dask.geometry.metadata import placed_geometry
from geonorm_dask.io import open, save
from geonorm_dask.io.staging import check_destination, staged
from geonorm_dask.navigation import navigate
from geonorm_dask.service.normalizing import normalize
from geonorm_dask.service.pictures import draw_with_shorelines
from geonorm_dask.simulation.disk import SimulatedDisk

_DISK = SimulatedDisk(longitude=40.0, size=1600, roll=0.21, pitch=-0.33)
_DETAIL_CENTRE = (53.0, 24.0)  # the Persian Gulf
_DETAIL_PIXELS = 110


def run_demo(folder: Path, overwrite: bool, progress: bool | None) -> dict[str, Any]:
    """Write the input, the map and a picture into `folder`, and return the figures."""
    paths = {name: folder / name for name in ("mispointed.tif", "normalized.tif", "before-after.png")}
    for path in paths.values():
        check_destination(path, overwrite)
    source, output, picture = paths.values()
    scene: Any = open(save(_DISK.image(), source, overwrite=overwrite, progress=progress))
    navigation = navigate(scene, strict=True)
    result: Any = open(save(normalize(scene, navigate=navigation), output, overwrite=overwrite, progress=progress))
    errors = _error(scene), _error(navigation.apply(scene))
    with staged(picture, overwrite) as draft:
        _before_and_after(scene, result, errors).savefig(draft, dpi=100)
    return {
        "outputs": [str(path) for path in paths.values()],
        "navigation": navigation.to_dict(),
        "error_before_pixels": errors[0],
        "error_after_pixels": errors[1],
    }


def _error(image: xr.DataArray) -> float:
    """RMS pixels between where the ground truly is in the image and where its geometry says."""
    rows, columns = np.mgrid[0 : _DISK.size : 20.0, 0 : _DISK.size : 20.0]
    found = placed_geometry(image).from_ground(*_DISK.ground(rows, columns), LONGITUDE_LATITUDE)
    return float(np.sqrt(np.nanmean((found[0] - rows) ** 2 + (found[1] - columns) ** 2)))


def _before_and_after(before: xr.DataArray, after: xr.DataArray, errors: tuple[float, float]) -> Figure:
    figure = Figure(figsize=(10, 7.9), layout="constrained")
    axes = figure.subplots(2, 2, height_ratios=(1, 0.5))
    for column, (title, image) in enumerate((("Before", before), ("After", after))):
        centre = placed_geometry(image).from_ground(
            np.array(_DETAIL_CENTRE[0]), np.array(_DETAIL_CENTRE[1]), LONGITUDE_LATITUDE
        )
        row, middle, half = int(centre[0]), int(centre[1]), _DETAIL_PIXELS // 2
        draw_with_shorelines(axes[0, column], image)
        draw_with_shorelines(
            axes[1, column], image, Window(row - half, row + half, middle - 2 * half, middle + 2 * half)
        )
        axes[0, column].set_title(f"{title}: {errors[column]:.2f} px from the truth")
    return figure
