"""Draw three real phases, unwrapped and with their components."""

import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy import ndimage

import geonorm_dask as gn
from tests.support.real import DATA


def cases(folder):
    yield gn.open(folder / "phi_vv.tif"), gn.open(folder / "coh_vv.tif")
    counts = np.fromfile(folder / "psp_5565_10575_ort.pha", "i1").reshape(420, 800)
    outside = ndimage.binary_opening(counts == counts[-1, -1], iterations=2)
    yield xr.DataArray(np.where(outside, np.nan, counts * np.pi / 128)), None
    pair = np.load(folder / "s1_pair.npz")
    yield (
        xr.DataArray(np.angle(ndimage.uniform_filter(pair["slc_20230319"] * pair["slc_20230331"].conj(), (2, 5)))),
        None,
    )


if __name__ == "__main__":
    figure = Figure((15, 10), layout="constrained")
    for row, (phase, coherence) in zip(figure.subplots(3, 3), cases(DATA / "insar"), strict=True):
        found = gn.unwrap(phase, coherence=coherence).compute()
        images = phase, found.phase, found.component.where(found.component > 0) % 10
        for axes, image, colours in zip(row, images, ("twilight", "viridis", "tab10"), strict=True):
            figure.colorbar(axes.imshow(image, cmap=colours, interpolation="nearest"))
    figure.savefig(path := Path(tempfile.gettempdir()) / "unwrapped.png", dpi=70)
    print(path)
