"""Plots of a co-registration and of a registration."""

from typing import TYPE_CHECKING

import numpy as np

from geonorm_dask.core.figures import new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from geonorm_dask.registration.bands.result import Coregistration
    from geonorm_dask.registration.scenes.result import Registration

_MOST_POINTS, _MOST_ARROWS = 6000, 2500


def draw_band(found: "Coregistration", name: str) -> "Figure":
    figure = new_figure(10.5, 6.5)
    axes = figure.subplot_mosaic([["map", "down"], ["map", "right"], ["map", "checks"]], width_ratios=(2, 3))
    ties, checks = found.tie_points(name), found.check_points(name)
    ties = ties.isel(point=np.random.default_rng(0).permutation(ties.sizes["point"])[:_MOST_POINTS])
    for reason in np.unique(ties.reason.values):
        some = ties.isel(point=ties.reason.values == reason)
        style = {"color": "#bbb", "zorder": 0} if reason == "accepted" else {"color": None, "zorder": 1}
        axes["map"].plot(
            some.column, some.row, ".", markersize=3, label=reason, color=style["color"], zorder=style["zorder"]
        )
        for part in ("down", "right") if np.isfinite(some.down).any() else ():
            axes[part].plot(some.row, some[part], ".", markersize=2, color=axes["map"].lines[-1].get_color())
            axes[part].set(xlabel="row", ylabel=f"pixels {part}")
    axes["map"].invert_yaxis()
    figure.legend(loc="outside lower center", ncols=4, fontsize=8, markerscale=3)
    misses = np.hypot(checks.residual_down.values, checks.residual_right.values)
    axes["checks"].hist(misses[np.isfinite(misses)], 30)
    axes["checks"].set(xlabel="miss of a check point, pixels")
    return figure


def draw_registration(found: "Registration", expected: np.ndarray) -> "Figure":
    figure = new_figure(10.5, 5.5)
    (points, accuracy), ties = figure.subplots(1, 2), found.tie_points().to_dataframe()
    ties = ties[ties.reason != "no data"]
    ties = ties.sample(min(len(ties), _MOST_ARROWS), random_state=0)
    good, bad = ties[ties.reason == "accepted"], ties[ties.reason != "accepted"]
    design, shifts = np.column_stack([good.row, good.column, np.ones(len(good))]), good[["right", "down"]].to_numpy()
    bends = shifts - design @ np.linalg.lstsq(design, shifts)[0]
    length = float(f"{max(np.quantile(np.hypot(*bends.T), 0.9), 0.01) if len(good) else 1:.1g}")
    arrows = points.quiver(good.column, good.row, *bends.T, angles="xy", width=0.002, scale=30 * length)
    points.quiverkey(
        arrows,
        0.9,
        -0.1,
        length,
        f"{length:g} px",
        labelpos="W",
    )
    points.plot(bad.column, bad.row, ".", color="#e57373", markersize=2)
    points.set(title="Shifts beyond the affine; rejected points in red", aspect="equal")
    points.invert_yaxis()
    shown = accuracy.imshow(expected, vmin=0)
    accuracy.set(title="Expected error, px", xticks=[], yticks=[])
    figure.colorbar(shown, shrink=0.7)
    return figure
