"""How an experiment's methods stand: the verdicts and rankings that its answer and its scorecard share."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd
from scipy.special import stdtrit

from coverlab.kinds.experiment import rivals
from coverlab.report import verdicts
from coverlab.report.base import MAX_METHODS
from coverlab.report.rivals import Rivals
from coverlab.report.scored import ScoredReport
from coverlab.results import pivot
from coverlab_workers.errors import CoverlabError
from coverlab_workers.judge import RISK

# With fewer replicates, an MCSE is too rough to judge a bias by.
FEWEST = 30
# A model SE may be off by this many percent.
SE_TOLERANCE = 10


@dataclass(frozen=True)
class Rankings:
    """The methods in pairs, by measure, on the replicates that each pair shares. A `caveat` may say why none are."""

    by_measure: dict[str, Rivals]
    caveat: str = ""


@dataclass(frozen=True)
class Standings:
    report: ScoredReport

    @cached_property
    def intervals(self) -> pd.DataFrame:
        return verdicts.judged(self.report, "coverage")

    @cached_property
    def by_intervals(self) -> pd.DataFrame:
        return verdicts.by_method(self.intervals, verdicts.planned(self.report))

    @cached_property
    def sizes(self) -> pd.DataFrame:
        """The tests where the null is true."""
        return self._tests[self._tests["null_holds"] == 1]

    @cached_property
    def powers(self) -> pd.DataFrame:
        return self._tests[self._tests["null_holds"] == 0]

    @cached_property
    def other_tests(self) -> pd.DataFrame:
        """The tests of which it is not known whether the null is true."""
        return self._tests[self._tests["null_holds"].isna()]

    @cached_property
    def by_sizes(self) -> pd.DataFrame:
        """A method is also to be judged where another has a size for one of its targets, and it has no result."""
        settings = self.sizes.drop_duplicates(["source", "target", "level"])
        targets = self._tests.groupby("method", sort=False)["target"].unique()
        sources = self.report.scores.groupby("method")["source"].unique()
        counts = {
            method: int((settings["target"].isin(own) & settings["source"].isin(sources[method])).sum())
            for method, own in targets.items()
        }
        return verdicts.by_method(self.sizes, pd.Series(counts))

    @cached_property
    def estimates(self) -> pd.DataFrame:
        return pivot.rows_with(self.report.scores, ["mean"])

    @cached_property
    def plain(self) -> pd.DataFrame:
        """The outputs that have no truth."""
        return self.estimates[self.estimates["bias"].isna()]

    @cached_property
    def biases(self) -> pd.DataFrame:
        return faults(self.estimates, "bias", 0)

    @property
    def has_verdicts(self) -> bool:
        return bool(len(self.intervals) or len(self._tests) or len(self.biases))

    @cached_property
    def rankings(self) -> Rankings:
        report = self.report
        if len(report.types) > MAX_METHODS:
            return Rankings({}, f"With over {MAX_METHODS} methods, none is ranked.")
        wanted = {"length": self.intervals, "rejection_rate": self.powers, "mse": self.biases}
        try:
            paired = rivals.on_shared_replicates(report, wanted) if len(report.types) > 1 else {}
        except CoverlabError as error:  # such as a store out of reach
            return Rankings({}, f"The methods cannot be ranked: {error}")
        is_cut = paired and report.scores["failure_rate_replicates"].max() > rivals.MOST_REPLICATES
        return Rankings(paired, f"Rankings use the first {rivals.MOST_REPLICATES:,} replicates." if is_cut else "")

    @cached_property
    def _tests(self) -> pd.DataFrame:
        return verdicts.judged(self.report, "rejection_rate")


def faults(rows: pd.DataFrame, measure: str, tolerance: float) -> pd.DataFrame:
    """Give the rows that have a bias or a model SE, with three more columns.

    Those are whether the measure is `known` well enough to be judged; whether it is `clear` that it is not zero,
    allowing for how many are judged (Bonferroni), and not tolerable; and its `size`, for a bias in empirical SEs.
    """
    rows = rows.dropna(subset="bias" if measure == "bias" else "model_se")
    size = rows[measure].abs()
    error = rows[f"{measure}_mcse"]
    count = rows[f"{measure}_replicates"]
    known = (count >= FEWEST) & (error > 1e-12 * size)
    clear = known & (size > tolerance) & (size > -stdtrit(count - 1, RISK / 2 / max(len(rows), 1)) * error)
    return rows.assign(known=known, clear=clear, size=size / rows["empirical_se"] if measure == "bias" else size)
