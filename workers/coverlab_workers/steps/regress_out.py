"""Removing from each cell what some other series explain."""

from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, JsonValue, model_validator
from scipy import special

from coverlab_workers.arrays import Floats
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.geography import check_box
from coverlab_workers.data.grids import Times
from coverlab_workers.errors import InputError, note
from coverlab_workers.spec import as_tuple, path_as_text
from coverlab_workers.steps.base import CellStep, Planning, Tile, fail, in_tiles
from coverlab_workers.steps.nodes import Node, as_constant
from coverlab_workers.steps.regional_mean import RegionalMean
from coverlab_workers.steps.seasons import Anomaly, season_numbers, seasonal_means, usual_division
from coverlab_workers.steps.variables import Seasons, Variable

# A series has a seasonal cycle if its seasons would differ so much by chance less often than this.
_SEASONAL_P_VALUE = 0.001


class RegressOut(CellStep):
    """Each cell's residuals from least squares on a constant and some series. Give a `path`, a `box` or both.

    Any real change that moves with those series is removed too. A time at which one is missing becomes a gap. If
    the data are anomalies, a series that has a seasonal cycle is turned into anomalies too, with a note.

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
            table = [_like_the_data(series, example) for series in planning.table(keys, example)]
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


def _like_the_data(series: Node, data: Node) -> Node:
    """Take the seasonal cycle out of a series if the data have lost theirs, or the residuals would get it back."""
    times = data.variable.calendar_times()
    seasons = data.variable.removed
    if seasons is None and data.lacks_annual_cycle:
        seasons = Seasons(usual_division(times), 0, times.length)
    values = np.array(series.constant, float)
    if seasons is None or not _has_cycle(values, times, seasons.by):
        return series
    means = seasonal_means(values[None], times, seasons)[0]
    overall = seasonal_means(values[None], times, Seasons(seasons.by, 0, times.length))[0]
    means = np.where(np.isnan(means), overall, means)  # the series may begin after the baseline
    anomalies = values - means[season_numbers(times, seasons.by)]
    name = series.variable.name
    if np.nanstd(anomalies) < 1e-9 * np.nanstd(values):
        raise InputError(f"{name} is only a seasonal cycle, which the data have lost already. Leave it out.")
    note(f"{name} has a seasonal cycle, which would come back into the anomalies. Its own anomalies are used instead.")
    return replace(series, constant=as_constant(anomalies))


def _has_cycle(values: Floats, times: Times, by: str) -> bool:
    """Tell whether seasons differ, by an F test that allows for a linear trend.

    A few years of days are too few to show it day by day, so months and hours are tried too.
    """
    known = np.flatnonzero(~np.isnan(values))
    line = np.polynomial.Polynomial.fit(known, values[known], 1)
    residuals = values[known] - line(known)
    total = (residuals**2).sum()
    if total <= 1e-18 * np.nansum(values**2):
        return False
    for division in {"day": ("day", "month"), "day-hour": ("day-hour", "month", "hour")}.get(by, (by,)):
        numbers = np.unique(season_numbers(times, division)[known], return_inverse=True)[1]
        counts = np.bincount(numbers)
        means = np.bincount(numbers, residuals) / counts
        unexplained = min(((residuals - means[numbers]) ** 2).sum() / total, 1)
        freedom = known.size - counts.size - 1
        if counts.size > 1 and freedom > 0:
            p_value = special.betainc(freedom / 2, (counts.size - 1) / 2, unexplained)
            if p_value < _SEASONAL_P_VALUE:
                return True
    return False
