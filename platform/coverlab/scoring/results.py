"""The results of an experiment whose outputs are scored in this process, with the sums that the engine uses."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from coverlab.catalogue.studies import DONE, StoredScenario
from coverlab.kinds.experiment.pairs import Difference
from coverlab.kinds.experiment.results import ExperimentResults
from coverlab.results import masked
from coverlab.results.compare import Pair
from coverlab.results.masked import Replicates
from coverlab.scoring import failures
from coverlab.scoring.own_measures import ConditionRows, OwnMeasures
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.errors import InputError
from coverlab_workers.experiments import scores
from coverlab_workers.experiments.scores import Measure, Output, Scoring, Term
from coverlab_workers.storage.rows import FAILED, MISSING, STATUS

# Each target costs as much in a small batch as in a large one, so these are as large as memory allows.
_VALUES_PER_BATCH = 4_000_000


@dataclass(frozen=True, kw_only=True, eq=False)
class Rescored(ExperimentResults):
    """A run's replicates as they were when it was scored.

    Attributes
    ----------
    conditions
        The replicates, as the policy `on_failure` has left them.
    warned : dict
        The replicates that gave a warning, by source and method.
    """

    stored: list[StoredScenario]
    conditions: failures.Conditions
    on_failure: failures.Policy
    own: OwnMeasures
    warned: dict[tuple[str, str], Any] = field(default_factory=dict)

    def rows(self) -> pd.DataFrame:
        return self._rows.copy()

    def recorded(self, scenarios: Sequence[StoredScenario]) -> Iterator[Replicates]:
        return (self.conditions[scenario.source][scenario.method] for scenario in scenarios)

    def about_failures(self) -> str:
        return failures.in_words(self.on_failure) or super().about_failures()

    def _all_scenarios(self) -> list[StoredScenario]:
        return self.stored

    def _differences(self, pair: Pair, named: Collection[str]) -> list[Difference]:
        first = ConditionRows(pair.scenario, pair.first, self._targets)
        second = ConditionRows(pair.other, pair.second, self._targets)
        return [*super()._differences(pair, named), *(self.own.differences(first, second) if self.own else ())]

    @cached_property
    def _targets(self) -> list[str]:
        return scores.targets_in({name for replicates in self.recorded(self.stored) for name in replicates.arrays})

    @cached_property
    def _rows(self) -> pd.DataFrame:
        """The rows that the view experiment_results would have."""
        opened = list(zip(self.stored, self.recorded(self.stored), strict=True))
        own = [list(self.own.of(ConditionRows(*both, self._targets))) if self.own else [] for both in opened]
        rows = []
        for (scenario, replicates), own_rows in zip(opened, own, strict=True):
            totals = _totals(Scoring.of(scenario.definition), replicates)
            place = scenario.source, scenario.method
            counts = totals.failures, self.warned.get(place, np.nan)
            for row in (*_measures(totals), *self.own.without_idle_levels(own_rows)):
                rows.append((*place, *row[:-1], *counts, row.null_holds))
        if not rows:
            raise InputError(f"study {self.name} has no results yet. Wait for it, or run it again.")
        for name, cause in self.own.unapplied.items():
            raise InputError(f"the measure {name!r} gave no number: {cause}.")
        columns = ["source", "method", *Measure._fields[:-1], "failures", "warned", "null_holds"]
        frame = pd.DataFrame(rows, columns=columns).astype({"level": float, "null_holds": "Int64"})
        return frame if frame["null_holds"].notna().any() else frame.drop(columns="null_holds")


@dataclass(frozen=True, kw_only=True, eq=False)
class Imported(Rescored):
    """Estimates that were made elsewhere. No catalogue knows of them, so they have no `backend`."""

    backend: Any = None

    def status(self) -> dict[str, Any]:
        return {"name": self.name, "kind": "experiment", "state": DONE, "message": None}

    def view(self, view: str) -> pd.DataFrame:
        """Give no failures or warnings, since their causes are not known."""
        return pd.DataFrame(columns=["source", "n", "method", "category"])


def _measures(totals: Totals) -> list[Measure]:
    """A condition with only failures has a failure rate, and no target."""
    if not totals.named:
        return [Measure(None, "failure_rate", None, 1.0, 0.0, totals.draws)] if totals.draws else []  # type: ignore[arg-type]
    return scores.measures(totals.named, totals.draws)


def _totals(scoring: Scoring, replicates: Replicates) -> Totals:
    """Add up the engine's terms. Those of bias-eliminated coverage need the bias, and so a second pass."""
    totals = Totals(0, 0)
    for _, (rows,) in masked.batches(replicates, values=_VALUES_PER_BATCH):
        draws = np.count_nonzero(rows[STATUS] != MISSING)
        totals += Totals(
            int(draws), int(np.count_nonzero(rows[STATUS] == FAILED)), named=scores.summed(scoring.terms(rows))
        )
    means = {term: sums.mean() for term, sums in totals.named.items()}
    for _, (rows,) in masked.batches(replicates, values=_VALUES_PER_BATCH):
        terms = (
            (
                Term(target, "bias_eliminated_coverage", level),
                scores.covers(lower, upper, _centre(output, target, means)),
            )
            for target, output in scoring.outputs(rows).items()
            for level, lower, upper in zip(scoring.levels, output.lower.T, output.upper.T, strict=True)
        )
        totals += Totals(0, 0, named=scores.summed(terms))
    return totals


def _centre(output: Output, target: str, means: dict[Term, float]) -> Any:
    """Give the mean estimate. Where the truth differs by replicate, that is the truth plus the bias."""
    bias = means.get(Term(target, "bias"))
    return means.get(Term(target, "mean"), np.nan) if bias is None else output.truth + bias
