"""Orbit, attitude and instrument calibration against their truth, and how their time grows."""

import time

import numpy as np
from scipy.interpolate import make_smoothing_spline

import geonorm_dask as gn
from geonorm_dask.calibration import calibrate_encoder, calibrate_flight, calibrate_grid
from tests.support import laboratory, telemetry
from tests.support.raw import flight_of
from tests.support.telemetry import fixes, horizontal_and_vertical, real_orbit


def spline(table, truth):
    """At its best stiffness, and told which fixes are outliers."""
    sound = np.linalg.norm(telemetry.orbit_errors(table, *truth), axis=1) < 15
    seconds = (table["time"] - table["time"][0]) / np.timedelta64(1, "s")
    points = np.transpose([table[name] for name in "xyz"])
    curves = (make_smoothing_spline(seconds[sound], points[sound], lam=lam)(seconds) for lam in (1e2, 1e3, 1e4, 1e5))
    return min((horizontal_and_vertical(table | dict(zip("xyz", c.T, strict=True)), *truth) for c in curves), key=sum)


def orbits():
    figures = []
    for seed in range(24):
        table = fixes(*(truth := real_orbit("GRACE-A", 280 * seed)), 20 + seed)
        figures.append([*horizontal_and_vertical(gn.refine_orbit(table), *truth), *spline(table, truth)])
    print("GRACE-A, ours and a spline's:", np.mean(figures, axis=0).round(2))
    truth = telemetry.flown(np.arange(0, 86400, 60.0), 265e3, 275e3, 96.6, telemetry.thick_air)
    found = [gn.refine_orbit(fixes(*truth, seed, scale=1.6, memory=60)) for seed in range(3)]
    print("270 km:", np.mean([np.hypot(*horizontal_and_vertical(item, *truth)) for item in found]).round(2))


def growth():
    def seconds(function, *tables):
        start = time.process_time()
        function(*tables)
        return time.process_time() - start

    orbit = [seconds(gn.refine_orbit, fixes(*real_orbit("GRACE-A", 0, count))) for count in (864, 8640)]
    sensors = [
        (telemetry.tracker(telemetry.slews, span), telemetry.gyros(telemetry.slews, span)) for span in (400, 4000)
    ]
    attitude = [seconds(gn.refine_attitude, *tables) for tables in sensors]
    for name, (short, long) in (("orbit", orbit), ("attitude", attitude)):
        print(f"{name}: {short:.2f} s and {long:.2f} s, {long / short:.1f} times")


def instruments():
    options = {"reduction": 3, "faults": "mirror=1,noise,cloud,pointing,drift"}
    raw, flight = gn.simulate(bands=["B04", "B07", "B10"], **options).compute(), flight_of("msu-gs", **options)
    better = calibrate_flight(raw).apply(raw)
    print("flight:", [round(laboratory.channel_misfit(item, flight, "B04", "B10"), 3) for item in (raw, better)])
    print("grid:", calibrate_grid(laboratory.grid_frames()[1], laboratory.survey(), stand=laboratory.STAND))
    error = laboratory.encoder_error(angles := np.linspace(-4.9, 4.9, 999))
    left = calibrate_encoder(laboratory.runs(), "msu-gs").instrument.scan.true_sweeps(angles) - angles - error
    print(f"encoder: {3600 * error.std():.2f} to {3600 * left.std():.2f} arcseconds")


if __name__ == "__main__":
    orbits()
    for name in ("WorldView-1", "Pleiades", "Sentinel-1A"):
        print(
            name, np.mean([telemetry.attitude_gain(*telemetry.real_attitude(name), seed) for seed in range(8)]).round(1)
        )
    growth()
    instruments()
