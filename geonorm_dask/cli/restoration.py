"""The commands that sharpen."""

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.groups import Reading, Saving, opened, row_and_column


def deblur(
    inputs: flag.Inputs,
    output: flag.Output,
    reading: Reading,
    run: Saving,
    smear: flag.Smear = None,
    angle: flag.Angle = 0.0,
    tdi: flag.Tdi = None,
    psf: flag.Psf = None,
    point_sources: flag.PointSources = None,
    match: flag.Match = None,
    method: flag.BlurMethod = "auto",
    noise: flag.Noise = None,
    quality: flag.FilterQuality = 1.0,
) -> None:
    """Undo a smear or a defocus, or give an image the sharpness of another."""
    kinds = [smear is not None or tdi is not None or psf or point_sources, match]
    if sum(map(bool, kinds)) != 1 or (psf and point_sources):
        raise typer.BadParameter("Give the blur (--smear or --tdi, and --psf or --point-sources), or else --match.")
    with run.working(inputs, [output]):
        from geonorm_dask.restoration import estimate_psf

        spread = estimate_psf(gn.open(point_sources)) if point_sources else opened(psf)
        image = gn.deblur(
            reading.open(inputs),
            smear=smear,
            angle=angle,
            psf=spread,
            tdi=tdi,
            match=opened(match),
            method=method,
            noise=noise,
            quality=quality,
        )
        run.deliver(image, output)


def fuse(
    inputs: flag.Inputs,
    output: flag.Output,
    reading: Reading,
    run: Saving,
    factor: flag.Factor = 2,
    offsets: flag.RowOffsets = None,
    method: flag.FusionMethod = "auto",
) -> None:
    """Fuse images from detector lines a fraction of a pixel apart into one with finer rows."""
    places = [row_and_column(text) for text in offsets] if offsets else None
    with run.working(inputs, [output]):
        # Each by itself, so that grids a hair apart are not taken for one.
        images = [reading.open(name) for name in inputs]
        image = gn.fuse(images if len(images) > 1 else images[0], factor=factor, offsets=places, method=method)
        gain = image.attrs.get("noise_gain")
        run.deliver(image, output, {"noise_gain": gain}, f"Noise gain {gain:.2f}" if gain else "")
