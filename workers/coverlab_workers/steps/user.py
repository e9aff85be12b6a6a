"""The user's own step."""

import numbers
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coverlab_workers.engine.streams import stream, user_streams
from coverlab_workers.errors import InputError
from coverlab_workers.spec import Text
from coverlab_workers.steps.base import CellStep, Tile, Variable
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

    def describe(self, given: Variable) -> Variable:
        if given.times is None:
            given.calendar_times()  # raises the error for a variable with no times
        Call(self, "series", {}, {})  # raises an error if the arguments do not fit the function
        return replace(given, units=self.units, long_name=f"{self.name} of {given.long_name}", removed=None)

    def apply(self, tile: Tile) -> Any:
        """The tile has one cell. A dict comes back as it is."""
        if np.isnan(tile.values).all():
            return tile.values
        assert tile.variable.times is not None
        (place,), cells = tile.cells.names(), tile.cells
        series = pd.Series(tile.values[0], index := _index(tile.variable.times), name=place, copy=True)
        series.attrs = {
            "variable": tile.variable.name,
            "latitude": cells.latitudes.item(),
            "longitude": cells.longitudes.item(),
        }
        found = self._run(series, tile, place)
        if isinstance(found, dict):
            if odd := [name for name, x in found.items() if not isinstance(x, numbers.Real | np.bool_)]:
                raise InputError(f"{self.name} must give a number for {odd[0]!r}, not {found[odd[0]]!r:.60}")
            return found
        return _aligned(self.name, found, index)[None]

    def _run(self, series: pd.Series, tile: Tile, place: str) -> Any:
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


def _index(times: Any) -> pd.Index:
    dates = times.dates()
    return xr.CFTimeIndex(dates, name="time") if dates.dtype == object else pd.Index(dates, name="time")


def _aligned(name: str, found: Any, index: pd.Index) -> Any:
    if isinstance(found, pd.Series):
        if found.index.has_duplicates or not found.index.isin(index).all():
            raise InputError(
                f"{name} gave a series with other dates than it got. For longer periods use the step `aggregate`, and "
                "for named numbers return a dict"
            )
        found = found.reindex(index).to_numpy(float, na_value=np.nan)
    if np.shape(found) != index.shape:
        raise InputError(
            f"{name} must give a series, an array of {index.size:,} values, or a dict of numbers such as "
            f'{{"mean": 1.5}}; not {found!r:.60}'
        )
    values: Any = np.ma.filled(np.ma.asarray(found, float), np.nan)
    if np.isinf(values).any():
        raise InputError(f"{name} gave infinite values. Give NaN for what is not known")
    return values
