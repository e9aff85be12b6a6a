"""Zip plots (Morris, White and Crowther 2019): single intervals, stacked from the best to the worst."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from coverlab.report.base import Report
from coverlab.report.chart import Chart, Panel
from coverlab.report.style import BLUE, GREY, INK, NOMINAL, RED, Mark
from coverlab.results.masked import recorded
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
            return lower, upper, np.nan_to_num(np.abs(lower + upper) / (upper - lower)), found["coverage"] == 1

    def annotate(self, axes: Axes, level: float, unit: str) -> None:
        axes.axvline(0, color=INK, linewidth=0.8)
        axes.axhline(100 * level, color=GREY, linestyle="--")
        axes.set_xlabel(f"limits less the {self._what} value\n({unit})")


def zip_plot(report: Report, where: dict[str, Any]) -> Chart:
    report.results.backend.check_store()
    parts, omitted = report.facets(report.select("coverage", where), ["source", "n", "horizon", "level", "method"])
    rows = [part.iloc[0] for _, part in parts]
    stacks = [_stack(report, row) for row in rows]
    panels = []
    for (title, _), row, stack in zip(parts, rows, stacks, strict=True):
        # Panels of one source share their axis.
        same_source = [each for other, each in zip(rows, stacks, strict=True) if other.source == row.source]
        ends = np.concatenate([each[:2].ravel() for each in same_source])
        span = np.quantile(ends, [0.002, 0.998]) if ends.size else np.array([-1.0, 1.0])
        panels.append(Panel(title, partial(_draw, report, row, stack, span)))
    return Chart(panels, report.zips.legend, 2.7, omitted=omitted)


def _stack(report: Report, row: Any) -> Floats:
    """Lower ends, upper ends, and whether each covers: from the best to the worst, and evenly thinned."""
    scenario = report.scenario(row)
    at = [scenario.definition[f"{key}s"].index(row[key]) for key in ("horizon", "level") if key in row]
    arrays = recorded(report.results, scenario, ["coverage", *report.zips.arrays])[0]
    found = {name: array[(slice(_MAX_READ),)][:, *at[: array.ndim - 1]] for name, array in arrays.items()}
    found = {name: values[~np.isnan(found["coverage"])] for name, values in found.items()}
    lower, upper, rank, covers = report.zips.intervals(found, row, scenario)
    order, count = np.argsort(rank, kind="stable"), min(rank.size, _MAX_DRAWN)
    drawn = order[((np.arange(count) + 0.5) * rank.size / max(count, 1)).astype(int)]
    return np.array([lower, upper, covers])[:, drawn]


def _draw(report: Report, row: Any, stack: Floats, span: Floats, axes: Axes) -> None:
    count = stack.shape[1]
    heights, colours = 100 * (np.arange(count) + 0.5) / max(count, 1), [BLUE if x else RED for x in stack[2]]
    axes.hlines(heights, stack[0], stack[1], colours, linewidth=min(3.0, 110 / max(count, 1)), alpha=0.8)
    report.zips.annotate(axes, row["level"], report.unit(row["source"]))
    margin = 0.05 * np.ptp(span) or 1
    axes.set(xlim=(span[0] - margin, span[1] + margin), ylim=(0, 101), ylabel="intervals, best to worst (%)")
