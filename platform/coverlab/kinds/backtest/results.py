"""A backtest's results: those of any intervals, and those of each series or cell."""

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.kinds.coverage.results import IntervalResults
from coverlab.kinds.coverage.tables import SCORES
from coverlab.results import maps
from coverlab.results.masked import Replicates, batches
from coverlab_workers.data.fields import ratio
from coverlab_workers.data.panel import Panel
from coverlab_workers.storage.rows import Rows


class BacktestResults(IntervalResults):
    advice = "Read the views results and series_results."

    def by_series(self) -> pd.DataFrame:
        return self.view("series_results")

    def by_series_at(self, source: str, horizon: int) -> pd.DataFrame:
        """Give the results of each series of a source at one horizon."""
        rows = self.by_series()
        names = maps.panels_of(self, source=source)[source].names
        scenarios = self.scenarios(source=source)
        parts = []
        for scenario, stored in zip(scenarios, self.recorded(scenarios), strict=True):
            own = rows[(rows["source"] == source) & (rows["method"] == scenario.method)].copy()
            levels = scenario.definition["levels"]
            at = pd.Index(names).get_indexer(own["series"]), pd.Index(levels).get_indexer(own["level"])
            sums, counts = _by_series(stored, scenario.definition["horizons"].index(horizon), len(names), len(levels))
            for name in SCORES:
                own[name] = ratio(sums[name], counts[name])[at]
            own["observations"] = counts["coverage"][at].astype(int)
            own.insert(own.columns.get_loc("level"), "horizon", horizon)
            parts.append(own)
        return pd.concat(parts, ignore_index=True)

    def by_cell(self, panels: dict[str, Panel]) -> xr.Dataset:
        lacking = ["n", *SCORES[1:]] if self.is_joint else ["n"]
        return maps.by_location(self, self.by_series().drop(columns=lacking), ["level"], panels)

    def dataset(self, what: str) -> xr.Dataset:
        is_grid = what == "series" and self.by_series()["latitude"].notna().any()
        return maps.cell_map(self) if is_grid else super().dataset(what)


def _by_series(stored: Replicates, step: int, series: int, levels: int) -> tuple[Rows, Rows]:
    """Sum and count each score at the horizon in that position, by series and level."""
    sums = {name: np.zeros((series, levels)) for name in SCORES}
    counts = {name: np.zeros((series, levels)) for name in SCORES}
    for first, (batch,) in batches(stored):
        for name in batch.keys() & sums.keys():
            values = batch[name][:, step]
            owners = (first + np.arange(len(values))) % series
            np.add.at(sums[name], owners, np.where(np.isnan(values), 0, values))
            np.add.at(counts[name], owners, ~np.isnan(values))
    return sums, counts
