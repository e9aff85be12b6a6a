"""The results of scored intervals and regions."""

from functools import cached_property

import pandas as pd

from coverlab.results.base import Results
from coverlab_workers.errors import InputError
from coverlab_workers.storage.rows import LATER_SCORES

_KEYS = ("source", "n", "method", "horizon", "level")
_HEADLINES = ("coverage", "coverage_mcse", "below", "above", "length", "interval_score", "scaled_interval_score")
_EPISODE_HEADLINES = ("episodes", "episode_coverage", "calm_coverage", "hits", "false_alarms", "warning_time")


class IntervalResults(Results):
    """What coverage studies and backtests share."""

    comparisons, compared_on_request = (None, "wilcoxon"), LATER_SCORES
    headlines = (*_KEYS, "replicates", "failures", "warned", *_HEADLINES, "area", "area_mcse")

    @cached_property
    def is_joint(self) -> bool:
        return any("area" in scenario.design["scores"] for scenario in self.scenarios())

    @property
    def main_view(self) -> str:  # type: ignore[override]
        return "region_results" if self.is_joint else "results"

    def scores(self) -> pd.DataFrame:
        rows, episodes = self.rows(), self.view("episode_results").drop(columns="failures")
        if episodes["n"].isna().all():  # as in a backtest with no window
            episodes = episodes.drop(columns="n")
        return rows.merge(episodes, "left") if len(episodes) else rows

    def for_terminal(self) -> list[pd.DataFrame]:
        episodes = self.view("episode_results")[[*_KEYS, *_EPISODE_HEADLINES, "brier", "log_score"]]
        (main,) = super().for_terminal()
        if episodes.empty:
            return [main]
        return [
            main.dropna(axis=1, how="all") if main["coverage"].isna().all() else main,
            episodes.dropna(axis=1, how="all"),
        ]

    def episodes(self) -> pd.DataFrame:
        if not all("threshold" in scenario.definition for scenario in self.scenarios()):
            raise InputError(f"study {self.name} has no `threshold`, so it has no episodes. Add one, and run it again.")
        return self.view("episode_results")


class CoverageResults(IntervalResults):
    advice = "It is simulated: read the view results."

    def summary(self) -> pd.DataFrame:
        return super().summary().drop(columns=["scaled_interval_score", "scaled_interval_score_mcse"], errors="ignore")
