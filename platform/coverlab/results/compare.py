"""Paired differences between two methods."""

import warnings
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from coverlab.results.base import Results
from coverlab.results.replicates import batches, of_scenario
from coverlab_workers.arrays import Floats
from coverlab_workers.engine.summaries import Design, Totals
from coverlab_workers.errors import NOT_REPRODUCIBLE, InputError, Note, choices
from coverlab_workers.storage.rows import STATUS

_COLUMNS = ["source", "n", "horizon", "level", "measure", "difference", "mcse", "pairs"]
_RANK_COLUMNS = ["n", "level", "measure", "median_difference", "statistic", "p_value", "pairs"]


def compare(
    results: Results,
    a: str,
    b: str,
    test: str | None = None,
    measures: str | Sequence[str] | None = None,
    **wanted: Any,
) -> pd.DataFrame:
    found = of_all_measures(results, a, b, test, wanted)
    known = list(found["measure"].unique())
    if measures is None:
        usual = ~found["measure"].isin(results.compared_on_request)
        return found if usual.all() else found[usual].reset_index(drop=True)
    for name in (measures := [measures] if isinstance(measures, str) else list(measures)):
        if name == "rmse" and "mse" in known:
            raise InputError("rmse is not a mean over draws, so it has no paired differences. Compare its square, mse.")
        if known and name not in known:
            raise InputError(f"the study has no measure {name!r} to compare. {choices(name, known)}")
    return found[found["measure"].isin(measures)].reset_index(drop=True)


def of_all_measures(results: Results, a: str, b: str, test: str | None, wanted: dict[str, Any]) -> pd.DataFrame:
    if not (isinstance(a, str) and isinstance(b, str)):
        raise InputError("compare takes the labels of two methods, as the summary shows them.")
    if test not in (None, "wilcoxon"):
        raise InputError(f"test: {test!r} is not known. {choices(test, ['wilcoxon'])}")
    if test not in results.comparisons:
        raise results.lacks("signed-rank test" if results.comparisons else "scores to compare")
    results.backend.check_store()
    pairs = list(zip(results.scenarios(method=a, **wanted), results.scenarios(method=b, **wanted), strict=True))
    unrepeatable = (said := results.view("warnings"))["category"] == NOT_REPRODUCIBLE
    for method in {a, b} & set(said.loc[unrepeatable, "method"]):
        warnings.warn(f"{method} is not reproducible, so the two methods may not have seen the same data.", Note, 3)
    if (own := [results.differences(*pair) for pair in pairs])[0] is not None:
        return pd.concat(own, ignore_index=True)
    if test:
        return pd.DataFrame(_signed_ranks(results, pairs), columns=_RANK_COLUMNS)
    found = pd.DataFrame([row for pair in pairs for row in _rows(results, *pair)], columns=_COLUMNS)
    return found if pairs[0][0].design["horizons"] else found.query("pairs > 0").drop(columns="horizon")


def _rows(results: Results, first: Any, second: Any) -> Iterator[tuple[Any, ...]]:
    design = Design(**first.design)
    if (totals := _differences(results, first, second)) is None:
        return
    counts, means, errors = design.estimates(totals)
    for at in np.ndindex(means.shape):
        place = (design.horizons and design.horizons[at[0]], first.definition["levels"][at[-2]], design.scores[at[-1]])
        yield (first.source, first.n, *place, means[at], errors[at], counts[at])


def _signed_ranks(results: Results, pairs: list[tuple[Any, Any]]) -> Iterator[tuple[Any, ...]]:
    """A pair is a process, or a real series, with its mean over all horizons and draws."""
    by_length: defaultdict[int | None, list[Floats]] = defaultdict(list)
    dependent = False
    for first, second in pairs:
        if (totals := _differences(results, first, second)) and totals.clusters:
            means = totals.by_series.means() if totals.by_series else totals.clusters.mean().mean(axis=0)[None]
            by_length[first.n].append(means)
            dependent |= len(means) > 1 and first.design["cluster"] == "origin"
    levels, scores = pairs[0][0].definition["levels"], pairs[0][0].design["scores"]
    for n, parts in by_length.items():
        for j, k in np.ndindex(len(levels), len(scores)):
            # Rounded, so that differences which are equal but for rounding are ties.
            found = np.array([float(f"{x:.12g}") for part in parts for x in part[:, j, k] if not np.isnan(x)])
            statistic, p_value = stats.wilcoxon(found[found != 0]) if found.any() else (np.nan, np.nan)
            middle = np.median(found) if found.size else np.nan
            yield n, levels[j], scores[k], middle, statistic, np.nan if dependent else p_value, found.size


def _differences(results: Results, first: Any, second: Any) -> Totals | None:
    """A difference is NaN, and so left out, unless both methods were scored on the draw."""
    design, totals = Design(**first.design), None
    both = slice(min(first.replicates, second.replicates))  # they may have stopped at a precision
    datasets = [of_scenario(results, scenario).isel(replicate=both) for scenario in (first, second)]
    if names := [name for name in design.scores if all(name in dataset for dataset in datasets)]:
        for a, b in zip(*(batches(dataset[[STATUS, *names]]) for dataset in datasets), strict=True):
            rows = {name: a[name].values - b[name].values for name in names}
            part = design.totals(int(a["replicate"][0]), {**rows, STATUS: a[STATUS].values})
            totals = part if totals is None else totals + part
    return totals
