"""From an experiment's stored outputs to the measures of Morris, White and Crowther (2019, table 6)."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtrit

from coverlab_workers.arrays import Floats
from coverlab_workers.engine.sums import Sum
from coverlab_workers.experiments.outputs import FIELDS, LARGEST, array_names, target_of

Truth = float | dict[str, float] | None


class Term(NamedTuple):
    """What is averaged for a target, and the level if that has one."""

    target: str
    measure: str
    level: float | None = None


SHARES = ("coverage", "below", "above", "unbounded", "rejection_rate")
MEASURES = ("mean", "bias", "empirical_se", "model_se", "relative_se_error", "mse", *SHARES[:3], "length", *SHARES[3:])


def outputs(rows: Mapping[str, Floats], levels: Sequence[float], truth: Truth) -> dict[str, dict[str, Floats]]:
    """By target: `estimate`, `se`, `df`, `p_value` and `truth`, and `lower` and `upper` by level. NaN is absent.

    A plain output is an `estimate` with no truth.
    """
    found = {}
    for target in sorted({target_of(name) for name in rows if "." in name}):
        names = array_names(target, len(levels))
        absent = np.full(next(np.shape(rows[name]) for name in names if name in rows), np.nan)
        plain, estimate, se, df, p_value, own, *limits = (rows.get(name, absent) for name in names)
        lower, upper = np.stack(limits[: len(levels)], axis=-1), np.stack(limits[len(levels) :], axis=-1)
        if (derived := np.isnan(lower[..., 0]) & ~np.isnan(se)).any():
            tails, (degrees, which) = (1 + np.array(levels)) / 2, np.unique(df, return_inverse=True)
            quantiles = np.where(np.isfinite(degrees)[:, None], stdtrit(degrees[:, None], tails), ndtri(tails))
            half = se[..., None] * quantiles[which.reshape(df.shape)]
            lower = np.where(derived[..., None], estimate[..., None] - half, lower)
            upper = np.where(derived[..., None], estimate[..., None] + half, upper)
        given = truth.get(target) if isinstance(truth, dict) else truth
        if given is not None:
            own = np.where(np.isnan(own) & ~(np.isnan(estimate) & np.isnan(lower[..., 0])), given, own)
        estimate = np.where(np.isnan(plain), estimate, plain)
        found[target] = dict(zip(FIELDS[1:], (estimate, se, df, p_value, own), strict=True), lower=lower, upper=upper)
    return found


def terms(rows: Mapping[str, Floats], levels: Sequence[float], truth: Truth) -> Iterator[tuple[Term, Floats]]:
    """Give what each replicate adds to each mean, with NaN where it adds nothing."""
    for target, output in outputs(rows, levels, truth).items():
        true = output["truth"]
        error = output["estimate"] - true
        yield Term(target, "mean"), output["estimate"]
        yield Term(target, "bias"), error
        yield Term(target, "mse"), error**2
        yield Term(target, "variance"), output["se"] ** 2
        for j, level in enumerate(levels):
            lower, upper = output["lower"][:, j], output["upper"][:, j]
            with np.errstate(over="ignore"):
                length = upper - lower
            is_unknown = np.isnan(lower) | np.isnan(true)
            yield Term(target, "coverage", level), np.where(is_unknown, np.nan, (lower <= true) & (true <= upper))
            yield Term(target, "below", level), np.where(is_unknown, np.nan, true < lower)
            yield Term(target, "above", level), np.where(is_unknown, np.nan, true > upper)
            yield Term(target, "length", level), np.where(length <= LARGEST, length, np.nan)
            yield Term(target, "unbounded", level), np.where(np.isnan(length), np.nan, length > LARGEST)
            rejects = output["p_value"] <= 1 - level + 1e-12
            yield Term(target, "rejection_rate", level), np.where(np.isnan(output["p_value"]), np.nan, rejects)


def summed(found: Iterator[tuple[Term, Floats]]) -> dict[Term, Sum]:
    """Exactly, and leaving out those to which no replicate adds."""
    present = ((term, values[~np.isnan(values)]) for term, values in found)
    return {term: Sum.of(values) for term, values in present if values.size}


class Measure(NamedTuple):
    target: str
    measure: str
    level: float | None
    estimate: float
    mcse: float
    replicates: int


def mean_of(sums: Sum) -> tuple[float, float, int]:
    """With its standard error and its count."""
    return sums.mean(), sums.standard_error(), sums.count


def measures(sums: Mapping[Term, Sum]) -> list[Measure]:
    found, means = [], {term: mean_of(each) for term, each in sums.items()}
    for (target, name, level), (mean, error, n) in means.items():
        if name != "variance":
            found.append(
                Measure(target, name, level, mean, math.sqrt(mean * (1 - mean) / n) if name in SHARES else error, n)
            )
        if name == "mean":
            # Where the truth differs by replicate, it is the errors whose spread a standard error describes.
            errors = means.get(Term(target, "bias"), (0, 0, 0))
            spread = math.sqrt(n) * (errors[1] if errors[2] == n else error)
            found += _standard_errors(target, spread, n, means.get(Term(target, "variance")))
    return sorted(found, key=lambda each: (each.target, each.level or 0, MEASURES.index(each.measure)))


def _standard_errors(target: str, spread: float, n: int, variance: Any) -> Iterator[Measure]:
    relative = 1 / math.sqrt(2 * (n - 1)) if n > 1 else math.nan
    yield Measure(target, "empirical_se", None, spread, spread * relative, n)
    if variance:
        model, count = math.sqrt(variance[0]), variance[2]
        error = variance[1] / (2 * model) if model else variance[1]
        yield Measure(target, "model_se", None, model, error, count)
        ratio = model / spread if spread else math.nan
        mcse = 100 * math.hypot(error / spread if spread else math.nan, ratio * relative)
        yield Measure(target, "relative_se_error", None, 100 * (ratio - 1), mcse, count)
