"""Real scenes, spoiled in known ways, and independent measures of what is left."""

import contextlib

import numpy as np
import pyproj
import rasterio.warp
import rioxarray
from scipy import ndimage

import geonorm_dask as gn
from tests.support.real import DATA


def opened(pattern):
    image = rioxarray.open_rasterio(next(DATA.glob(pattern))).squeeze("band", drop=True).astype("f4").load()
    return image.where(image > 0).drop_attrs().rio.write_crs(image.rio.crs)


def in_another_crs(image, crs):
    """By GDAL."""
    return image.rio.write_nodata(np.nan).rio.reproject(crs, resampling=rasterio.warp.Resampling.lanczos)


def similarity(shape, shift, degrees, scale):
    turn, middle = np.radians(degrees), np.array(shape)[:, None] / 2
    matrix = scale * np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    return lambda pixels: matrix @ (pixels - middle) + middle + np.reshape(shift, (2, 1))


def waves(seed=0, size=1.0):
    """Of 4, 2 and 1 pixels, with periods of 1300, 700 and 400, in any direction."""
    angles, phases = np.random.default_rng(seed).uniform(0, 2 * np.pi, (2, 3, 2, 1))

    def source(pixels):
        along = np.cos(angles) * pixels[0] + np.sin(angles) * pixels[1]
        heights, periods = np.reshape([[4, 2, 1], [1300, 700, 400]], (2, 3, 1, 1))
        return pixels + size * np.sum(heights * np.sin(2 * np.pi * along / periods + phases), axis=0)

    return source


def spoiled(image, source):
    """Pixel q shows what `source(q)` did, under the same georeferencing."""
    places, values = source(np.indices(image.shape, float).reshape(2, -1)), image.values
    moved = ndimage.map_coordinates(np.nan_to_num(values, nan=np.nanmean(values)), places, order=3, cval=np.nan)
    moved[ndimage.map_coordinates(np.isnan(values).astype("f4"), places, order=1) > 0] = np.nan
    return image.copy(data=moved.reshape(image.shape))


def nominal_pixels(found, image, like, step=8):
    """Which of the image's pixels a registration puts at every `step`th pixel of `like`, by its displacement map."""
    sparse = like[::step, ::step]
    shifts, size = found.displacement(sparse).compute(), found.to_dict()["pixel_size"]
    x, y = sparse.x.values + size * shifts.right.values, sparse.y.values[:, None] - size * shifts.down.values
    x, y = pyproj.Transformer.from_crs(like.rio.crs, image.rio.crs, always_xy=True).transform(x, y)
    columns, rows = ~image.rio.transform() * (x, y)
    return np.array([rows, columns]).reshape(2, -1) - 0.5


def closure(plain, found, image, source, like, step=8):
    """Pixels between the results from the image and from its spoiled copy; NaN where either has none."""
    expected, pixels = nominal_pixels(plain, image, like, step), nominal_pixels(found, image, like, step)
    shown = np.isfinite(ndimage.map_coordinates(image.values, expected, order=0, cval=np.nan))
    shown &= ((pixels >= 0) & (pixels <= np.array(image.shape)[:, None] - 1)).all(axis=0)
    return np.where(shown, np.hypot(*(source(pixels) - expected)), np.nan).reshape(like[::step, ::step].shape)


def misfits(first, second, side=64, least=0.5):
    """Shifts between two images on one grid by OpenCV's ECC on their fine detail, in squares where they are alike."""
    import cv2

    details = [
        np.asarray(part, "f4") - ndimage.gaussian_filter(np.asarray(part, "f4"), 1.5) for part in (first, second)
    ]
    found = np.full((*(size // side for size in details[0].shape), 2), np.nan)
    for index in np.ndindex(found.shape[:2]):
        a, b = (part[tuple(slice(k * side, (k + 1) * side) for k in index)].copy() for part in details)
        if np.isfinite(a + b).all() and a.std() * b.std() > 0 and np.corrcoef(a.ravel(), b.ravel())[0, 1] > least:
            start, limits = np.eye(2, 3, dtype="f4"), (3, 20, 1e-4)
            with contextlib.suppress(cv2.error):  # it did not converge
                found[index] = cv2.findTransformECC(a, b, start, cv2.MOTION_TRANSLATION, limits, None, 1)[1][:, 2]
    return np.hypot(found[..., 0], found[..., 1])


def rms(values):
    return float(np.sqrt(np.nanmean(np.square(values))))


def multimodal(name):
    """The moving image, the reference, and the file of landmarks."""
    folder = DATA / "multimodal"
    return *(
        gn.open(folder / f"{name}_{role}.png") for role in ("moving", "reference")
    ), folder / f"{name}_landmarks.csv"


def aerial():
    return [gn.open(DATA / f"mosaic/aerial_{number}.tif") for number in (2, 3, 4)]


def in_other_colours(image, resolution=20):
    """Coarser, darker, with its bands mixed, and with casts that change from place to place."""
    coarse = gn.warp(image, resolution=resolution, resampling="average").compute()
    down, across = np.indices(coarse.shape[1:]) * resolution / 11_000
    mixed = np.einsum(
        "ij,jyx->iyx", [[1.3, -0.25, 0], [0.1, 0.9, -0.1], [0, 0.1, 0.55]], 255 * (coarse.values / 255) ** 1.6
    )
    casts = 1 + 0.2 * np.array([np.sin(9 * down), 0 * down, np.cos(11 * across + 4 * down)])
    return coarse.copy(data=(mixed * casts).clip(1, 255).astype("f4"))


def share_errors(image, other):
    """In cells of 200 m, the most by which a band's share of the brightness differs."""
    first = gn.warp(other, resolution=200, resampling="average")
    ours, theirs = (
        cells.values / cells.values.sum(axis=0) for cells in (gn.warp(image, first, resampling="average"), first)
    )
    errors = np.abs(ours - theirs).max(axis=0)
    return errors[np.isfinite(errors)]


def stacked(path):
    image = gn.open(path)
    return image.to_array("band") if hasattr(image, "data_vars") else image
