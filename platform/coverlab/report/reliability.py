"""Reliability diagrams: how often an episode followed, against the probability that was given for it."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from coverlab.report.base import Report
from coverlab.report.chart import Chart, NothingToDraw, Panel
from coverlab.report.style import GREY, NOMINAL
from coverlab.results.masked import recorded
from coverlab_workers.arrays import Floats

# Episodes are rare, so most probabilities are small.
_EDGES = (0.02, 0.1, 0.25, 0.5, 0.75, 0.9)
_FEWEST, _ROWS_AT_ONCE = 5, 100_000


def diagram(report: Report, where: dict[str, Any]) -> Chart:
    frame = report.select("brier", where)
    report.results.backend.check_store()
    parts, omitted = report.facets(frame[frame["level"] == frame["level"].min()], ["source", "n", "horizon"])
    panels = []
    for title, part in parts:
        curves = {row["method"]: _bins(report, row) for row in part.to_dict("records")}
        if curves := {method: bins for method, bins in curves.items() if bins.size}:
            panels.append(Panel(title, partial(_draw, report, curves)))
    if not panels:
        raise NothingToDraw(f"study {report.results.name} has too few probabilities with a stored outcome to draw.")
    legend = [*report.legend(pd.concat([part for _, part in parts])), NOMINAL._replace(label="reliable")]
    return Chart(panels, legend, 3.2, omitted=omitted)


def _bins(report: Report, row: Any) -> Floats:
    """The count, the mean probability and the share of episodes, for each bin that has enough forecasts."""
    scenario, totals = report.scenario(row), np.zeros((3, len(_EDGES) + 1))
    arrays = recorded(report.results, scenario, ["probability", "observed", "episode"])[0]
    step, is_real = scenario.definition["horizons"].index(row["horizon"]), "observed" in arrays
    for first in range(0, scenario.replicates if len(arrays) > 1 else 0, _ROWS_AT_ONCE):
        names = "probability", "observed" if is_real else "episode"
        chances, values = (arrays[name][first : first + _ROWS_AT_ONCE][:, step] for name in names)
        known = ~np.isnan(chances + values)
        chances, outcomes = chances[known], values[known] > (row["threshold"] if is_real else 0)
        totals += [
            np.bincount(np.digitize(chances, _EDGES), each, totals.shape[1]) for each in (None, chances, outcomes)
        ]
    totals = totals[:, totals[0] >= _FEWEST]
    return np.vstack([totals[0], totals[1:] / totals[0]])


def _draw(report: Report, curves: dict[str, Floats], axes: Axes) -> None:
    for method, (counts, given, observed) in curves.items():
        mark = report.marks[method]
        axes.plot(given, observed, color=mark.colour)
        axes.scatter(
            given, observed, 14 * np.log10(counts) ** 1.5, mark.colour, marker=mark.marker, zorder=3, clip_on=False
        )
    axes.plot([0, 1], [0, 1], color=GREY, linestyle="--", zorder=1)
    axes.set(xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), xlabel="probability given", ylabel="share that were episodes")
