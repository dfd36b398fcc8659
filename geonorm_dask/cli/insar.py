"""The commands for radar interferometry."""

import json
from typing import TYPE_CHECKING, Any

import typer

import geonorm_dask as gn
from geonorm_dask.cli import groups
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.groups import Grid, Masking, Writing, opened

if TYPE_CHECKING:
    from geonorm_dask.core.images import Image
    from geonorm_dask.core.types import Content


def unwrap(
    phase: flag.Phase,
    output: flag.Output,
    reading: Masking,
    run: Writing,
    coherence: flag.Coherence = None,
    dem: flag.CoarseDem = None,
    height_of_ambiguity: flag.Ambiguity = None,
    looks: flag.LookCount = None,
    method: flag.UnwrapMethod = "auto",
    congruent: flag.Congruent = False,
    details: flag.Details = None,
) -> None:
    """Unwrap a phase, with or without a DEM. Radians in, radians out."""
    if (dem is None) != (height_of_ambiguity is None):
        raise typer.BadParameter("--dem and --height-of-ambiguity go together.")
    with run.working([phase], [output, details]):
        found = gn.unwrap(
            reading.open(phase),
            coherence=opened(coherence),
            dem=opened(dem),
            height_of_ambiguity=height_of_ambiguity,
            looks=looks,
            method=method,
            congruent=congruent,
        )
        if details:
            run.save(found.drop_vars("phase"), details)
        run.deliver(found["phase"].assign_attrs(found.attrs), output, *_trust(found))


def assemble(
    inputs: flag.Inputs,
    output: flag.Output,
    timing: flag.Timing,
    reading: Masking,
    run: Writing,
    time: flag.Time = None,
    orbit: flag.OrbitFile = None,
    side: flag.LookSide = "right",
) -> None:
    """Join a single-look image, complex or as real and imaginary bands, with its orbit and timing."""
    if time is None or orbit is None:
        raise typer.BadParameter("Give the first row's --time, and the --orbit.")
    with run.working(inputs, [output]):
        from geonorm_dask.insar import assemble_radar

        sizes: Any = dict(zip(("line_interval", "near_range", "range_spacing", "wavelength"), timing, strict=True))
        run.deliver(assemble_radar(reading.open(inputs), time, orbit=orbit, side=side, **sizes), output)


def simulate(
    primary: flag.Primary,
    secondary: flag.Secondary,
    dem: flag.NeededDem,
    reading: Masking,
    run: Writing,
    size: flag.RadarSize = 768,
    baseline: flag.Baseline = 150.0,
    coherence: flag.PairCoherence = 0.85,
    seed: flag.Seed = 0,
) -> None:
    """Write a pair of radar images of the middle of a DEM."""
    with run.working([str(dem)], [primary, secondary]):
        from geonorm_dask.simulation import simulate_pair

        pair = simulate_pair(reading.open(dem), size=size, baseline=baseline, coherence=coherence, seed=seed)
        for image, name in zip(pair, (primary, secondary), strict=True):
            run.save(image, name)
        run.tell({"outputs": [primary, secondary]}, f"Wrote {primary}, {secondary}")


def interferogram(
    primary: flag.Primary,
    secondary: flag.Secondary,
    dem: flag.NeededDem,
    output: flag.Output,
    reading: Masking,
    run: Writing,
    geoid: flag.Geoid = None,
    looks: flag.Looks = (3, 2),
    strength: flag.Goldstein = 0.0,
) -> None:
    """Write a pair's differential phase and coherence, with the DEM, layover and shadow in its geometry."""
    with run.working([primary, secondary], [output]):
        from geonorm_dask import insar

        images = reading.open(primary), reading.open(secondary), gn.open(dem)
        run.deliver(insar.interferogram(*images, geoid=groups.heights(geoid), looks=looks, strength=strength), output)


def heights(
    primary: flag.Primary,
    secondary: flag.Secondary,
    dem: flag.NeededDem,
    output: flag.Output,
    reading: Masking,
    grid: Grid,
    run: Writing,
    geoid: flag.Geoid = None,
    looks: flag.Looks = (3, 2),
) -> None:
    """Make a map of heights from a pair and a coarse DEM."""
    with run.working([primary, secondary], [output]):
        from geonorm_dask.insar import radar_heights

        images = reading.open(primary), reading.open(secondary), gn.open(dem)
        found = radar_heights(*images, geoid=groups.heights(geoid), looks=looks, **grid.options())
        run.deliver(found, output, *_trust(found))


def _trust(image: "Image") -> tuple["Content", str]:
    summary = json.loads(image.attrs["geonorm_unwrap"])
    count = summary["components"]
    return summary, f"{summary['trusted_share']:.0%} is trusted, in {count} component{'s' * (count != 1)}"
