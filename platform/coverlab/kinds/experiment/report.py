"""An experiment's part of the report."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pandas as pd

from coverlab.kinds.experiment import answer, charts, findings, scorecard
from coverlab.kinds.experiment.results import tables
from coverlab.kinds.experiment.standings import Standings
from coverlab.report import design, gallery
from coverlab.report.answer import Statement
from coverlab.report.listings import Listing, listing
from coverlab.report.rivals import Rivals
from coverlab.report.scored import ROUNDED, ScoredReport
from coverlab.report.zip_plots import AroundTruth
from coverlab.results import pivot
from coverlab.results.columns import BOUNDS, exact, heading
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import counted, listed
from coverlab_workers.experiments.scores import Scoring, covers
from coverlab_workers.judge import UNCLEAR


class ExperimentReport(ScoredReport):
    units = "units of the target"
    zips = AroundTruth("true")
    setting = "generator with its factors, target and level"

    def select(self, measure: str, where: dict[str, Any], frame: pd.DataFrame | None = None) -> pd.DataFrame:
        return pivot.rows_with(super().select(measure, where, frame), [measure])

    def settings(self, scenario: Any) -> int:
        """Targets are known only from results. A condition with none is taken to be like its method's others."""
        counts = self._coverages.get(scenario.method, Counter())
        has_results = (scenario.source, scenario.method) in self._with_results
        return counts[scenario.source] if has_results else max(counts.values(), default=0)

    @cached_property
    def _with_results(self) -> set[tuple[str, str]]:
        rows = self.scores.dropna(subset="target")
        return set(zip(rows["source"], rows["method"], strict=True))

    @cached_property
    def _coverages(self) -> dict[Any, Counter[str]]:
        """By method and source. A target with no result counts if the method has intervals for it elsewhere."""
        scores = self.scores
        has_coverage = scores["coverage"].notna()
        is_expected = has_coverage.groupby([scores["method"], scores["target"].fillna("")]).transform("any")
        rows = scores[has_coverage | (is_expected & (scores["replicates"] == 0))]
        return {name: Counter(own["source"]) for name, own in rows.groupby("method")}

    def intervals(self, row: Any, most: int) -> dict[str, Floats]:
        scenario = self.scenario(row)
        scoring = Scoring.of(scenario.definition)
        (replicates,) = self.results.recorded([scenario])
        output = scoring.output(replicates.read(0, min(most, replicates.replicates)), row["target"])
        column = scoring.levels.index(row["level"])
        lower = output.lower[:, column]
        upper = output.upper[:, column]
        return {
            "lower": lower,
            "upper": upper,
            "observed": output.truth,
            "coverage": covers(lower, upper, output.truth),
        }

    @cached_property
    def standings(self) -> Standings:
        return Standings(self)

    def comparable_methods(self) -> list[str]:
        """All can be ranked, since each pair is compared on the replicates that it shares."""
        return list(self.types)

    def rival_sizes(self, rows: pd.DataFrame, methods: list[str]) -> Rivals | None:
        rivals = self.standings.rankings.by_measure.get("length")
        return rivals.among(methods) if rivals else None

    @cached_property
    def failure_counts(self) -> pd.DataFrame:
        """Of each method's target that is missing most often. A condition with only failures counts for all."""
        counts = super().failure_counts.copy()
        rows = self.scores.drop_duplicates(["source", "method", "target"])
        rows = rows.assign(failed=(rows["failure_rate"] * rows["failure_rate_replicates"]).round().astype(int))
        for method, own in rows[rows["failed"] > 0].groupby("method"):
            by_target = own.groupby("target")["failed"].sum() + own.loc[own["target"].isna(), "failed"].sum()
            if len(by_target) and by_target.max() > counts.loc[method, "failures"]:
                counts.loc[method, ["failures", "name"]] = by_target.max(), f"{method} (target {by_target.idxmax()})"
        return counts

    def about_failures(self) -> str:
        ranked = " Rankings compare each pair on the replicates that both have." if len(self.types) > 1 else ""
        return self.results.about_failures() + ranked

    def statements(self) -> Iterator[Statement]:
        yield from answer.answer(self.standings)
        if self.record["state"] == "done" and isinstance(self.record["message"], str):
            yield Statement(UNCLEAR, "Take care", self.record["message"])

    def scorecard(self) -> Listing | None:
        return self._scorecard

    @cached_property
    def _scorecard(self) -> Listing | None:
        return scorecard.scorecard(self.standings) if self.scores["replicates"].any() else None

    def findings(self) -> Iterator[Statement]:
        return findings.findings(self.standings)

    def charts(self) -> gallery.Charts:
        return charts.charts(self)

    def tables(self, scores: pd.DataFrame) -> Iterator[Listing]:
        note = f"{ROUNDED} {BOUNDS}"
        return (listing(title.split()[0].lower(), title, part, note) for title, part in tables(scores).items())

    def design(self) -> dict[str, list[str]]:
        replicates = counted(self.record["specification"]["replicates"], "replicate")
        size = f"Each has {replicates}. All methods see the same data.{design.early_stop(self)}"
        return design.ademp(
            self,
            "To find how the methods perform over repeated draws of simulated data.",
            [*design.described(self, "generate"), *self.factor_levels(), size],
            self.measure_names(),
            f"{self.estimands()} The intervals and tests are any that the methods give",
        )

    def factor_levels(self) -> list[str]:
        sources = self.scores.drop_duplicates("source")
        levels = {x.name: x.shown(sources).dropna().unique() for x in self.factors if x.role == "source"}
        return [
            f"The factor {name} is {listed(list(map(exact, values)), 12)}."
            for name, values in levels.items()
            if len(values)
        ]

    def measure_names(self) -> str:
        scores = self.scores
        names = [heading(name) for name in scores if f"{name}_mcse" in scores and scores[name].notna().any()]
        return (
            f"The measures are {', '.join(names) or 'not known yet'}. Each has its Monte Carlo standard error (MCSE): "
            "as in their table 6, or from a bootstrap for a measure of the author's own."
        )

    def estimands(self) -> str:
        targets = [repr(target) for target in self.scores["target"].dropna().unique()]
        said = [f"The outputs are named {listed(targets, 12)}." if targets else "The outputs are not known yet."]
        if truth := self._in_words("truth"):
            said.append(f"The truth {truth}, unless the data have their own.")
        elif self.scores[["bias", "coverage"]].notna().any(axis=None):
            said.append("The truth comes with each draw.")
        if null := self._in_words("null"):
            said.append(f"The value under test {null}.")
        return " ".join(said)

    def _in_words(self, key: str) -> str | None:
        values = {str(scenario.definition.get(key)) for scenario in self.scenarios.values()}
        if values == {"None"}:
            return None
        return f"is {values.pop()}" if len(values) == 1 else "depends on the factors"
