"""Zip plots (Morris, White and Crowther 2019): single intervals, stacked from the best to the worst."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from coverlab.report.chart import Chart, Panel
from coverlab.report.findings import Findings
from coverlab.report.style import BLUE, GREY, INK, NOMINAL, RED, Mark
from coverlab.results.recorded import recorded
from coverlab_workers.arrays import Floats

_MOST_READ, _MOST_DRAWN = 20_000, 200


def zip_plot(findings: Findings, where: dict[str, Any]) -> Chart:
    findings.stored.site.check_store()
    parts, omitted = findings.facets(findings.select("coverage", where), ["source", "n", "horizon", "level", "method"])
    rows = [part.iloc[0] for _, part in parts]
    stacks = [_stack(findings, row) for row in rows]
    panels = []
    for (title, _), row, stack in zip(parts, rows, stacks, strict=True):
        # Panels of one source share their axis.
        ends = np.concatenate(
            [each[:2].ravel() for other, each in zip(rows, stacks, strict=True) if other.source == row.source]
        )
        span = np.quantile(ends, [0.002, 0.998]) if ends.size else np.array([-1.0, 1.0])
        panels.append(Panel(title, partial(_draw, findings, row, stack, span)))
    if findings.kind == "coverage":
        legend = [
            Mark("covers at least its level", BLUE),
            Mark("covers less", RED),
            NOMINAL._replace(label="ideal limits"),
        ]
    else:
        legend = [Mark("covers", BLUE), Mark("misses", RED), NOMINAL]
    return Chart(panels, legend, 2.7, omitted=omitted)


def _stack(findings: Findings, row: Any) -> Floats:
    """Lower ends, upper ends, and whether each covers: from the best to the worst, and evenly thinned."""
    claim = findings.claim(row)
    at = [claim.definition[f"{key}s"].index(row[key]) for key in ("horizon", "level") if key in row]
    names = {
        "coverage": ["below", "above"],
        "backtest": ["lower", "upper", "observed"],
        "inference": ["lower", "upper"],
    }
    arrays = recorded(findings.stored, claim, ["coverage", *names[findings.kind]])[0]
    found = {name: array[(slice(_MOST_READ),)][:, *at[: array.ndim - 1]] for name, array in arrays.items()}
    found = {name: values[~np.isnan(found["coverage"])] for name, values in found.items()}
    if findings.kind == "coverage":
        # A limit past all the futures is drawn half a future beyond them.
        least = 0.5 / max(claim.definition["source"]["futures"], 2)
        lower, upper = (ndtri(np.clip(share, least, 1 - least)) for share in (found["below"], 1 - found["above"]))
        rank, covers = -found["coverage"], found["coverage"] >= row["level"] - 1e-12
    else:
        truth = found["observed"] if findings.kind == "backtest" else row["truth"]
        lower, upper = found["lower"] - truth, found["upper"] - truth
        with np.errstate(all="ignore"):
            rank, covers = np.nan_to_num(np.abs(lower + upper) / (upper - lower)), found["coverage"] == 1
    order, count = np.argsort(rank, kind="stable"), min(rank.size, _MOST_DRAWN)
    return np.array([lower, upper, covers])[
        :, order[((np.arange(count) + 0.5) * rank.size / max(count, 1)).astype(int)]
    ]


def _draw(findings: Findings, row: Any, stack: Floats, span: Floats, axes: Axes) -> None:
    count = stack.shape[1]
    heights, colours = 100 * (np.arange(count) + 0.5) / max(count, 1), [BLUE if x else RED for x in stack[2]]
    axes.hlines(heights, stack[0], stack[1], colours, linewidth=min(3.0, 110 / max(count, 1)), alpha=0.8)
    if findings.kind == "coverage":
        for tail in (0.5 - row["level"] / 2, 0.5 + row["level"] / 2):
            axes.axvline(ndtri(tail), color=INK, linestyle="--", linewidth=0.8)
        axes.set_xlabel("limits, as normal scores of the futures")
    else:
        axes.axvline(0, color=INK, linewidth=0.8)
        axes.axhline(100 * row["level"], color=GREY, linestyle="--")
        what = "observed" if findings.kind == "backtest" else "true"
        axes.set_xlabel(f"limits less the {what} value\n({findings.unit(row['source'])})")
    margin = 0.05 * np.ptp(span) or 1
    axes.set(xlim=(span[0] - margin, span[1] + margin), ylim=(0, 101), ylabel="intervals, best to worst (%)")
