"""A backtest's results: those of any intervals, and those of each series or cell."""

import pandas as pd
import xarray as xr

from coverlab.kinds.coverage.results import IntervalResults
from coverlab.kinds.coverage.tables import SCORES
from coverlab.results import maps
from coverlab_workers.data.panel import Panel


class BacktestResults(IntervalResults):
    advice = "Read the views results and series_results."

    def by_series(self) -> pd.DataFrame:
        return self.view("series_results")

    def by_cell(self, panels: dict[str, Panel]) -> xr.Dataset:
        lacking = ["n", *SCORES[1:]] if self.is_joint else ["n"]
        return maps.by_location(self, self.by_series().drop(columns=lacking), ["level"], panels)

    def dataset(self, what: str) -> xr.Dataset:
        is_grid = what == "series" and self.by_series()["latitude"].notna().any()
        return maps.cell_map(self) if is_grid else super().dataset(what)
