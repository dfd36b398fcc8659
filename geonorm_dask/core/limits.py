"""Sizes that bound memory, and sizes beyond which a request is taken for a mistake."""

from collections.abc import Sequence

from geonorm_dask.core.errors import GeonormError

#: Rows and columns of a Dask block, unless the caller or the file's layout says otherwise.
BLOCK_SIDE = 1024

#: Source pixels per band that one warp task may hold. A block that needs more is made in parts.
WINDOW_PIXELS = 12_000_000

#: Bands or time steps that one warp task handles together.
PLANES_PER_TASK = 4

#: An array in memory is named by its hash up to this size. Hashing takes a third as long as warping.
HASHED_BYTES = 32 * 2**20

#: The largest band that is written. The whole Earth at 250 m is 1.3e10 pixels.
GRID_PIXELS = 20_000_000_000
#: The largest that may be opened or described, of which only a part need ever be read. Its blocks must be listed.
LAZY_PIXELS = 100_000_000_000
GRID_SIDE = 2_000_000

#: The largest table or other text file. A day of gyro readings at 20 Hz is 150 MB.
TEXT_BYTES = 250_000_000


def check_size(what: object, shape: Sequence[int], most: int = LAZY_PIXELS) -> None:
    """A damaged header can claim any size, and even listing its blocks would then exhaust the memory."""
    height, width = shape[-2:]
    if not (0 < height * width <= most and max(height, width) <= GRID_SIDE):
        raise GeonormError(
            f"{what} has {height:,} x {width:,} pixels. A band holds from 1 to {most:.0e}, "
            f"and up to {GRID_SIDE:,} a side. Check that the file is whole, or cut it up."
        )
