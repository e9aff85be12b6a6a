"""The report of scored outputs. Of estimates that were made elsewhere, it knows only what their table shows."""

from dataclasses import replace
from functools import cached_property
from importlib.metadata import version
from typing import Any

from coverlab.kinds.experiment.report import ExperimentReport
from coverlab.report import page
from coverlab.report.base import Report
from coverlab_workers.errors import listed


class ImportedReport(ExperimentReport):
    @cached_property
    def record(self) -> dict[str, Any]:
        count = sum(scenario.replicates for scenario in self.scenarios.values())
        counts = {"conditions": len(self.scenarios), "replicates_done": count}
        return self.results.status() | counts | {"specification": {}}

    @property
    def independent_sources(self) -> bool:
        """Nothing says whether the settings shared their random numbers."""
        return False

    def notes(self) -> list[str]:
        return []

    def design(self) -> dict[str, list[str]]:
        return {
            "Data-generating mechanisms": ["The estimates were made elsewhere.", *self.factor_levels()],
            "Estimands": [self.estimands()],
            "Methods": [f"{listed(list(self.types), 30)}."],
            "Performance measures": [self.measure_names()],
        }


def whole_page(report: Report, aims: str | None) -> page.Page:
    if not isinstance(report, ImportedReport):
        return page.whole(report)
    facts = {"Versions": [f"Scored by coverlab {version('coverlab')}."]}
    return replace(page.of_results(report), aims=aims or "", facts=facts)
