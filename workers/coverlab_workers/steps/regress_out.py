"""Removing from each cell what some other series explain."""

import json
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.geography import check_box
from coverlab_workers.errors import InputError, note
from coverlab_workers.spec import as_tuple, path_as_text
from coverlab_workers.steps.base import CellStep, Planning, Tile, fail, in_tiles
from coverlab_workers.steps.indices import as_anomalies, keeps_a_lost_cycle
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.regional_mean import RegionalMean
from coverlab_workers.steps.seasons import Anomaly
from coverlab_workers.steps.variables import Variable

# A series is a step function if its levels last at least so many times, on average.
_STEPS_A_LEVEL = 4


class RegressOut(CellStep):
    """Each cell's residuals from least squares on a constant and some series. Give a `path`, a `box` or both.

    Any real change that moves with those series is removed too. So for a trend beside jumps, use `Trend` with `shifts`.
    A time at which a series is missing becomes a gap. If the data are anomalies, a series that has a seasonal cycle is
    turned into anomalies too, with a note.

    Parameters
    ----------
    path : str or path, optional
        A table of series, with the same time step as the data.
    variables : str or list of str, optional
        The table's columns to use. By default all that are numeric.
    options : dict, optional
        Keys of `Data` for reading the table, as in {"every": "month"}.
    box : (south, north, west, east), optional
        Use the area-weighted mean, over this region, of the variable's own standardised anomalies.

    References
    ----------
    Norris, J. R. and Evan, A. T. (2015). Empirical removal of artifacts from the ISCCP and PATMOS-x satellite cloud
    records. Journal of Atmospheric and Oceanic Technology 32, 691-702.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.RegressOut(box=[-60, 60, -180, 180])
    """

    type = "regress-out"
    # The series themselves are part of the key.
    not_in_identity = ("path", "variables", "options")

    path: Annotated[str | None, BeforeValidator(path_as_text)] = None
    variables: Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(as_tuple)] | None = None
    options: dict[str, JsonValue] | None = None
    box: Annotated[tuple[float, ...], AfterValidator(check_box)] | None = None

    @model_validator(mode="after")
    def _has_series(self) -> Self:
        if not self.path and (not self.box or self.variables or self.options):
            raise InputError("give the `path` of a table of series, or else only a `box`.")
        return self

    @property
    def needs_areas(self) -> bool:
        return self.box is not None

    def plan(self, nodes: dict[str, Node], planning: Planning) -> dict[str, Node]:
        example = next(iter(nodes.values()))
        table = []
        if self.path:
            keys = {**(self.options or {}), "path": self.path, "variables": self.variables}
            for series in planning.table(keys, example):
                _check(series)
                table.append(_like_the_data(series, example))
        planned = {}
        for name, node in nodes.items():
            if self.box:
                source = in_tiles(node, planning)
                planned[name] = source.then(self, *table, self._index(source, planning))
            else:
                planned[name] = node.then(self, *table)
        return planned

    def _index(self, source: Node, planning: Planning) -> Node:
        """Plan the mean of the standardised anomalies in the box."""
        scores = source.then(Anomaly(standardise=True))
        means = RegionalMean(box=self.box).plan({"scores": scores}, planning)
        return planning.stored(means["scores"], purpose="index")

    def describe(self, given: Variable) -> Variable:
        given.calendar_times()  # raises an error unless it has dates
        return given.called("residual")

    @classmethod
    def advice_for_a_trend(cls, given: Node) -> list[str]:
        """Say what a trend of that node has lost, if this step was on the way to it."""
        removed = [series for node in given.history() if isinstance(node.step, cls) for series in node.inputs[1:]]
        jumps = sorted({date for series in removed if series.constant for date in _jumps(series)})
        if jumps:
            return [
                "regress-out has removed a jump, and with it much of any trend, so the trend will be too small and "
                f"its interval will miss. Remove that step, and give `trend` the key shifts = {json.dumps(jumps)}."
            ]
        if removed:
            return [
                "regress-out has removed any part of the trend that moves with its series, and the interval does not "
                "allow for that. For one joint fit, use `regression` with trend = true, or `trend` with `shifts`."
            ]
        return []

    def apply(self, tile: Tile) -> Floats:
        series = np.vstack(tile.beside)
        present = ~np.isnan(tile.values) & ~np.isnan(series).any(axis=0)
        counts = present.sum(axis=1, keepdims=True)
        has_values = ~np.isnan(tile.values).all(axis=1)
        fail(has_values & (counts[:, 0] <= len(series) + 1), "the cell has too few values at the times of the series")

        def centred(values: Floats) -> Floats:
            values = np.where(present, values, 0)
            return np.where(present, values - ratio(values.sum(axis=1, keepdims=True), counts), 0)

        response = centred(tile.values)
        terms = [centred((row - np.nanmean(row)) / np.nanstd(row)) for row in series]
        # Each cell has its own gaps, so its own equations. A matrix product would make its bits depend on the tile.
        gram = np.array([[(one * other).sum(axis=1) for one in terms] for other in terms]).transpose(2, 0, 1)
        gram[np.abs(gram) < 1e-18] = 0  # a series may be constant over a cell's times
        moments = np.array([(term * response).sum(axis=1) for term in terms]).T
        coefficients = (np.linalg.pinv(gram, 1e-12, hermitian=True) * moments[:, None]).sum(axis=2)
        fitted = sum(term * coefficients[:, [column]] for column, term in enumerate(terms))
        return np.where(present, response - fitted, np.nan)


def _check(series: Node) -> None:
    """Refuse a series that does not vary, and note its gaps."""
    name, times = series.variable.name, series.variable.require_times()
    values = np.array(series.constant, float)
    missing = np.isnan(values)
    if np.unique(values[~missing]).size < 2:
        raise InputError(
            f"{name} does not vary from {times.label(0)} to {times.label(-1)}. Leave it out of `variables`."
        )
    if missing.any():
        note(f"{name} is missing at {missing.sum():,} of the {values.size:,} times, which become gaps.")


def _like_the_data(series: Node, data: Node) -> Node:
    """Take the seasonal cycle out of a series if the data have lost theirs, or the residuals would get it back."""
    if not keeps_a_lost_cycle(series, data):
        return series
    anomalies = as_anomalies(series, data)
    name = series.variable.name
    note(f"{name} has a seasonal cycle, which would come back into the anomalies. Its own anomalies are used instead.")
    return anomalies


def _jumps(series: Node) -> list[str]:
    """List the dates at which a series changes, if it is a step function. Otherwise there are none."""
    values = np.array(series.constant, float)
    known = np.flatnonzero(~np.isnan(values))
    changes = known[1:][np.diff(values[known]) != 0]
    if changes.size > known.size / _STEPS_A_LEVEL:
        return []
    times = series.variable.calendar_times()
    labels = [times.label(position) for position in changes.tolist()]
    return [label.removesuffix("-01") for label in labels] if times.axis.unit == "month" else labels
