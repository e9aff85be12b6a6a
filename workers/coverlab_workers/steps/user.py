"""The user's own step."""

import numbers
from dataclasses import replace
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.grids import Times
from coverlab_workers.engine.streams import stream, user_streams
from coverlab_workers.errors import InputError
from coverlab_workers.spec import Text, as_tuple, distinct
from coverlab_workers.steps.base import Planning, Step
from coverlab_workers.steps.nodes import Node, chosen
from coverlab_workers.steps.variables import Attributes, Variable
from coverlab_workers.usercode import generators
from coverlab_workers.usercode.component import has_new_streams
from coverlab_workers.usercode.function import Call, Function

Names = Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(as_tuple), AfterValidator(distinct)]


class Python(Function, Step):
    """Your own function, from a cell's series to one on the same dates; or, as the last step, to a dict of numbers.

    It gets a pandas series with NaN for gaps, whose `attrs` have the `variable`, `latitude` and `longitude`. If it
    names the argument `rng`, it also gets the cell's random generator. It is not called where a variable has no data.

    Parameters
    ----------
    function : callable or str
        The function, or "module:name".
    variables : str or list of str, optional
        Run it on these alone, and leave the others as they are. By default it runs on each.
    together : bool, default False
        Give it those variables as the columns of one data frame. What it returns takes the place of them all.
    into : str, optional
        With `together`: the name of what it returns. By default the variables' names, joined by underscores.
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

    # A key has the inputs themselves, and the name of the result.
    not_in_identity = ("variables", "into")

    units: Text | None = None
    variables: Names | None = None
    together: bool = False
    into: Text | None = None

    @model_validator(mode="after")
    def _names_only_one_result(self) -> Self:
        if self.into and not self.together:
            raise InputError("`into` names the one result of together = true. Add that, or remove `into`.")
        return self

    def plan(self, nodes: dict[str, Node], planning: Planning) -> dict[str, Node]:
        """Its results go first, since a study's first variable decides how the study is shown."""
        used = chosen(nodes, self.variables or nodes)
        others = {name: node for name, node in nodes.items() if name not in used}
        sources = {name: _by_cell(used[name], planning) for name in self.variables or used}
        if not self.together:
            return {name: source.then(self) for name, source in sources.items()} | others
        name = self.into or "_".join(sources)
        if name in others:
            raise InputError(f"the name {name!r} is taken. Give the result another with `into`.")
        first = next(iter(sources.values()))
        frame = replace(first.variable, name=name, long_name=", ".join(sources), unlabelled_name=None)
        return {name: Node(self.describe(frame), first.grid, self, tuple(sources.values()))} | others

    def describe(self, given: Variable) -> Variable:
        given.require_times()
        Call(self, "series", {}, {})  # raises an error if the arguments do not fit the function
        made = replace(given.called(self.name), units=self.units, removed=None)
        if not has_new_streams(self):
            return made
        function_name = self.function.reference.rpartition(":")[2]
        return replace(made, unlabelled_name=f"{function_name} of {given.unlabelled_name or given.long_name}")

    def compute(self, node: Node, cells: Ints, seed: int) -> Any:
        """Call the function on the one cell that is given. A dict comes back as it is."""
        values = node.inputs_at(cells.item(), seed)
        if np.isnan(values).all(axis=1).any():
            return np.full((1, node.variable.length), np.nan)
        cell = node.geometry.cells.take(cells)
        (place,) = cell.names()
        index = _index(node.variable.require_times())
        variables = [source.variable for source in node.inputs]
        if self.together:
            data = pd.DataFrame(values.T, index, [variable.name for variable in variables])
        else:
            data = pd.Series(values[0], index, name=place)
        data.attrs = {
            "variable": node.variable.name,
            "latitude": cell.latitudes.item(),
            "longitude": cell.longitudes.item(),
        }
        returned = self._run(data, variables, place, seed)
        if isinstance(returned, dict):
            return _as_numbers(self.name, returned)
        return _as_row(self.name, returned, index)[None]

    def annotate(self, node: Node, given: Attributes) -> Attributes:
        return replace(given, units=node.variable.units)

    def _run(self, data: pd.Series | pd.DataFrame, variables: list[Variable], place: str, seed: int) -> Any:
        """Call the function with the random streams of those variables and that place."""
        if has_new_streams(self):
            names = ", ".join(variable.name for variable in variables)
            factors = {"variable": names, "place": place, **self.function.factors}
            return self._call(data, user_streams(seed, factors, "method").start(0))
        key = (seed, ", ".join(variable.long_name for variable in variables), place)
        with generators.seeded_globals(stream(*key, "globals")):
            return self._call(data, stream(*key))

    def _held(self) -> dict[str, Any]:
        return self._call.held()

    @cached_property
    def _call(self) -> Call:
        return Call(self, "series", {}, {})


def _by_cell(node: Node, planning: Planning) -> Node:
    """Give a node that can be read a cell at a time. One that would be slow to read in that way is stored first."""
    return planning.stored(node) if node.mixes_cells or node.users_step else node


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
