"""Draw the real stripes of MODIS and GOES-13 before and after, as in docs/stripes.jpg."""

import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import uniform_filter1d

import geonorm_dask as gn
from tests.support.real import DATA

if __name__ == "__main__":
    swath = gn.open(DATA / "swaths" / "SS_MODIS*").sea_surface_temperature[0]
    views = [
        ("MODIS sea temperature", swath, np.s_[70:190, 320:520], 1),
        ("EWS-G1, space, averaged along 16 samples", gn.open(DATA / "disks" / "EWS-G1_5*"), np.s_[100:700, 4200:], 16),
    ]
    figure = Figure(figsize=(11, 7), layout="constrained")
    for pair, (title, image, part, width) in zip(figure.subplots(2, 2), views, strict=True):
        found = gn.measure_stripes(image)
        print(found)
        parts = [uniform_filter1d(np.nan_to_num(item[part].values), width) for item in (image, found.apply(image))]
        for axes, values, label in zip(pair, parts, ("before", "after"), strict=True):
            axes.imshow(values, "gray", vmin=np.percentile(parts[0], 3), vmax=np.percentile(parts[0], 97))
            axes.set(title=f"{title}: {label}", xticks=[], yticks=[])
    figure.savefig(path := Path(tempfile.gettempdir()) / "stripes.jpg", dpi=100)
    print(f"Wrote {path}")
