"""The commands for stripes, thermal arrays and colour."""

from typing import Annotated

import typer

import geonorm_dask as gn
from geonorm_dask.cli import options as flag
from geonorm_dask.cli.groups import Masking, Reading, Reporting, Saving, row_and_column


def destripe(
    inputs: flag.Inputs,
    output: flag.Output,
    reading: Reading,
    run: Reporting,
    stripes: flag.Stripes = "auto",
    period: flag.Period = None,
    method: flag.StripeMethod = "auto",
    aperture: flag.Aperture = (11, 257),
    degree: flag.Degree = 2,
    repair: flag.Repair = True,
    stored: flag.StoredCorrections = None,
    lasting: flag.Lasting = False,
    keep: flag.SaveCorrections = None,
    quality_map: flag.Quality = None,
) -> None:
    """Remove stripes, and repair defective lines and impulse noise. A clean image is left as it is."""
    if lasting and stored is None:
        raise typer.BadParameter("--lasting chooses among stored corrections, so it needs --corrections.")
    with run.working(inputs, [output, quality_map], [(keep, [".nc"])]):
        from geonorm_dask.radiometry import Corrections
        from geonorm_dask.service.reports.findings import Findings

        scene = reading.open(inputs)
        found = (
            Corrections.load(stored)
            if stored
            else gn.measure_stripes(
                scene, stripes=stripes, period=period, method=method, repair=repair, aperture=aperture, degree=degree
            )
        )
        run.save(clean := found.apply(scene, lasting=lasting), output)
        if quality_map:
            run.save(found.quality(scene, lasting=lasting), quality_map, main=False)
        if keep:
            found.save(keep, overwrite=run.overwrite)
        run.conclude(Findings(scene, clean, stripes=found), inputs, output)


def thermal(
    inputs: flag.Inputs,
    output: flag.Output,
    cold: flag.Cold,
    hot: flag.Hot,
    reading: Reading,
    run: Saving,
    values: flag.SourceValues = None,
    period: flag.Period = None,
    offsets: flag.RowOffsets = None,
    factor: flag.Factor = 2,
) -> None:
    """Calibrate a thermal array by its cold and hot references. With --offset, fuse its rows, which are the bands."""
    places = [row_and_column(text) for text in offsets or ()]
    with run.working(inputs, [output]):
        from geonorm_dask.radiometry import calibrate_detectors, fuse_rows
        from geonorm_dask.service.files import split_references

        counts, *views = split_references(reading.open(inputs), cold, hot)
        found = calibrate_detectors(*views, values=values, period=period)
        image = fuse_rows(counts, places, found, factor=factor) if places else found.apply(counts)
        run.deliver(image, output, found.to_dict(), str(found))


def colorize(
    inputs: flag.Inputs,
    output: flag.Output,
    reading: Annotated[Masking, "reader"],
    run: Saving,
    red: flag.Colour = None,
    green: flag.Colour = None,
    blue: flag.Colour = None,
    pan: flag.Colour = None,
    method: flag.ColourMethod = "auto",
    size: flag.BlurSize = None,
    sensitivities: flag.Sensitivities = None,
) -> None:
    """Make colour from co-registered bands: pan-sharpen, synthesise a missing band, and remove colour fringes."""
    with run.working(inputs, [output]):
        image = gn.colorize(
            reading.open(inputs),
            red=red,
            green=green,
            blue=blue,
            pan=pan,
            method=method,
            size=size,
            sensitivities=sensitivities,
        )
        run.deliver(image, output)
