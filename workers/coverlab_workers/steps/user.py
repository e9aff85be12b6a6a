"""The user's own step."""

import numbers
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.grids import Times
from coverlab_workers.engine.streams import stream, user_streams
from coverlab_workers.errors import InputError
from coverlab_workers.spec import Text
from coverlab_workers.steps.base import CellStep, Planning, Tile
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.variables import Attributes, Variable
from coverlab_workers.usercode import generators
from coverlab_workers.usercode.component import has_new_streams
from coverlab_workers.usercode.function import Call, Function


class Python(Function, CellStep):
    """Your own function, from a cell's series to one on the same dates; or, as the last step, to a dict of numbers.

    It gets a pandas series with NaN for gaps, whose `attrs` have the `variable`, `latitude` and `longitude`. If it
    names the argument `rng`, it also gets the cell's random generator. It is not called for a cell that has no data.

    Parameters
    ----------
    function : callable or str
        The function, or "module:name".
    arguments : dict, optional
        Passed to it by name.
    literals : dict, optional
        For an argument that has a tuple in it, which a file cannot say: its value as Python writes it.
    units : str, optional
        Of the series that it returns. By default they are not known.
    version, directory, label : str, optional
        As for `methods.Python`.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.Python(function=lambda series: {"persistence": series.autocorr()})
    """

    units: Text | None = None

    def plan(self, nodes: dict[str, Node], planning: Planning) -> dict[str, Node]:
        """It runs a cell at a time, so an input that is slow to read in that way is stored first."""
        planned = {}
        for name, node in nodes.items():
            source = planning.stored(node) if node.mixes_cells or node.users_step else node
            planned[name] = source.then(self)
        return planned

    def describe(self, given: Variable) -> Variable:
        given.require_times()
        Call(self, "series", {}, {})  # raises an error if the arguments do not fit the function
        made = replace(given.called(self.name), units=self.units, removed=None)
        if not has_new_streams(self):
            return made
        function_name = self.function.reference.rpartition(":")[2]
        return replace(made, unlabelled_name=f"{function_name} of {given.unlabelled_name or given.long_name}")

    def apply(self, tile: Tile) -> Any:
        """Call the function on the one cell of the tile. A dict comes back as it is."""
        if np.isnan(tile.values).all():
            return tile.values
        (place,) = tile.cells.names()
        index = _index(tile.variable.require_times())
        series = pd.Series(tile.values[0], index, name=place, copy=True)
        series.attrs = {
            "variable": tile.variable.name,
            "latitude": tile.cells.latitudes.item(),
            "longitude": tile.cells.longitudes.item(),
        }
        returned = self._run(series, tile, place)
        if isinstance(returned, dict):
            return _as_numbers(self.name, returned)
        return _as_row(self.name, returned, index)[None]

    def annotate(self, node: Node, given: Attributes) -> Attributes:
        return replace(given, units=node.variable.units)

    def _read(self, source: Node, cells: Ints, seed: int) -> Floats:
        return source.read_one(int(cells[0]), seed)

    def _run(self, series: pd.Series, tile: Tile, place: str) -> Any:
        """Call the function with the random streams of that place."""
        if has_new_streams(self):
            factors = {"variable": tile.variable.name, "place": place, **self.function.factors}
            return self._call(series, user_streams(tile.seed, factors, "method").start(0))
        key = (tile.seed, tile.variable.long_name, place)
        with generators.seeded_globals(stream(*key, "globals")):
            return self._call(series, stream(*key))

    def _held(self) -> dict[str, Any]:
        return self._call.held()

    @cached_property
    def _call(self) -> Call:
        return Call(self, "series", {}, {})


def _index(times: Times) -> pd.Index:
    dates = times.dates()
    return xr.CFTimeIndex(dates, name="time") if dates.dtype == object else pd.Index(dates, name="time")


def _as_numbers(name: str, returned: dict[Any, Any]) -> dict[Any, Any]:
    """Check that the function of that name has returned only numbers."""
    for key, value in returned.items():
        if not isinstance(value, numbers.Real | np.bool_):
            raise InputError(f"{name} must give a number for {key!r}, not {value!r:.60}")
    return returned


def _as_row(name: str, returned: Any, index: pd.Index) -> Floats:
    """Turn what the function of that name has returned into a value for each time."""
    if isinstance(returned, pd.Series):
        if returned.index.has_duplicates or not returned.index.isin(index).all():
            raise InputError(
                f"{name} gave a series with other dates than it got. For longer periods use the step `aggregate`, and "
                "for named numbers return a dict"
            )
        returned = returned.reindex(index).to_numpy(float, na_value=np.nan)
    if np.shape(returned) != index.shape:
        raise InputError(
            f"{name} must give a series, an array of {index.size:,} values, or a dict of numbers such as "
            f'{{"mean": 1.5}}; not {returned!r:.60}'
        )
    values: Floats = np.ma.filled(np.ma.asarray(returned, float), np.nan)
    if np.isinf(values).any():
        raise InputError(f"{name} gave infinite values. Give NaN for what is not known")
    return values
