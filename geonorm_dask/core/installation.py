"""Telling a fault of the installed libraries from a fault of the user's file. It needs only the standard library."""

import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from importlib import metadata
from traceback import walk_tb
from types import FrameType, ModuleType
from typing import NamedTuple

_HEADING = "The installation is at fault, not the input:"
_OURS = "geonorm_dask"
# A package that is absent cannot be asked for its name. The last four serve satpy readers beyond the extra.
_PACKAGES = {
    "PIL": "pillow",
    "cv2": "opencv-python-headless",
    "erfa": "pyerfa",
    "geotiepoints": "python-geotiepoints",
    "pywt": "PyWavelets",
    "eccodes": "eccodes",
    "pyarrow": "pyarrow",
    "pygac": "pygac",
    "pygrib": "pygrib",
}


class _Need(NamedTuple):
    """One of our declared dependencies."""

    package: str
    versions: str
    extra: str | None


def diagnosis(error: BaseException) -> str | None:
    """The package and the remedy, if a library that is missing, too old or broken lies behind this error."""
    causes = list(_causes(error))
    # Our own ImportErrors already name their remedy.
    if ours := [cause for cause in causes if isinstance(cause, ImportError) and _is_ours(cause)]:
        return str(ours[0])
    for cause in reversed(causes):
        if isinstance(cause, ModuleNotFoundError) and cause.name and "." not in cause.name:
            return f"{_HEADING} {_missing(cause.name)}"
        if modules := _suspects(cause):
            return f"{_HEADING} {_broken(modules, cause)}"
    if isinstance(error, ImportError):
        return f"{_HEADING} {str(error).rstrip('.')}. Install geonorm-dask anew, in a new environment."
    return None


def is_absence(error: BaseException) -> bool:
    """Whether a package is simply not there."""
    return any(isinstance(cause, ModuleNotFoundError) and "." not in (cause.name or ".") for cause in _causes(error))


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        # Elsewhere, an ImportError that was being handled only led a library to its fallback.
        rewords = isinstance(error, ImportError) or _is_ours(error) or type(error).__module__.startswith("yaml.")
        error = error.__cause__ or (error.__context__ if rewords else None)


def _is_ours(error: BaseException) -> bool:
    return _top(type(error).__module__) == _OURS


def _suspects(error: BaseException) -> list[str]:
    """Top-level modules, the likeliest first. Empty unless the error is an installation's."""
    frames = [frame for frame, _ in walk_tb(error.__traceback__)][::-1]
    modules = [frame.f_globals.get("__name__", "") for frame in frames if _is_import(frame)]
    if isinstance(error, ImportError):
        modules = [error.name or "", *modules] if error.name or modules else [_module_of(frame) for frame in frames[:1]]
    elif isinstance(error, AttributeError) and isinstance(error.obj, ModuleType):
        modules = [error.obj.__name__, *modules]
    elif isinstance(error, AttributeError | TypeError):
        modules += [name for frame in frames if _outdated(_package(name := _top(_module_of(frame))))]
    names = dict.fromkeys(map(_top, modules))
    return [name for name in names if name and name != _OURS and name not in sys.stdlib_module_names]


def _is_import(frame: FrameType) -> bool:
    """A module's own top level, as against a script's or a string's."""
    code = frame.f_code
    is_file = code.co_filename == frame.f_globals.get("__file__")
    return code.co_name == "<module>" and is_file and _module_of(frame) != "__main__"


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", ""))


def _top(module: str) -> str:
    return module.partition(".")[0]


def _missing(module: str) -> str:
    package = _package(module)
    need = _need(package)
    if need and need.extra:
        remedy = f'Install the {need.extra} extra: pip install "geonorm-dask[{need.extra}]"'
    elif need or module in _PACKAGES:
        remedy = f'Install it: pip install "{package}{need.versions if need else ""}"'
    else:
        remedy = "Install the package that has this module; `pip check` may name it."
    return f"{package} is not installed. {remedy}"


def _broken(modules: list[str], error: BaseException) -> str:
    # pip must be given the package's name: under a module's name, it may find someone else's.
    owners = metadata.packages_distributions()
    packages = [_PACKAGES.get(module) or owners.get(module, [module])[0].lower() for module in modules]
    said = f"{type(error).__name__}: {' '.join(str(error).split())[:300].rstrip('.')}"
    for package in packages:
        if need := _outdated(package):
            return f'{_versioned(package)} is too old ({said}). Upgrade it: pip install "{package}{need.versions}"'
    # Either side of an import may be the one that is out of step.
    involved = packages[:2]
    return (
        f"{', imported by '.join(map(_versioned, involved))}{',' * (len(involved) > 1)} does not work ({said}). "
        f"Try: pip install --upgrade --force-reinstall {' '.join(involved)}"
    )


def _package(module: str) -> str:
    return _PACKAGES.get(module, module)


def _versioned(package: str) -> str:
    with suppress(metadata.PackageNotFoundError):
        return f"{package} {metadata.version(package)}"
    return package


def _need(package: str) -> _Need | None:
    with suppress(metadata.PackageNotFoundError):
        for line in metadata.requires("geonorm-dask") or ():
            parts = re.match(r"([\w.-]+)(?:\[.*?\])?([^;]*)(?:;.*extra == .(\w+))?", line)
            need = _Need(*parts.groups()) if parts else None
            if need and _plain(need.package) == _plain(package) and need.extra not in ("test", "lint", "benchmark"):
                return need
    return None


def _plain(package: str) -> str:
    return package.lower().replace("_", "-")


def _outdated(package: str) -> _Need | None:
    need = _need(package)
    if need and (lowest := re.search(r">=([\d.]+)", need.versions)):
        with suppress(metadata.PackageNotFoundError):
            return need if _numbers(metadata.version(package)) < _numbers(lowest[1]) else None
    return None


def _numbers(version: str) -> list[int]:
    return [*map(int, re.findall(r"\d+", version)), 0, 0, 0, 0][:4]
