"""Sensor models: the warp against the exact model, navigation against the simulator, and two real sensors."""

import numpy as np
from scipy.optimize import least_squares

import geonorm_dask as gn
from geonorm_dask.service.demo import error_against_truth
from tests.support.raw import (
    assembled,
    flight_of,
    meteor_misses,
    misses,
    shift_between,
    true_coordinates,
    worldview_misses,
)
from tests.support.real import DATA


def inversion(name, channel, **options):
    flight = flight_of(name, **options)
    blank = assembled(flight, channel, np.zeros(flight.instrument.shape(channel, flight.scans), "f4"))
    errors, holes = misses(
        gn.warp(assembled(flight, channel, true_coordinates(flight, channel, gn.warp(blank).rio.crs))), border=10
    )
    print(f"{name} {options}: {np.sqrt(np.mean(errors**2)):.4f} px RMS, {errors.max():.3f} at worst, {holes} holes")


def navigation(orbit, seed):
    raw = gn.simulate(orbit=orbit, bands=["B01", "B09", "B10"], seed=seed)
    raw["infrared"] = raw["infrared"].persist()
    placed = gn.navigate(raw, strict=True).apply(raw)
    band, maps = placed["infrared/B09"], gn.warp(placed["infrared"].to_dataset())
    scans = shift_between(*(gn.warp(band.where(band.y // 216 % 2 == parity)) for parity in (0, 1)))
    errors = [error_against_truth(tree, name) for tree, name in ((raw, "B09"), (placed, "B09"), (placed, "B01"))]
    return *errors, scans, shift_between(maps["B09"], maps["B10"])


if __name__ == "__main__":
    inversion("msu-gs", "B09", reduction=2)
    inversion("msu-gs", "B09", reduction=2, orbit="elliptical")
    inversion("vissr", "IR1", reduction=2)
    inversion("msu-mr", "picture", scans=600)
    inversion("strip", "red", reduction=2, scans=1500)
    for orbit in ("geostationary", "elliptical"):
        worst = np.max([navigation(orbit, seed) for seed in range(3)], axis=0)
        print(f"{orbit}, worst of three: before, 4 km, 1 km, scans, channels: {worst.round(3)} px")
    found = worldview_misses(DATA)
    print(f"WorldView-1: {found.mean(axis=1).round(2)} +/- {found.std(axis=1).round(2)} rows and columns")
    fit = least_squares(lambda values: meteor_misses(DATA, *values).ravel(), (-10, 1, 1), diff_step=1e-2)
    before, after = (np.sqrt(2 * np.mean(part**2)) for part in (meteor_misses(DATA, 0, 0, 0), fit.fun))
    print(f"Meteor-M: {before:.0f} m RMS; {after:.0f} m with delay, roll and pitch of {fit.x.round(3)}")
