"""Shoreline navigation on real pictures, on those with injected errors, and on simulated disks."""

import sys
from dataclasses import replace

import numpy as np

import geonorm_dask as gn
from tests.support.disks import Scanner
from tests.support.real import REAL, closure, distances_on_the_map, open_real


def real_pictures():
    for name in (name for name, (_, longitude, _) in REAL.items() if longitude is not None):
        scene, figures = open_real(name), []
        navigations = {
            "limb": gn.navigate(scene, "limb"),
            "mask": gn.navigate(scene, matcher="mask"),
            "default": gn.navigate(scene),
        }
        for label, navigation in navigations.items():
            distances = distances_on_the_map(name, navigation.apply(scene), 0.2 if name == "FengYun-2" else 0.04)
            figures.append(f"{label} {np.median(distances) if distances.size else np.nan:.2f} ({distances.size})")
        lenient = distances_on_the_map(name, navigation.apply(scene), 0.2 if name == "FengYun-2" else 0.04, 0.5)
        figures.append(f"with doubtful chips {np.median(lenient):.2f} ({lenient.size})")
        own = f"held out {navigation.coast.error:.2f} ({navigation.coast.used}), stated {navigation.uncertainty:.2f}"
        print(f"{name:15} {', '.join(figures)}; {own}; at {navigation.satellite_longitude:.2f} E")


def injected_errors():
    for name in (name for name in REAL if name != "Elektro-L 2"):  # its stripes leave it barely confirmed
        scene, random = open_real(name), np.random.default_rng(0)
        navigation, sector = gn.navigate(scene), name.startswith("ABI")
        for resample in (False, True) if sector else (True,):
            errors = []
            for length in np.array([10, 50, 100, 150]) * (0.2 if name == "FengYun-2" else 1):
                angle, yaw, drift = random.uniform(0, 2 * np.pi), random.uniform(-0.5, 0.5), random.uniform(-3, 3, 2)
                errors.append(
                    closure(scene, navigation, length * np.array([np.sin(angle), np.cos(angle)]), yaw, drift, resample)
                )
            label = name + (", cropped" if sector and resample else "")
            print(f"{label:26} RMS {np.sqrt(np.mean(np.square(errors))):.3f} px, worst {max(errors):.3f}")


def simulated_disks(count=16):
    random, results = np.random.default_rng(1), {"gradient": [], "mask": []}
    for seed in range(count):
        roll, pitch, east, north, yaw = random.uniform(-0.5, 0.5, 5)
        nominal = Scanner((2784, 2784), (111.8e-6,) * 2, longitude=(20, 128, -75, 76)[seed % 4])
        errors = {
            "yaw": yaw,
            "drift": tuple(random.uniform(-0.02, 0.02, 2)),
            "latitude": north,
            "turned": seed % 3 == 0,
        }
        scanner = replace(nominal, roll=roll, pitch=pitch, longitude=nominal.longitude + east, **errors)
        scene = nominal.with_header(scanner.render_weather(3 * seed, cloud=0.6))
        for matcher, rows in results.items():
            navigation = gn.navigate(scene, matcher=matcher)
            rows.append((scanner.error(navigation.apply(scene)), navigation.uncertainty))
    for matcher, rows in results.items():
        error, stated = np.transpose(rows)
        within = [int((error < factor * stated).sum()) for factor in (1, 2)]
        print(
            f"{matcher:9} error {np.sqrt(np.mean(error**2)):.3f} px, stated {np.sqrt(np.mean(stated**2)):.3f}; "
            f"of {count} disks, {within[0]} within it and {within[1]} within twice"
        )


if __name__ == "__main__":
    for part in (real_pictures, injected_errors, simulated_disks):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
