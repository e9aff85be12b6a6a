"""A forecast study's part of the report."""

from collections.abc import Iterator
from functools import cached_property

import pandas as pd

from coverlab.report import design, gallery
from coverlab.report.answer import Statement
from coverlab.report.base import Report
from coverlab.report.explorers import ForecastExplorer
from coverlab.report.listings import Listing, listing
from coverlab.report.style import percent
from coverlab.results import rounding
from coverlab_workers.errors import counted
from coverlab_workers.judge import UNCLEAR

_LISTED = 6


class ForecastReport(Report):
    explorer = ForecastExplorer
    maps = {"point": "Maps of the forecasts", "length": "Maps of length"}  # noqa: RUF012

    @cached_property
    def by_series(self) -> pd.DataFrame:
        return self.scores.assign(length=self.scores["upper"] - self.scores["lower"])

    def statements(self) -> Iterator[Statement]:
        if (rows := self.scores).empty:
            yield Statement(UNCLEAR, "No result", "No forecast has been made.")
            return
        series = counted(rows.groupby(["source", "series"]).ngroups, "series")
        times = " to ".join(dict.fromkeys(rows.sort_values("horizon", kind="stable")["time"].iloc[[0, -1]]))
        methods = counted(rows["method"].nunique(), "method")
        yield Statement("note", "Forecasts", f"{methods} forecast {series}, for the times {times}.")
        last = rows[(rows["horizon"] == rows["horizon"].max()) & (rows["level"] == rows["level"].max())]
        for row in last.to_dict("records") if len(last) <= _LISTED else []:
            what = " ".join(dict.fromkeys([row["source"], row["series"]]))
            if pd.isna(row["lower"]):
                threshold = self.record["specification"]["threshold"]
                chance = f"a probability of {row['probability']:.2g} of exceeding {threshold:g}"
                yield Statement(
                    "note", "Probability", f"{row['method']} gives {what} {chance} at the time {row['time']}."
                )
                continue
            precision = (row["upper"] - row["lower"]) / 100
            ends = " to ".join(rounding.rounded(row[end], precision) for end in ("lower", "upper"))
            text = f"{row['method']} gives {what} {ends} for the time {row['time']}, claiming {percent(row['level'])}."
            yield Statement("note", "Interval", text)
        caution = "These values are yet to come. A backtest tells how often such intervals cover."
        yield Statement(UNCLEAR, "Not checked", caution)

    def charts(self) -> gallery.Charts:
        return *gallery.all_maps(self), *gallery.fans(self)

    def listings(self) -> Iterator[Listing]:
        rows = self.scores
        unused = {"filled": not rows["filled"].any(), "series": rows["series"].equals(rows["source"])}
        yield listing("forecasts", "Forecasts", rows.drop(columns=[name for name in unused if unused[name]]))

    def design(self) -> dict[str, list[str]]:
        aim = "To give prediction intervals past the end of the data."
        return design.ademp(self, aim, design.observed(self), "None, since the values are yet to come.")
