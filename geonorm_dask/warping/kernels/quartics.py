"""The quartic through a cell's 5 x 5 nodes, for kernels."""

import numpy as np

from geonorm_dask.core.compiling import helper, inlined

#: The five coefficients, by rising power.
Quartic = tuple[float, float, float, float, float]

# From five equally spaced values on [0, 1] to the coefficients of the quartic through them.
_QUARTIC = np.linalg.inv(np.vander(np.arange(5) / 4, increasing=True))


@helper
def fit_quartics(nodes: np.ndarray, polynomials: np.ndarray) -> None:
    """The coefficients of each power of the cell's row and column, relative to its first node."""
    for part in range(len(polynomials)):
        terms = polynomials[part]
        for i in range(5):
            # With a step, a row has the type of a column, and `_to_powers` is compiled once.
            values = _to_powers(nodes[part, i, ::1], nodes[part, 0, 0])
            for j in range(5):
                terms[i, j] = values[j]
        for j in range(5):
            values = _to_powers(terms[:, j], 0.0)
            for i in range(5):
                terms[i, j] = values[i]


@helper
def _to_powers(values: np.ndarray, origin: float) -> Quartic:
    a = b = c = d = e = 0.0
    for k in range(5):
        value = values[k] - origin
        a, b, c = a + _QUARTIC[0, k] * value, b + _QUARTIC[1, k] * value, c + _QUARTIC[2, k] * value
        d, e = d + _QUARTIC[3, k] * value, e + _QUARTIC[4, k] * value
    return a, b, c, d, e


@inlined
def horner(terms: Quartic | np.ndarray, t: float) -> float:
    return terms[0] + t * (terms[1] + t * (terms[2] + t * (terms[3] + t * terms[4])))


@inlined
def along_row(terms: np.ndarray, constant: float, t: float) -> Quartic:
    return (
        horner(terms[:, 0], t) + constant,
        horner(terms[:, 1], t),
        horner(terms[:, 2], t),
        horner(terms[:, 3], t),
        horner(terms[:, 4], t),
    )
