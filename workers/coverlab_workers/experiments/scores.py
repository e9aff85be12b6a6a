"""From an experiment's stored outputs to the measures of Morris, White and Crowther (2019, table 6)."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.engine.sums import Sum
from coverlab_workers.experiments.entries import for_target
from coverlab_workers.experiments.outputs import FIELDS, LARGEST, array_names, missing_name, target_of
from coverlab_workers.storage.rows import MISSING, STATUS, Rows

Truth = float | dict[str, float] | None

WITHOUT_LEVEL = (
    *("mean", "bias", "relative_bias", "empirical_se", "model_se", "relative_se_error", "mse", "rmse"),
    "failure_rate",
)
WITH_LEVEL = ("coverage", "bias_eliminated_coverage", "below", "above", "length", "unbounded", "rejection_rate")
MEASURES = (*WITHOUT_LEVEL, *WITH_LEVEL)
SHARES = ("failure_rate", *(name for name in WITH_LEVEL if name != "length"))
# Factors from np.arange miss their values by this much: a part of themselves, or outright near zero.
_RELATIVE_ROUNDING = 1e-12
_ABSOLUTE_ROUNDING = 1e-14


class Term(NamedTuple):
    """What is averaged for a target, and the level if that has one."""

    target: str
    measure: str
    level: float | None = None


class Measure(NamedTuple):
    """`null_holds` is 1 for a rejection rate that is a size, 0 for one that is a power, and otherwise None."""

    target: str
    measure: str
    level: float | None
    estimate: float
    mcse: float
    replicates: int
    null_holds: int | None = None


@dataclass(frozen=True)
class Output:
    """One target in some replicates, with NaN for what is absent. The limits have a column for each level.

    A plain output is an `estimate` with no truth.
    """

    estimate: Floats
    se: Floats
    df: Floats
    lower: Floats
    upper: Floats
    p_value: Floats
    truth: Floats

    @property
    def is_given(self) -> Bools:
        return ~(np.isnan(self.estimate) & np.isnan(self.lower[..., 0]) & np.isnan(self.p_value))


@dataclass(frozen=True)
class Scoring:
    """What a condition's outputs are scored against. A `Sample`'s own truth goes before this one."""

    levels: Sequence[float]
    truth: Truth = None
    null: Truth = None

    @classmethod
    def of(cls, definition: Mapping[str, Any]) -> "Scoring":
        return cls(definition["levels"], definition["truth"], definition.get("null"))

    def outputs(self, rows: Rows) -> dict[str, Output]:
        """Arrange stored arrays by target."""
        return {target: self.output(rows, target) for target in targets_in(rows)}

    def output(self, rows: Rows, target: str) -> Output:
        count = len(self.levels)
        absent = np.full(np.shape(next(iter(rows.values()))), np.nan)
        arrays = [rows.get(name, absent) for name in array_names(target, count)]
        plain, estimate, se, df, p_value, truth = arrays[: len(FIELDS)]
        lower = np.stack(arrays[len(FIELDS) : len(FIELDS) + count], axis=-1)
        upper = np.stack(arrays[len(FIELDS) + count :], axis=-1)
        if (is_derived := (np.isnan(lower[..., 0]) & ~np.isnan(se))[..., None]).any():
            margins = self._margins(se, df)
            lower = np.where(is_derived, estimate[..., None] - margins, lower)
            upper = np.where(is_derived, estimate[..., None] + margins, upper)
        if (given := for_target(self.truth, target)) is not None:
            truth = np.where(np.isnan(truth) & ~(np.isnan(estimate) & np.isnan(lower[..., 0])), given, truth)
        return Output(np.where(np.isnan(plain), estimate, plain), se, df, lower, upper, p_value, truth)

    def terms(self, rows: Rows) -> Iterator[tuple[Term, Floats]]:
        """Give what each replicate adds to each mean, with NaN where it adds nothing."""
        for target in targets_in(rows):
            output = self.output(rows, target)
            marks = rows.get(missing_name(target), np.nan)
            has_failed = np.where(np.isnan(marks), ~output.is_given, marks)
            yield Term(target, "failure_rate"), _flags(has_failed, rows[STATUS] == MISSING)
            yield from _terms_of_estimates(target, output)
            yield from _terms_of_intervals(target, output, self.levels)
            yield from self._terms_of_tests(target, output)

    def _terms_of_tests(self, target: str, output: Output) -> Iterator[tuple[Term, Floats]]:
        """A method's own p-value goes first, then the test of its estimate and se, and then its limits."""
        alphas = 1 - np.array(self.levels)
        p_value = output.p_value[:, None]
        rejects = _flags(p_value <= alphas + 1e-12, np.isnan(p_value))
        if (null := for_target(self.null, target)) is not None:
            margins = self._margins(output.se, output.df)
            by_se = _flags(np.abs(output.estimate - null)[:, None] > margins, np.isnan(margins))
            by_limits = _flags((null < output.lower) | (null > output.upper), np.isnan(output.lower))
            for stand_in in (by_se, by_limits):
                rejects = np.where(np.isnan(rejects), stand_in, rejects)
            given = for_target(self.truth, target)
            truth = output.truth if given is None else np.where(np.isnan(output.truth), given, output.truth)
            yield Term(target, "null_holds"), _flags(_equals(truth, null), np.isnan(truth) | np.isnan(rejects[:, 0]))
        for column, level in enumerate(self.levels):
            yield Term(target, "rejection_rate", level), rejects[:, column]

    def _margins(self, se: Floats, df: Floats) -> Floats:
        """Give half the length of Student's intervals, or of the normal ones where there is no df."""
        tails = (1 + np.array(self.levels)) / 2
        degrees, which = np.unique(df, return_inverse=True)
        quantiles = np.where(np.isfinite(degrees)[:, None], stdtrit(degrees[:, None], tails), ndtri(tails))
        return se[..., None] * quantiles[which.reshape(df.shape)]


def targets_in(names: Iterable[str]) -> list[str]:
    """List the targets that these arrays are of."""
    return sorted({target_of(name) for name in names if "." in name})


def covers(lower: Floats, upper: Floats, value: Any) -> Floats:
    """Give 1 where the value lies within the limits, 0 where it does not, and NaN where that is unknown."""
    return _flags((lower <= value) & (value <= upper), np.isnan(lower) | np.isnan(value))


def _flags(holds: Bools, is_unknown: Bools) -> Floats:
    return np.where(is_unknown, np.nan, holds)


def _equals(values: Floats, number: float) -> Bools:
    return np.abs(values - number) <= _ABSOLUTE_ROUNDING + _RELATIVE_ROUNDING * abs(number)


def _terms_of_estimates(target: str, output: Output) -> Iterator[tuple[Term, Floats]]:
    error = output.estimate - output.truth
    yield Term(target, "mean"), output.estimate
    yield Term(target, "bias"), error
    yield Term(target, "relative_bias"), error / np.where(_equals(output.truth, 0), np.nan, output.truth)
    yield Term(target, "mse"), error**2
    yield Term(target, "variance"), output.se**2


def _terms_of_intervals(target: str, output: Output, levels: Sequence[float]) -> Iterator[tuple[Term, Floats]]:
    truth = output.truth
    for column, level in enumerate(levels):
        lower = output.lower[:, column]
        upper = output.upper[:, column]
        with np.errstate(over="ignore"):
            length = upper - lower
        is_unknown = np.isnan(lower) | np.isnan(truth)
        yield Term(target, "coverage", level), covers(lower, upper, truth)
        yield Term(target, "below", level), _flags(truth < lower, is_unknown)
        yield Term(target, "above", level), _flags(truth > upper, is_unknown)
        yield Term(target, "length", level), np.where(length <= LARGEST, length, np.nan)
        yield Term(target, "unbounded", level), _flags(length > LARGEST, np.isnan(length))


def summed(terms: Iterable[tuple[Term, Floats]]) -> dict[Term, Sum]:
    """Add up terms exactly, leaving out those to which no replicate adds."""
    present = ((term, values[~np.isnan(values)]) for term, values in terms)
    return {term: Sum.of(values) for term, values in present if values.size}


def mean_of(sums: Sum) -> tuple[float, float, int]:
    """Give the mean, with its standard error and its count."""
    return sums.mean(), sums.standard_error(), sums.count


def measures(sums: Mapping[Term, Sum], draws: int) -> list[Measure]:
    """Give the measures of a condition, from the sums of that many replicates."""
    rows = [row for term in sums for row in _measures_from(term, sums, draws)]
    return sorted(rows, key=lambda row: (row.target, row.level or 0, MEASURES.index(row.measure)))


def _measures_from(term: Term, sums: Mapping[Term, Sum], draws: int) -> Iterator[Measure]:
    target, name, level = term
    mean, error, count = mean_of(sums[term])
    if name == "failure_rate":
        # A block in which the target never came has no term for it, so it is the successes that are counted.
        yield _share(term, (draws - (count - sums[term].total)) / draws, draws)
    elif name == "rejection_rate":
        holds = sums.get(Term(target, "null_holds"))
        is_settled = holds is not None and holds.count == count and holds.total in (0, count)
        yield _share(term, mean, count)._replace(null_holds=int(holds.mean()) if holds and is_settled else None)
    elif name in SHARES:
        yield _share(term, mean, count)
    elif name in MEASURES:
        yield Measure(target, name, level, mean, error, count)
    if name == "mse":
        yield _root(target, "rmse", sums[term])
    if name == "mean":
        # Where the truth differs by replicate, it is the errors whose spread a standard error describes.
        errors = sums.get(Term(target, "bias"))
        spread = math.sqrt(count) * (errors.standard_error() if errors and errors.count == count else error)
        yield from _standard_errors(target, spread, count, sums.get(Term(target, "variance")))


def _share(term: Term, share: float, count: int) -> Measure:
    return Measure(*term, share, math.sqrt(share * (1 - share) / count), count)


def _root(target: str, name: str, squares: Sum) -> Measure:
    """Give the root of a mean square, with its error by the delta method."""
    mean, error, count = mean_of(squares)
    root = math.sqrt(mean)
    return Measure(target, name, None, root, error / (2 * root) if root else error, count)


def _standard_errors(target: str, spread: float, count: int, variances: Sum | None) -> Iterator[Measure]:
    relative = 1 / math.sqrt(2 * (count - 1)) if count > 1 else math.nan
    yield Measure(target, "empirical_se", None, spread, spread * relative, count)
    if variances:
        model = _root(target, "model_se", variances)
        yield model
        ratio = model.estimate / spread if spread else math.nan
        mcse = 100 * math.hypot(model.mcse / spread if spread else math.nan, ratio * relative)
        yield Measure(target, "relative_se_error", None, 100 * (ratio - 1), mcse, model.replicates)
