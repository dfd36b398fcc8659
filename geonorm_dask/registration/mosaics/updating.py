"""`update_mosaic`."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypedDict, Unpack, overload

from geonorm_dask.core.errors import GeonormError, check_choice
from geonorm_dask.core.images import Image
from geonorm_dask.core.types import Content, CrsLike, GridRequest, HeightSource, PathLike, Resolution, TerrainRequest
from geonorm_dask.geometry.output_grids import grid_like
from geonorm_dask.io.files import is_mosaic
from geonorm_dask.io.formats.mosaic_store import Mosaic, turn_at
from geonorm_dask.io.remote.location import local_path
from geonorm_dask.io.writers.staging import check_destination, remove_leftovers, staged
from geonorm_dask.registration.mosaics.adding import Settings, lay, prepare
from geonorm_dask.registration.mosaics.positions import Judging
from geonorm_dask.registration.mosaics.scenes import Scene, piled
from geonorm_dask.registration.scenes.models import MODELS
from geonorm_dask.warping import warp

# Pixels on each side of the first scene into which a mosaic without bounds can grow. Empty chunks take no room.
_ROOM = 2**19
_WIDEST_FEATHER = 256

Outcomes = dict[Scene, Content | GeonormError]


class Options(TypedDict, total=False):
    accuracy: float | None
    model: str
    brightness: bool
    feather: int
    crs: CrsLike | None
    resolution: Resolution
    bounds: Sequence[float] | None
    dem: HeightSource | None
    geoid: HeightSource | None


@overload
def update_mosaic(
    path: PathLike,
    scene: Image,
    *,
    name: str | None = None,
    cloud_mask: Image | None = None,
    **options: Unpack[Options],
) -> Content: ...


@overload
def update_mosaic(
    path: PathLike,
    scene: list[Image],
    *,
    name: Sequence[str | None] | None = None,
    cloud_mask: Sequence[Image | None] | None = None,
    **options: Unpack[Options],
) -> list[Content]: ...


def update_mosaic(
    path: str | os.PathLike[str],
    scene: Image | list[Image],
    *,
    name: str | Sequence[str | None] | None = None,
    cloud_mask: Image | Sequence[Image | None] | None = None,
    accuracy: float | None = None,
    model: str = "auto",
    brightness: bool = True,
    feather: int = 32,
    crs: CrsLike | None = None,
    resolution: Resolution = None,
    bounds: Sequence[float] | None = None,
    dem: HeightSource | None = None,
    geoid: HeightSource | None = None,
) -> Content | list[Content]:
    """Register scenes to a mosaic and lay them in, or start a mosaic. Computes. Each goes in whole or not at all.

    Parameters
    ----------
    path
        The mosaic's folder. `open` reads it.
    scene
        An image with the mosaic's bands. Its attribute `start_time` is its date, and later ones lie on top.
        A list of them is adjusted together, in position and colour, and its order does not matter.
    name
        What the mosaic's list of scenes calls it. For a list of scenes, a list.
    cloud_mask
        Not zero where the scene is to be left out. It has the scene's pixels, or a map grid. For a list, a list.
    accuracy
        Refuse the scene unless 95% of its overlap is expected within this many pixels. By default 1, and a scene
        that overlaps nothing is then placed by its own georeferencing, with a warning.
    model, dem, geoid
        As in `register`. The model "none" trusts the scene's georeferencing, and matches nothing.
    brightness, feather
        Whether to even out brightness and colour, and the seam's width in pixels.
    crs, resolution, bounds
        The grid of a new mosaic. By default the finest scene's, free to grow.

    Returns
    -------
    The scene's record, with the `status` "created", "added" or "unchanged". For a list, a list of records, in which a
    scene that would have raised an error has the status "refused" and a `cause`.

    Examples
    --------
    >>> import geonorm_dask as gn
    >>> [gn.update_mosaic("cover", gn.open(name))["status"] for name in ("base.tif", "new.tif", "new.tif")]
    ['created', 'added', 'unchanged']
    """
    settings, path = _settings(model, accuracy, brightness, feather), local_path(path, "A mosaic").absolute()
    given = _listed(scene, name, cloud_mask)
    scenes = [_opened(*item, {"dem": dem, "geoid": geoid}) for item in given]
    outcomes: Outcomes = {}
    if usable := piled([item for item in scenes if isinstance(item, Scene)]):
        with _locked(path):
            outcomes = _update(path, usable, settings, {"crs": crs, "resolution": resolution, "bounds": bounds})
    results = [outcomes[item] if isinstance(item, Scene) else item for item in scenes]
    if not isinstance(scene, list | tuple):
        if isinstance(results[0], GeonormError):
            raise results[0]
        return results[0]
    return [
        {"name": item[1], "status": "refused", "cause": str(result)} if isinstance(result, GeonormError) else result
        for result, item in zip(results, given, strict=True)
    ]


def _settings(model: str, accuracy: float | None, brightness: bool, feather: int) -> Settings:
    check_choice("model", model, (*MODELS, "none"))
    if not (1 <= feather <= _WIDEST_FEATHER and (accuracy is None or accuracy > 0)):
        raise GeonormError(
            f"The seam is 1 to {_WIDEST_FEATHER} pixels wide and the accuracy above 0, not {feather} and {accuracy}."
        )
    if model == "none" and accuracy is not None:
        raise GeonormError("The model none measures nothing, so it cannot promise an accuracy. Leave one of them out.")
    return Settings(Judging(model, accuracy), brightness, int(feather))


def _listed(scene: Image | list[Image], name: object, mask: object) -> list[tuple[Image, str | None, Image | None]]:
    if not isinstance(scene, list | tuple):
        return _listed([scene], [name], [mask])
    names, masks = ([None] * len(scene) if item is None else item for item in (name, mask))
    if not (
        isinstance(names, list | tuple) and isinstance(masks, list | tuple) and len(names) == len(masks) == len(scene)
    ):
        raise GeonormError(f"There are {len(scene)} scenes, so `name` and `cloud_mask` must be lists of as many.")
    return list(zip(scene, names, masks, strict=True))


def _opened(image: Image, name: str | None, mask: Image | None, heights: TerrainRequest) -> Scene | GeonormError:
    try:
        return Scene.of(image, name, mask, heights)
    except GeonormError as error:
        return error


@contextmanager
def _locked(path: Path) -> Iterator[None]:
    if not is_mosaic(path):
        if path.is_file() or (path.is_dir() and any(path.iterdir()) and not is_mosaic(path)):
            raise GeonormError(f"{path} exists and is not a mosaic. Choose another name.")
        check_destination(path, overwrite=True)
        path.parent.mkdir(parents=True, exist_ok=True)
    with turn_at(path):
        if not is_mosaic(path):
            remove_leftovers([path])
        yield


class _NothingFits(Exception):
    """So that no empty mosaic is left."""


def _update(path: Path, scenes: list[Scene], settings: Settings, request: GridRequest) -> Outcomes:
    mosaic = Mosaic.open(path) if is_mosaic(path) else None
    known = {item["fingerprint"] for item in mosaic.content["scenes"]} if mosaic else set()
    distinct = {scene.record["fingerprint"]: scene for scene in reversed(scenes)}
    new = piled([scene for fingerprint, scene in distinct.items() if fingerprint not in known])
    outcomes: Outcomes = {}
    if mosaic:
        ready, refused = prepare(mosaic, new, settings)
    else:
        with suppress(_NothingFits), staged(path, overwrite=True) as draft:
            ready, refused = prepare(mosaic := _created(draft, new, request), new, settings)
            if not ready:
                raise _NothingFits
            outcomes[ready[0].scene] = lay(mosaic, ready[0], settings.feather)
    for item in ready[len(outcomes) :]:
        outcomes[item.scene] = lay(Mosaic.open(path), item, settings.feather)
    outcomes |= refused
    records = {item["fingerprint"]: item for item in Mosaic.open(path).content["scenes"]} if is_mosaic(path) else {}
    for scene in set(scenes) - set(outcomes):
        same = records.get(key := scene.record["fingerprint"])
        outcomes[scene] = {**same, "status": "unchanged"} if same else outcomes[distinct[key]]
    return outcomes


def _created(path: Path, scenes: list[Scene], request: GridRequest) -> Mosaic:
    """With the grid of the finest scene, and the bands of the lowest that has as many as most."""
    finest = min(scenes, key=lambda scene: scene.coarseness)
    own = grid_like(warp(finest.first_band, **request, **finest.heights))
    grid = (
        own
        if request["bounds"] is not None
        else own.part(-_ROOM, -_ROOM, (own.shape[0] + 2 * _ROOM, own.shape[1] + 2 * _ROOM))
    )
    counts = Counter(len(scene.bands) for scene in scenes)
    bands = max(scenes, key=lambda scene: counts[len(scene.bands)]).bands
    units = {key: {"units": str(band.attrs["units"])} if "units" in band.attrs else {} for key, band in bands.items()}
    return Mosaic.create(path, grid, units)
