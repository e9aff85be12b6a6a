"""The one method of trends, differences and regressions: least squares, with limits that allow for autocorrelation."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator
from scipy import special

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError, SomeFailed, listed
from coverlab_workers.hashing import digest
from coverlab_workers.spec import Paths, check_levels
from coverlab_workers.steps.base import CellStep, Tile, fail
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.seasons import season_numbers
from coverlab_workers.steps.terms import Term
from coverlab_workers.steps.variables import Variable

# A fit needs this many more values than it has terms.
_SPARE_VALUES = 3
# With fewer values than this beyond its terms, a 95% interval covers 0.8 to 0.9 if the noise is autocorrelated.
_TOO_FEW = 19
# With fewer values than this, it still falls short if the autocorrelation is strong.
_FEW = 60
_FEWEST_PAIRS = 3
_ROUNDING = 1e-12
_NUMBERS_AT_ONCE = 1_000_000
_NO_NEIGHBOURS = 'the cell has too few values in a row to show their dependence. Try interval = "least-squares"'


@dataclass(frozen=True)
class Estimates:
    """The results of some cells. `measures` is by cell and term, with the estimate, its limits and its p-value."""

    measures: Floats
    r_squared: Floats


@dataclass(frozen=True)
class _Problem:
    """Some cells' `values` and terms, as the kernels take them: term j of cell i is `terms[rows[i, j]]`."""

    values: Floats
    terms: Floats
    rows: Ints

    @classmethod
    def of(cls, values: Floats, terms: list[Term]) -> Self:
        """Stack the terms. A time at which one of them is missing becomes a gap."""
        cells = np.arange(len(values))
        rows = np.empty((cells.size, len(terms)), np.int64)
        first = 0
        for column, term in enumerate(terms):
            rows[:, column] = first + cells % len(term.values)
            first += len(term.values)
            missing = np.isnan(term.values)
            if missing.any():
                values = np.where(missing, np.nan, values)
        return cls(np.ascontiguousarray(values), np.vstack([term.values for term in terms]), rows)


@dataclass(frozen=True)
class _Fit:
    """The results of `kernels.least_squares.fit`, by cell and term. Those of a whole cell have one column."""

    coefficients: Floats
    errors: Floats
    spreads: Floats
    persistence: Floats
    counts: Floats
    collinear: Floats
    r_squared: Floats
    autocorrelations: Floats
    pairs: Floats


class LinearFit(CellStep):
    """A step that fits each cell by least squares on a constant and some terms, which are held fixed."""

    # What its fit is called, as in "a trend needs ...".
    noun: ClassVar[str]

    level: Annotated[float, AfterValidator(lambda level: check_levels((level,))[0])] = 0.95
    interval: Literal["sieve", "effective-size", "least-squares"] = "sieve"
    resamples: Annotated[Paths, Field(ge=19)] = 999

    @model_validator(mode="after")
    def _has_enough_resamples(self) -> Self:
        if self.interval == "sieve" and self._rank > self.resamples:
            fewest = math.ceil(self.level / (1 - self.level) - 1e-9)
            raise InputError(f"resamples: the level {self.level} needs at least {fewest:,}.")
        return self

    def advice(self, given: Node) -> list[str]:
        advice = self.advice_on_length(self._times_used(given.variable))
        months = given.variable.calendar_times().fields[1]
        if not given.lacks_annual_cycle and np.unique(months).size > 1:
            advice.append(
                f"the seasonal cycle is still in the series, and distorts a {self.noun}. Put an anomaly step before it."
            )
        return advice

    def advice_on_length(self, count: int) -> list[str]:
        """Say whether so many values are too few."""
        if count - self._term_count < _TOO_FEW:
            return [
                f"{count} values are too few for {self._subject}. They cannot show their own autocorrelation, so do "
                "not rely on the limits, the p-values or what is marked as significant."
            ]
        if count < _FEW and self.interval != "least-squares":
            return [f"with only {count} times, the intervals of {self.noun}s fall short if autocorrelation is strong."]
        return []

    def cautions(self, node: Node) -> list[str]:
        return self.advice_on_interval()

    def advice_on_interval(self) -> list[str]:
        if self.interval == "least-squares":
            return ["least-squares intervals ignore autocorrelation, so they are likely to be too short."]
        return []

    def warm_up(self) -> None:
        from coverlab_workers.kernels import least_squares, trend

        values = np.arange(8.0)[None] ** 2
        zeros = np.zeros(8, np.int64)
        problem = _Problem.of(values, [Term("x", np.sqrt(values))])
        least_squares.fit(values, problem.terms, problem.rows, False)
        if self.interval == "sieve":
            bases, loadings = least_squares.orthonormal(values, problem.terms, problem.rows)
            trend.sieve(values, bases, loadings, np.ones((1, 1)), zeros, zeros == 0, zeros, np.zeros((1, 1, 19)))

    @property
    def _term_count(self) -> int:
        return 1

    @property
    def _subject(self) -> str:
        """Its fit in words, such as "a trend with 2 shifts"."""
        return f"a {self.noun}"

    @property
    def _rank(self) -> int:
        """Which of the sorted resamples gives the limits, counting from 1."""
        return math.ceil(self.level * (self.resamples + 1) - 1e-9)

    def _times_used(self, given: Variable) -> int:
        return given.length

    def _require_enough_times(self, given: Variable) -> None:
        fewest = self._term_count + _SPARE_VALUES
        count = self._times_used(given)
        if count < fewest:
            raise InputError(f"{self._subject} needs at least {fewest} times, and {given.name} has {count}.")

    def _estimate(self, tile: Tile, terms: list[Term], wanted: int) -> Estimates:
        """Fit each cell on all the terms together, and give the measures of so many of the first."""
        problem = _Problem.of(tile.values, terms)
        fit = self._fit(problem, terms)
        coefficients = fit.coefficients[:, :wanted]
        is_inexact = fit.errors[:, 0] > 0
        if self.interval == "sieve":
            reach, p_values = self._sieve(tile, problem, fit, wanted)
            fail(np.isnan(reach[:, 0]) & is_inexact, _NO_NEIGHBOURS)
        elif self.interval == "effective-size":
            fail((fit.pairs[:, 0] < _FEWEST_PAIRS) & is_inexact, _NO_NEIGHBOURS)
            reach, p_values = self._student(fit, (fit.autocorrelations * fit.persistence).clip(-0.999, 1), wanted)
        else:
            reach, p_values = self._student(fit, np.zeros_like(fit.errors), wanted)
        is_exact = fit.errors[:, :wanted] == 0
        reach = np.where(is_exact, 0, reach)
        p_values = np.where(is_exact, coefficients == 0, p_values)
        p_values = np.where(fit.counts > 0, p_values, np.nan)
        measures = np.stack([coefficients, coefficients - reach, coefficients + reach, p_values], axis=2)
        return Estimates(measures, fit.r_squared[:, 0])

    def _fit(self, problem: _Problem, terms: list[Term]) -> _Fit:
        """Fit by least squares, and fail the cells that have values but no solution."""
        from coverlab_workers.kernels import least_squares

        with_dependence = self.interval != "least-squares"
        by_term, by_cell = least_squares.fit(problem.values, problem.terms, problem.rows, with_dependence)
        fit = _Fit(*by_term, *by_cell[:, :, None])
        names = [term.name for term in terms]
        fewest = len(names) + _SPARE_VALUES
        counts = fit.counts[:, 0]
        fail(
            (counts > 0) & (counts < fewest), f"{self._subject} needs at least {fewest} values, and the cell has fewer"
        )
        collinear = np.flatnonzero(fit.collinear >= 0).tolist()
        if collinear:
            raise SomeFailed({row: _collinearity(problem, row, int(fit.collinear[row, 0]), names) for row in collinear})
        if len(terms) == 1 and terms[0].is_line:  # it persists for ever, whatever its sample autocorrelation
            return replace(fit, persistence=np.ones_like(fit.persistence))
        return _without_rounding(fit)

    def _student(self, fit: _Fit, correlations: Floats, wanted: int) -> tuple[Floats, Floats]:
        """Compute half-widths and p-values from Student's t, with the sample sizes that those correlations leave."""
        parameters = 1 + fit.coefficients.shape[1]
        correlations = correlations[:, :wanted]
        freedom = np.maximum(fit.counts * (1 - correlations) / (1 + correlations) - parameters, 0)
        distinct, positions = np.unique(freedom.ravel(), return_inverse=True)
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = fit.errors[:, :wanted] * np.sqrt((fit.counts - parameters) / freedom)
            reach = special.stdtrit(distinct, (1 + self.level) / 2)[positions].reshape(freedom.shape) * errors
            p_values = 2 * special.stdtr(freedom, -np.abs(fit.coefficients[:, :wanted]) / errors)
        has_freedom = freedom > 0.01
        return np.where(has_freedom, reach, np.inf), np.where(has_freedom, p_values, 1)

    def _sieve(self, tile: Tile, problem: _Problem, fit: _Fit, wanted: int) -> tuple[Floats, Floats]:
        """Compute half-widths and p-values by the bootstrap, for a few cells at a time."""
        from coverlab_workers.kernels import least_squares, trend

        count, length = problem.values.shape
        numbers = np.zeros(length, np.int64)
        baseline = np.ones(length, bool)
        if seasons := tile.variable.removed:
            numbers = season_numbers(tile.variable.calendar_times(), seasons.by)
            baseline[: seasons.start] = False
            baseline[seasons.stop :] = False
        keys = _stream_keys(tile)
        reach, p_values = np.empty((2, count, wanted))
        size = max(1, _NUMBERS_AT_ONCE // max(wanted * self.resamples, problem.rows.shape[1] * length))
        for first in range(0, count, size):
            cells = slice(first, first + size)
            values = problem.values[cells]
            bases, loadings = least_squares.orthonormal(values, problem.terms, problem.rows[cells])
            statistics = np.zeros((len(values), wanted, self.resamples))
            persistence = fit.persistence[cells]
            scales = trend.sieve(values, bases, loadings, persistence, numbers, baseline, keys[cells], statistics)
            errors = scales / np.sqrt(fit.spreads[cells, :wanted])
            statistics.sort(axis=2)
            reach[cells] = statistics[:, :, self._rank - 1] * errors
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                p_values[cells] = _p_values(np.abs(fit.coefficients[cells, :wanted]) / errors, statistics)
        return reach, p_values


def threshold(p_values: Floats, level: float) -> float:
    """Find the largest p-value that is significant at a false discovery rate of 1 - `level`, or -1 if none is."""
    ordered = np.sort(p_values[~np.isnan(p_values)])
    ranks = np.arange(1, ordered.size + 1)
    passes = ordered * ordered.size <= (1 - level + 1e-12) * ranks
    return float(ordered[passes].max(initial=-1))


def _without_rounding(fit: _Fit) -> _Fit:
    """Where some terms fit exactly, give the errors and the other terms zero, or rounding could pass for an effect."""
    lengths = np.sqrt(fit.spreads)
    sizes = np.abs(fit.coefficients) * lengths
    rounding = _ROUNDING * sizes.max(axis=1, keepdims=True)
    is_exact = fit.errors[:, :1] * lengths[:, :1] < rounding
    coefficients = np.where(is_exact & (sizes < 10 * rounding), 0, fit.coefficients)
    return replace(fit, coefficients=coefficients, errors=np.where(is_exact, 0, fit.errors))


def _collinearity(problem: _Problem, row: int, column: int, names: list[str]) -> str:
    """Say why a term of a cell cannot be estimated."""
    term = problem.terms[problem.rows[row, column]][~np.isnan(problem.values[row])]
    if column == 0 or np.ptp(term) == 0:
        return f"{names[column]} does not vary at the times that have values, so it is collinear with the constant"
    return f"{names[column]} is collinear with {listed(names[:column], 6)}, so their effects cannot be told apart"


def _p_values(observed: Floats, statistics: Floats) -> Floats:
    """Compute the p-value of each observed statistic, from its sorted resamples along the last axis.

    A map of many cells needs p-values below one in the number of resamples. Past the largest resample they follow a
    Pareto tail through the top twentieth (Hill 1975), which errs on the high side.
    """
    resamples = statistics.shape[-1]
    beyond = (statistics >= observed[..., None]).sum(axis=-1)
    counted = (1 + beyond) / (1 + resamples)
    top = max(5, resamples // 20)
    logs = np.log(statistics[..., -top - 1 :])
    mean_excess = (logs[..., 1:] - logs[..., :1]).mean(axis=-1)
    tail = top / resamples * np.exp((logs[..., 0] - np.log(observed)) / mean_excess)
    return np.where(beyond, counted, np.fmin(counted, tail))


def _stream_keys(tile: Tile) -> Ints:
    """Give each cell a stream by the seed, the variable and its place, so that a wider box changes nothing."""
    latitudes = _microdegrees(tile.cells.latitudes)
    longitudes = _microdegrees(tile.cells.longitudes) % 360_000_000
    return int(digest([tile.seed, tile.variable.name])[:15], 16) ^ (latitudes * 2**30 + longitudes)


def _microdegrees(degrees: Floats) -> Ints:
    return np.nan_to_num(np.round(1e6 * degrees), nan=1e9).astype(np.int64)
