"""Real bands with injected displacements, and colour beside upsampling and Brovey."""

import warnings

import numpy as np
import xarray as xr
from scipy import ndimage

import geonorm_dask as gn
from tests.radiometry.test_colour import OLI, named, rgb
from tests.support import strips
from tests.support.strips import LANDSAT, SENTINEL, Displacer, read, rms_and_95


def aligned(base, moving, model="smooth"):
    return gn.coregister(xr.Dataset({"a": (("y", "x"), base), "other": (("y", "x"), moving)}), model=model)


def geometry(label, files, name, shape, offset):
    """Misses less the bands' own mean offset; as they are; and less all that is measured with nothing injected."""
    base, scene = (read(files[band])[: shape[0], : shape[1]] for band in ("green", name))
    own, places = (
        strips.natural_offset(base[:640, :700], scene[:640, :700])[:, None, None],
        np.indices(shape, float)[:, ::4, ::4],
    )
    undisplaced, rows = aligned(base, scene).locate("other", *places) - places, []
    for seed in range(3):
        displacer = Displacer(shape, offset, seed=seed)
        moving = displacer.displaced(read(files[name]))
        smooth, mesh = (displacer.misses(aligned(base, moving, model)) for model in ("smooth", "mesh"))
        rows.append([rms_and_95(misses) for misses in (smooth - own, smooth, smooth - undisplaced, mesh - own)])
    figures = zip(("smooth", "with own offset", "closure", "mesh"), np.mean(rows, axis=0), strict=True)
    print(f"{label}, {name}:", ", ".join(f"{key} {rms:.3f} ({high:.2f})" for key, (rms, high) in figures), flush=True)


def colour(label, truth, pan):
    coarse = truth.reshape(3, truth.shape[1] // 2, 2, -1, 2).mean(axis=(2, 4))
    smooth = ndimage.zoom(coarse, (1, 2, 2), order=3, mode="reflect", grid_mode=True)
    results = {"upsampling": smooth, "Brovey": smooth * pan * smooth.mean() / pan.mean() / smooth.mean(axis=0)}
    results |= {
        method: gn.colorize(rgb(coarse, pan=pan), method=method) for method in ("weighted", "modulation", "paper")
    }
    print(
        f"{label}:",
        ", ".join(f"{name} {np.round(strips.ergas_and_angle(found, truth), 2)}" for name, found in results.items()),
    )
    green = gn.colorize(named(red=truth[0], blue=truth[2], pan=pan), method="plain", sensitivities=OLI)[1]
    print(f"  synthesised green is off by {100 * float(np.std(green - truth[1]) / truth[1].mean()):.1f}%")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, offset in (("red", (260, -40)), ("blue", (-200, 30)), ("nir", (320, 15))):
        geometry("Sentinel-2, 900 x 700 of land", SENTINEL, name, (900, 700), offset)
    geometry("Sentinel-2, half sea", SENTINEL, "red", (1900, 1900), (260, -40))
    for name in ("red", "nir"):
        geometry("Landsat, all cloud", LANDSAT, name, (603, 627), (200, 30))
    truth, pan, _ = strips.reduced_resolution()
    colour("as delivered", truth, pan)
    bands = rgb(truth, pan=pan)
    aligned = [node[node.name].values[20:-20, 20:-20] for node in gn.coregister(bands, "green").apply(bands).leaves]
    colour("co-registered", np.stack(aligned[:3]), aligned[3])
    moved, near = strips.with_vehicles(truth, 4000)
    for method in ("chroma", "modulation", "paper"):
        pair = [gn.colorize(rgb(colours, pan=colours[1]), method=method) for colours in (moved, truth)]
        left = strips.false_colour(*pair, near) / strips.false_colour(moved, truth, near)
        print(f"{method}: {1 - left:.0%} of false colour removed")
