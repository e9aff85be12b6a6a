"""The kinds of study. The scheduler, the results and the report ask a kind what they need, and never test its name.

A kind is a package of five modules. Each is imported on first use, so that no command pays for what it does not need.

    study.py     its keys, and the scenarios that they make
    tables.py    its SQL tables, in `metadata`, its `VIEWS`, and any `COVERAGES` for the view all_coverage
    job.py       what a run records in those tables, and any later stages
    results.py   its results, as data frames and datasets
    report.py    its part of the report

A kind that stores more than replicates and their results also has holdings.py, for verifying, copying and deleting.
"""

import importlib.util
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from coverlab_workers.errors import InputError

if TYPE_CHECKING:
    from coverlab.holdings import Holdings
    from coverlab.report.base import Report
    from coverlab.results.base import Results
    from coverlab.scheduling.job import Job
    from coverlab.studies.base import Study


@dataclass(frozen=True)
class Kind:
    """The names of its classes begin with `prefix`. `in_files` says that a study file may have this kind."""

    package: str
    prefix: str
    in_files: bool = True

    @property
    def study(self) -> "type[Study]":
        return self._class("study")

    @property
    def tables(self) -> Any:
        return importlib.import_module(f"{self.package}.tables")

    @property
    def job(self) -> "type[Job]":
        return self._class("job")

    @property
    def results(self) -> "type[Results]":
        return self._class("results")

    @property
    def report(self) -> "type[Report]":
        return self._class("report")

    @property
    def holdings(self) -> "type[Holdings]":
        if importlib.util.find_spec(f"{self.package}.holdings"):
            return self._class("holdings")
        return importlib.import_module("coverlab.holdings").Holdings

    def _class(self, module: str) -> Any:
        return getattr(importlib.import_module(f"{self.package}.{module}"), self.prefix + module.capitalize())


KINDS = {
    "coverage": Kind("coverlab.kinds.coverage", "Coverage"),
    "backtest": Kind("coverlab.kinds.backtest", "Backtest"),
    "forecast": Kind("coverlab.kinds.forecast", "Forecast"),
    "inference": Kind("coverlab.kinds.inference", "Inference"),
    "experiment": Kind("coverlab.kinds.experiment", "Experiment"),
    "analysis": Kind("coverlab.kinds.analysis", "Analysis"),
    "ingest": Kind("coverlab.kinds.ingest", "Ingest", in_files=False),
}
# The kind of a study file that names none.
DEFAULT_WITH_DATA, DEFAULT_WITHOUT_DATA = "backtest", "coverage"


def kind_named(name: str) -> Kind:
    """For a name that the catalogue has."""
    if name not in KINDS:
        raise InputError(f"this coverlab does not know the kind of study {name!r}. Upgrade coverlab.")
    return KINDS[name]


def file_kinds() -> "dict[str, type[Study]]":
    return {name: kind.study for name, kind in KINDS.items() if kind.in_files}
