"""The Box-Jenkins panel of one series."""

import math
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator
from scipy import stats

from coverlab.report.chart import Figure
from coverlab.report.series import line
from coverlab.report.style import BLUE, INK, PALE, RED, SETTINGS, text
from coverlab_workers.arrays import Floats

_FUNCTIONS = {"acf": "ACF", "pacf": "Partial ACF", "iacf": "Inverse ACF"}
_MAX_COVARIATES = 6


@mpl.rc_context(SETTINGS)
def panel(
    series: pd.Series,
    residuals: pd.Series,
    correlations: pd.DataFrame,
    spread: pd.DataFrame,
    cross: pd.DataFrame,
    periodogram: tuple[Floats, Floats, float],
    model: str,
) -> Figure:
    covariates = [rows for _, rows in cross.groupby("covariate", sort=False)][:_MAX_COVARIATES]
    figure = Figure(figsize=(10, 9 + 2 * len(covariates)), layout="constrained")
    layout = [
        ["series"] * 3,
        list(_FUNCTIONS),
        ["residuals", "residuals", "residual_acf"],
        ["power", "normal", "spread"],
        *([f"cross {k}"] * 3 for k in range(len(covariates))),
    ]
    axes = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    figure.suptitle(model, fontweight="bold")
    line(axes["series"], series)
    line(axes["residuals"], residuals)
    axes["residuals"].axhline(0, color=BLUE, linewidth=0.8)
    for name in (*_FUNCTIONS, "residual_acf"):
        _correlogram(axes[name], correlations, name)
    axes["acf"].legend(frameon=False, fontsize="small", ncols=2)

    frequencies, shares, band = periodogram
    level = frequencies / frequencies[-1]
    axes["power"].fill_between(frequencies, level - band, level + band, color=PALE)
    axes["power"].plot(frequencies, shares, color=INK, linewidth=1)
    axes["power"].set(xlabel="frequency (cycles a step)", ylabel="share of the variance", ylim=(0, 1))

    scores = stats.norm.ppf((np.arange(len(residuals)) + 0.5) / len(residuals))
    axes["normal"].plot(scores, residuals.mean() + residuals.std() * scores, color=RED, linewidth=1)
    axes["normal"].plot(scores, np.sort(residuals), ".", color=INK, markersize=3)
    axes["normal"].set(xlabel="normal quantile", ylabel="residual")

    by = spread["by"][0]
    shown = spread[spread["by"] == by]
    axes["spread"].bar(range(len(shown)), shown["sd"], color=BLUE)
    axes["spread"].axhline(residuals.std(), color=RED, linewidth=1)
    axes["spread"].set(xlabel=by, ylabel="standard deviation")
    axes["series"].set_ylabel("value")
    axes["residuals"].set_ylabel("residual")
    step, rotation = math.ceil(len(shown) / 12), 90 if len(shown) > 8 else 0
    axes["spread"].set_xticks(range(0, len(shown), step), shown["group"][::step], fontsize="small", rotation=rotation)

    titles = {name: f"{title} of the modelled series" for name, title in _FUNCTIONS.items()}
    titles |= {"series": str(series.name), "residuals": "Residuals", "residual_acf": "ACF of the residuals"}
    titles |= {"power": "Their cumulative periodogram", "normal": "Their quantiles", "spread": f"Their spread by {by}"}
    for k, rows in enumerate(covariates):
        _correlogram(axes[f"cross {k}"], rows.reset_index(), "correlation")
        titles[f"cross {k}"] = f"Prewhitened cross-correlations: at positive lags, {rows['covariate'].iloc[0]} leads"
    for name, title in titles.items():
        axes[name].set_title(text(title, 100, 1))
    return figure


def _correlogram(axes: Any, table: pd.DataFrame, name: str) -> None:
    axes.axhspan(-table["band"][0], table["band"][0], color=PALE)
    axes.bar(table["lag"], table[name], width=0.6, color=BLUE, label="sample")
    if f"{name}_model" in table:
        axes.plot(table["lag"], table[f"{name}_model"], "o", color=RED, markersize=3, label="model")
    axes.set(xlabel="lag (steps)", ylabel="correlation")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(y=0.2)
