"""The part of an HTML report that each kind of result makes."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import xarray as xr

from geonorm_dask.core.blocks import Window
from geonorm_dask.core.figures import embedded, new_figure
from geonorm_dask.core.images import AnyImage, Image, bands, layers
from geonorm_dask.core.planes import planes
from geonorm_dask.geometry.metadata import source_geometry
from geonorm_dask.navigation import Navigation
from geonorm_dask.navigation.coast.matching import Landmark
from geonorm_dask.navigation.passes.choosing import as_drawn
from geonorm_dask.radiometry import Corrections
from geonorm_dask.service.pictures import draw_accuracy, draw_before_and_after, draw_landmarks, draw_with_shorelines
from geonorm_dask.service.reports.markup import opening, table


def navigation(found: Navigation, scene: AnyImage) -> Iterator[str]:
    yield opening("Navigation", found, found.warnings)
    yield from _pictures(found, scene if found.method == "none" else found.apply(scene))
    yield table("Landmarks", dict(Counter(landmark.reason for landmark in found.landmarks).most_common()))


def stripes(corrections: Corrections, scene: Image, clean: Image) -> Iterator[str]:
    yield opening("Stripes", corrections)
    if corrections.significant:
        found = corrections.to_dict()["bands"]
        worst = max(found, key=lambda name: (found[name]["destriped"], found[name]["before_percent"]))
        pair = [
            next((item[2] for item in planes(image) if item[0] == worst), next(planes(image))[2])
            for image in (scene, clean)
        ]
        figure = new_figure(10.5, 5.5)
        draw_before_and_after(figure.subplots(1, 2), pair[0], pair[1], worst)
        yield embedded(figure, "The middle of the most striped band, before and after")
        yield embedded(corrections.plot(), "The errors of each line")


def _pictures(navigation: Navigation, placed: Image) -> list[str]:
    """The band that was measured, whole and around its best landmarks."""
    arrays = [band for layer in layers(placed) for band in bands(layer)]
    array = next((band for band in arrays if str(band.name) == navigation.band), arrays[0])
    if "band" in array.dims and navigation.band in (names := [str(name) for name in array["band"].values]):
        array = array.isel(band=names.index(str(navigation.band)))
    if navigation.raw or navigation.kind != "disk":
        array = as_drawn(array)
        navigation = replace(navigation, landmarks=_placed_in(array, navigation.landmarks))
    whole = new_figure(10.5, 10.5)
    draw_with_shorelines(axes := whole.subplots(), array)
    if navigation.landmarks:
        draw_landmarks(axes, navigation, max(array.shape[-2:]) / 40)
    pictures = [embedded(whole, "The image, with shorelines where the navigation puts them, and the landmarks")]
    if navigation.errors:
        draw_accuracy((figure := new_figure(7, 6)).subplots(), navigation.errors)
        pictures.append(embedded(figure, "The accuracy map: the expected error, in pixels of the measured band"))
    if chosen := _far_apart(navigation):
        details = new_figure(10.5, 7.2)
        for number, landmark in enumerate(chosen, 1):
            row, column = round(landmark.row), round(landmark.column)
            draw_with_shorelines(
                axes := details.add_subplot(2, 3, number), array, Window(row - 40, row + 40, column - 40, column + 40)
            )
            axes.set_title(f"{landmark.latitude:.1f} N, {landmark.longitude:.1f} E", fontsize=9)
        pictures.append(embedded(details, "Close views of six landmarks"))
    return pictures


def _placed_in(array: xr.DataArray, landmarks: tuple[Landmark, ...]) -> tuple[Landmark, ...]:
    ground = np.reshape([landmark[:2] for landmark in landmarks], (-1, 2)).T
    places = zip(*source_geometry(array).from_ground(ground[0], ground[1], 0.0), strict=True)
    return tuple(item._replace(row=row, column=column) for item, (row, column) in zip(landmarks, places, strict=True))


def _far_apart(navigation: Navigation) -> list[Landmark]:
    """Six of the clearer accepted landmarks, each as far as can be from those before it."""
    accepted = [item for item in navigation.landmarks if item.reason == "accepted"]
    clear = sorted(accepted, key=lambda item: -abs(item.score or 0))[: max(len(accepted) // 3, 6)]
    chosen = clear[:1]
    while len(chosen) < min(len(clear), 6):
        chosen.append(max(clear, key=lambda item: min(math.dist(item[2:4], other[2:4]) for other in chosen)))
    return chosen
