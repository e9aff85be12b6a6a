"""A study as its figures and its report see it. Each view is read once, so all show the same moment."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from coverlab.catalogue.query import query
from coverlab.kinds import kind_named
from coverlab.names import tidy
from coverlab.report import style
from coverlab.report.chart import Chart, NothingToDraw
from coverlab.report.colours import Colours
from coverlab.results.base import Results
from coverlab.results.factors import Factor
from coverlab.results.masked import recorded
from coverlab.results.notes import of_users_code
from coverlab.results.searches import search_of
from coverlab.studies import recipes
from coverlab_workers.arrays import Floats
from coverlab_workers.data.panel import Panel
from coverlab_workers.errors import CoverlabError

if TYPE_CHECKING:
    from coverlab.report.answer import Statement
    from coverlab.report.explorers import Explorer
    from coverlab.report.gallery import Charts
    from coverlab.report.listings import Listing

MAX_METHODS = 30
_NAMES = {"n": "n = {}", "horizon": "horizon {}", "target": "target {}"}


def describe(place: dict[str, Any]) -> str:
    """Such as "ma2, n = 50, horizon 1, level 95%"."""
    known = {key: tidy(value) for key, value in place.items() if pd.notna(value)}
    return ", ".join(
        f"level {style.percent(x)}" if key == "level" else _NAMES.get(key, "{}").format(x) for key, x in known.items()
    )


@dataclass(frozen=True)
class Report:
    """Each kind derives its own, with its part of the report. `most` is how many panels a chart may have."""

    has_verdicts: ClassVar[bool] = False
    # Whether it makes sense for only some of its conditions.
    has_filters: ClassVar[bool] = True
    units: ClassVar[str] = "units of the series"
    setting: ClassVar[str] = "source, length, horizon and level"
    design_basis: ClassVar[str] = "In the terms of Morris, White and Crowther (2019)."
    # The title of each measure that has a map.
    maps: ClassVar[dict[str, str]] = {}
    # How its zip plots are drawn.
    zips: ClassVar[Any] = None
    # How the served page explores its cells or series, if it has any.
    explorer: "ClassVar[type[Explorer] | None]" = None

    results: Results
    most: int = 12

    @staticmethod
    def of(results: Results, most: int = 12) -> "Report":
        """Give the report for a page: that of the study's searches, if it has any."""
        from coverlab.report.searches import SearchReport

        return SearchReport(results, most) if search_of(results) else Report.of_kind(results, most)

    @staticmethod
    def of_kind(results: Results, most: int = 12) -> "Report":
        return kind_named(results.status()["kind"]).report(results, most)

    @cached_property
    def whole(self) -> "Report":
        """The report of all the study's conditions. Verdicts come from it, so that no filter changes them."""
        return (
            self if self.results.only is None else replace(self, results=replace(self.results, only=None, selection=""))
        )

    def statements(self) -> "Iterable[Statement]":
        """The answer, in plain words."""
        return ()

    def scorecard(self) -> "Listing | None":
        """A row for each method. A report that has one begins with it and its first chart, and then has `findings`."""
        return None

    def findings(self) -> "Iterable[Statement]":
        """The answer for each method in turn."""
        return ()

    def notes(self) -> list[str]:
        """What is suspect in the user's code."""
        return of_users_code(self.results)

    @cached_property
    def failure_counts(self) -> pd.DataFrame:
        """The `failures` of each method among the replicates `tried`, and the `name` of what has failed."""
        rows = [(row.method, row.failures, max(row.failures, row.summarised)) for row in self.scenarios.values()]
        counts = pd.DataFrame(rows, columns=["method", "failures", "tried"]).groupby("method", sort=False).sum()
        return counts.assign(name=counts.index)

    def about_failures(self) -> str:
        return "All results here leave those out."

    def charts(self) -> "Charts":
        return ()

    def map(self, measure: Any, where: dict[str, Any], colours: Colours | None = None) -> Chart:
        from coverlab.report.maps import maps

        return maps(self, measure or next(iter(self.maps), ""), where, colours)

    def series_rows(self, where: dict[str, Any]) -> pd.DataFrame:
        """Give the results by series, from which `where` is to select those of a map."""
        return self.by_series

    def listings(self) -> "Iterable[Listing]":
        return ()

    def design(self) -> dict[str, list[str]]:
        """Its parts, by title. With none, the page has no study file either."""
        return {}

    def settings(self, scenario: Any) -> int:
        """How many verdicts it will have."""
        return len(scenario.definition["levels"]) * len(scenario.definition.get("horizons", [1]))

    def intervals(self, row: Any, most: int) -> dict[str, Floats]:
        """The `coverage` of a row's first replicates, and whatever else its zip plot needs."""
        self.results.backend.check_store()
        scenario = self.scenario(row)
        at = [scenario.definition[f"{key}s"].index(row[key]) for key in ("horizon", "level") if key in row]
        arrays = recorded(self.results, scenario, ["coverage", *self.zips.arrays])[0]
        return {name: array[:most][:, *at[: array.ndim - 1]] for name, array in arrays.items()}

    @cached_property
    def record(self) -> dict[str, Any]:
        """Its row of the view `studies`."""
        status = self.results.status()  # says so if it has been deleted
        rows = query(self.results.database, "SELECT * FROM studies WHERE name = ?", [self.results.name])
        row = rows.iloc[0].to_dict() | {key: status[key] for key in ("state", "message")}
        return row | {key: json.loads(row[key]) for key in ("specification", "versions")}

    @cached_property
    def scenarios(self) -> dict[tuple[str, int | None, str], Any]:
        return {(scenario.source, scenario.n, scenario.method): scenario for scenario in self.results.scenarios()}

    def scenario(self, row: Any) -> Any:
        n: Any = row.get("n", next(iter(self.scenarios))[1])
        return self.scenarios[row["source"], int(n) if pd.notna(n) else None, row["method"]]

    @cached_property
    def factors(self) -> list[Factor]:
        return self.results.factors(self.scores)

    @cached_property
    def scores(self) -> pd.DataFrame:
        return self.results.scores()

    @property
    def size(self) -> str:
        """The measure of how large an interval or a region is."""
        return "area" if "area" in self.scores else "length"

    @cached_property
    def by_series(self) -> pd.DataFrame:
        return self.results.by_series()

    @cached_property
    def types(self) -> dict[str, str]:
        """Of the methods, by label."""
        return {scenario.method: scenario.method_params.get("type") for scenario in self.scenarios.values()}

    @cached_property
    def marks(self) -> dict[str, style.Mark]:
        """Those of the whole study, so that a method keeps its colour under any filter."""
        return style.marks(self.types) if self.whole is self else self.whole.marks

    def legend(self, frame: pd.DataFrame) -> list[style.Mark]:
        shown = set(frame["method"])
        return [mark for label, mark in self.marks.items() if label in shown]

    @property
    def has_real_data(self) -> bool:
        return any(recipes.panel_keys(scenario.definition) for scenario in self.scenarios.values())

    def panel(self, source: str) -> Panel:
        self.results.backend.check_store()
        scenario = next(scenario for scenario in self.scenarios.values() if scenario.source == source)
        return self.results.store.panel(scenario.definition["source"]["data"])

    def unit(self, source: str) -> str:
        try:
            units = self.panel(source).units if self.has_real_data else None
        except CoverlabError:  # the results are in the catalogue, and can be drawn without the store
            units = None
        return style.text(units or self.units, 30, 1)

    def select(self, measure: str, where: dict[str, Any], frame: pd.DataFrame | None = None) -> pd.DataFrame:
        """The rows that have that measure."""
        frame = self.results.select(self.scores if frame is None else frame, where)
        if measure not in frame or not (known := frame[measure].notna()).any():
            study = f"{self.record['kind']} study {self.results.name}"
            yet = "" if self.record["state"] == "done" else " yet"
            yet += " in that selection" if measure in self.scores and self.scores[measure].notna().any() else ""
            raise NothingToDraw(f"the {study} has no {measure}{yet}, so nothing to draw.")
        return frame[known]

    def facets(
        self, frame: pd.DataFrame, keys: Sequence[str], most: int | None = None
    ) -> tuple[list[tuple[str, pd.DataFrame]], str]:
        """Each panel's title and rows, and sentences on what was left out."""
        from coverlab.report import panels

        return panels.facets(self, frame, keys, most or self.most)
