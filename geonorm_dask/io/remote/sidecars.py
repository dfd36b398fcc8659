"""The files beside a remote raster that GDAL may want, found without listing a folder of any size."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from geonorm_dask.io.remote.location import Details, Remote, details_of_each

_AFTER_NAME = (".aux.xml", ".ovr", ".msk")
_AFTER_STEM = (".wld", ".prj", ".hdr", ".geom", ".RPB", ".rpb", "_rpc.txt", "_RPC.TXT")


def sidecars_of(file: Remote) -> dict[Remote, Details]:
    """A signed address holds for one file, and so for no sidecar."""
    if file.address.query:
        return {}
    listed = _listed(file) if file.address.scheme == "s3" else None
    if listed is not None:
        return listed
    ending = file.suffix[1:]
    worlds = (f".{ending[:1]}{ending[-1:]}w", f".{ending}w")
    names = [*(file.name + suffix for suffix in _AFTER_NAME), *(file.stem + end for end in (*_AFTER_STEM, *worlds))]
    return details_of_each(file.parent / name for name in names)


def sidecar_with_suffix(file: Path | Remote, suffixes: Sequence[str]) -> Path | Remote | None:
    """The first that exists of the files that differ from this one only by such a suffix."""
    if isinstance(file, Path):
        return next((other for suffix in suffixes if (other := file.with_suffix(suffix)).exists()), None)
    others = () if file.address.query else (file.parent / (file.stem + suffix) for suffix in suffixes)
    return next((other for other in others if other.details_if_allowed()), None)


def _listed(file: Remote) -> dict[Remote, Details] | None:
    """None if the bucket may not be listed."""
    # DIMAP and ALOS name an image IMG..., and its RPC otherwise.
    starts = [""] if file.name.upper().startswith("IMG") else [f"{file.stem}.", f"{file.stem}_rpc", f"{file.stem}_RPC"]
    with file.system() as (system, path), suppress(PermissionError):
        bucket, key, _ = system.split_path(path)
        folder, found = key.removesuffix(file.name), []
        for start in starts:
            answer = system.call_s3("list_objects_v2", Bucket=bucket, Prefix=folder + start, Delimiter="/")
            if answer.get("IsTruncated"):
                return None
            found += answer.get("Contents", [])
        return {
            file.parent / item["Key"].removeprefix(folder): {"size": item["Size"], "ETag": item.get("ETag")}
            for item in found
            if item["Key"] not in (key, folder)
        }
    return None
