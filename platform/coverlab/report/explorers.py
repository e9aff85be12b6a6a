"""Exploring a study on the served page: one map, and one of its cells or series."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coverlab.report import fan_charts, gallery
from coverlab.report.base import Report
from coverlab.report.chart import Chart, NothingToDraw
from coverlab.report.style import percent
from coverlab.results.columns import Column, columns
from coverlab_workers.data.geography import Cells

_MEASURES = {"point": "forecast", "best": "best method"}


class Menu(NamedTuple):
    """`options` has the label of each value. The values are text, as an address has them."""

    options: dict[str, str]
    chosen: str


class Explorer(ABC):
    """What a reader has `asked` to see. A choice that the study does not offer gives way to the usual one.

    Raises `NothingToDraw` if the study has nothing to explore yet.

    Attributes
    ----------
    source : str
        The variable that is chosen.
    names : list of str
        Those of its series.
    cells : Cells or None
        Their places, if they have any.
    caption : str
        What a reader must know of the map.
    """

    source: str
    names: list[str]
    cells: Cells | None
    caption = ""

    def __init__(self, report: Any, asked: Mapping[str, str]) -> None:
        self.report = report
        self.menus: dict[str, Menu] = {}
        self._asked = asked

    @property
    def places(self) -> Cells | None:
        """Its cells, if they can be laid out on a map."""
        cells = self.cells
        return cells if cells and len(cells) > 1 and not np.isnan(cells.longitudes).any() else None

    @abstractmethod
    def map(self) -> Chart:
        """Draw the chosen map, as one panel. It may raise `NothingToDraw`."""

    @abstractmethod
    def values(self) -> pd.DataFrame:
        """Give the numbers of that map, with a row for each cell."""

    @abstractmethod
    def results(self, index: int) -> list[Column]:
        """Give what was found for one series, with its units and its level."""

    @abstractmethod
    def chart(self, index: int) -> Chart:
        """Draw one series, with what was found there. It may raise `NothingToDraw`."""

    @abstractmethod
    def series(self, index: int) -> pd.DataFrame:
        """Give the numbers of that chart, with a row for each time."""

    def choose(self, key: str, labels: Mapping[Any, str], usual: Any = None) -> Any:
        """Offer a menu of those values, and give the one that is chosen. By default that is the first."""
        values = {str(value): value for value in labels}
        if not values:
            raise NothingToDraw(f"the study has no {key} to show yet.")
        chosen = next(text for text in (self._asked.get(key), str(usual), *values) if text in values)
        self.menus[key] = Menu({str(value): label for value, label in labels.items()}, chosen)
        return values[chosen]


class ForecastExplorer(Explorer):
    """Of the forecasts of real series. `where` selects the rows of the map."""

    report: Report

    def __init__(self, report: Report, asked: Mapping[str, str]) -> None:
        super().__init__(report, asked)
        rows = report.by_series
        self.source = self.choose("variable", {name: name for name in rows["source"].unique()})
        rows = rows[rows["source"] == self.source]
        panel = report.panel(self.source)
        self.names = list(panel.names)
        self.cells = panel.cells
        self.units = panel.units
        self.where: dict[str, Any] = {"source": self.source}
        methods = rows["method"].unique()
        measures = [name for name in report.maps if name in rows and rows[name].notna().any()]
        measures += ["best"] * ("best" in report.maps and len(methods) > 1)
        self.measure = None
        if self.places and measures:
            self.measure = self.choose("measure", {name: _MEASURES.get(name, name) for name in measures})
        if self.measure == "best":
            self.caption = gallery.BEST_CAPTION
        else:
            self.where["method"] = self.choose("method", {name: name for name in methods})
        definition = next(iter(report.scenarios.values())).definition
        levels = definition["levels"]
        nearest = min(levels, key=lambda level: abs(level - 0.95))
        self.where["level"] = self.choose("level", {level: percent(level) for level in levels}, nearest)
        self.choose_horizon(definition["horizons"])

    def choose_horizon(self, horizons: list[int]) -> None:
        if self.measure:
            self.where["horizon"] = self.choose("horizon", {horizon: str(horizon) for horizon in horizons})

    def map(self) -> Chart:
        if not self.measure:
            raise NothingToDraw("the study has nothing to map.")
        return self.report.map(self.measure, self.where)

    def values(self) -> pd.DataFrame:
        return self._rows(self.where).assign(units=self.units)

    def results(self, index: int) -> list[Column]:
        rows = self._rows({"source": self.source, "level": self.where["level"]})
        return columns(self._of_series(rows, index))

    def chart(self, index: int) -> Chart:
        where = {key: value for key, value in self.where.items() if key != "horizon"}
        return fan_charts.fans(self.report, self.names[index], 0, where)

    def series(self, index: int) -> pd.DataFrame:
        where = {key: value for key, value in self.where.items() if key != "horizon"}
        rows = self._rows(where)
        rows = rows[rows["series"] == self.names[index]]
        forecasts = rows.filter(["time", "method", "horizon", "level", "point", "lower", "upper", "probability"])
        return self._tidied(pd.concat([self._observed(index), forecasts]))

    def _rows(self, where: dict[str, Any]) -> pd.DataFrame:
        rows = self.report.series_rows(where)
        for key, value in where.items():
            rows = rows[rows[key] == value]
        return rows

    def _of_series(self, rows: pd.DataFrame, index: int) -> pd.DataFrame:
        rows = rows[rows["series"] == self.names[index]]
        rows = rows.drop(columns=["source", "n", "series", "latitude", "longitude"], errors="ignore")
        return rows.assign(units=self.units or self.report.units)

    def _observed(self, index: int) -> pd.DataFrame:
        panel = self.report.panel(self.source)
        values = panel.values[int(panel.offsets[index]) : int(panel.offsets[index + 1])]
        times = panel.axis.labels(panel.firsts[index] + np.arange(len(values)))
        return pd.DataFrame({"time": times, "observed": values})

    def _tidied(self, series: pd.DataFrame) -> pd.DataFrame:
        """Keep whole numbers whole beside empty cells, and state the units."""
        counts = dict.fromkeys(series.filter(["horizon", "missed"]), "Int64")
        return series.astype(counts).assign(units=self.units).dropna(axis=1, how="all")
