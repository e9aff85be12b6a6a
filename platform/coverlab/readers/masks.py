"""The key `mask`: which cells to keep, by a land fraction, by the coasts, by a variable or by a file."""

import os
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from coverlab.readers import cf_space, cf_time, grid_files, rotated_pole
from coverlab.readers.cf_attributes import text
from coverlab.readers.request import Request
from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grid_files import GridFile
from coverlab_workers.data.packing import unpack
from coverlab_workers.data.rectangles import Axes, rectangles
from coverlab_workers.errors import InputError, Note, choices, note

SURFACES = ("land", "ocean")
# Standard names, and the names of CMIP, ECMWF, CESM, WRF and ISCCP.
_LAND = {"land_area_fraction", "land_binary_mask", "sftlf", "lsm", "landfrac", "landmask", "eqland"}
_LAND |= {"land_mask", "land_fraction"}
_SEA = {"sea_area_fraction", "sea_binary_mask", "sftof", "ocean_mask", "ocean_fraction"}
_DEGREES_APART = 1e-3

Fields = dict[str, xr.Variable]


def is_mask(dataset: xr.Dataset, name: str, request: Request) -> bool:
    """Whether it serves as the mask, and so is no data unless it is asked for."""
    return name == request.mask or (request.mask in SURFACES and _surface(name, dataset.variables[name]) is not None)


def fixed(datasets: list[xr.Dataset], cells: Cells, mask: str | None) -> Fields:
    """The fields that could serve as this mask, or as any, by cell. Those on other grids are left out."""
    found: Fields = {}
    for dataset, name in ((each, str(name)) for each in datasets for name in each.variables):
        variable = dataset.variables[name]
        is_known = name == mask or _surface(name, variable) is not None
        if (
            name not in found
            and variable.dtype.kind in "fiub"
            and (is_known or (not mask and name in dataset.data_vars))
        ):
            values = _field(dataset, name, cells, is_wanted=is_known)
            if values is not None:
                found[name] = xr.Variable(
                    "cell", values, {key: text(variable, key) for key in ("standard_name", "units")}
                )
    return found


def _field(dataset: xr.Dataset, name: str, cells: Cells, *, is_wanted: bool) -> Floats | None:
    """Give a variable by cell. One that nobody has asked for never stops the data from being read."""
    dataset = rotated_pole.with_true_coordinates(dataset, name)
    if is_wanted:
        return _on_cells(dataset, name, cells, may_have_time=True)
    with suppress(InputError), warnings.catch_warnings(action="ignore", category=Note):
        return _on_cells(dataset, name, cells, may_have_time=False)
    return None


def kept(mask: str, cells: Cells, axes: Axes | None, fields: Fields) -> Bools:
    """Flag the cells that a mask keeps. `fields` are those that came with the data."""
    name = next((name for name, each in fields.items() if _surface(name, each)), mask if mask in fields else None)
    if mask in SURFACES and name is None:
        flags, rule = _by_coasts(mask, cells, axes)
    elif mask in SURFACES and name:
        share = _share(fields[name])
        if share is None:
            raise InputError(f"mask: {name} is not a fraction from 0 to 1, or to 100. Give a mask of zeros and ones.")
        surface = _surface(name, fields[name]) or mask
        flags, rule = share > 0.5 if surface == mask else share < 0.5, f"that are mostly {mask} by {name}"
    else:
        name, field = (
            _from_file(mask, cells) if mask not in fields and os.path.exists(mask) else (mask, fields.get(mask))
        )
        if field is None:
            raise InputError(
                f"mask: {mask!r} is neither a file, nor a variable on the data's grid that stays the same in time. "
                f"{choices(mask, [*SURFACES, *fields])}"
            )
        share = _share(field)
        flags = np.nan_to_num(field.values) != 0 if share is None else share > 0.5
        is_fraction = share is not None and (share % 1 > 0).any()
        rule = f"where {name} is {'over a half' if is_fraction else 'not zero'}"
    if not flags.any():
        raise InputError(f"mask: there are no cells {rule}. Change the mask or the box.")
    note(f"the mask keeps the {flags.sum():,} of {len(cells):,} cells {rule}.")
    return flags


def _by_coasts(surface: str, cells: Cells, axes: Axes | None) -> tuple[Bools, str]:
    """Flag the cells of land or of ocean, and say by which rule. Cells with no known edges go by their centres."""
    from coverlab.readers import land

    extents = rectangles(cells, axes)
    is_land = (land.fractions(extents) if extents else land.at_centres(cells)) > 0.5
    rule = f"that are mostly {surface}" if extents else f"whose centres are {surface}"
    source = "Natural Earth's coasts, as the data have no land fraction on their grid"
    return is_land == (surface == "land"), f"{rule} by {source}"


def _surface(name: str, variable: xr.Variable) -> str | None:
    """What it is the fraction of."""
    words = {name.lower(), text(variable, "standard_name")}
    return "land" if words & _LAND else "ocean" if words & _SEA else None


def _share(field: xr.Variable) -> Floats | None:
    """Its values from 0 to 1, if it is a fraction. A missing value is none of what it measures."""
    values = np.nan_to_num(field.values)
    in_percent = text(field, "units") in ("%", "percent") or np.isclose(values.max(), 100)
    share = values / 100 if in_percent and values.max() > 1.001 else values
    return share if share.min() >= -0.001 and share.max() <= 1.001 else None


def _from_file(path: str, cells: Cells) -> tuple[str, xr.Variable]:
    if not (formats := grid_files((path,))):
        raise InputError(f"mask: {path} is not a netCDF, Zarr or GRIB file.")
    file = GridFile.of(*next(iter(formats.items())))
    with file.opened() as datasets, file.reading():
        found = {
            name: x for each in datasets for own in each.data_vars for name, x in fixed([each], cells, str(own)).items()
        }
    if len(found) != 1:
        has = f"several fields: {', '.join(found)}" if found else "no field on the grid of the data"
        cure = "Add it to the paths, and name one as the mask." if found else "Regrid it to that."
        raise InputError(f"mask: {Path(path).name} has {has}. {cure}")
    return next(iter(found.items()))


def _on_cells(dataset: xr.Dataset, name: str, cells: Cells, *, may_have_time: bool) -> Floats | None:
    variable = dataset[name]
    time = next(iter(cf_time.dimensions(dataset, variable, None)), None)
    others = set(variable.dims) - cf_space.dimensions(dataset, variable) - {time if may_have_time else None}
    if any(variable.sizes[each] != 1 for each in others) or (time and not may_have_time) or not variable.size:
        return None
    if (grid := cf_space.coordinates(dataset, variable, time)) is None:
        return None
    ends = (variable.isel({x: end for x in variable.dims if x not in grid.dimensions}) for end in (0, -1))
    dtype = "u1" if variable.dtype == bool else variable.dtype
    first, last = (unpack(x.transpose(*grid.dimensions).values.astype(dtype), variable.attrs).ravel() for x in ends)
    if not np.array_equal(first, last, equal_nan=True):
        return None
    usable = np.flatnonzero(np.isfinite(grid.latitudes + grid.longitudes))
    theirs = _on_torus(grid.latitudes.ravel()[usable], grid.longitudes.ravel()[usable])
    ours = _on_torus(cells.latitudes, cells.longitudes)
    if np.array_equal(theirs, ours):
        return first[usable]
    distances, nearest = KDTree(theirs, 64, balanced_tree=False, boxsize=360).query(
        ours, distance_upper_bound=_DEGREES_APART
    )
    return first[usable[nearest]] if np.isfinite(distances).all() else None


def _on_torus(latitudes: Floats, longitudes: Floats) -> Floats:
    """From 0 to 360, as a tree that wraps around needs them."""
    return np.column_stack([latitudes + 90, longitudes + 720]) % 360
