"""The figures of an audit."""

from collections.abc import Callable, Sequence
from functools import partial

import matplotlib.dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from coverlab.audits import scores, verdicts
from coverlab.audits.standard_errors import Rows, split
from coverlab.audits.standings import place
from coverlab.readers.forecasts import Forecasts
from coverlab.readers.forecasts.model import Interval
from coverlab.report import style
from coverlab.report.chart import Chart, NothingToDraw, Panel, label_rows, rows_height
from coverlab.report.curves import with_bars
from coverlab.report.gallery import Charts

_MOST_PANELS, _MOST_MODELS, _MOST_POINTS = 6, 7, 40
# The column along a chart's x axis. The space keeps it apart from the user's own columns.
_ALONG = " x"
_PART_MARKS = [
    style.Mark(*each, "band") for each in zip(scores.PARTS, (style.GREY, style.ORANGE, style.SKY), strict=True)
]


class Figures:
    """`table` is the summary by the columns `by`, each of whose groups has a panel. The first `models` are drawn."""

    def __init__(self, found: Forecasts, table: pd.DataFrame, by: Sequence[str], models: Sequence[str]) -> None:
        self._by, self._marks = list(by), style.marks(dict.fromkeys(models[:_MOST_MODELS], ""))
        is_drawn = found.keys["model"].isin(self._marks).to_numpy()
        self._found = found if is_drawn.all() else found.take(is_drawn)
        self._table = table[table["model"].isin(self._marks)]
        self._omitted = f"This shows the first {_MOST_MODELS} of {len(models):,} models." * (len(models) > _MOST_MODELS)
        level = verdicts.headline_levels(self._table)[0]
        self._interval: Interval = next(each for each in found.intervals if each.level == level)

    def charts(self) -> Charts:
        level = style.percent(self._interval.level)
        yield "Calibration", "A model below the dashed line has intervals that are too narrow.", self._calibration
        caption = "Lower is better. Each is over the model's own forecasts, which may not be those of the others."
        yield "The weighted interval score and its parts", caption, self._parts
        yield f"Coverage of the {level} intervals by horizon", "", self._by_horizon
        yield f"Coverage of the {level} intervals over time", "By the time that was forecast.", self._over_time
        caption = "Where the values fell in the forecasts (PIT). Flat is right, a U is too narrow, and a hump too wide."
        yield "PIT histograms", caption, self._histograms

    def _chart(self, table: pd.DataFrame, draw: Callable[[pd.DataFrame, Axes], None], **options: object) -> Chart:
        by = [name for name in self._by if name in table]
        parts = [part for _, part in table.groupby(by, dropna=False)] if by else [table]
        panels = [Panel(place(part.iloc[0], by), partial(draw, part)) for part in parts[:_MOST_PANELS]]
        omitted = f" This shows {_MOST_PANELS} of {len(parts):,} groups." * (len(parts) > _MOST_PANELS)
        usual = {"legend": [*self._marks.values(), style.NOMINAL], "omitted": (self._omitted + omitted).strip()}
        return Chart(panels, **usual | options)  # type: ignore[arg-type]

    def _lines(self, x: str, part: pd.DataFrame, axes: Axes, *, bars: bool = True) -> None:
        for model, own in part.sort_values(x).groupby("model", sort=False):
            values, errors = with_bars(own, "coverage")
            drawn = self._marks[model].points(markersize=3.5 if len(own) < 25 else 0, elinewidth=0.5)
            axes.errorbar(own[x], values, errors if bars else None, **drawn)
        axes.set(ylabel="coverage (%)" + " ± 2 standard errors" * bars, ylim=(max(axes.get_ylim()[0], -2), 102))

    def _calibration(self) -> Chart:
        def draw(part: pd.DataFrame, axes: Axes) -> None:
            axes.axline((100, 100), slope=1, color=style.GREY, linestyle="--")
            self._lines("nominal", part.assign(nominal=100 * part["level"]), axes, bars=part["level"].nunique() < 5)
            low = max(0, min(axes.get_xlim()[0], axes.get_ylim()[0]) - 2)
            axes.set(xlabel="nominal level (%)", xlim=(low, 102), ylim=(low, 102))

        return self._chart(self._table[self._table["side"] == self._interval.side], draw, height=3.0)

    def _parts(self) -> Chart:
        def draw(part: pd.DataFrame, axes: Axes) -> None:
            part, left = part.sort_values("wis"), 0.0
            for name, colour, *_ in _PART_MARKS:
                axes.barh(range(len(part)), part[name], 0.36, left, color=colour)
                left = left + part[name].to_numpy()
            label_rows(axes, part["model"].tolist())
            axes.set_xlabel("mean score")

        table = self._table.drop_duplicates(["model", *self._by])
        if (table := table[np.isfinite(table["dispersion"])]).empty:
            raise NothingToDraw("the quantiles are not symmetric.")
        return self._chart(table, draw, legend=_PART_MARKS, height=rows_height(table["model"].nunique()))

    def _along(self, found: Forecasts, name: str, label: str, *, bars: bool) -> Chart:
        def draw(part: pd.DataFrame, axes: Axes) -> None:
            self._lines(_ALONG, part, axes, bars=bars and part[_ALONG].nunique() < 15)
            axes.axhline(100 * self._interval.level, color=style.GREY, linestyle="--", zorder=1)
            axes.set_xlabel(label)
            if part[_ALONG].dtype.kind == "M":
                axes.xaxis.set_major_locator(locator := matplotlib.dates.AutoDateLocator(minticks=3, maxticks=6))
                axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
            elif part[_ALONG].dtype.kind in "if":
                axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))

        by = [each for each in self._by if each not in (found.time, found.horizon, found.origin)]
        table = scores.summarise(found.only(self._interval), [*by, name])
        return self._chart(table.rename(columns={name: _ALONG}), draw)

    def _by_horizon(self) -> Chart:
        if not (name := self._found.horizon) or self._found.keys[name].nunique() < 2:
            raise NothingToDraw("there is one horizon.")
        return self._along(self._found, name, "horizon", bars=True)

    def _over_time(self) -> Chart:
        found = self._found
        if (
            not (name := found.time or found.origin)
            or (column := found.keys[name].cat.remove_unused_categories()).nunique() < 3
        ):
            raise NothingToDraw("there are too few times.")
        # Times are pooled until each point has about ten forecasts.
        dates, each = column.cat.categories, len(found) / len(self._table.drop_duplicates(["model", *self._by]))
        pooled = -(-len(dates) // int(np.clip(each // 10, 3, _MOST_POINTS)))
        binned = pd.Categorical.from_codes(column.array.codes // np.int64(pooled), dates[::pooled])
        return self._along(found.with_keys(**{_ALONG: binned}), _ALONG, name, bars=False)

    def _histograms(self) -> Chart:
        def draw(model: str, rows: Rows, axes: Axes) -> None:
            edges, density = scores.pit_histogram(self._found.take(np.arange(len(self._found))[rows]))
            axes.bar(
                edges[:-1],
                density,
                np.diff(edges),
                align="edge",
                color=self._marks[model].colour,
                edgecolor="white",
                linewidth=0.5,
            )
            axes.axhline(1, color=style.GREY, linestyle="--")
            axes.set(xlim=(0, 1), xlabel="probability", ylabel="density")

        labels, groups = split(self._found, [*self._by, "model"])
        panels = [
            Panel(
                ", ".join(filter(None, [row["model"], place(row, self._by)])),
                partial(draw, row["model"], rows),
            )
            for (_, row), rows in zip(labels.head(2 * _MOST_PANELS).iterrows(), groups, strict=False)
        ]
        return Chart(
            panels,
            height=1.7,
            omitted=f"This shows {len(panels)} of {len(labels):,} panels." * (len(panels) < len(labels)),
        )
