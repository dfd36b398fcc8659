import numpy as np
import pytest

from geonorm_dask.core.fitting import Unknown, fit_robustly

X = np.linspace(-1, 1, 400)
LINE = {"slope": Unknown(1e-3), "level": Unknown(1e-3)}


def fit_line(y, unknowns=LINE):
    def residuals(values):
        return (values["slope"] * X + values["level"] - y)[:, None]

    return fit_robustly(residuals, {"slope": 0.0, "level": 0.0}, unknowns, least_scatter=1e-3)


def test_outliers_and_gaps_are_dropped_and_the_sigmas_match_the_closed_form():
    y = 2 * X + 5 + np.random.default_rng(0).normal(0, 0.1, 400)
    y[::4] += 30
    y[1] = np.nan
    fit = fit_line(y)
    assert (fit.values["slope"], fit.values["level"]) == pytest.approx((2, 5), abs=0.03)
    assert not fit.inliers[::4].any()
    assert fit.sigmas["level"] == pytest.approx(0.1 / np.sqrt(299), rel=0.2)


def test_a_prior_holds_a_parameter():
    fit = fit_line(2 * X + np.random.default_rng(0).normal(0, 1, 400), {**LINE, "slope": Unknown(1e-3, 1.0, 1e-4)})
    assert fit.values["slope"] == pytest.approx(1, abs=1e-3)
