"""The charts of searches: the points visited, the fitted curve and the answer; for two factors, a map."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from coverlab.report.chart import Chart, NothingToDraw, Panel
from coverlab.report.style import BLUE, GREY, INK, RED, Mark, text
from coverlab.searches.crossing import Crossing
from coverlab.searches.fitting import Polynomial
from coverlab.searches.space import Factor
from coverlab.searches.strategy import Strategy, Visit
from coverlab_workers.arrays import Floats

if TYPE_CHECKING:
    from coverlab.report.searches import SearchReport

_VISITED = Mark("point visited", BLUE, "o")
_CURVE = Mark("fitted curve", INK)
_GOAL = Mark("value sought", GREY, "", "--")
_ANSWER = Mark("answer", RED, "*")
_FAILED = Mark("no result", GREY, "X")
# A close-up reaches this many widths of the limits to each side.
_CLOSE_UP = 4
# A crossing's cubic rests on the points in the middle of its window, so it is drawn over this share of that.
_MIDDLE = 0.4
_NARROWEST = 0.05


@dataclass(frozen=True)
class _Drawn:
    """One search, as it is drawn. `answer` has its rows of `search_results`, or none if it has no answer."""

    strategy: Strategy
    visits: list[Visit]
    failed: list[Visit]
    answer: pd.DataFrame

    def values(self, position: int) -> Floats:
        return np.array([visit.point[position] for visit in self.visits], float)

    @property
    def estimates(self) -> Floats:
        return np.array([visit.estimate for visit in self.visits])

    @property
    def sizes(self) -> Floats:
        counts = np.array([visit.count for visit in self.visits])
        return 4 + 40 * np.sqrt(counts / counts.max())

    @property
    def fit(self) -> Polynomial | None:
        """The curve, unless it spans too little to be seen."""
        fit = self.strategy.curve(self.visits) if len(self.answer) else None
        return fit if fit and (isinstance(self.strategy, Crossing) or fit.radius > _NARROWEST) else None


def curves(report: "SearchReport", position: int) -> Chart:
    """Draw the measure against the factor at that position."""
    drawn, omitted = _searches(report)
    legend = [_VISITED]
    if len(report.job.space.factors) == 1 and any(search.fit for search in drawn.values()):
        legend.append(_CURVE)
    return _chart(drawn, partial(_curve, position=position), legend, omitted)


def close_ups(report: "SearchReport") -> Chart:
    drawn, omitted = _searches(report)
    answered = {title: search for title, search in drawn.items() if len(search.answer)}
    legend = [_VISITED, _CURVE] if any(search.fit for search in answered.values()) else [_VISITED]
    return _chart(answered, _close_up, legend, omitted)


def maps(report: "SearchReport") -> Chart:
    """Draw a map for each search, all on one scale of colours."""
    drawn, omitted = _searches(report)
    estimates = [visit.estimate for search in drawn.values() for visit in search.visits]
    scale = Normalize(min(estimates, default=0), max(estimates, default=1))
    return _chart(drawn, partial(_map, scale=scale), [], omitted, height=3.0)


def _searches(report: "SearchReport") -> tuple[dict[str, _Drawn], str]:
    """Give the first searches that have results, by their titles, and a sentence on the others."""
    histories = [history for history in report.histories if any(visit.is_usable for visit in history.visits)]
    found = report.found.dropna(subset="value")
    drawn = {}
    for history in histories[: report.most]:
        identity = history.identity
        visits = [visit for visit in history.visits if not visit.request.is_fresh]
        drawn[f"{identity.method}\n{identity.source}"] = _Drawn(
            report.job.strategy(history.identity),
            [visit for visit in visits if visit.is_usable],
            [visit for visit in visits if visit.tried and not visit.count],
            found[(found["source"] == identity.source) & (found["method"] == identity.method)],
        )
    return drawn, f"This shows {len(drawn)} of {len(histories):,} searches." if len(drawn) < len(histories) else ""


def _chart(drawn: dict[str, _Drawn], draw: Callable[..., None], legend: list[Mark], omitted: str, **size: Any) -> Chart:
    if not drawn:
        raise NothingToDraw("no search has anything to draw.")
    searches = drawn.values()
    legend += [_GOAL] * any(isinstance(search.strategy, Crossing) for search in searches)
    legend += [_ANSWER] * any(len(search.answer) for search in searches)
    legend += [_FAILED] * (draw is not _close_up and any(search.failed for search in searches))
    return Chart(
        [Panel(title, partial(draw, search)) for title, search in drawn.items()], legend, omitted=omitted, **size
    )


def _curve(search: _Drawn, axes: Axes, position: int) -> None:
    factor = search.strategy.space.factors[position]
    axes.scatter(search.values(position), search.estimates, search.sizes, BLUE, alpha=0.6, linewidths=0)
    failed = [visit.point[position] for visit in search.failed]
    axes.plot(failed, [0.03] * len(failed), transform=axes.get_xaxis_transform(), **_FAILED.points(linestyle=""))
    _scale(axes, "x", factor)
    _fit_and_answer(search, axes, position, factor.low, factor.high)


def _close_up(search: _Drawn, axes: Axes) -> None:
    factor = search.strategy.space.factors[0]
    answer = search.answer.iloc[0]
    lower, upper = factor.place(answer["lower"]), factor.place(answer["upper"])
    values = search.values(0)
    low, high = (factor.value(end + side * _CLOSE_UP * (upper - lower)) for end, side in ((lower, -1), (upper, 1)))
    low = min(low, values[values <= answer["lower"]].max(initial=factor.low))
    high = max(high, values[values >= answer["upper"]].min(initial=factor.high))
    near = (values >= low) & (values <= high)
    errors = 2 * np.array([visit.mcse for visit in search.visits])
    axes.errorbar(values[near], search.estimates[near], errors[near], fmt="none", color=BLUE, linewidth=0.6, alpha=0.5)
    axes.scatter(values[near], search.estimates[near], search.sizes[near], BLUE, linewidths=0)
    axes.set_xlabel(text(factor.name))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=factor.is_whole))
    _fit_and_answer(search, axes, 0, low, high)


def _fit_and_answer(search: _Drawn, axes: Axes, position: int, low: float, high: float) -> None:
    """Draw the goal, the curve where it holds between `low` and `high`, and the answer with its limits."""
    strategy = search.strategy
    factor = strategy.space.factors[position]
    axes.set_ylabel(text(strategy.measure))
    if isinstance(strategy, Crossing):
        axes.axhline(strategy.goal, color=GREY, linestyle="--", linewidth=0.8)
    if search.answer.empty:
        return
    if len(strategy.space.factors) == 1 and (fit := search.fit):
        reach = fit.radius * (_MIDDLE if isinstance(strategy, Crossing) else 1)
        start = max(fit.low[0], fit.centre[0] - reach, factor.place(low))
        places = np.linspace(start, min(fit.high[0], fit.centre[0] + reach, factor.place(high)), 100)
        axes.plot(list(map(factor.value, places)), fit.at(places[:, None]), color=INK)
    answer = search.answer.iloc[position]
    if isinstance(strategy, Crossing):
        axes.plot([answer["lower"], answer["upper"]], [answer["estimate"]] * 2, color=RED, linewidth=2)
    axes.plot(answer["value"], answer["estimate"], **_ANSWER.points(markersize=10, markeredgecolor="white", mew=0.5))


def _map(search: _Drawn, axes: Axes, scale: Normalize) -> None:
    """Colour each place by the nearest point visited."""
    space = search.strategy.space
    edges = np.linspace(0, 1, 81)
    centres = np.stack(np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * 2), axis=-1)
    places = space.places(visit.point for visit in (*search.visits, *search.failed))
    distances = np.linalg.norm(centres[:, :, None] - places, axis=-1)
    colours = np.append(search.estimates, np.full(len(search.failed), np.nan))[distances.argmin(axis=-1)]
    colours[distances.min(axis=-1) > len(search.strategy.first_points()) ** -0.5] = np.nan  # nothing was visited near
    x, y = (list(map(factor.value, edges)) for factor in space.factors)
    mesh = axes.pcolormesh(x, y, colours, cmap="viridis", norm=scale, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label=text(search.strategy.measure))
    axes.scatter(search.values(0), search.values(1), search.sizes / 2, "white", edgecolors=INK, linewidths=0.3)
    for visit in search.failed:
        axes.plot(*visit.point, **_FAILED.points())
    if len(search.answer):
        axes.plot(*search.answer["value"], **_ANSWER.points(markersize=13, markeredgecolor="white", clip_on=False))
    for name, factor in zip("xy", space.factors, strict=True):
        _scale(axes, name, factor)


def _scale(axes: Axes, name: str, factor: Factor) -> None:
    axis = axes.xaxis if name == "x" else axes.yaxis
    axis.set_label_text(text(factor.name))
    if factor.is_logarithmic:
        axes.set(**{f"{name}scale": "log"})
        axis.set_major_locator(LogLocator(subs=(1, 3) if factor.high < 1000 * factor.low else (1,)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    elif factor.is_whole:
        axis.set_major_locator(MaxNLocator(6, integer=True))
