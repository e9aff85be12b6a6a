"""A backtest's part of the report."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pandas as pd

from coverlab.kinds.backtest.explorer import BacktestExplorer
from coverlab.kinds.backtest.results import BacktestResults
from coverlab.report import design, gallery
from coverlab.report.listings import Listing, listing
from coverlab.report.scored import ScoredReport
from coverlab.report.zip_plots import AroundTruth
from coverlab_workers.errors import counted


class BacktestReport(ScoredReport):
    results: BacktestResults
    zips = AroundTruth("observed")
    explorer = BacktestExplorer
    maps = {"coverage": "Maps of coverage", "length": "Maps of length", "best": "The best method in each cell"}  # noqa: RUF012

    @property
    def independent_sources(self) -> bool:
        return False

    def series_rows(self, where: dict[str, Any]) -> pd.DataFrame:
        """The catalogue has each series over all horizons. Single horizons are worked out from the replicates."""
        if where.get("horizon") is None or self.by_series.empty:
            return self.by_series
        known = next(iter(self.scenarios.values())).definition["horizons"]
        horizons = self.results.among("horizon", where["horizon"], known)
        sources = self.results.select(self.by_series, {"source": where.get("source")})["source"].unique()
        wanted = [(source, horizon) for source in sources for horizon in horizons]
        for source, horizon in wanted:
            if (source, horizon) not in self._by_horizon:
                self._by_horizon[source, horizon] = self.results.by_series_at(source, horizon)
        return pd.concat([self._by_horizon[key] for key in wanted], ignore_index=True)

    @cached_property
    def _by_horizon(self) -> dict[tuple[str, int], pd.DataFrame]:
        return {}

    def charts(self) -> gallery.Charts:
        yield from gallery.shares(self, "coverage", "Coverage", nested_loop=False)
        yield from (*gallery.episodes(self), *gallery.all_maps(self), *gallery.of_methods(self), *gallery.fans(self))

    def listings(self) -> Iterator[Listing]:
        yield from super().listings()
        if self.by_series["series"].nunique() > self.by_series["source"].nunique():
            frame = self.by_series.drop(columns=["below", "above", "replicates"])
            yield listing("series", "Each series", frame, "Over all horizons and origins.", "series")

    def design(self) -> dict[str, list[str]]:
        study = self.record["specification"]
        aim = "To find how often prediction intervals would have covered values held out of the data."
        sources = design.observed(self, f" at each of {counted(study['origins'], 'origin')}, {study['step']} apart")
        cluster = " or ".join(sorted({scenario.design["cluster"] for scenario in self.scenarios.values()}))
        measures = "as means over series and origins. The standard errors (MCSE) are clustered by"
        return design.ademp(self, aim, sources, f"{design.measures(self)}, {measures} {cluster}.")
