"""Plots and tables of a co-registration."""

from collections.abc import Iterator
from html import escape
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from geonorm_dask.io.staging import staged
from geonorm_dask.registration import Coregistration
from geonorm_dask.service.pictures import embedded

_MOST_POINTS = 6000


def write_tie_points(path: Path, found: Coregistration, overwrite: bool) -> None:
    with staged(path, overwrite) as draft:
        for number, name in enumerate(found.to_dict()["bands"]):
            table = found.tie_points(name).to_dataframe()
            table.insert(0, "band", name)
            table.to_csv(draft, mode="a", header=not number, index=False, float_format="%.3f")


def band_sections(found: Coregistration) -> Iterator[str]:
    yield f"<h2>Co-registration</h2><pre>{escape(str(found))}</pre>"
    yield from (f'<p class="warning">{escape(message)}</p>' for message in found.warnings)
    for name, band in found.to_dict()["bands"].items():
        rows = "".join(f"<tr><td>{escape(reason)}<td>{count}" for reason, count in band["tie_points"].items())
        yield f"<h3>{escape(name)}</h3>"
        yield embedded(draw_band(found, name), "Tie points, their shifts along the strip, and the check points")
        yield f"<table>{rows}</table>"


def draw_band(found: Coregistration, name: str) -> Figure:
    figure = Figure(figsize=(10.5, 6.5), layout="constrained")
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
