"""Mosaics: a real survey in every order, the same over other colours, and the cost of 100 scenes against 10."""

import itertools
import tempfile
import time
from pathlib import Path

import numpy as np

import geonorm_dask as gn
from tests.support.scenes import (
    aerial,
    in_other_colours,
    misfits,
    opened,
    rms,
    share_errors,
    similarity,
    spoiled,
    stacked,
)


def clipped(path):
    values = stacked(path).values
    return np.mean(((values > 254.5) | (values < 0.5)).any(axis=0)[np.isfinite(values[0])])


def survey(folder):
    gn.update_mosaic(folder / "together", photographs := aerial())
    shares = []
    for number, order in enumerate(itertools.permutations(photographs)):
        for photograph in order:
            gn.update_mosaic(folder / str(number), photograph)
        shares.append(clipped(folder / str(number)))
    print(f"clipped: {clipped(folder / 'together'):.2%} together, {min(shares):.2%} to {max(shares):.2%} one by one")
    coarse = in_other_colours(stacked(folder / "together"))
    gn.update_mosaic(folder / "over", [coarse, *photographs])
    before, after = (np.quantile(share_errors(stacked(folder / name), coarse), 0.95) for name in ("together", "over"))
    print(f"shares of 95% of cells within {after:.3f}; as they were, {before:.3f}", flush=True)


def block(folder, scene, down, across):
    """Pieces of 240 px that overlap by 90, each shifted and exposed at random. The first is true, and the earliest."""
    random, pieces = np.random.default_rng(0), []
    for number, (row, column) in enumerate(np.ndindex(down, across)):
        piece = scene[150 * row : 150 * row + 240, 150 * column : 150 * column + 240]
        if number:
            piece = spoiled(piece, similarity(piece.shape, random.normal(0, 3, 2), 0, 1)) * random.uniform(0.8, 1.25)
        dated = piece.assign_attrs(start_time=f"2024-05-0{1 + bool(number)}")
        pieces.append(gn.save(dated, folder / f"{number}.tif", progress=False))
    start = time.perf_counter()
    records = gn.update_mosaic(folder / "mosaic", [gn.open(path) for path in pieces])
    seconds, image = time.perf_counter() - start, gn.warp(gn.open(folder / "mosaic"), scene, resampling="nearest")
    added, gain = sum(item["status"] != "refused" for item in records), np.nanstd(image.values / scene.values)
    error = rms(misfits(scene, image))
    print(f"{added} scenes: {seconds:.1f} s, {error:.3f} px RMS from the truth, gain within {gain:.1%}")
    return seconds


if __name__ == "__main__":
    real, times = opened("pair/ref*")[-1590:, -1590:], []
    for shape in ((2, 2), (2, 5), (10, 10)):
        with tempfile.TemporaryDirectory() as name:
            times.append(block(Path(name), real, *shape))
    print(f"100 scenes cost {times[2] / times[1]:.1f} times 10", flush=True)
    with tempfile.TemporaryDirectory() as name:
        survey(Path(name))
