"""From the matches in their overlaps to the place of every scene, or to its refusal."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.cluster.hierarchy import DisjointSet

from geonorm_dask.core.blocks import Window, grown
from geonorm_dask.core.errors import GeonormError
from geonorm_dask.geometry.correction import Correction, Surface
from geonorm_dask.geometry.grids.grid import Grid
from geonorm_dask.io.formats.mosaic_store import Mosaic
from geonorm_dask.registration.mosaics.network import MOSAIC, Field, Link, Node, adjust, spacing_for
from geonorm_dask.registration.mosaics.overlaps import Overlap, match_overlaps
from geonorm_dask.registration.mosaics.scenes import Scene
from geonorm_dask.registration.points import Points
from geonorm_dask.registration.scenes.models import Choice, Measured, even_error, fit_plane
from geonorm_dask.registration.scenes.registering import concluded, starting_place
from geonorm_dask.registration.scenes.result import Registration
from geonorm_dask.registration.scenes.sensors import improved
from geonorm_dask.registration.scenes.views import footprint

_USUAL_ACCURACY = 1.0
_LEAST_SPACING, _MOST_KNOTS, _REACH = 48, 2500, 2.0
_MOST_POINTS = 20_000
# The shifts of scenes that hold the block in place, and of the others, which are all but free.
_HELD, _FREE = 10.0, 1e4


class Judging(NamedTuple):
    model: str
    accuracy: float | None


def place_scenes(mosaic: Mosaic, scenes: list[Scene], judging: Judging) -> dict[Scene, GeonormError]:
    """Computes. `scenes` are in the order of the pile. Each gets its registration, or is among those refused."""
    overlaps = match_overlaps(mosaic, scenes, judging.model)
    good = [
        item for item in overlaps if item.points and item.error <= (judging.accuracy or _USUAL_ACCURACY) * item.size
    ]
    groups = DisjointSet([MOSAIC, *range(len(scenes))])
    for item in good:
        groups.merge(item.first, item.second)
    if not mosaic.extent:  # the largest group founds it, or the lowest of those
        groups.merge(MOSAIC, max(range(len(scenes)), key=groups.subset_size))
    refused = {}
    for index, scene in enumerate(scenes):
        if not groups.connected(MOSAIC, index):
            own = [item for item in overlaps if index in item[:2]]
            if error := _judged(scene, own, groups.subset_size(index) > 1, judging.accuracy):
                refused[index] = error
    if good := [item for item in good if item.first not in refused]:
        _adjust(mosaic.grid, scenes, good, judging.model)
    return {scenes[index]: error for index, error in refused.items()}


def _judged(scene: Scene, own: list[Overlap], in_a_group: bool, accuracy: float | None) -> GeonormError | None:
    """Of a scene that no good match joins to the mosaic."""
    if in_a_group or not any(item.telling for item in own):
        if accuracy is not None:
            return GeonormError("The scene hardly overlaps the mosaic, so its accuracy is unknown. It was not added.")
        how = "with its neighbours, by their own" if in_a_group else "by its own"
        scene.warnings.append(f"The scene hardly overlaps the mosaic, so it is placed {how} georeferencing.")
        return None
    if not (matched := [item for item in own if item.points]):
        return GeonormError(
            "The scene and the mosaic have too little in common: no alignment was borne out by tie points. Check that "
            "they show the same ground, free of cloud, or trust its georeferencing with --model none."
        )
    best = min(matched, key=lambda item: item.error / item.size)
    if accuracy is None and best.apart < 2 * best.error:
        scene.warnings.append(
            f"The scene is placed by its own georeferencing, which matching confirms to about {best.error:.1f} px."
        )
        return None
    return GeonormError(
        f"Where it overlaps, the scene is expected within {best.error / best.size:.2f} px, and "
        f"{accuracy or _USUAL_ACCURACY:g} is asked for. It was not added."
    )


def holding(scenes: list[Scene], pairs: list[tuple[int, int]]) -> dict[int, int]:
    """The scenes that fix a group which is not tied to the mosaic: its lowest layer. For each, how many share that."""
    groups = DisjointSet([MOSAIC, *range(len(scenes))])
    for pair in pairs:
        groups.merge(*pair)
    found: dict[int, int] = {}
    for group in groups.subsets():
        if MOSAIC not in group:
            lowest = [index for index in group if scenes[index].layer == scenes[min(group)].layer]
            found |= dict.fromkeys(lowest, len(lowest))
    return found


def _adjust(grid: Grid, scenes: list[Scene], overlaps: list[Overlap], model: str) -> None:
    windows, held = (
        [footprint(scene.outline, grid) for scene in scenes],
        holding(scenes, [item[:2] for item in overlaps]),
    )
    own: list[list[int]] = [[] for _ in range(len(scenes) + 1)]
    for number, item in enumerate(overlaps):
        own[item.first].append(number)
        own[item.second].append(number)
    # Georeferencing is trusted beyond the overlaps as far as it has proved right in them.
    slope = 0 if model == "shift" else max(_tilt(item, windows[item.first]) for item in overlaps)
    spacings = spacing_for(windows, _LEAST_SPACING * min(item.size for item in overlaps), _MOST_KNOTS)
    nodes = [Node(window) for window in windows]
    for index in (moving := [index for index in range(len(scenes)) if held.get(index) != 1]):
        local, spacing = max(overlaps[number].bends for number in own[index]), spacings[index]
        level = _HELD if index in held else _FREE
        nodes[index] = Node(windows[index], level, slope, local, spacing, _REACH * spacing, 3)
    fields, misses = adjust(nodes, [_link(item) for item in overlaps], turns=2)
    for index in moving:
        mine = [overlaps[number] for number in own[index]]
        # Around a loop the pairs may contradict one another, which no single one can know.
        closure = max(float(np.hypot(*np.median(misses[number], axis=0))) for number in own[index])
        error = float(np.hypot(np.median([item.error for item in mine]), closure))
        name = "local" if nodes[index].local else "affine" if slope else "shift"
        points = Points.joined([_seen_from(index, item, fields) for item in mine])
        choice = replace(
            _choice(name, fields[index], error), checks=min(mine, key=lambda item: item.error).checks or {}
        )
        scenes[index].registration = _registration(scenes[index], grid, Measured(choice, points), model)
        if closure > _USUAL_ACCURACY * max(item.size for item in mine):
            scenes[index].warnings.append(f"The scene's overlaps contradict one another by {closure:.1f} px.")


def _tilt(overlap: Overlap, window: Window) -> float:
    """How far its turn and stretch would move a scene's edge. A narrow overlap may show any, so it is bounded."""
    slopes = fit_plane(overlap.used).affine[:, :2] - np.eye(2)
    return min(float(np.abs(slopes).max()) * max(window.shape) / 2, overlap.apart)


def _link(overlap: Overlap) -> Link:
    """Each field leads from where a scene has a place to where that truly is."""
    used = overlap.used.chosen(np.s_[:: len(overlap.used.places) // _MOST_POINTS + 1])
    sigmas = np.sqrt(np.mean(used.sigmas**2, axis=1))
    # With the targets' own noise in the places, shrinking the whole block would seem to fit better.
    here = np.transpose(fit_plane(used).locate(*used.places.T))
    return Link(overlap.first, overlap.second, here, used.places, used.places - used.targets, sigmas)


def _seen_from(index: int, overlap: Overlap, fields: list[Field]) -> Points:
    """From where the other scene now has each place to where this one had it."""
    points = overlap.points or Points.joined([])
    if index == overlap.first:
        other, theirs, ours = overlap.second, points.places, points.targets
    else:
        other, theirs, ours = (
            overlap.first,
            np.where(points.accepted[:, None], points.targets, points.places),
            points.places,
        )
    return points._replace(places=theirs if other == MOSAIC else theirs + fields[other].at(theirs), targets=ours)


def _choice(name: str, field: Field, error: float) -> Choice:
    """A correction is the field's inverse."""
    forward = Correction(np.eye(2, 3) + field.affine, field.local)
    whole = plane = Correction(np.linalg.inv(np.vstack([forward.affine, (0, 0, 1)]))[:2])
    window, spacing = field.node.window, field.node.spacing
    corners = np.array(forward.locate(np.repeat(window[:2], 2) * 1.0, np.tile(window[2:], 2) * 1.0))
    if field.local:
        origin, end = corners.min(axis=1), corners.max(axis=1)
        knots = np.mgrid[
            tuple(slice(low - spacing, high + 2 * spacing, spacing) for low, high in zip(origin, end, strict=True))
        ]
        bends = np.subtract(forward.invert(*knots), plane.locate(*knots))
        terms = np.array([ndimage.spline_filter(part, 2, mode="nearest") for part in bends])
        whole = Correction(plane.affine, Surface(terms, (origin[0], origin[1]), spacing))
    return Choice(name, whole, even_error(grown(window, round(np.abs(field.values[2]).max())), error), plane, whole, {})


def _registration(scene: Scene, grid: Grid, found: Measured, model: str) -> Registration:
    start = starting_place(scene.first_band, grid, None, scene.heights)[0]
    start = replace(start, frame=grid, sensor=start.sensor and replace(start.sensor, frame=grid))
    end = replace(start, name=found.choice.name, whole=found, left=found.choice, matched=True)
    if end.sensor:
        used = found.points.chosen(found.points.accepted)
        sensor = improved(end.sensor, used, model, with_heights=found.choice.name == "local")
        end = replace(end, sensor=sensor, name="sensor" if sensor.heights is None else "sensor and heights")
    return concluded(start, end, grid)
