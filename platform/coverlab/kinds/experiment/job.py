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
from coverlab_workers.experiments.entries import for_target
from coverlab_workers.experiments.outputs import OUTDATED_FAILURES, InvalidOutput
from coverlab_workers.experiments.scores import Measure, measures

_PARTS = {"mean": "a value", "model_se": "an se", "unbounded": "limits", "rejection_rate": "a test"}
# The measures that the truth and the null give, and what it takes to get those.
_USES = {
    "truth": (("bias", "coverage"), "It scores a cl.Estimate, and not a bare number"),
    "null": (("rejection_rate",), "It takes a cl.Estimate with an se, limits or a p-value"),
}


class ExperimentJob(ExperimentSearches):
    outdated_failures = {InvalidOutput.__name__: OUTDATED_FAILURES}  # noqa: RUF012

    def summarise(self, scenario: Scenario, totals: Totals, latest: Totals | None) -> list[Update]:
        rows = [
            {**each._asdict(), "position": position, "estimate": finite(each.estimate), "mcse": finite(each.mcse)}
            for position, each in enumerate(measures(totals.named, totals.draws))
        ]
        # A condition with only failures still gets rows, in which they show.
        failed = {"position": 1, "measure": "failure_rate", "estimate": 1.0, "mcse": 0.0, "replicates": totals.draws}
        return [Update(experiment_result, rows or [{"position": 0, "replicates": 0}, failed])]

    def needed(self, scenario: Scenario, totals: Totals) -> float:
        target, needed = self.specification["target_mcse"], 0.0
        for each in _watched(measures(totals.named, totals.draws)):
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
        for key in _USES:
            notes |= _unused(key, scenarios, [row for each in rows.values() for row in each])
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
    failed = {row.target: round(row.estimate * row.replicates) for row in rows if row.measure == "failure_rate"}
    given = {target: scenario.summarised - count for target, count in failed.items()}
    for target, count in given.items():
        if count < scored:
            note = f"{name} gave a value for {target!r} in only {count:,} of {scenario.summarised:,} replicates"
            yield "missing", f"{note}. The others count in its failure_rate, and its measures are of these alone."
    for (target, measure), count in counts.items():
        if measure in _PARTS and count < given.get(target, 0):
            note = f"{name} gave {_PARTS[measure]} for {target!r} in only {count:,} of {given[target]:,} replicates"
            yield "part", f"{note}, and its measures are of those alone. Return the same parts every time, or NaN."
        if measure == "unbounded" and (known := counts.get((target, "coverage"), 0)) < count:
            note = f"{name} has no truth for {target!r} in {count - known:,} of {count:,} replicates"
            yield "truth", f"{note}, so those have no bias or coverage. Give `truth`, or return a cl.Sample."
    lengths = Counter((row.target, row.estimate) for row in rows if row.measure == "length" and row.estimate)
    for target, _ in (key for key, count in lengths.items() if count > 1):
        note = f"{name} gave the same limits for {target!r} at different levels"
        yield "levels", f"{note}. To give a limit for each level, let the method take the argument `levels`."


def _unused(key: str, scenarios: list[StoredScenario], rows: list[Measure]) -> dict[str, str]:
    """Point out a truth or a null that has scored nothing."""
    given = [scenario.definition[key] for scenario in scenarios if scenario.definition.get(key) is not None]
    uses, cure = _USES[key]
    scored = {row.target for row in rows if row.measure in uses}
    names = {name: name for values in given if isinstance(values, dict) for name in values}
    unused = sorted(names.keys() - {for_target(names, target) for target in scored})
    if not (unused or (given and not scored)):
        return {}
    which = f" for {listed(list(map(repr, unused)), 4)}" if unused else ""
    outputs = listed(sorted({repr(row.target) for row in rows if row.target}), 8)
    return {f"unused {key}": f"The {key}{which} was not used. {cure}; the outputs are {outputs}."}
