"""The results of scored intervals."""

import pandas as pd

from coverlab.results.base import Results
from coverlab_workers.errors import InputError

_KEYS = ("source", "n", "method", "horizon", "level")
_HEADLINES = ("coverage", "coverage_mcse", "below", "above", "length", "interval_score", "scaled_interval_score")
_EPISODE_HEADLINES = ("episodes", "episode_coverage", "calm_coverage", "hits", "false_alarms", "warning_time", "brier")


class IntervalResults(Results):
    """What coverage studies and backtests share."""

    main_view, comparisons = "results", (None, "wilcoxon")
    headlines = (*_KEYS, "replicates", "failures", "warned", *_HEADLINES)

    def scores(self) -> pd.DataFrame:
        rows, episodes = self.rows(), self.view("episode_results").drop(columns="failures")
        if episodes["n"].isna().all():  # as in a backtest with no window
            episodes = episodes.drop(columns="n")
        return rows.merge(episodes, "left") if len(episodes) else rows

    def for_terminal(self) -> list[pd.DataFrame]:
        episodes = self.view("episode_results")[[*_KEYS, *_EPISODE_HEADLINES]].dropna(axis=1, how="all")
        return super().for_terminal() + ([episodes] if len(episodes) else [])

    def episodes(self) -> pd.DataFrame:
        if not all("threshold" in scenario.definition for scenario in self.scenarios()):
            raise InputError(f"study {self.name} has no `threshold`, so it has no episodes. Add one, and run it again.")
        return self.view("episode_results")


class CoverageResults(IntervalResults):
    advice = "It is simulated: read the view results."

    def summary(self) -> pd.DataFrame:
        return super().summary().drop(columns=["scaled_interval_score", "scaled_interval_score_mcse"])
