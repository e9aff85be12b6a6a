"""The report of any kind whose results have a coverage or a rejection rate."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from coverlab.report import verdicts
from coverlab.report.answer import Statement
from coverlab.report.base import Report
from coverlab.report.judgements import judgements
from coverlab.report.listings import Listing, listing
from coverlab.report.rivals import Rivals

ROUNDED = "Monte Carlo standard errors are in brackets, and results are rounded to the digits that they support."
_KEYS = ["source", "n", "method", "horizon", "level"]
_EPISODES = ["episodes", "episode_coverage", "calm_coverage", "hit_rate", "false_alarm_rate", "warning_time", "brier"]
_RESULTS = ["verdict", "rejection_rate", "coverage", "length", "area", "interval_score", "scaled_interval_score"]
_RESULTS += ["below", "above", "path_coverage", "bias", "truth", "replicates", "failures"]
_POINT_ERRORS = ["bias", "mae", "rmse", "mase"]
_SELDOM = 0.01


class ScoredReport(Report):
    has_verdicts = True

    def statements(self) -> Iterator[Statement]:
        return judgements(self)

    @property
    def independent_sources(self) -> bool:
        return not self.record["specification"].get("common")

    def comparable_methods(self) -> list[str]:
        """List those that can be ranked. One that often fails cannot, since its results are of the easier series."""
        counts = self.failure_counts
        return counts.index[counts["failures"] <= _SELDOM * counts["tried"]].tolist()

    def rival_sizes(self, rows: pd.DataFrame, methods: list[str]) -> Rivals | None:
        """Compare the sizes of those methods' intervals or regions."""
        sizes, errors = (
            rows.pivot(index=verdicts.setting_keys(rows), columns="method", values=name).reindex(columns=methods)
            for name in (self.size, f"{self.size}_mcse")
        )
        draws = sizes.groupby([key for key in sizes.index.names if key in ("source", "n")]).ngroup().to_numpy()
        return Rivals.of_sizes(sizes, errors, draws if self.independent_sources else np.zeros_like(draws))

    def listings(self) -> Iterator[Listing]:
        whole = self.whole
        if len(intervals := verdicts.judged(whole, "coverage")):
            note = "In how many of the study's settings each method keeps its level, falls short, or cannot be judged."
            methods = verdicts.by_method(intervals, verdicts.planned(whole)).reset_index()
            yield listing("verdicts", "Verdicts", methods[methods["method"].isin(self.types)], note)
        yield from self.tables(self.results.filtered(whole.scores.assign(verdict=intervals["verdict"])))

    def tables(self, scores: pd.DataFrame) -> Iterator[Listing]:
        place = [key for key in _KEYS if key in scores]
        shown = [name for name in _RESULTS if name != "bias" or "mae" not in scores]
        yield listing("results", "Results", scores.filter(_with_errors([*place, *shown])), ROUNDED)
        if "mae" in scores and len(points := scores.dropna(subset="mae").drop(columns="level")):
            points = points.filter(_with_errors([*place, *_POINT_ERRORS])).drop_duplicates()
            yield listing("points", "Errors of the point forecasts", points, "An error is the forecast less the value.")
        if "episodes" in scores:
            yield listing(
                "episodes", "Episodes", scores.filter(_with_errors([*place, *_EPISODES, "log_score"])), "", "episodes"
            )


def _with_errors(names: list[str]) -> list[str]:
    return [name + suffix for name in names for suffix in ("", "_mcse")]
