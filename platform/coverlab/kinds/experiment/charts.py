"""The charts of an experiment's report. Those by factor come first, and the very first is shown with the answer."""

from collections.abc import Callable
from functools import partial

import pandas as pd

from coverlab.report import comparisons, curves, gallery
from coverlab.report.base import Report
from coverlab.report.chart import Chart
from coverlab.results import pivot
from coverlab_workers.experiments.scores import MEASURES

_PANELS_BY_FACTOR = 12


def charts(report: Report) -> gallery.Charts:
    scores = report.scores
    estimates = scores[scores["bias"].notna()]
    own = [name for name in scores if f"{name}_mcse" in scores and name not in MEASURES]
    subjects = [
        ("Size", "rejection_rate", scores[scores["null_holds"] == 1], "How often a true null is rejected."),
        ("Coverage", "coverage", scores, ""),
        ("Power", "rejection_rate", scores[scores["null_holds"] == 0], "How often a false null is rejected."),
        ("Rejections", "rejection_rate", scores[scores["null_holds"].isna()], ""),
        ("Bias", "bias", estimates, ""),
        ("RMSE", "rmse", estimates, ""),
        *((name, name, scores, "") for name in own),
        ("Means", "mean", scores[scores["bias"].isna()], "Of the outputs with no truth."),
        ("Failures", "failure_rate", scores[scores.groupby("target")["failure_rate"].transform("max") > 0], ""),
    ]
    for name, measure, rows, caption in subjects:
        if len(rows := pivot.rows_with(rows, [measure])):
            factor = _best_factor(report, rows)
            yield f"{name} by {factor or 'method'}", caption, _chart(report, measure, factor, rows)
    if scores["level"].nunique() > 1:
        yield "Coverage against the nominal level", "", partial(curves.lines, report, "coverage", "level", {})
    yield from gallery.loops(report, "coverage", "Coverage")
    yield from gallery.loops(report, "bias", "Bias")
    caption = "A point is one condition. Below the line, the standard errors are too small."
    yield "Model SE against empirical SE", caption, partial(comparisons.standard_errors, report, {})
    yield from gallery.of_methods(report, ("coverage", "mse"))


def _best_factor(report: Report, rows: pd.DataFrame) -> str | None:
    """Choose what goes along the axis: a factor that every row has, with numbers for its levels, and the most."""
    sources = rows.drop_duplicates("source")
    factors = [factor for factor in report.factors if factor.role == "source"]
    levels = {factor.name: factor.shown(sources) for factor in factors}
    usable = [factor for factor in factors if levels[factor.name].notna().all() and levels[factor.name].nunique() > 1]
    best = max(usable, key=lambda x: (curves.is_numeric(x), levels[x.name].nunique(), x.name == "n"), default=None)
    return best.name if best else None


def _chart(report: Report, measure: str, factor: str | None, rows: pd.DataFrame) -> Callable[[], Chart]:
    if factor:
        return partial(curves.lines, report, measure, factor, {}, rows, _PANELS_BY_FACTOR)
    return partial(comparisons.lollipop, report, measure, {}, rows)
