"""An experiment's part of the report."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from coverlab.kinds.experiment.results import tables
from coverlab.report import comparisons, design, gallery
from coverlab.report.answer import LISTED, Statement, among, by_output, counted, judgements, setting
from coverlab.report.listings import Listing, listing
from coverlab.report.scored import ROUNDED, ScoredReport
from coverlab.report.zip_plots import AroundTruth
from coverlab.results import pivot, rounding
from coverlab.results.columns import heading
from coverlab.results.masked import recorded
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import listed
from coverlab_workers.experiments.outputs import array_names
from coverlab_workers.experiments.scores import MEASURES, outputs
from coverlab_workers.judge import RISK, SHORT, UNCLEAR

# With fewer replicates, an MCSE is too rough to judge a bias by. A model SE may be off by this many percent.
_FEWEST, _SE_TOLERANCE = 30, 10


class ExperimentReport(ScoredReport):
    units, zips, setting = "units of the target", AroundTruth("true"), "generator with its factors, target and level"

    def select(self, measure: str, where: dict[str, Any], frame: pd.DataFrame | None = None) -> pd.DataFrame:
        return pivot.rows_with(super().select(measure, where, frame), [measure])

    def settings(self, scenario: Any) -> int:
        """Targets are known only from results. A condition with none is taken to be like its method's others."""
        counts = self._coverages.get(scenario.method, Counter())
        return counts[scenario.source] if scenario.summarised > scenario.failures else max(counts.values(), default=0)

    @cached_property
    def _coverages(self) -> dict[Any, Counter[str]]:
        return {name: Counter(own["source"]) for name, own in self.scores.dropna(subset="coverage").groupby("method")}

    def intervals(self, row: Any, most: int) -> dict[str, Floats]:
        scenario, target = self.scenario(row), row["target"]
        levels, truth = scenario.definition["levels"], scenario.definition["truth"]
        arrays, names = recorded(self.results, scenario)[0], array_names(target, len(levels))
        found = outputs({name: arrays[name][:most] for name in names if name in arrays}, levels, truth)[target]
        lower, upper = (found[end][:, levels.index(row["level"])] for end in ("lower", "upper"))
        true = found["truth"]
        covers = np.where(np.isnan(lower) | np.isnan(true), np.nan, (lower <= true) & (true <= upper))
        return {"lower": lower, "upper": upper, "observed": true, "coverage": covers}

    def statements(self) -> Iterator[Statement]:
        scores = self.scores
        if scores["target"].isna().all() or scores[["coverage", "rejection_rate"]].notna().any(axis=None):
            yield from judgements(self)
        yield from _others("Test", by_output(scores.dropna(subset="rejection_rate")))
        yield from _unbounded(scores)
        once = pivot.rows_with(scores, ["mean"])
        yield from _faults(once, "bias", "Bias", 0)
        yield from _faults(once, "relative_se_error", "Model SE", _SE_TOLERANCE)
        yield from _means(once[once["bias"].isna()])
        if self.record["state"] == "done" and isinstance(self.record["message"], str):
            yield Statement(UNCLEAR, "Take care", self.record["message"])

    def charts(self) -> gallery.Charts:
        yield from gallery.shares(self, "coverage", "Coverage")
        yield from gallery.shares(self, "rejection_rate", "Rejections")
        for measure in ("bias", "empirical_se", "coverage", "rejection_rate"):
            rows = self.scores.dropna(subset="bias") if measure == "empirical_se" else None
            yield f"Lollipop plot of {heading(measure)}", "", partial(comparisons.lollipop, self, measure, {}, rows)
        yield from gallery.loops(self, "bias", "Bias")
        caption = "A point is one condition. Below the line, the standard errors are too small."
        yield "Model SE against empirical SE", caption, partial(comparisons.standard_errors, self, {})
        plain = self.scores[self.scores["bias"].isna()]
        yield "Means", "Of the outputs with no truth.", partial(comparisons.lollipop, self, "mean", {}, plain)
        yield from gallery.of_methods(self, ("coverage", "mse"))

    def tables(self, scores: pd.DataFrame) -> Iterator[Listing]:
        return (listing(title.split()[0].lower(), title, part, ROUNDED) for title, part in tables(scores).items())

    def design(self) -> dict[str, list[str]]:
        study, scores = self.record["specification"], self.scores
        factors: dict[str, dict[str, None]] = {}
        for scenario in self.scenarios.values():
            for name, value in scenario.varied["source"].items():
                factors.setdefault(name, {})[str(value)] = None
        sources = [f"The factor {name} is {listed(list(values), 12)}." for name, values in factors.items()]
        stop = design.early_stop(self)
        size = f"Each has {counted(study['replicates'], 'replicate')}. All methods see the same data.{stop}"
        names = ", ".join(heading(name) for name in MEASURES if scores[name].notna().any()) or "not known yet"
        return design.ademp(
            self,
            "To find how the methods perform over repeated draws of simulated data.",
            [*sources, *design.described(self, "generate"), size],
            f"The measures are {names}. Each has its Monte Carlo standard error (MCSE), as in their table 6.",
            f"{self._estimands()} The intervals and tests are any that the methods give",
        )

    def _estimands(self) -> str:
        targets = [repr(target) for target in self.scores["target"].dropna().unique()]
        said = f"The outputs are named {listed(targets, 12)}." if targets else "The outputs are not known yet."
        truths = {str(scenario.definition["truth"]) for scenario in self.scenarios.values()}
        if truths == {"None"}:
            scored = self.scores[["bias", "coverage"]].notna().any(axis=None)
            return said + " The generator gives the truth with each draw." * int(scored)
        truth = f"is {truths.pop()}" if len(truths) == 1 else "depends on the factors"
        return f"{said} The truth {truth}, unless a generator gives its own."


def _with_error(row: Any, measure: str, unit: str = "") -> str:
    value, error = row[measure], row[f"{measure}_mcse"]
    number, _, mcse = rounding.with_error(value, error).partition(" (")
    return f"{number}{unit}" + (f" (MCSE {mcse}" if mcse else "")


def _others(tag: str, groups: list[tuple[str, pd.DataFrame]], tone: str = "note") -> Iterator[Statement]:
    if rest := [name for name, _ in groups[LISTED:]]:
        yield Statement(tone, tag, f"See the tables for {counted(len(rest), 'other')}: {listed(rest, LISTED)}.")


def _unbounded(rows: pd.DataFrame) -> Iterator[Statement]:
    shares = [
        f"{name} in {'up to ' * (own['unbounded'].nunique() > 1)}{100 * own['unbounded'].max():.3g}% of replicates"
        for name, own in by_output(rows)
        if own["unbounded"].any()
    ]
    if shares:
        text = f"Some intervals are unbounded: those of {listed(shares, LISTED)}."
        yield Statement(UNCLEAR, "Unbounded", f"{text} A mean length leaves those out, so it does not rank methods.")


def _faults(rows: pd.DataFrame, measure: str, tag: str, tolerance: float) -> Iterator[Statement]:
    """Where a measure is shown not to be zero, allowing for how many are judged (Bonferroni), and is not tolerable."""
    rows = rows.dropna(subset="bias" if measure == "bias" else "model_se")
    size, error, count = rows[measure].abs(), rows[f"{measure}_mcse"], rows[f"{measure}_replicates"]
    known = (count >= _FEWEST) & (error > 1e-12 * size)
    clear = known & (size > tolerance) & (size > -stdtrit(count - 1, RISK / 2 / max(len(rows), 1)) * error)
    rows = rows.assign(clear=clear, size=size / rows["empirical_se"] if measure == "bias" else size)
    groups = [(name, own) for name, own in by_output(rows) if own["clear"].any()]
    for name, own in groups[:LISTED]:
        worst = own.loc[own.loc[own["clear"], "size"].idxmax()]
        where = f"{among(own['clear'].sum(), len(own))}. At worst ({worst['source']})"
        if measure == "bias":
            relative = rounding.significant(worst["size"], 2)
            text = f"is biased {where} its bias is {_with_error(worst, measure)}, or {relative} empirical SEs"
        else:
            by = _with_error({measure: worst["size"], f"{measure}_mcse": error[worst.name]}, measure, "%")
            side = "below" if worst[measure] < 0 else "above"
            text = f"has a model SE that is clearly off {where} it is {by} {side} the empirical SE"
        yield Statement(SHORT, tag, f"{name} {text}.")
    yield from _others(tag, groups, SHORT)
    if known.any() and not groups:
        worst = rows.loc[rows.loc[known, "size"].idxmax()]
        largest = f"{_with_error(worst, measure, '%' * bool(tolerance))}, of {worst['method']} on {setting(worst)}"
        if measure == "bias":
            yield Statement("note", tag, f"No bias is clear. Beside its empirical SE, the largest is {largest}.")
        else:
            yield Statement("note", tag, f"No model SE is clearly off. The largest relative error is {largest}.")
    if names := [name for name, _ in by_output(rows[~known])]:
        text = f"This is not judged for {listed(names, LISTED)} in {counted((~known).sum(), 'setting')}"
        yield Statement(UNCLEAR, tag, f"{text}: there are under {_FEWEST} estimates, or they never vary.")


def _means(rows: pd.DataFrame) -> Iterator[Statement]:
    for name, own in (groups := by_output(rows))[:LISTED]:
        shown = own if len(own) <= 3 else own.sort_values("mean").iloc[[0, -1]]
        each = [f"{_with_error(row, 'mean')} on {row['source']}" for _, row in shown.iterrows()]
        said = "; ".join(each) if len(own) <= 3 else f"from {' to '.join(each)}, over {len(own):,} settings"
        yield Statement("note", "Mean", f"{name} averages {said}.")
    yield from _others("Mean", groups)
