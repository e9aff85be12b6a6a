"""Exploring a backtest: a map at any horizon, and every interval behind the figure of one cell."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from coverlab.report import series
from coverlab.report.chart import Chart, NothingToDraw, Panel
from coverlab.report.explorers import ForecastExplorer
from coverlab.report.fan_charts import SeriesForecasts
from coverlab.report.style import INK, Mark, percent
from coverlab.results.columns import Column, columns
from coverlab.results.masked import recorded
from coverlab_workers.errors import counted
from coverlab_workers.storage.rows import FAILED, STATUS

_ALL = "all"
_SHOWN = ["method", "horizon", "level", "coverage", "below", "above", "observations", "failures"]
_SHOWN += ["length", "interval_score", "units"]
_MOST_METHODS, _MOST_VECTOR_BARS = 7, 1000
# The values that are drawn before the first interval, and the part of a time step over which its bars are spread.
_LEAD, _SPREAD = 12, 0.7


class BacktestExplorer(ForecastExplorer):
    def choose_horizon(self, horizons: list[int]) -> None:
        labels = {_ALL: _ALL} | {horizon: str(horizon) for horizon in horizons}
        if len(horizons) > 1 and (horizon := self.choose("horizon", labels)) != _ALL:
            self.where["horizon"] = horizon

    def results(self, index: int) -> list[Column]:
        rows = self._rows({key: value for key, value in self.where.items() if key != "method"})
        rows = self._of_series(rows, index).filter(_SHOWN)
        return columns(rows.rename(columns={"observations": "intervals", "failures": "failed origins"}))

    def chart(self, index: int) -> Chart:
        panels, legend = [], []
        tracks = self._tracks(index)
        level = percent(self.where["level"])
        for track in tracks[:_MOST_METHODS]:
            rows, failed = self._intervals(track)
            if rows.empty:
                continue
            method = track.scenario.method
            misses = int(rows["missed"].sum())
            title = f"{method}\n{misses:,} of {counted(len(rows), 'interval')} missed, at {level}"
            title += f"; {failed:,} of {counted(track.origins, 'origin')} failed" * bool(failed)
            colour = series.tint(self.report.marks[method].colour, 0.6)
            panels.append(Panel(title, partial(_draw, track, rows, colour)))
            legend.append(Mark(f"{level} interval of {method}", colour, "band"))
        if not panels:
            raise NothingToDraw("no interval of that series has been scored.")
        caption = f"This shows {_MOST_METHODS} of {len(tracks):,} methods." * (len(tracks) > _MOST_METHODS)
        return Chart(panels, [Mark("observed", INK), *legend, series.MISSED], wide=True, omitted=caption)

    def series(self, index: int) -> pd.DataFrame:
        rows = pd.concat([self._intervals(track)[0] for track in self._tracks(index)])
        return self._tidied(self._observed(index).merge(rows.drop(columns="place"), "left", "time"))

    def _tracks(self, index: int) -> list[SeriesForecasts]:
        """Open the forecasts of the chosen method, or those of all on the map of the best."""
        rows = self._rows({key: value for key, value in self.where.items() if key != "horizon"})
        methods = rows.drop_duplicates("method").to_dict("records")
        if not methods:
            raise NothingToDraw("the method has no result.")
        return [SeriesForecasts(self.report, row, self.names[index]) for row in methods]

    def _intervals(self, track: SeriesForecasts) -> tuple[pd.DataFrame, int]:
        """List the intervals of a series that were scored, and count the origins that failed."""
        stored = recorded(self.report.results, track.scenario)[1]
        if "lower" not in stored.arrays:
            return pd.DataFrame(columns=["time", "place"]), 0
        replicates = range(track.index, stored.replicates, len(self.names))
        wanted = [name for name in (STATUS, "coverage", "lower", "upper") if name in stored.arrays]
        draws = [stored.read(replicate, replicate + 1, wanted) for replicate in replicates]
        arrays = {name: np.concatenate([draw[name] for draw in draws]) for name in wanted}
        column = track.levels.tolist().index(self.where["level"])
        is_chosen = track.horizons == self.where.get("horizon", track.horizons)
        backs, steps = np.nonzero(~np.isnan(arrays["coverage"][..., column]) & is_chosen)
        places = track.known(backs) + track.horizons[steps] - 1
        table: dict[str, Any] = {
            "time": track.panel.axis.labels(track.panel.firsts[track.index] + places),
            "place": places,
            "method": track.scenario.method,
            "horizon": track.horizons[steps],
            "level": self.where["level"],
            **{name: arrays[name][backs, steps, column] for name in ("lower", "upper")},
            "missed": (arrays["coverage"][backs, steps, column] == 0).astype(int),
        }
        return pd.DataFrame(table).sort_values(["place", "horizon"]), int((arrays[STATUS] == FAILED).sum())


def _draw(track: SeriesForecasts, rows: pd.DataFrame, colour: str, axes: Axes) -> None:
    """Draw a bar for each interval. Those for one time stand side by side, from the shortest horizon."""
    places = rows["place"].to_numpy()
    first = places.min() - _LEAD
    series.line(axes, track.observed(first, places.max() + 1))
    together = rows.groupby("place")["place"]
    most = together.size().max()
    shifts = _SPREAD * (together.cumcount() - (together.transform("size") - 1) / 2).to_numpy() / most
    times = track.times(places)
    times = times + (track.times(places + 1) - times) * shifts
    room = 60 * axes.figure.get_figwidth() * _SPREAD / most / (places.max() - first + 1)  # type: ignore[union-attr]
    look = {"linewidth": np.clip(0.8 * room, 0.4, 5), "zorder": 1, "rasterized": len(rows) > _MOST_VECTOR_BARS}
    axes.vlines(times, rows["lower"], rows["upper"], color=colour, **look)
    missed = rows["missed"].to_numpy(bool)
    axes.plot(times[missed], track.values[places[missed]], linestyle="", **series.MISSED.points())
    axes.set_ylabel(track.label)
