"""Unwrapping beside SNAPHU, and tiles beside the whole."""

import os
import time

import dask
import numpy as np
import snaphu
from scipy import ndimage

import geonorm_dask as gn
from geonorm_dask.insar.filtering import goldstein
from geonorm_dask.insar.unwrapping import joining
from tests.support.fringes import deformation, mexico, relief, wrong_cycles


def timed(function, *arguments, **options):
    start = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - start


def ours(phase, **options):
    return gn.unwrap(phase, **options).compute()


def peer(phase, coherence, strength=0.0):
    """Snapped to the input. SNAPHU's chatter is kept off the screen."""
    known = np.isfinite(phase)
    waves = np.where(known, np.exp(1j * np.nan_to_num(phase)), 0).astype("c8")
    waves = goldstein(waves * coherence, strength) if strength else waves
    screen = os.dup(1)
    with open(os.devnull, "w") as nowhere:  # noqa: PTH123
        os.dup2(nowhere.fileno(), 1)
        found = snaphu.unwrap(waves, coherence, nlooks=5, cost="smooth", init="mcf", mask=known)[0]
    os.dup2(screen, 1)
    return phase + 2 * np.pi * np.rint((found - phase) / (2 * np.pi))


def report(label, found, seconds, truth):
    figures = [f"{wrong_cycles(found, truth['phase'], where):.2%}" for where in (True, truth["coherent"])]
    metres = f", {np.std(found - truth['phase']) * truth['ambiguity'] / (2 * np.pi):.1f} m" if "height" in truth else ""
    print(f"  {label}: wrong cycles {figures[0]}, where coherent {figures[1]}{metres}, {seconds:.1f} s", flush=True)


def compare(name, phase, given, truth):
    print(name)
    for method in ("auto", "paper"):
        found, seconds = timed(ours, phase, method=method, **given)
        report(method, found.phase.values, seconds, truth)
        if method == "auto":
            whole = found.phase.values
    joining.SIDE, side = 300, joining.SIDE
    print(f"  tiles of 300 px share {1 - wrong_cycles(ours(phase, **given).phase, whole, truth['coherent']):.2%}")
    joining.SIDE, coherence = side, given["coherence"].values
    if "dem" not in given:
        for strength in (0.5, 1.0):
            report(f"SNAPHU, Goldstein {strength}", *timed(peer, phase.values, coherence, strength), truth)
        return
    # The peer is told the true scale and ramp.
    reference = truth["phase"] + 2 * np.pi / truth["ambiguity"] * (
        ndimage.zoom(given["dem"].values, 4, mode="nearest", grid_mode=True) - truth["height"]
    )
    report("the DEM", reference, 0, truth)
    found, seconds = timed(peer, np.angle(np.exp(1j * (phase.values - reference))), coherence)
    report("SNAPHU with the DEM", found + reference, seconds, truth)
    report("plain SNAPHU", *timed(peer, phase.values, coherence), truth)


if __name__ == "__main__":
    with dask.config.set(scheduler="sync"):
        for dates in ("20180106-20180130", "20180106-20180518"):
            truth, phase, coherence = mexico(dates)
            print(
                dates, f"{1 - wrong_cycles(ours(phase, coherence=coherence).phase, truth, coherence.values > 0.3):.2%}"
            )
        compare("Relief", *relief())
        compare("Deformation", *deformation(800))
