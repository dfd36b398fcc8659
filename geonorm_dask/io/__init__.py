"""Files in and out."""

from typing import TYPE_CHECKING

from geonorm_dask.core.extras import lazy_exports as _lazy_exports

if TYPE_CHECKING:
    from geonorm_dask.io.formats.mosaic_copying import copy_mosaic
    from geonorm_dask.io.formats.mosaic_expiry import expire_mosaic
    from geonorm_dask.io.raw.assembling import assemble
    from geonorm_dask.io.readers.opening import open
    from geonorm_dask.io.writers.saving import save

__all__ = ["assemble", "copy_mosaic", "expire_mosaic", "open", "save"]

__getattr__, __dir__ = _lazy_exports(
    __name__,
    copy_mosaic="formats.mosaic_copying",
    expire_mosaic="formats.mosaic_expiry",
    assemble="raw.assembling",
    open="readers.opening",
    save="writers.saving",
)
