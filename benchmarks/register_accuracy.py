"""Real pairs, spoiled in known ways: closure, remaining misfit, and whether the accuracy map is honest."""

import numpy as np

import geonorm_dask as gn
from tests.support.scenes import (
    closure,
    in_another_crs,
    misfits,
    nominal_pixels,
    opened,
    rms,
    similarity,
    spoiled,
    waves,
)


def compare(label, moving, reference, sources, like=None, **options):
    plain, like = gn.register(moving, reference, **options), reference if like is None else like
    for source in sources:
        image = spoiled(moving, source)
        found = gn.register(image, reference, **options)
        left = misfits(like, found.apply(image, like))
        errors = closure(plain, found, moving, source, like)
        errors = errors[: left.shape[0] * 8, : left.shape[1] * 8]
        visible = np.kron(np.isfinite(left), np.ones((8, 8))) > 0
        expected = found.accuracy(like[::8, ::8]).values[: errors.shape[0], : errors.shape[1]]
        within = np.mean((errors < 2 * expected)[np.isfinite(errors)])
        print(f"{label}, {plain.model} and {found.model}: {within:.1%} within twice the accuracy")
        print(f"  closure {rms(errors[visible]):.3f} px where the ground is visible, {rms(errors):.3f} in all")
        print(f"  misfit {rms(left):.3f} px in {np.isfinite(left).sum()} squares", flush=True)


def honesty(moving, reference, source):
    """Against the injected field itself, in two bands that were taken together."""
    found = gn.register(spoiled(moving, source), reference)
    truth = np.indices(reference.shape, float)[:, ::8, ::8]
    errors = np.hypot(*(source(nominal_pixels(found, moving, reference)) - truth.reshape(2, -1)))
    within = np.mean(errors < 2 * found.accuracy(reference[::8, ::8]).values.ravel())
    print(
        f"known field, {found.model}: median error {np.median(errors):.3f} px, {within:.1%} within twice the accuracy"
    )


if __name__ == "__main__":
    red, green = (opened(f"sentinel2/s2_B0{number}.tif") for number in (4, 3))
    for seed, size in enumerate((1, 1, 0.2, 0.05)):
        honesty(red[:1100, :800], green[:1100, :800], waves(seed, size))
    honesty(red.where(green.x < green.x[900]), green, waves())
    for moving, reference, factor in (
        ("sentinel2/s2_B11.tif", "sentinel2/s2_B04.tif", 2),
        ("landsat/l8_B3.tif", "landsat/l8_B8.tif", 2),
    ):
        image, fine = in_another_crs(opened(moving), "EPSG:3857"), opened(reference)
        like = fine.coarsen(y=factor, x=factor, boundary="trim").mean()
        compare(
            moving,
            image,
            fine,
            [similarity(image.shape, (92, -92), 4, 1.01)],
            like.rio.write_transform(like.rio.transform(recalc=True)),
        )
    pair = opened("pair/tgt*"), opened("pair/ref*")
    compare("two dates", *pair, [waves(0), waves(1)])
    compare("two dates", *pair, [waves(0)], model="average")
