"""The commands that sharpen."""

from typing import Any

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.running import row_and_column, running, split_bands, tell


def deblur(
    inputs: flag.Inputs,
    output: flag.Output,
    bands: flag.Bands = None,
    smear: flag.Smear = None,
    angle: flag.Angle = 0.0,
    tdi: flag.Tdi = None,
    psf: flag.Psf = None,
    point_sources: flag.PointSources = None,
    match: flag.Match = None,
    method: flag.BlurMethod = "auto",
    noise: flag.Noise = None,
    quality: flag.FilterQuality = 1.0,
    dtype: flag.Dtype = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Undo a smear or a defocus, or give an image the sharpness of another."""
    kinds = [smear is not None or tdi is not None or psf or point_sources, match]
    if sum(map(bool, kinds)) != 1 or (psf and point_sources):
        raise typer.BadParameter("Give the blur (--smear or --tdi, and --psf or --point-sources), or else --match.")
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.io.saving import check_output
        from geonorm_dask.restoration import estimate_psf

        check_output(output, overwrite)
        blur: dict[str, Any] = {"smear": smear, "angle": angle, "tdi": tdi, "match": match and gn.open(match)}
        blur["psf"] = estimate_psf(gn.open(point_sources)) if point_sources else psf and gn.open(psf)
        scene: Any = gn.open(inputs, bands=split_bands(bands))
        image = gn.deblur(scene, method=method, noise=noise, quality=quality, **blur)
        gn.save(image, output, dtype=dtype, overwrite=overwrite, progress=False if quiet else None)
        tell({"output": str(output)}, f"Wrote {output}", as_json, quiet)


def fuse(
    inputs: flag.Inputs,
    output: flag.Output,
    bands: flag.Bands = None,
    factor: flag.Factor = 2,
    offsets: flag.RowOffsets = None,
    method: flag.FusionMethod = "auto",
    dtype: flag.Dtype = None,
    overwrite: flag.Overwrite = False,
    as_json: flag.Json = False,
    scheduler: flag.Scheduler = None,
    workers: flag.Workers = None,
    quiet: flag.Quiet = False,
    debug: flag.Debug = False,
) -> None:
    """Fuse images from detector lines a fraction of a pixel apart into one with finer rows."""
    places = [row_and_column(text) for text in offsets] if offsets else None
    with running(inputs, debug, scheduler, workers):
        from geonorm_dask.io.saving import check_output

        check_output(output, overwrite)
        # Each by itself, so that grids a hair apart are not taken for one.
        images: Any = [gn.open(name, bands=split_bands(bands)) for name in inputs]
        image = gn.fuse(images if len(images) > 1 else images[0], factor=factor, offsets=places, method=method)
        gn.save(image, output, dtype=dtype, overwrite=overwrite, progress=False if quiet else None)
        gain = image.attrs.get("noise_gain")
        tell(
            {"output": str(output), "noise_gain": gain},
            f"Wrote {output}" + (f"; noise gain {gain:.2f}" if gain else ""),
            as_json,
            quiet,
        )
