"""Figures of one series. They are drawn without pyplot, so they need no display and leave no state."""

import io
import os
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import stats

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError
from coverlab_workers.methods.forecast import Forecast

_INK, _BLUE, _ORANGE, _GREY = "#222222", "#0072b2", "#d55e00", "#e4e4e4"
_FUNCTIONS = {"acf": "ACF", "pacf": "Partial ACF", "iacf": "Inverse ACF"}
# With no date in the file, and fixed ids, the same figure has the same bytes.
_FORMATS: dict[str, dict[str, Any]] = {".png": {}, ".svg": {"Date": None}, ".pdf": {"CreationDate": None}}


def require_format(path: str | os.PathLike[str]) -> str:
    if (ending := Path(path).suffix.lower()) not in _FORMATS:
        raise InputError(f"{path}: a figure's name must end in .png, .svg or .pdf.")
    if not Path(path).parent.is_dir():
        raise InputError(f"{path}: there is no folder {Path(path).parent}. Make it first.")
    return ending


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    ending, content = require_format(path), io.BytesIO()
    with mpl.rc_context({"svg.hashsalt": "coverlab"}):
        figure.savefig(content, format=ending[1:], dpi=130, metadata=_FORMATS[ending])
    Path(path).write_bytes(content.getvalue())


def fan(series: pd.Series, forecast: Forecast, method: str) -> Figure:
    """The recent past, and a band for each level."""
    assert forecast.times is not None
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    axes, ahead = figure.subplots(), forecast.times
    _line(axes, series.iloc[-max(60, 5 * ahead.size) :], "observed")
    for rank, j in enumerate(np.argsort(-forecast.levels)):
        shade = np.array(mpl.colors.to_rgb(_BLUE)) - 1
        style = {
            "color": 1 + shade * (0.22 + 0.45 * rank / forecast.levels.size),
            "label": f"{100 * forecast.levels[j]:g}%",
        }
        if ahead.size > 1:
            axes.fill_between(ahead, forecast.lower[:, j], forecast.upper[:, j], linewidth=0, **style)
        else:
            axes.vlines(ahead, forecast.lower[:, j], forecast.upper[:, j], linewidth=7, **style)
    axes.plot(ahead, forecast.point, color=_BLUE, marker="o" * (ahead.size <= 30), markersize=3, label="forecast")
    _finish(axes, f"{series.name}: forecast by {method}")
    figure.legend(loc="outside lower center", ncols=8, frameon=False)
    return figure


def workbench(
    series: pd.Series,
    residuals: pd.Series,
    correlations: pd.DataFrame,
    spread: pd.DataFrame,
    periodogram: tuple[Floats, Floats, float],
    model: str,
) -> Figure:
    figure = Figure(figsize=(12, 11), layout="constrained")
    layout = [
        ["series"] * 3,
        list(_FUNCTIONS),
        ["residuals", "residuals", "residual_acf"],
        ["power", "normal", "spread"],
    ]
    axes = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    figure.suptitle(model, fontweight="bold")
    _line(axes["series"], series)
    _line(axes["residuals"], residuals)
    axes["residuals"].axhline(0, color=_BLUE, linewidth=0.8)
    for name in (*_FUNCTIONS, "residual_acf"):
        _correlogram(axes[name], correlations, name)
    axes["acf"].legend(frameon=False, fontsize="small", ncols=2)

    frequencies, shares, band = periodogram
    level = frequencies / frequencies[-1]
    axes["power"].fill_between(frequencies, level - band, level + band, color=_GREY)
    axes["power"].plot(frequencies, shares, color=_INK, linewidth=1)
    axes["power"].set(xlabel="cycles a step", ylim=(0, 1))

    scores = stats.norm.ppf((np.arange(len(residuals)) + 0.5) / len(residuals))
    axes["normal"].plot(scores, residuals.mean() + residuals.std() * scores, color=_ORANGE, linewidth=1)
    axes["normal"].plot(scores, np.sort(residuals), ".", color=_INK, markersize=3)
    axes["normal"].set_xlabel("normal quantile")

    by = spread["by"][0]
    shown = spread[spread["by"] == by]
    axes["spread"].bar(range(len(shown)), shown["sd"], color=_BLUE)
    axes["spread"].axhline(residuals.std(), color=_ORANGE, linewidth=1)
    step = -(-len(shown) // 12)
    axes["spread"].set_xticks(range(0, len(shown), step), shown["group"][::step], fontsize="small")

    titles = {name: f"{title} of the modelled series" for name, title in _FUNCTIONS.items()}
    titles |= {"series": str(series.name), "residuals": "Residuals", "residual_acf": "ACF of the residuals"}
    titles |= {"power": "Their cumulative periodogram", "normal": "Their quantiles", "spread": f"Their spread by {by}"}
    for name, title in titles.items():
        _finish(axes[name], title)
    return figure


def _line(axes: Any, series: pd.Series, label: str | None = None) -> None:
    """A value between two gaps has no line, so it gets a dot."""
    axes.plot(series.index, series, color=_INK, linewidth=0.9, label=label)
    alone = series[series.shift(1).isna() & series.shift(-1).isna()]
    axes.plot(alone.index, alone, ".", color=_INK, markersize=3)
    if isinstance(series.index, pd.DatetimeIndex):
        axes.xaxis.set_major_locator(locator := AutoDateLocator())
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def _correlogram(axes: Any, table: pd.DataFrame, name: str) -> None:
    axes.axhspan(-table["band"][0], table["band"][0], color=_GREY)
    axes.bar(table["lag"], table[name], width=0.6, color=_BLUE, label="sample")
    if f"{name}_model" in table:
        axes.plot(table["lag"], table[f"{name}_model"], "o", color=_ORANGE, markersize=3, label="model")
    axes.set_xlabel("lag")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(y=0.2)


def _finish(axes: Any, title: str) -> None:
    axes.set_title(title, loc="left", fontsize="medium", parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
