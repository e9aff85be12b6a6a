"""Paired differences between two methods."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from coverlab.catalogue.studies import StoredScenario
from coverlab.results import masked
from coverlab.results.base import Results
from coverlab.results.factors import with_varied
from coverlab.studies import recipes
from coverlab_workers.arrays import Floats
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.errors import NOT_REPRODUCIBLE, InputError, Note, choices
from coverlab_workers.storage.rows import STATUS

_COLUMNS = ["source", "n", "horizon", "level", "measure", "difference", "mcse", "pairs"]
_RANK_COLUMNS = ["n", "level", "measure", "median_difference", "statistic", "p_value", "pairs"]


@dataclass(frozen=True)
class Pair:
    """Two methods on the same draws. `scenario` is the first one's, and `other` the second's."""

    scenario: StoredScenario
    other: StoredScenario
    first: masked.Replicates
    second: masked.Replicates


def compare(
    results: Results,
    a: str,
    b: str,
    test: str | None = None,
    measures: str | Sequence[str] | None = None,
    **wanted: Any,
) -> pd.DataFrame:
    named = [measures] if isinstance(measures, str) else list(measures or ())
    found = of_all_measures(results, a, b, test, wanted, named)
    known = list(found["measure"].unique())
    for name in named:
        if name == "rmse" and "mse" in known:
            raise InputError("rmse is not a mean over draws, so it has no paired differences. Compare its square, mse.")
        if known and name not in known:
            raise InputError(f"the study has no measure {name!r} to compare. {choices(name, known)}")
    is_kept = ~found["measure"].isin(results.compared_on_request) if measures is None else found["measure"].isin(named)
    return with_varied(found[is_kept].reset_index(drop=True), results.scenarios())


def of_all_measures(
    results: Results, a: str, b: str, test: str | None, wanted: dict[str, Any], named: Collection[str] = ()
) -> pd.DataFrame:
    if not (isinstance(a, str) and isinstance(b, str)):
        raise InputError("compare takes the labels of two methods, as the summary shows them.")
    if test not in (None, "wilcoxon"):
        raise InputError(f"test: {test!r} is not known. {choices(test, ['wilcoxon'])}")
    if test not in results.comparisons:
        raise results.lacks("signed-rank test" if results.comparisons else "scores to compare")
    firsts = results.scenarios(method=a, **wanted)
    others = {(scenario.source, scenario.n): scenario for scenario in results.scenarios(method=b, **wanted)}
    firsts = [scenario for scenario in firsts if (scenario.source, scenario.n) in others]
    if not firsts:
        raise InputError(f"{a} and {b} have no setting in common, so they cannot be compared in pairs.")
    seconds = [others[scenario.source, scenario.n] for scenario in firsts]
    opened = results.recorded(firsts), results.recorded(seconds)
    pairs = (Pair(*parts) for parts in zip(firsts, seconds, *opened, strict=True))
    warned = results.view("warnings")
    for method in {a, b} & set(warned.loc[warned["category"] == NOT_REPRODUCIBLE, "method"]):
        warnings.warn(f"{method} is not reproducible, so the two methods may not have seen the same data.", Note, 3)
    if (own := results.differences(pairs, named)) is not None:
        return own
    if test:
        return pd.DataFrame(_signed_ranks(pairs, firsts[0]), columns=_RANK_COLUMNS)
    table = pd.DataFrame([row for pair in pairs for row in _rows(pair)], columns=_COLUMNS)
    return table if firsts[0].design["horizons"] else table.query("pairs > 0").drop(columns="horizon")


def _rows(pair: Pair) -> Iterator[tuple[Any, ...]]:
    scenario = pair.scenario
    design = recipes.design(scenario.design)
    totals = _differences(pair)
    if totals is None:
        return
    counts, means, errors = design.estimates(totals)
    for index in np.ndindex(means.shape):
        horizon = design.horizons[index[0]] if design.horizons else None
        level = scenario.definition["levels"][index[-2]]
        measure = design.scores[index[-1]]
        yield scenario.source, scenario.n, horizon, level, measure, means[index], errors[index], counts[index]


def _signed_ranks(pairs: Iterable[Pair], example: StoredScenario) -> Iterator[tuple[Any, ...]]:
    """Test over the processes, or the real series, each with its mean over all horizons and draws."""
    by_length: defaultdict[int | None, list[Floats]] = defaultdict(list)
    dependent = False
    for pair in pairs:
        totals = _differences(pair)
        if totals and totals.clusters:
            means = totals.by_series.means() if totals.by_series else totals.clusters.mean().mean(axis=0)[None]
            by_length[pair.scenario.n].append(means)
            dependent |= len(means) > 1 and pair.scenario.design["cluster"] == "origin"
    levels = example.definition["levels"]
    scores = example.design["scores"]
    for n, parts in by_length.items():
        for j, k in np.ndindex(len(levels), len(scores)):
            # Rounded, so that differences which are equal but for rounding are ties.
            found = np.array([float(f"{x:.12g}") for part in parts for x in part[:, j, k] if not np.isnan(x)])
            statistic, p_value = stats.wilcoxon(found[found != 0]) if found.any() else (np.nan, np.nan)
            middle = np.median(found) if found.size else np.nan
            yield n, levels[j], scores[k], middle, statistic, np.nan if dependent else p_value, found.size


def _differences(pair: Pair) -> Totals | None:
    """Sum up the differences. One is NaN, and so left out, unless both methods were scored on the draw."""
    design = recipes.design(pair.scenario.design)
    names = [name for name in design.scores if name in pair.first.arrays and name in pair.second.arrays]
    totals = None
    for first, (a, b) in masked.batches(pair.first, pair.second) if names else ():
        part = design.totals(first, {name: a[name] - b[name] for name in names} | {STATUS: a[STATUS]})
        totals = part if totals is None else totals + part
    return totals
