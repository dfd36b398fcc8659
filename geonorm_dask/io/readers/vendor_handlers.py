"""Changes to the ways of single satpy readers: space is kept, and nothing is downloaded."""

import os

import satpy

from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.core.upstream.satpy import Handler, calibration_tables, handlers, keep_space, widen_line_count

_GMS5 = "gms5-vissr_l1b"
# These blank all that is outside the header's disk, and with it the real limb. Only the first two have a switch.
_SWITCHED = ("ahi_hsd", _GMS5)
_MASKING = ("ahi_hrit", "jami_hrit", "mtsat2-imager_hrit", "goes-imager_nc")


def reader_settings(reader: str) -> dict[str, bool] | None:
    return {"mask_space": False} if reader in _SWITCHED else None


def adjust_handlers(scene: satpy.Scene, reader: str) -> None:
    """Call it before anything is loaded."""
    found = list(handlers(scene))
    _forbid_downloads(found, reader)
    kept = [keep_space(handler) for handler in found]
    if reader in _MASKING and not any(kept):
        warn(
            f"The mask that satpy {satpy.__version__} puts on space in {reader} could not be taken off. Pixels outside "
            "the header's disk may be missing, so do not navigate this image by its limb."
        )
    if reader == _GMS5 and not (found and all(map(widen_line_count, found))):
        warn(f"satpy {satpy.__version__} may miscount the lines of a GMS-5 file. Check the image's height.")


def _forbid_downloads(found: list[Handler], reader: str) -> None:
    """For the readers that ignore satpy's setting `download_aux`."""
    tables = [table for handler in found if (table := calibration_tables(handler))]
    if missing := [table for table in tables if not table.exists()]:
        raise GeonormError(
            "Gridded Himawari files need their provider's calibration tables, and nothing is downloaded. "
            f"Put the tables in {missing[0].parent}, or load one such file with satpy itself, which fetches them."
        )
    if reader == "ahi_l1b_gridded_bin" and not tables:
        raise GeonormError(
            f"satpy {satpy.__version__} may fetch calibration tables for gridded Himawari files, and nothing is "
            "downloaded. Load the file with satpy itself, and pass on the array."
        )
    if reader.endswith("_hrpt") and not os.environ.get("TLES"):
        raise GeonormError(
            "HRPT frames are placed by orbital elements, and nothing is downloaded. "
            "Set the environment variable TLES to a file of two-line elements from the day of the pass."
        )
