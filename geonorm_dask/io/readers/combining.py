"""Putting the bands of several files together, and choosing among bands."""

from collections.abc import Hashable, Sequence

import xarray as xr

from geonorm_dask.core.images import Image, all_bands, band_positions, pixel_shape
from geonorm_dask.geometry.grids.grid_mappings import GRID_MAPPING
from geonorm_dask.geometry.interface import MODEL
from geonorm_dask.geometry.metadata import SPARE_RPC, in_own_terms, read_geometry, read_model
from geonorm_dask.io.files import File


def band_names(files: list[tuple[File, list[xr.DataArray]]]) -> list[xr.DataArray]:
    """Name each band after its variable if that is unique, and else after its file."""
    arrays = [array for _, found in files for array in found]
    if len({array.name for array in arrays} - {None}) == len(arrays):
        return arrays
    channels = [int(array.attrs["band_id"]) for array in arrays if "band_id" in array.attrs]
    if len(set(channels)) == len(arrays):  # GOES ABI calls every channel "Rad"
        return [array.rename(f"C{channel:02d}") for array, channel in zip(arrays, channels, strict=True)]
    stems = [path.stem for path, _ in files]
    if len(set(stems)) < len(stems):
        stems = [f"{stem}_{number}" for number, stem in enumerate(stems, 1)]
    return [
        array.rename(stem if len(found) == 1 else f"{stem}_{array.name}")
        for stem, (_, found) in zip(stems, files, strict=True)
        for array in found
    ]


def combine(arrays: list[xr.DataArray]) -> Image:
    """One band is a DataArray, bands on one grid a Dataset, and bands on several grids a DataTree."""
    if len(arrays) == 1:
        return arrays[0]
    groups: list[list[xr.DataArray]] = []
    for array in arrays:
        group = next((group for group in groups if _same_pixels(group[0], array)), None)
        if group is None:
            groups.append([array])
        else:
            group.append(array)
    datasets = [_dataset(group) for group in groups]
    if len(datasets) == 1:
        return datasets[0]
    names = [f"{dataset.sizes['y']}x{dataset.sizes['x']}" for dataset in datasets]
    if len(set(names)) < len(names):
        names = [f"{name}_{number}" for number, name in enumerate(names, 1)]
    nodes = {"/": xr.Dataset(attrs=_shared_attributes(arrays)), **dict(zip(names, datasets, strict=True))}
    return xr.DataTree.from_dict(nodes)


def _same_pixels(first: xr.DataArray, second: xr.DataArray) -> bool:
    if pixel_shape(first) != pixel_shape(second) or read_model(first) != read_model(second):
        return False
    one, other = read_geometry(first), read_geometry(second)
    return one.matches(other) if one else other is None


def _shared_attributes(arrays: list[xr.DataArray]) -> dict[Hashable, object]:
    first, *rest = (array.attrs for array in arrays)
    return {key: value for key, value in first.items() if all(repr(value) == repr(other.get(key)) for other in rest)}


def _dataset(arrays: list[xr.DataArray]) -> xr.Dataset:
    variables, coordinates = {}, {}
    for array in arrays:
        # Leading dimensions that differ between bands cannot share a name.
        clashing = [name for name in array.dims[:-2] if not all(_agrees(array, other, name) for other in arrays)]
        array = array.rename({name: f"{name}_{array.name}" for name in clashing})
        variables[array.name] = array.variable.copy(deep=False)
        for name, value in array.coords.items():
            if name in ("y", "x", GRID_MAPPING, MODEL) or all(_agrees(array, other, name) for other in arrays):
                coordinates[name] = value.variable
            elif value.ndim == 0 and name != SPARE_RPC:
                variables[array.name].attrs[name] = value.values[()]
    dataset = xr.Dataset(variables, coordinates, _shared_attributes(arrays))
    return in_own_terms(dataset)


def _agrees(first: xr.DataArray, second: xr.DataArray, name: Hashable) -> bool:
    if name not in second.coords and name not in second.dims:
        return True
    one, other = first[name].variable, second[name].variable
    if name == SPARE_RPC:  # the bands of a product may each have their own
        return one.identical(other)
    return one.shape == other.shape and (one.chunks is not None or one.equals(other))


def select_bands(image: Image, wanted: Sequence[str | int]) -> Image:
    """Bands by name, or by number from 1."""
    if isinstance(image, xr.DataArray) and "band" in image.dims:
        chosen = band_positions([str(name) for name in image["band"].values], wanted)
        return image.isel(band=chosen[0] if len(chosen) == 1 else chosen)
    arrays = [band.assign_attrs({**image.attrs, **band.attrs}) for band in all_bands(image)]
    return combine([arrays[index] for index in band_positions([str(array.name) for array in arrays], wanted)])
