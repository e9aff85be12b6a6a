"""The areas of a grid's cells, over its dimensions of space."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from coverlab.readers import cf_space, rotated_pole
from coverlab.readers.cf_attributes import names, packing, text
from coverlab.readers.cf_space import Coordinates
from coverlab.readers.halo import unwrap_longitudes
from coverlab_workers.arrays import Floats
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.geography import EARTH_KM
from coverlab_workers.data.packing import unpack
from coverlab_workers.data.rectangles import Axes, edges_between
from coverlab_workers.errors import InputError, note

_PROJECTED = {"projection_y_coordinate", "lambert", "lambert_azimuthal_equal_area", "mercator", "polar_stereographic"}
# In square metres: a steradian of the Earth, the unit of `_rectangles`, and the units that files state.
_STERADIAN = (1000 * EARTH_KM) ** 2
_RECTANGLE = _STERADIAN * np.pi / 180
_STATED = {"m2": 1.0, "km2": 1e6, "cm2": 1e-4, "sr": _STERADIAN, "rad2": _STERADIAN}
_SPELLINGS = {"[ *^]": "", "steradians?": "sr", "radians?": "rad", "kilo": "k", "centi": "c", "met(er|re)s?": "m"}


@dataclass(frozen=True)
class Areas:
    """Areas, with their `source` in words. `unit` has the square metres in their unit, if that is known.

    They stay in the unit that they come in, since stored keys hash them.
    """

    values: Floats
    unit: float | None
    source: str = ""


def from_own_file(dataset: xr.Dataset, variable: xr.DataArray, cells: Coordinates) -> Areas:
    """The areas that the variable's own file gives directly, or else NaN.

    These are hashed into the key of a panel of cells, so a better source of areas belongs in `for_mean`.
    """
    if cells.is_regular:
        return Areas(_rectangles(dataset, cells.latitude, cells.longitude), _RECTANGLE)
    name = "cell_measures" in variable.attrs and _measure(variable)
    found = _aligned(dataset[name], cells) if name in dataset.variables else None
    return Areas(np.full(cells.latitudes.shape, np.nan) if found is None else found, None)


def for_mean(dataset: xr.Dataset, variable: xr.DataArray, cells: Coordinates, files: Sequence[xr.Dataset]) -> Areas:
    """The areas that weight a mean, from the best source in any of the files."""
    if "coverlab_keys" in dataset.attrs and "area: mean" in text(variable, "cell_methods"):
        note(
            f"{variable.name} was exported as means over cells, and each now weighs as much as if all its cells had "
            "values. To weight by the area that had values, give the name of its analysis as `cube`."
        )
    found = _declared(variable, cells, [dataset, *files])
    if cells.is_regular:
        regular = from_own_file(dataset, variable, cells)
        if found is None:
            return regular
        if _in_proportion(found.values, regular.values):  # they would add their rounding, and nothing else
            found = replace(regular, source=found.source)
    for source in (_rotated, _meshed, _polygons, _named_as_areas, _projected):
        found = found or source(dataset, cells)
    if not found:
        cure = "Add a variable of areas, and name it in the attribute cell_measures."
        if name := _measure(variable):
            cure = f"Add the file of {name} to the paths. A command takes a folder that holds both."
        raise InputError(
            f"the cells of {variable.name} are not on a regular grid, and have no areas to weight a mean by. {cure}"
        )
    note(f"the mean of {variable.name} is weighted by {found.source}.")
    return found


def axes(dataset: xr.Dataset, cells: Coordinates) -> Axes | None:
    """Give the rows and the columns of the whole grid, if it is regular."""
    latitude, longitude = (xr.Variable(x.dims, cf_space.degrees(x, x)) for x in (cells.latitude, cells.longitude))
    if not cells.is_regular:
        return Axes.of(latitude, longitude, (None, None))
    return Axes.of(latitude, longitude, (_bounds(dataset, cells.latitude), _bounds(dataset, cells.longitude)))


def _stated(area: xr.DataArray, values: Floats) -> Areas | None:
    """Give the areas that a variable holds, unless it holds none."""
    if not (values > 0).any():
        note(f"the areas in {area.name} are all zero or missing, and are set aside.")
        return None
    units = text(area, "units")
    for spelling, symbol in _SPELLINGS.items():
        units = re.sub(spelling, symbol, units)
    return Areas(values, _STATED.get(units), f"the areas in {area.name}")


def _measure(variable: xr.DataArray) -> str | None:
    found = re.search(r"area ?: ?(\S+)", " ".join(names(variable, "cell_measures")))
    return found[1] if found else None


def _declared(variable: xr.DataArray, cells: Coordinates, files: Sequence[xr.Dataset]) -> Areas | None:
    """The variable that `cell_measures` names; or else one that calls itself the area of cells."""
    measure = _measure(variable)
    external = {name for name in str(files[0].attrs.get("external_variables", "")).split() if "area" in name}
    usual = external or {"areacella", "areacello", "areacellr", "cell_area"}
    held = [(file, str(name)) for file in files for name in file.variables]
    named = [(file, name) for file, name in held if name == measure]
    likely = [(f, name) for f, name in held if name in usual or text(f.variables[name], "standard_name") == "cell_area"]
    offered = named if measure else likely
    fitting: dict[str, Areas | None] = {}
    for file, name in offered:
        if name not in fitting and (areas := _on_grid(file, file[name], variable, cells)) is not None:
            fitting[name] = _stated(file[name], areas)
    if len(fitting) > 1:
        raise InputError(
            f"{' and '.join(fitting)} could each be the areas of {variable.name}. Name one in its attribute "
            f"cell_measures, as 'area: {next(iter(fitting))}'."
        )
    if offered and not fitting and (named or not cells.is_regular):
        raise InputError(f"{offered[0][1]} is on another grid than {variable.name}. Give the areas of its own grid.")
    return next(iter(fitting.values()), None)


def _on_grid(file: xr.Dataset, area: xr.DataArray, variable: xr.DataArray, cells: Coordinates) -> Floats | None:
    """The areas, if they are at the same places. Those with no places must have the same dimensions and axes."""
    time = _time_of(area)
    area = area.assign_attrs(coordinates=f"{cells.latitude.name} {cells.longitude.name}")
    own, area = cf_space.coordinates(file, area, time), cf_space.without_time(area, time)
    if own is None:
        shared = [name for name in cells.dimensions if name in area.indexes and name in variable.indexes]
        return _aligned(area, cells) if all(area.indexes[x].equals(variable.indexes[x]) for x in shared) else None
    if (areas := _aligned(area, own)) is None:
        return None
    same_names = set(own.dimensions) == set(cells.dimensions)
    order = [own.dimensions.index(name) for name in (cells if same_names else own).dimensions]
    lats, lons, areas = (each.transpose(order) for each in (own.latitudes, own.longitudes, areas))
    if lats.shape != cells.latitudes.shape:
        return None
    apart = np.abs(lats - cells.latitudes) + np.abs((lons - cells.longitudes + 180) % 360 - 180)
    return None if (apart > 1e-3).any() else areas


def _aligned(area: xr.DataArray, cells: Coordinates) -> Floats | None:
    area = area.squeeze([name for name, size in area.sizes.items() if size == 1 and name not in cells.dimensions])
    if dict(area.sizes) != dict(zip(cells.dimensions, cells.latitudes.shape, strict=True)):
        return None
    return unpack(area.transpose(*cells.dimensions).values, packing(area))


def _in_proportion(stated: Floats, computed: Floats) -> bool:
    known = (stated > 0) & (computed > 0)
    ratios = stated[known] / computed[known]
    return bool(known.any() and not (stated == 0).any() and np.ptp(ratios) < 1e-4 * ratios.max())


def _rotated(dataset: xr.Dataset, cells: Coordinates) -> Areas | None:
    """A rotation keeps areas, so they are those of the grid about its own pole.

    Tripolar and other stretched grids have such axes in name only, which the spacing of their true places shows.
    """
    if len(cells.dimensions) != 2 or not (axes := rotated_pole.axes(dataset, cells.dimensions)):
        return None
    areas = _rectangles(dataset, *axes)
    areas = areas if axes[0].dims[0] == cells.dimensions[0] else areas.T
    unit = _RECTANGLE
    if min(areas.shape) >= 3:
        units = _STERADIAN * ratio(_spanned(cells), areas)[1:-1, 1:-1]
        units = units[np.isfinite(units)]
        if units.size and np.ptp(units) > 0.1 * units.max():
            return None
        if not np.allclose(units, unit, rtol=0.1):  # GRIB's columns are evenly spaced, but in no unit
            unit = float(np.median(units))
    return Areas(areas, unit, f"the areas that the rotated latitude {axes[0].name} gives")


def _meshed(dataset: xr.Dataset, cells: Coordinates) -> Areas | None:
    """A regular grid whose places are written out for every cell."""
    for turn in (np.asarray, np.transpose) if len(cells.dimensions) == 2 else ():
        lats, lons = turn(cells.latitudes), turn(cells.longitudes)
        if (lats == lats[:, :1]).all() and (lons == lons[:1]).all():
            areas = _rectangles(dataset, xr.DataArray(lats[:, 0]), xr.DataArray(lons[0]))
            return Areas(turn(areas), _RECTANGLE, "the areas that the spacing of its cells gives")
    return None


def _polygons(dataset: xr.Dataset, cells: Coordinates) -> Areas | None:
    """A fan of spherical triangles over each cell's corners (Van Oosterom and Strackee 1983)."""
    corners = []
    for coordinate in (cells.latitude, cells.longitude):
        bounds = cf_space.bounds_of(dataset, coordinate)
        if bounds is None or not set(cells.dimensions) < set(bounds.dims):
            return None
        bounds = cf_space.without_time(bounds, _time_of(bounds))
        if bounds.size < 3 * cells.latitudes.size:
            return None
        corners.append(np.radians(cf_space.degrees(bounds.transpose(*cells.dimensions, ...), coordinate)))
    points = _unit_vectors(*corners)
    a, b, c = points[..., :1, :], points[..., 1:-1, :], points[..., 2:, :]
    halves = np.arctan2((a * np.cross(b - a, c - a)).sum(axis=-1), 1 + (a * b + b * c + c * a).sum(axis=-1))
    return Areas(2 * np.abs(np.nansum(halves, axis=-1)), _STERADIAN, "the areas within the corners of its cells")


def _named_as_areas(dataset: xr.Dataset, cells: Coordinates) -> Areas | None:
    """CAM's area, MPAS's areaCell, and POP's TAREA beside TLAT."""
    own = re.escape(str(cells.latitude.name).lower().removesuffix("lat"))
    for name in map(str, dataset.variables):
        fits = re.fullmatch(rf"({own}|grid_?|cell_?)?area(_?cell)?", name.lower())
        if fits and (areas := _aligned(dataset[name], cells)) is not None:
            return _stated(dataset[name], areas)
    return None


def _projected(dataset: xr.Dataset, cells: Coordinates) -> Areas | None:
    """A map projection is smooth, and so is a grid that has rotated axes in name only."""
    axes = [each for each in dataset.variables.values() if set(each.dims) < set(cells.dimensions)]
    kinds = {text(each, "standard_name") for each in axes}
    kinds |= {text(each, "GRIB_gridType") for each in dataset.variables.values()}
    declared = kinds & _PROJECTED or "MAP_PROJ" in dataset.attrs  # the last is WRF's
    is_smooth = declared or rotated_pole.axes(dataset, cells.dimensions)
    if not is_smooth or len(cells.dimensions) != 2 or min(cells.latitudes.shape) < 3:
        return None
    return Areas(_spanned(cells), _STERADIAN, "the areas that the spacing of its cells on the sphere gives")


def _spanned(cells: Coordinates) -> Floats:
    """Compute the area on the unit sphere that the steps to each cell's neighbours span."""
    points = _unit_vectors(np.radians(cells.latitudes), np.radians(cells.longitudes))
    return np.linalg.norm(np.cross(*np.gradient(points, axis=(0, 1), edge_order=2)), axis=-1)


def _time_of(variable: xr.DataArray) -> str | None:
    """Joining files may give the areas or the corners a time."""
    return next((str(name) for name in variable.dims if "time" in str(name).lower()), None)


def _unit_vectors(lats: Floats, lons: Floats) -> Floats:
    return np.stack([np.cos(lats) * np.cos(lons), np.cos(lats) * np.sin(lons), np.sin(lats)], axis=-1)


def _rectangles(dataset: xr.Dataset, latitude: xr.DataArray, longitude: xr.DataArray) -> Floats:
    """By latitude and longitude: from their bounds, or else from their spacing."""
    if (edges := _bounds(dataset, latitude)) is None:
        lats, rows = np.unique(cf_space.degrees(latitude, latitude), return_inverse=True)
        edges = np.column_stack([(middles := edges_between(lats))[:-1], middles[1:]])[rows]
    if (spans := _bounds(dataset, longitude)) is None:
        lons, columns = np.unique(unwrap_longitudes(cf_space.degrees(longitude, longitude)), return_inverse=True)
        widths = _widths(lons)[columns]
    else:
        widths = np.abs((np.diff(spans)[:, 0] + 180) % 360 - 180)
    return np.outer(np.abs(np.diff(np.sin(np.radians(edges.clip(-90, 90))))), np.where(widths, widths, 360))


def _bounds(dataset: xr.Dataset, coordinate: xr.DataArray) -> Floats | None:
    bounds = cf_space.bounds_of(dataset, coordinate) if "bounds" in coordinate.attrs else None
    if bounds is None or bounds.shape != (coordinate.size, 2):
        return None
    in_radians = (text(bounds, "units") or text(coordinate, "units")).startswith("rad")
    return cf_space.degrees(bounds, coordinate) if in_radians else bounds.values.astype(float)


def _widths(lons: Floats) -> Floats:
    """A regional grid may be stored in two pieces, so it starts after its widest gap."""
    order = np.argsort(lons % 360)
    around = lons[order] % 360
    order = np.roll(order, -1 - np.diff(around, append=around[0] + 360).argmax())
    widths = np.empty(lons.size)
    widths[order] = np.diff(edges_between((lons[order] - lons[order[0]]) % 360))
    return widths
