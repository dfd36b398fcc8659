"""Scenes that are given together: placed together, toned together, and then laid in from the bottom up."""

from collections.abc import Iterator
from typing import NamedTuple

import dask.array as da
import numpy as np

from geonorm_dask.core.blocks import Window, grown
from geonorm_dask.core.errors import GeonormError, warn
from geonorm_dask.core.types import Content
from geonorm_dask.geometry.output_grids import grid_like
from geonorm_dask.io.formats.mosaic_store import CHUNK, Mosaic
from geonorm_dask.registration.mosaics import thumbnails
from geonorm_dask.registration.mosaics.blending import Laying, lay_in
from geonorm_dask.registration.mosaics.brightness import Tone, match_tones
from geonorm_dask.registration.mosaics.positions import Judging, place_scenes
from geonorm_dask.registration.mosaics.scenes import Scene
from geonorm_dask.registration.mosaics.seams import Seam, find_seam
from geonorm_dask.registration.mosaics.thumbnails import Thumbnail
from geonorm_dask.registration.scenes.views import footprint, pixel_size

_BYTE = 255.0


class Settings(NamedTuple):
    judging: Judging
    brightness: bool
    feather: int


class Ready(NamedTuple):
    """A scene that only has to be laid in. It has a thumbnail if it meets anything."""

    scene: Scene
    covered: Window
    thumbnail: Thumbnail | None
    tone: Tone | None


def prepare(mosaic: Mosaic, scenes: list[Scene], settings: Settings) -> tuple[list[Ready], dict[Scene, GeonormError]]:
    """Computes, and changes nothing. `scenes` are in the order of the pile. Also returns those that are refused."""
    refused = dict(_unfit(mosaic, scenes))
    if (scenes := [scene for scene in scenes if scene not in refused]) and settings.judging.model != "none":
        refused |= place_scenes(mosaic, scenes, settings.judging)
    refused |= dict(_unfit(mosaic, scenes))
    if not (scenes := [scene for scene in scenes if scene not in refused]):
        return [], refused
    boxes = [_covered(mosaic, scene) for scene in scenes]
    if len(scenes) == 1 and not (mosaic.extent and boxes[0].intersection(mosaic.extent).size):
        return [Ready(scenes[0], boxes[0], None, None)], refused
    factor = thumbnails.factor_for(boxes)
    # A rim shows what lies around each.
    windows = [grown(box, factor, factor) for box in boxes]
    own = [thumbnails.reduced(_planes(mosaic, *item), item[1], factor) for item in zip(scenes, windows, strict=True)]
    tones: list[Tone | None] = [None] * len(scenes)
    if settings.brightness:
        under = [thumbnails.of_mosaic(mosaic, window, factor) for window in windows]
        tones = match_tones(scenes, own, under, _ceiling(mosaic, scenes[0]))
    return [Ready(*item) for item in zip(scenes, boxes, own, tones, strict=True)], refused


def _unfit(mosaic: Mosaic, scenes: list[Scene]) -> Iterator[tuple[Scene, GeonormError]]:
    for scene in scenes:
        try:
            scene.keep_bands(mosaic.content["bands"])
            if not _covered(mosaic, scene).size:
                raise GeonormError("The scene lies outside the mosaic's bounds.")
        except GeonormError as error:
            yield scene, error


def _ceiling(mosaic: Mosaic, lowest: Scene) -> float | None:
    """A mosaic that began with bytes is likely to be saved as bytes."""
    return mosaic.content.get("ceiling") if mosaic.extent else _BYTE if lowest.is_bytes else None


def _covered(mosaic: Mosaic, scene: Scene) -> Window:
    outline = grid_like(scene.registration.accuracy()) if scene.registration else scene.outline
    return footprint(outline, mosaic.grid).intersection(Window.whole(mosaic.grid.shape))


def _planes(mosaic: Mosaic, scene: Scene, window: Window) -> list[da.Array]:
    grid = mosaic.grid.part(window.top, window.left, window.shape)
    return [scene.placed(band, grid) for band in scene.bands.values()]


def lay(mosaic: Mosaic, ready: Ready, feather: int) -> Content:
    """Computes, and commits. Returns the scene's record."""
    scene, covered, thumbnail, tone = ready
    for text in scene.warnings:
        warn(f"{name}: {text}" if (name := scene.record["name"]) else text)
    names, scenes = mosaic.content["bands"], mosaic.content["scenes"]
    levels = tone.typical(thumbnail) if tone and thumbnail else [None] * len(names)
    record = {
        "number": len(scenes) + 1,
        **scene.record,
        "pixel_size": round(pixel_size(scene.outline, mosaic.grid), 3),
        "registration": scene.registration and scene.registration.to_dict(),
        "brightness": dict(zip(names, levels, strict=True)),
        "warnings": scene.warnings,
    }
    extent = [f(*edges) for f, *edges in zip((min, max, min, max), mosaic.extent or covered, covered, strict=True)]
    content = {**mosaic.content, "extent": extent, "ceiling": _ceiling(mosaic, scene), "scenes": [*scenes, record]}
    window = grown(covered, 0, CHUNK).intersection(Window.whole(mosaic.grid.shape))
    laying = Laying(names, record["number"], scene.day, feather, _seam(mosaic, ready, feather), tone)
    with mosaic.updating(content, f"Add scene {record['number']}") as update:
        chunks = lay_in(update, da.stack(_planes(mosaic, scene, window)), window, laying)
    return {**record, "status": "added" if scenes else "created", "chunks": chunks}


def _seam(mosaic: Mosaic, ready: Ready, feather: int) -> Seam | None:
    if (new := ready.thumbnail) is None:
        return None
    window = Window(*(edge * new.factor for edge in new.window))
    if (old := thumbnails.of_mosaic(mosaic, window, new.factor)) is None or not np.any(
        (old.cover > 0) & (new.cover > 0)
    ):
        return None
    dates = thumbnails.marks_of(mosaic, window, new.factor)[1]
    return find_seam(ready.tone.on_thumbnail(new) if ready.tone else new, old, dates, ready.scene.day, feather)
