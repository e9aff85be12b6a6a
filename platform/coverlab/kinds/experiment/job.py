"""Recording an experiment's measures, and pointing out outputs that could not be scored as was meant."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import sqlalchemy as sa

from coverlab.catalogue import studies, tables
from coverlab.catalogue.result_rows import Update
from coverlab.catalogue.studies import StoredScenario
from coverlab.kinds.coverage.job import MIN_REPLICATES, cap_reached
from coverlab.kinds.experiment.searches import ExperimentSearches
from coverlab.kinds.experiment.tables import experiment_result
from coverlab.scheduling.job import Ending, finite
from coverlab.studies.base import Scenario
from coverlab_workers.engine.summaries import Totals
from coverlab_workers.errors import listed
from coverlab_workers.experiments.scores import Measure, measures

_PARTS = {"mean": "a value", "model_se": "an se", "unbounded": "limits", "rejection_rate": "a p-value"}


class ExperimentJob(ExperimentSearches):
    def summarise(self, scenario: Scenario, totals: Totals, latest: Totals | None) -> list[Update]:
        rows = [
            {**each._asdict(), "position": position, "estimate": finite(each.estimate), "mcse": finite(each.mcse)}
            for position, each in enumerate(measures(totals.named))
        ]
        # A condition with only failures still gets a row, in which they show.
        return [Update(experiment_result, rows or [{"position": 0, "replicates": 0}])]

    def needed(self, scenario: Scenario, totals: Totals) -> float:
        target, needed = self.specification["target_mcse"], 0.0
        for each in _watched(measures(totals.named)):
            # Misses may not have shown yet, so a share's variance is taken to be no less than its level gives.
            variance = max(each.mcse**2 * each.replicates, (each.level or 0) * (1 - (each.level or 0)))
            if each.replicates < 2:
                return math.inf
            needed = max(needed, max(MIN_REPLICATES, variance / target**2) * totals.draws / each.replicates)
        return needed

    def finish(self, connection: sa.Connection) -> Ending:
        ending = super().finish(connection)
        if ending.state != studies.DONE:
            return ending
        ours = experiment_result.select().join(tables.scenario).where(tables.scenario.c.study == self.name)
        rows = defaultdict(list)
        for scenario_id, _, *values in connection.execute(ours):
            rows[scenario_id].append(Measure(*values))
        scenarios = studies.scenarios_of(connection, self.name)
        notes: dict[str, str] = {}
        for scenario in scenarios:
            notes = dict(_gaps(scenario, rows[scenario.id])) | notes
        notes |= _unused_truths(scenarios, [row for each in rows.values() for row in each])
        if target := self.run_options.target_mcse:
            imprecise = [any(row.mcse is None or row.mcse > target for row in _watched(each)) for each in rows.values()]
            if count := sum(imprecise):
                notes["cap"] = cap_reached(count, target)
        return Ending(studies.DONE, " ".join(notes.values()) or None)


def _watched(rows: list[Measure]) -> list[Measure]:
    """The measures that `target_mcse` is for."""
    shares = [each for each in rows if each.measure in ("coverage", "rejection_rate")]
    return shares or [each for each in rows if each.measure == "mean"]


def _gaps(scenario: StoredScenario, rows: list[Measure]) -> Iterator[tuple[str, str]]:
    """By the kind of gap, so that each kind is told once."""
    name, scored = f"{scenario.method} on {scenario.source}", scenario.summarised - scenario.failures
    counts = {(row.target, row.measure): row.replicates for row in rows}
    for (target, measure), count in counts.items():
        if measure in _PARTS and count < scored:
            note = f"{name} gave {_PARTS[measure]} for {target!r} in only {count:,} of {scored:,} replicates"
            yield (
                "part",
                f"{note}, and its measures are of those alone. Return the same outputs every time, or raise an error.",
            )
        if measure == "unbounded" and (known := counts.get((target, "coverage"), 0)) < count:
            note = f"{name} has no truth for {target!r} in {count - known:,} of {count:,} replicates"
            yield "truth", f"{note}, so those have no bias or coverage. Give `truth`, or return a cl.Sample."
    lengths = Counter((row.target, row.estimate) for row in rows if row.measure == "length" and row.estimate)
    for target, _ in (key for key, count in lengths.items() if count > 1):
        note = f"{name} gave the same limits for {target!r} at different levels"
        yield "levels", f"{note}. To give a limit for each level, let the method take the argument `levels`."


def _unused_truths(scenarios: list[StoredScenario], rows: list[Measure]) -> dict[str, str]:
    truths = [each.definition["truth"] for each in scenarios if each.definition["truth"] is not None]
    scored = {row.target for row in rows if row.measure in ("bias", "coverage")}
    unused = sorted({target for each in truths if isinstance(each, dict) for target in each} - scored)
    if unused or (truths and not scored):
        which = f" for {listed(list(map(repr, unused)), 4)}" if unused else ""
        outputs = listed(sorted({repr(row.target) for row in rows}), 8)
        note = (
            f"The truth{which} was not used. It scores a cl.Estimate, and not a bare number; the outputs are {outputs}."
        )
        return {"unused": note}
    return {}
