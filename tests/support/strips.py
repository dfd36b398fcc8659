"""Real bands, displaced as the arrays of a push-broom would see them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import rasterio
from scipy import ndimage

from tests.support.real import DATA

SENTINEL = {
    name: f"sentinel2/s2_B{number}.tif"
    for name, number in (("blue", "02"), ("green", "03"), ("red", "04"), ("nir", "08"))
}
LANDSAT = {
    name: f"landsat/l8_B{number}.tif"
    for name, number in (("blue", 2), ("green", 3), ("red", 4), ("nir", 5), ("pan", 8))
}


def read(path):
    with rasterio.open(DATA / path) as file:
        return file.read(1).astype(np.float32)


@dataclass
class Displacer:
    """The moving band's pixel q shows the scene at `source(q)`. That is the inverse of what the product fits."""

    shape: tuple
    offset: tuple = (260, -40)
    stretch: float = 0.004
    wobble: float = 3.0
    parallax: float = 7.0
    seed: int = 0

    @cached_property
    def heights(self):
        """SRTM around Mont Ventoux, at nine pixels a post as under 10 m pixels, from -0.5 to 0.5."""
        dem = read("rpc/N44E005.hgt")[860:1090, 220:450]
        nearest = ndimage.distance_transform_edt(dem < 0, return_distances=False, return_indices=True)
        heights = ndimage.map_coordinates(
            dem[tuple(nearest)], np.indices(self.shape) / 9 + [[[60]], [[40]]], order=3, mode="mirror"
        )
        return (heights - heights.min()) / np.ptp(heights) - 0.5

    def wobbles(self, lines):
        phases = np.random.default_rng(self.seed).uniform(0, 2 * np.pi, (2, 3))
        waves = zip((70, 170, 430), (0.15, 0.3, 0.55), phases.T, strict=True)
        return self.wobble * sum(
            size * np.sin(np.add.outer(phase, 2 * np.pi * lines / period)) for period, size, phase in waves
        )

    def source(self, rows, columns):
        down, right = self.wobbles(rows)
        y = rows - self.offset[0] + self.stretch * (rows - 0.5 * columns) + down
        x = columns - self.offset[1] + self.stretch * (0.7 * rows - columns) + right
        return y + self.parallax * ndimage.map_coordinates(self.heights, [y, x], order=1, mode="nearest"), x

    def displaced(self, scene):
        """`scene` may be larger than the base band, which is its top left."""
        places = self.source(*np.indices(self.shape, float))
        return ndimage.map_coordinates(scene, places, order=5, cval=np.nan).astype(np.float32)

    def misses(self, found, step=4):
        """Pixels down and right by which the band "other" is missed, at base pixels that it shows; else NaN."""
        base = np.indices(self.shape, float)[:, ::step, ::step]
        rows, columns = found.locate("other", *base)
        seen = (np.minimum(rows, columns) >= 0) & (rows <= self.shape[0] - 1) & (columns <= self.shape[1] - 1)
        return np.where(seen, self.source(rows, columns) - base, np.nan)


def natural_offset(base, other):
    """The shift that two real bands have of their own, by the phase of their finest detail, square by square."""
    frequencies = np.stack(np.meshgrid(*[np.fft.fftfreq(32)] * 2, indexing="ij"))
    fine, taper = (
        (np.hypot(*frequencies) > 0.25) & (np.abs(frequencies).max(axis=0) < 0.42),
        np.outer(*[np.hanning(32)] * 2),
    )
    height, width = (size // 32 * 32 for size in base.shape)
    squares = (band[:height, :width].reshape(-1, 32, width // 32, 32).swapaxes(1, 2) for band in (base, other))
    first, second = (np.fft.fft2(taper * (part - part.mean(axis=(2, 3), keepdims=True)))[..., fine] for part in squares)
    cross = first * second.conj()
    # Each square counts by its likeness, with that likeness's sign.
    total = np.sum(cross * (cross.real.sum(-1) / (np.abs(cross).sum(-1) ** 2 + 1e-9))[..., None], axis=(0, 1))
    weights = np.sqrt(np.abs(total))
    return np.linalg.lstsq(2 * np.pi * frequencies[:, fine].T * weights[:, None], np.angle(total) * weights)[0]


def rms_and_95(misses):
    lengths = np.hypot(*misses)
    return float(np.sqrt(np.nanmean(lengths**2))), float(np.nanpercentile(lengths, 95))


def reduced_resolution():
    """Wald's test: the real colours, and with them the panchromatic band, at half their resolution."""
    truth = np.stack([read(LANDSAT[name])[:600, :624] for name in ("red", "green", "blue")])
    # Landsat's 15 m pixels are centred on its 30 m ones, so three are under each.
    pan = ndimage.correlate(read(LANDSAT["pan"]), np.outer([1, 2, 1], [1, 2, 1]) / 16)
    with rasterio.open(DATA / LANDSAT["pan"]) as fine, rasterio.open(DATA / LANDSAT["red"]) as coarse:
        row, column = fine.index(*coarse.xy(0, 0))
    return truth, pan[row::2, column::2][:600, :624], truth.reshape(3, 300, 2, 312, 2).mean(axis=(2, 4))


def ergas_and_angle(found, truth):
    """ERGAS for a ratio of two, and the mean spectral angle in degrees."""
    found, truth = np.asarray(found, np.float64), truth.astype(np.float64)
    relative = np.mean((found - truth) ** 2, axis=(1, 2)) / truth.mean(axis=(1, 2)) ** 2
    cosines = (found * truth).sum(axis=0) / np.linalg.norm(found, axis=0) / np.linalg.norm(truth, axis=0)
    return float(50 * np.sqrt(relative.mean())), float(np.degrees(np.arccos(cosines.clip(-1, 1))).mean())


def with_vehicles(colours, brightness):
    """Grey objects of 2 x 3 pixels that move by 2 from band to band, and the mask of their surroundings."""
    moved, near = colours.copy(), np.zeros(colours.shape[1:], bool)
    for row in range(20, near.shape[0] - 20, 40):
        for column in range(20, near.shape[1] - 20, 40):
            near[row - 12 : row + 12, column - 12 : column + 12] = True
            for band, step in enumerate((-2, 0, 2)):
                moved[band, row : row + 2, column + step : column + step + 3] += brightness
    return moved, near


def false_colour(with_objects, without, near):
    """The RMS change of the colour differences around the objects."""
    change = np.asarray(with_objects) - np.asarray(without)
    return float(np.sqrt(np.mean((change - change.mean(axis=0))[:, near] ** 2)))
