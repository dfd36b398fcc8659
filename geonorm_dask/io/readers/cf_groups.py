"""Coordinates that lie in another group than their data: in an ancestor, as CF 2.7 has it, or in a sibling."""

import posixpath
from collections.abc import Hashable

import xarray as xr

from geonorm_dask.core.errors import warn
from geonorm_dask.core.images import axis_role, position_names

#: In a variable's `encoding`: its path in the file.
ORIGIN = "geonorm_origin"

Groups = dict[str, xr.Dataset]


def with_shared_coordinates(groups: Groups) -> Groups:
    """Each group with the axes, grid mappings and positions that its variables need, as coordinates."""
    for path, group in groups.items():
        for name, variable in group.variables.items():
            variable.encoding[ORIGIN] = posixpath.join(path, str(name))
    inherited = {path: _inheriting(path, groups) for path in groups}
    return {path: _with_positions(path, inherited) for path in groups}


def _inheriting(path: str, groups: Groups) -> xr.Dataset:
    group = groups[path].copy()
    for variable in group.variables.values():
        if "/" in (named := str(variable.attrs.get("grid_mapping", ""))) and ":" not in named:
            place, variable.attrs["grid_mapping"] = posixpath.split(posixpath.normpath(posixpath.join(path, named)))
            group = _borrowing(group, groups.get(place, xr.Dataset()))
    while path != "/":
        group = _borrowing(group, groups.get(path := posixpath.dirname(path), xr.Dataset()))
    return group


def _borrowing(group: xr.Dataset, other: xr.Dataset) -> xr.Dataset:
    named = {word.rstrip(":") for item in group.values() for word in str(item.attrs.get("grid_mapping", "")).split()}
    wanted = {
        name: variable
        for name, variable in other.variables.items()
        if (name in named and variable.size == 1) or (name in other.indexes and group.sizes.get(name) == variable.size)
    }
    return group.assign_coords({name: variable for name, variable in wanted.items() if name not in group.variables})


def _pair(group: xr.Dataset) -> list[Hashable]:
    """Its longitudes and latitudes, if it has both."""
    names = [name for kind in ("longitude", "latitude") for name in position_names(group, kind)[:1]]
    return names if len(names) == 2 and group[names[0]].dims == group[names[1]].dims else []


def _with_positions(path: str, groups: Groups) -> xr.Dataset:
    group = groups[path]
    images = [value for value in group.data_vars.values() if value.ndim >= 2]
    on_axes = any(axis_role(group, name) and group[name].attrs for name in group.indexes)
    if on_axes or not images:
        return group
    if own := _pair(group):
        return group.set_coords(own) if len(groups) > 1 or any(image.name not in own for image in images) else group
    largest = max(images, key=lambda image: image.size)
    offers = {place: found for place, other in groups.items() if (found := _fitted(other, largest))}
    # The group that the data names, or else the nearest.
    named = [
        posixpath.normpath(posixpath.join(path, word)) for word in str(largest.attrs.get("coordinates", "")).split()
    ]
    ranks = {
        place: (place in map(posixpath.dirname, named), len(posixpath.commonpath([path, place]))) for place in offers
    }
    best = [place for place, rank in ranks.items() if rank == max(ranks.values())]
    if len(best) > 1:
        warn(f"The groups {' and '.join(best)} both have positions that fit {path}, so it is left without any.")
    return group.assign_coords(offers[best[0]]) if len(best) == 1 else group


def _fitted(other: xr.Dataset, image: xr.DataArray) -> dict[Hashable, xr.Variable]:
    """Another group's positions on the image's dimensions, if they have its size. Their names for those may differ."""
    found = {}
    for name in _pair(other):
        variable = other.variables[name]
        if all(image.sizes.get(dimension) == size for dimension, size in variable.sizes.items()):
            found[name] = variable
        elif variable.shape == image.shape[: variable.ndim]:
            found[name] = variable.copy(deep=False)
            found[name].dims = image.dims[: variable.ndim]
    return found
