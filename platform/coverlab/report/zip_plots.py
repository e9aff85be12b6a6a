"""Zip plots (Morris, White and Crowther 2019): single intervals, stacked from the best to the worst."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from coverlab.report.base import Report
from coverlab.report.chart import Chart, Panel
from coverlab.report.panels import lined_up
from coverlab.report.style import BLUE, GREY, INK, NOMINAL, RED, Mark
from coverlab_workers.arrays import Floats

_MAX_READ, _MAX_DRAWN = 20_000, 200


class AroundTruth:
    """Intervals less the value that they should cover: the stored `observed` one, or else the row's `truth`."""

    legend = (Mark("covers", BLUE), Mark("misses", RED), NOMINAL)

    def __init__(self, what: str) -> None:
        self._what, self.arrays = what, ["lower", "upper", "observed"] if what == "observed" else ["lower", "upper"]

    def intervals(self, found: dict[str, Floats], row: Any, scenario: Any) -> tuple[Any, ...]:
        """The lower ends, the upper ends, a rank that is least for the best, and whether each covers."""
        truth = found["observed"] if "observed" in found else row["truth"]
        lower, upper = found["lower"] - truth, found["upper"] - truth
        with np.errstate(all="ignore"):
            rank, miss = np.abs(lower + upper) / (upper - lower), np.maximum(lower, -upper)
            # An unbounded interval has no middle, so its nearer limit ranks it. Either rank passes 1 at a miss.
            scale = np.abs(miss[np.isfinite(miss)]).sum() / miss.size or 1
            rank = np.where(np.isinf(lower) | np.isinf(upper), np.exp(miss / scale), rank)
        return lower, upper, np.nan_to_num(rank), found["coverage"] == 1

    def annotate(self, axes: Axes, level: float, unit: str) -> None:
        axes.axvline(0, color=INK, linewidth=0.8)
        axes.axhline(100 * level, color=GREY, linestyle="--")
        axes.set_xlabel(f"limits less the {self._what} value\n({unit})")


def zip_plot(report: Report, where: dict[str, Any]) -> Chart:
    parts, omitted = report.facets(
        report.select("length" if report.size == "area" else "coverage", where),
        ["source", "n", "horizon", "level", "method"],
    )
    rows = [part.iloc[0] for _, part in parts]
    stacks = [_stack(report, row) for row in rows]
    panels = []
    for (title, _), row, stack in zip(parts, rows, stacks, strict=True):
        # Panels of one source and target share their axis.
        place = row.filter(["source", "target"])
        alike = [each for other, each in zip(rows, stacks, strict=True) if other[place.index].equals(place)]
        ends = np.nan_to_num(np.concatenate([each[:2].ravel() for each in alike]), posinf=0, neginf=0)
        span = np.quantile(ends, [0.002, 0.998]) if ends.size else np.array([-1.0, 1.0])
        panels.append(Panel(title, partial(_draw, report, row, stack, span)))
    return Chart(panels, report.zips.legend, 2.7, omitted=omitted, cells=lined_up(report, parts))


def _stack(report: Report, row: Any) -> Floats:
    """Lower ends, upper ends, and whether each covers: from the best to the worst, and evenly thinned."""
    found = report.intervals(row, _MAX_READ)
    found = {name: values[~np.isnan(found["coverage"])] for name, values in found.items()}
    lower, upper, rank, covers = report.zips.intervals(found, row, report.scenario(row))
    order, count = np.argsort(rank, kind="stable"), min(rank.size, _MAX_DRAWN)
    drawn = order[((np.arange(count) + 0.5) * rank.size / max(count, 1)).astype(int)]
    return np.array([lower, upper, covers])[:, drawn]


def _draw(report: Report, row: Any, stack: Floats, span: Floats, axes: Axes) -> None:
    count = stack.shape[1]
    heights, colours = 100 * (np.arange(count) + 0.5) / max(count, 1), [BLUE if x else RED for x in stack[2]]
    margin = 0.05 * np.ptp(span) or 1
    lower, upper = np.nan_to_num(stack[:2], neginf=span[0] - margin, posinf=span[1] + margin)
    axes.hlines(heights, lower, upper, colours, linewidth=min(3.0, 110 / max(count, 1)), alpha=0.8)
    report.zips.annotate(axes, row["level"], report.unit(row["source"]))
    axes.set(xlim=(span[0] - margin, span[1] + margin), ylim=(0, 101), ylabel="intervals, best to worst (%)")
