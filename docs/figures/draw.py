"""Draw the manual's figures of measured results from the CSV files in this folder: `python docs/figures/draw.py`.

The page that shows a figure says how its numbers were measured.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from coverlab.report.style import BLUE, GREEN, GREY, INK, ORANGE, PALE, PINK, RED, SETTINGS

HERE = Path(__file__).parent
WIDTH = 7.4
NOMINAL: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 0.9, "label": "nominal level", "zorder": 1}


def read(name: str) -> pd.DataFrame:
    return pd.read_csv(HERE / f"{name}.csv")


def panels(rows: Iterable[str], titles: Iterable[str], height: float) -> tuple[Figure, list[Axes]]:
    """Panels side by side, which share their labelled rows."""
    rows, titles = list(rows), list(titles)
    figure = Figure(figsize=(WIDTH, height), layout="constrained")
    axes = list(figure.subplots(1, len(titles), sharey=True, squeeze=False)[0])
    for each, title in zip(axes, titles, strict=True):
        each.set(title=title, ylim=(len(rows) - 0.5, -0.5), yticks=range(len(rows)), yticklabels=rows)
        each.tick_params(axis="y", length=0)
        each.spines["left"].set_visible(False)
        each.hlines(np.arange(len(rows) - 1) + 0.5, 0, 1, PALE, linewidth=0.6, transform=each.get_yaxis_transform())
    return figure, axes


def dots(data: pd.DataFrame, row: str, by: str, colours: dict[Any, str], titles: dict[str, str]) -> Figure:
    """A panel for each column in `titles`. A bar is 1.96 standard errors either way, where the data have them."""
    rows = list(data[row].unique())
    figure, axes = panels(rows, titles.values(), 0.9 + 0.12 * max(3, len(colours)) * len(rows))
    for each, column in zip(axes, titles, strict=True):
        for i, (label, colour) in enumerate(colours.items()):
            part = data[data[by] == label]
            y = part[row].map(rows.index) + min(0.25, 0.75 / len(colours)) * (i - (len(colours) - 1) / 2)
            error = 1.96 * part[f"{column}_mcse"] if f"{column}_mcse" in part else None
            each.errorbar(part[column], y, xerr=error, fmt="os^D"[i], color=colour, label=label)
    return figure


def save(figure: Figure, name: str) -> None:
    """With one legend for all panels. Text stays text, which keeps the files small."""
    entries = {
        label: mark for axes in figure.axes for mark, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=len(entries) if len(entries) < 5 else 3)
    figure.savefig(HERE / f"{name}.svg", metadata={"Date": None})


def marylebone() -> None:
    colours = {"window": BLUE, "level, as published": ORANGE, "level, default edges": RED}
    colours["current-level"] = GREEN
    titles = {
        "episode_coverage": "Coverage in episodes",
        "false_alarm_rate": "False alarm rate",
        "interval_score": "Interval score, ppb",
    }
    for gas, data in read("marylebone").groupby("gas"):
        figure = dots(data, "method", "memory", colours, titles)
        figure.axes[0].axvline(0.95, **NOMINAL)
        figure.axes[0].set_xlim(0.5, 1.03)
        figure.axes[1].set_xlim(0, 1.03)
        save(figure, f"marylebone-{gas.lower()}")


def clouds() -> None:
    data = read("clouds").assign(layer=lambda data: data["layer"] + " cloud")
    titles = {"coverage": "Coverage", "length": "Length, % of cloud", "scaled_interval_score": "Scaled interval score"}
    figure = dots(data, "layer", "method", {"sieve": BLUE, "box-jenkins": RED, "seasonal-naive": ORANGE}, titles)
    figure.axes[0].axvline(0.95, **NOMINAL)
    save(figure, "clouds")


def caribbean() -> None:
    data = read("caribbean")
    data["ahead"] = data["months_ahead"].map({1: "1 month ahead", 12: "12 months ahead"})
    titles = {
        "coverage": "Mean\ncoverage",
        "worst_coverage": "Coverage of\nthe worst model",
        "relative_length": "Length, relative\nto the oracle",
        "relative_interval_score": "Interval score,\nrelative to the oracle",
    }
    figure = dots(data, "method", "ahead", {"1 month ahead": BLUE, "12 months ahead": ORANGE}, titles)
    for axes in figure.axes[:2]:
        axes.axvline(0.95, **NOMINAL)
        axes.set(xlim=(0.91, 0.962), xticks=[0.91, 0.93, 0.95])
    save(figure, "caribbean")


def local_tails() -> None:
    data = read("local-tails").assign(case=lambda data: data["process"] + ", " + data["errors"] + " errors")
    titles = {
        "below_percent": "Misses below, %",
        "above_percent": "Misses above, %",
        "length": "Length",
        "interval_score": "Interval score",
    }
    figure = dots(data, "case", "method", {"ST": RED, "SSB": GREEN, "oracle": INK}, titles)
    for axes in figure.axes[:2]:
        axes.axvline(2.5, **NOMINAL | {"label": "nominal 2.5%"})
        axes.set_xlim(-0.3, 6)
    save(figure, "local-tails")


def local_coverage() -> None:
    styles = {"ST": (RED, "o-"), "SSB": (GREEN, "s-"), "sieve": (BLUE, "^-")}
    for process, data in read("local-coverage").groupby("process"):
        figure = Figure(figsize=(WIDTH, 5), layout="constrained")
        grid = figure.subplots(2, 3, sharex=True, sharey="row")
        for axes, ((errors, h), case) in zip(grid.flat, data.groupby(["errors", "horizon"], sort=False), strict=True):
            for method, (colour, form) in styles.items():
                part = case[case["method"] == method]
                y, error = part["coverage_percent"], 1.96 * part["coverage_percent_mcse"]
                axes.errorbar(range(len(part)), y, error, fmt=form, color=colour, label=method, markersize=3.5)
            axes.axhline(95, **NOMINAL)
            axes.set_xticks(range(len(part)), part["n"])
            axes.set(title=f"{process}, {errors} errors, horizon {h}", xlabel="Series length", ylabel="Coverage, %")
            axes.label_outer()
        save(figure, f"local-{process.lower()}")


def calibrated_sieve() -> None:
    data = read("calibrated-sieve")
    figure, (coverage, score) = panels(data["processes"], ["Coverage", "Interval score, calibrated / plain"], 3.4)
    for axes, column, shift, colour, label in [
        (coverage, "sieve", -0.17, BLUE, "sieve"),
        (coverage, "calibrated", 0.17, GREEN, "calibrated-sieve"),
        (score, "score_ratio", 0, PINK, None),
    ]:
        low, high = data[f"{column}_min"], data[f"{column}_max"]
        axes.barh(data.index + shift, high - low, 0.28, low, color=colour, label=label, zorder=2)
        axes.use_sticky_edges = False
    coverage.axvline(0.95, **NOMINAL)
    score.axvline(1, color=GREY, linewidth=0.9, zorder=1)
    save(figure, "calibrated-sieve")


def speed() -> None:
    data = read("speed")
    figure, (axes,) = panels(data["benchmark"] + " against " + data["against"], ["How many times as fast"], 4.8)
    spread = [data["ratio"] - data["low"], data["high"] - data["ratio"]]
    axes.errorbar(data["ratio"], data.index, xerr=spread, fmt="o", color=BLUE, label="measured")
    for row, (ratio, end) in enumerate(zip(data["ratio"], data[["ratio", "high"]].max(axis=1), strict=True)):
        axes.text(1.15 * end, row, f"{ratio:,g}", va="center")
    axes.set(xscale="log", xlim=(1, 15_000))
    axes.xaxis.set_major_formatter("{x:,.0f}")
    save(figure, "speed")


if __name__ == "__main__":
    with mpl.rc_context(SETTINGS | {"svg.fonttype": "none", "svg.hashsalt": "coverlab"}):
        for draw in (marylebone, clouds, caribbean, local_tails, local_coverage, calibrated_sieve, speed):
            draw()
