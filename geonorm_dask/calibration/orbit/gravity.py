"""The Earth's pull by EGM2008 (NGA; Pavlis et al. 2012), in Pines's form, which has no trouble at the poles."""

from functools import cache
from importlib import resources

import numpy as np

from geonorm_dask.core.compiling import summing_kernel

GM, RADIUS = 3.986004415e14, 6378136.3


@cache
def field() -> np.ndarray:
    """By degree and order: the two coefficients, the two factors of the recursion, and that of the derivative."""
    with (resources.files(__package__) / "egm2008_120.txt").open() as file:
        table = np.loadtxt(file)
    size = int(table[:, 0].max()) + 1
    found, (n, m) = np.zeros((5, size, size)), np.tril_indices(size, -1)
    found[0, 0, 0] = 1
    found[:2, table[:, 0].astype(int), table[:, 1].astype(int)] = table[:, 2:].T
    found[2, n, m] = np.sqrt((4 * n**2 - 1) / (n**2 - m**2))
    found[3, n, m] = np.sqrt((2 * n + 1) * ((n - 1) ** 2 - m**2) / np.abs(2 * n - 3) / (n**2 - m**2))
    found[4, n, m] = np.sqrt((n - m) * (n + m + 1) / np.where(m == 0, 2, 1))
    return found


@summing_kernel
def pull(position: np.ndarray, terms: np.ndarray, degree: int) -> np.ndarray:
    distance = np.sqrt(position[0] ** 2 + position[1] ** 2 + position[2] ** 2)
    s, t, u = position[0] / distance, position[1] / distance, position[2] / distance
    # Powers of s + it, from the power -1, which is never used.
    real, imaginary = np.zeros(degree + 2), np.zeros(degree + 2)
    row, last, older = np.zeros(degree + 2), np.zeros(degree + 2), np.zeros(degree + 2)
    real[1], last[0] = 1.0, 1.0
    scale = GM / distance**2
    x, y, z, outward = 0.0, 0.0, 0.0, -scale
    for n in range(1, degree + 1):
        real[n + 1], imaginary[n + 1] = s * real[n] - t * imaginary[n], s * imaginary[n] + t * real[n]
        scale *= RADIUS / distance
        if scale < 1e-6:  # times coefficients of 1e-6 and less
            break
        for m in range(n):
            row[m] = terms[2, n, m] * u * last[m] - terms[3, n, m] * older[m]
        row[n] = last[n - 1] * np.sqrt(3.0 if n == 1 else 1 + 0.5 / n)
        for m in range(n + 1):
            cosine, sine = terms[0, n, m] * scale, terms[1, n, m] * scale
            both = cosine * real[m + 1] + sine * imaginary[m + 1]
            x += m * row[m] * (cosine * real[m] + sine * imaginary[m])
            y += m * row[m] * (sine * real[m] - cosine * imaginary[m])
            z += terms[4, n, m] * row[m + 1] * both
            outward -= (n + 1) * row[m] * both
        row, last, older = older, row, last
    outward -= s * x + t * y + u * z
    return np.array([x + outward * s, y + outward * t, z + outward * u])
