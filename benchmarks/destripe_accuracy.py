"""Real scenes with injected detector errors: the default, the paper's methods, and the peers at their best."""

import warnings

import numpy as np
import xarray as xr

import geonorm_dask as gn
from benchmarks.peers import stripe_removers
from geonorm_dask.radiometry import calibrate_detectors, fuse_rows
from geonorm_dask.radiometry.stripes.papers import METHODS
from tests.support.stripes import (
    THERMAL_OFFSETS,
    drifting_columns,
    error,
    fixed_columns,
    scan_rows,
    scene,
    thermal_array,
)

CASES = [
    (fixed_columns, ["Landsat red", "Landsat near infrared", "Landsat pan", "Sentinel-2 coast"]),
    (drifting_columns, ["Elektro-L crop", "GOES-16 crop", "GK-2A crop"]),
    (scan_rows, ["GOES-16", "Himawari-8"]),
    (np.copy, ["Landsat red", "Pleiades"]),
]


def compare(spoil, name):
    clean = scene(name)
    spoiled, by_rows = spoil(clean), spoil is scan_rows
    image, way = xr.DataArray(spoiled), "rows" if by_rows else "columns"
    figures = {"input": error(spoiled, clean), "default": error(gn.destripe(image), clean)}
    for method in METHODS:
        apertures = [(lines, 257) for lines in (7, 11, 21)]
        results = (gn.destripe(image, stripes=way, method=method, aperture=size, repair=False) for size in apertures)
        figures[method] = min(error(result, clean) for result in results)
    columns, truth = (np.ascontiguousarray(part.T if by_rows else part) for part in (spoiled, clean))
    # A peer cannot know that an image is clean, so it runs as it did best on that scene with stripes.
    tuning = fixed_columns(clean) if spoil is np.copy else columns
    for peer, settings in stripe_removers(16 if by_rows else None).items():
        best = min(settings, key=lambda remove: np.nan_to_num(error(remove(tuning.copy()), truth), nan=np.inf))
        figures[peer] = error(best(columns.copy()), truth)
        if peer == "algotom":
            chosen = f"{best.func.__name__} {best.keywords}"
    print(
        f"{spoil.__name__}, {name}:",
        ", ".join(f"{key} {value:.3f}" for key, value in figures.items()),
        f"({chosen})",
        flush=True,
    )


def thermal():
    fine = scene("GOES-16 crop")[:600, :606]
    raw, seen, dead = thermal_array(fine)
    raw = xr.DataArray(raw)
    calibration = calibrate_detectors(raw[..., :32], raw[..., 32:64], values=(40, 160))
    rows = [np.std((part.values - seen)[~dead]) for part in (raw[..., 64:], calibration.apply(raw[..., 64:]))]
    fused = np.std((fuse_rows(raw[..., 64:], THERMAL_OFFSETS, calibration).values - fine[:, :600])[:, 6:])
    print(
        f"thermal array: raw {rows[0]:.2f}, calibrated {rows[1]:.2f}, fused {fused:.2f} counts; {rows[0] / fused:.1f}x"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    thermal()
    for spoil, names in CASES:
        for name in names:
            compare(spoil, name)
