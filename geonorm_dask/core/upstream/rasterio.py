"""GDAL's own errors, and a file system of ours that stays installed in GDAL."""

import contextvars
import io
import logging
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import rasterio
from rasterio.abc import FileContainer
from rasterio.errors import RasterioError

from geonorm_dask.core.upstream import find

_GdalError = find("CPLE_BaseError", "rasterio._err")
_error_stack, _stack_errors = find("_ERROR_STACK", "rasterio._err"), find("stack_errors", "rasterio._err")
_opener_registration = find("_opener_registration", "rasterio._vsiopener")

_listening = threading.RLock()
_ANCHOR = "folder/file"
_ONE_PIXEL = (
    b'<VRTDataset rasterXSize="1" rasterYSize="1"><GeoTransform>0,2,0,0,0,-2</GeoTransform>'
    b'<VRTRasterBand dataType="Byte" band="1"/></VRTDataset>'
)


def is_gdal_error(error: BaseException) -> bool:
    """One of those that rasterio passes on as they are, and not as a `RasterioError`."""
    if _GdalError:
        return isinstance(error, _GdalError)
    return isinstance(error, _LoggedError) or type(error).__module__.startswith("rasterio._")


def is_raster_error(error: BaseException) -> bool:
    return isinstance(error, RasterioError) or is_gdal_error(error)


@contextmanager
def gdal_failures() -> Iterator[list[BaseException]]:
    """Gather the errors after which GDAL goes on, and last whatever is raised within."""
    with _stacked() if _error_stack and _stack_errors else _logged() as failures:
        try:
            yield failures
        except BaseException as error:  # rasterio's stack must be left without an exception, or it stays in force
            failures.append(error)


@contextmanager
def _stacked() -> Iterator[list[BaseException]]:
    with _stack_errors():
        yield _error_stack.get()


class _LoggedError(_GdalError or Exception):  # type: ignore[misc]
    def __init__(self, message: str) -> None:
        self.message = message

    def __str__(self) -> str:
        return self.message


class _Listener(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.thread, self.failures = threading.get_ident(), list[BaseException]()

    def emit(self, record: logging.LogRecord) -> None:
        # rasterio logs GDAL's failures as information, and its warnings as warnings.
        failed = record.levelno >= logging.ERROR or (record.levelno == logging.INFO and "error" in str(record.msg))
        if failed and record.thread == self.thread:
            self.failures.append(_LoggedError(record.getMessage()))


@contextmanager
def _logged() -> Iterator[list[BaseException]]:
    logger, listener = logging.getLogger("rasterio"), _Listener()
    with _listening, rasterio.Env():
        level = logger.level
        logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
        logger.addHandler(listener)
        try:
            yield listener.failures
        finally:
            logger.removeHandler(listener)
            logger.setLevel(level)


class Installed(NamedTuple):
    """GDAL's prefix for a folder, the context in which rasterio finds it, and what keeps it installed."""

    prefix: str
    context: contextvars.Context
    keeper: object


def install_folder(kind: type[FileContainer]) -> Installed:
    """Add a file system to GDAL for good.

    `rasterio.open(opener=...)` adds one and removes it again for every file, which crashes the process when threads
    do so at once. The fallback therefore opens one small file in that way, and never closes it.
    """
    context = contextvars.Context()
    if _opener_registration:
        keeper = _opener_registration(_ANCHOR, kind())
        return Installed(context.run(keeper.__enter__).removesuffix(_ANCHOR), context, keeper)

    class Anchored(kind):
        def open(self, path: str, mode: str = "rb", **_: object) -> object:
            return io.BytesIO(_ONE_PIXEL) if path == _ANCHOR else super().open(path, mode)

        def size(self, path: str) -> int:
            return len(_ONE_PIXEL) if path == _ANCHOR else super().size(path)

        def isfile(self, path: str) -> bool:
            return path == _ANCHOR or super().isfile(path)

    keeper = context.run(rasterio.open, _ANCHOR, opener=Anchored())
    return Installed(keeper.name.removesuffix(_ANCHOR), context, keeper)
