"""Charts of one series in time: fans, an episode, and a model's curves."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from coverlab.report.chart import Chart, Panel
from coverlab.report.style import BLUE, GREY, INK, ORANGE, Mark, percent, text
from coverlab_workers.methods.forecast import Forecast

_OBSERVED, _HELD, MISSED = Mark("observed", INK), Mark("held out", INK, "o"), Mark("outside", "#7f0000", "X")
_THRESHOLD, _ALARM = Mark("threshold", GREY, "", "--"), Mark("alarm", ORANGE, "v")


def tint(colour: str, strength: float) -> str:
    return to_hex(tuple(1 + (np.array(to_rgb(colour)) - 1) * strength))


def line(axes: Axes, series: pd.Series) -> None:
    """A value between two gaps has no line, so it gets a dot."""
    axes.plot(series.index, series, color=INK, linewidth=0.9)
    alone = series[series.shift(1).isna() & series.shift(-1).isna()]
    axes.plot(alone.index, alone, ".", color=INK, markersize=3)
    most = 5 if axes.figure.get_figwidth() / axes.get_gridspec().ncols < 5 else 8  # type: ignore[union-attr]
    if isinstance(series.index, pd.DatetimeIndex):
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=most + 2))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(most, integer=True))
        axes.set_xlabel("time (steps)")


def bands(levels: Sequence[float], colour: str) -> list[Mark]:
    """For each level. The widest is palest."""
    ranks = np.argsort(np.argsort(np.negative(levels)))
    shades = [tint(colour, 0.25 + 0.45 * rank / len(levels)) for rank in ranks]
    return [Mark(f"{percent(level)} interval", shade, "band") for level, shade in zip(levels, shades, strict=True)]


def fan_legend(levels: Sequence[float], colour: str, held_out: bool) -> list[Mark]:
    return [_OBSERVED, Mark("forecast", colour), *bands(levels, colour), *([_HELD, MISSED] if held_out else [])]


def fan(series: pd.Series, forecast: Forecast, held_out: Any, title: str, colour: str = BLUE) -> Chart:
    draw = partial(draw_fan, series, forecast, held_out, colour, text(series.name, 40, 2), True)
    return Chart([Panel(title, draw)], fan_legend(forecast.levels.tolist(), colour, held_out is not None), 3.2, True)


def draw_fan(
    series: pd.Series, forecast: Forecast, held_out: Any, colour: str, label: str, joined: bool, axes: Axes
) -> None:
    """The recent past, and a band for each level: or bars, unless the horizons are `joined`."""
    ahead = forecast.times
    assert ahead is not None
    line(axes, series.iloc[-max(36, 4 * ahead.size) :])
    _limits(axes, forecast, bands(forecast.levels.tolist(), colour), joined and ahead.size > 1)
    marker = "o" if ahead.size <= 30 else ""
    axes.plot(ahead, forecast.point, color=colour, marker=marker, linestyle="-" if joined else "", markersize=2.5)
    if held_out is not None:
        _outcomes(axes, forecast, np.asarray(held_out, float), dots=True)
    axes.set_ylabel(label)


def _limits(axes: Axes, forecast: Forecast, marks: list[Mark], joined: bool) -> None:
    for j in np.argsort(-forecast.levels):
        ends: Any = (forecast.times, forecast.lower[:, j], forecast.upper[:, j])
        if joined:
            axes.fill_between(*ends, color=marks[j].colour, linewidth=0)
        else:
            axes.vlines(*ends, color=marks[j].colour, linewidth=5, zorder=1)


def _outcomes(axes: Axes, forecast: Forecast, values: Any, *, dots: bool) -> None:
    widest, times = forecast.levels.argmax(), np.asarray(forecast.times)
    outside = (values < forecast.lower[:, widest]) | (values > forecast.upper[:, widest])
    if dots:
        axes.plot(times[~outside], values[~outside], "o", color=INK, markersize=2.5)
    axes.plot(times[outside], values[outside], linestyle="", **MISSED.points())


def episode_legend(levels: Sequence[float], colour: str) -> list[Mark]:
    return [_OBSERVED, *bands(levels, colour), _THRESHOLD, _ALARM, MISSED]


def draw_episode(
    series: pd.Series, limits: Forecast, threshold: float, colour: str, label: str, joined: bool, axes: Axes
) -> None:
    """`limits` are from successive origins, at one horizon and level, each at the time that it foretells."""
    line(axes, series)
    _limits(axes, limits, bands(limits.levels.tolist(), colour), joined)
    _outcomes(axes, limits, series.reindex(limits.times).to_numpy(), dots=not joined)
    axes.axhline(threshold, color=GREY, linestyle="--")
    alarms = np.asarray(limits.times)[limits.upper[:, 0] > threshold]
    axes.margins(y=0.12)
    heights = np.full(alarms.size, 0.975)
    axes.plot(alarms, heights, linestyle="", transform=axes.get_xaxis_transform(), **_ALARM.points())
    axes.set_ylabel(label)


def curves(table: pd.DataFrame, known: int) -> Chart:
    """Of a locally stationary fit whose series had `known` values."""
    names = [name for name in table if f"{name}_se" in table and table[name].any()]
    legend = [Mark("estimate", BLUE), Mark("± 2 standard errors", tint(BLUE, 0.25), "band")]
    legend += [Mark("end of the series", GREY, "", "--")] if known < len(table) else []
    return Chart([Panel("", partial(_curve, table, name, known)) for name in names], legend)


def _curve(table: pd.DataFrame, name: str, known: int, axes: Axes) -> None:
    values, reach = table[name], 2 * table[f"{name}_se"]
    axes.fill_between(table.index, values - reach, values + reach, color=tint(BLUE, 0.25), linewidth=0)
    axes.plot(table.index, values, color=BLUE)
    if known < len(table):
        axes.axvline(known, color=GREY, linestyle="--")
    axes.set(xlabel="time (steps)", ylabel=f"{name} (units of the series)" if name in ("sigma", "mean") else name)
