"""Charts that set methods side by side."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from coverlab.report.base import Report, describe, thinned
from coverlab.report.chart import Chart, NothingToDraw, Panel, label_rows, rows_height
from coverlab.report.curves import SHARES, nominal, percent_label, percent_range, with_bars
from coverlab.report.style import GREY, INK, NOMINAL, Mark
from coverlab.results.compare import compare

_KEYS = ("source", "n", "horizon", "level")
_MAX_BARS, _MAX_ROWS = 8, 12


def overview(report: Report, measure: str, where: dict[str, Any]) -> Chart:
    """A row for each method, with a point for each of its conditions and horizons."""
    parts, omitted = report.facets(report.select(measure, where), ["level"])
    panels = [Panel(title, partial(_overview, report, measure, part)) for title, part in parts]
    height = rows_height(parts[0][1]["method"].nunique()) + 0.2
    return Chart(panels, [NOMINAL], height, wide=len(parts) == 1, omitted=omitted)


def _overview(report: Report, measure: str, part: pd.DataFrame, axes: Axes) -> None:
    groups = list(part.groupby("method", sort=False))
    if not (barred := max(len(own) for _, own in groups) <= _MAX_BARS):
        part = part.assign(**{f"{measure}_mcse": np.nan})
    for row, (method, own) in enumerate(groups):
        values, bars = with_bars(own, measure)
        heights, look = row + 0.44 * ((np.arange(len(own)) + 0.5) / len(own) - 0.5), report.marks[method].points()
        if barred:
            axes.errorbar(values, heights, xerr=bars, linestyle="", elinewidth=0.7, **look)
        else:
            axes.plot(values, heights, linestyle="", alpha=0.5, markeredgewidth=0, rasterized=len(own) > 200, **look)
    axes.axvline(nominal(part, measure).iloc[0], color=GREY, linestyle="--", zorder=1)
    axes.set(xlim=percent_range(part, measure), xlabel=percent_label(part, measure))
    label_rows(axes, [method for method, _ in groups])


def misses(report: Report, where: dict[str, Any]) -> Chart:
    parts, omitted = report.facets(report.select("below", where), _KEYS)
    shown = pd.concat([part for _, part in parts])
    bar_ends = [np.add(*with_bars(shown, side)).max() for side in ("below", "above")]
    reach = 1.08 * max(50 * (1 - shown["level"].min()), *bar_ends)
    panels = [Panel(title, partial(_misses, report, reach, part)) for title, part in parts]
    legend = [NOMINAL._replace(label="nominal share of each tail")]
    return Chart(panels, legend, rows_height(shown["method"].nunique()), omitted=omitted)


def _misses(report: Report, reach: float, part: pd.DataFrame, axes: Axes) -> None:
    colours = [report.marks[method].colour for method in part["method"]]
    for sign, side in ((-1, "below"), (1, "above")):
        values, bars = with_bars(part, side)
        look = {"color": colours, "alpha": 0.55 if sign < 0 else 0.9, "error_kw": {"elinewidth": 0.8, "ecolor": INK}}
        axes.barh(range(len(part)), sign * values, 0.36, xerr=[np.minimum(bars, values), bars][::sign], **look)  # type: ignore[arg-type]
        axes.axvline(sign * 50 * (1 - part["level"].iloc[0]), color=GREY, linestyle="--")
    axes.axvline(0, color=INK, linewidth=0.6)
    axes.set(xlim=(-reach, reach), xlabel="← below\u2003\u2003misses (%)\u2003\u2003above →")
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{abs(x):g}"))
    label_rows(axes, part["method"].tolist())


def length(report: Report, where: dict[str, Any]) -> Chart:
    parts, omitted = report.facets(report.select("length", where), _KEYS)
    shown = pd.concat([part for _, part in parts])
    panels = [Panel(title, partial(_length, report, percent_range(shown, "coverage"), part)) for title, part in parts]
    return Chart(panels, [*report.legend(shown), NOMINAL], omitted=omitted)


def _length(report: Report, span: Any, part: pd.DataFrame, axes: Axes) -> None:
    (x, across), (y, up) = with_bars(part, "coverage"), with_bars(part, "length", 1)
    for i, method in enumerate(part["method"]):
        axes.errorbar(x[i], y[i], up[i], across[i], elinewidth=0.7, **report.marks[method].points())
        if report.types[method] == "oracle":
            axes.axhline(y[i], color=INK, linewidth=0.6, linestyle=":", zorder=1)
    axes.axvline(100 * part["level"].iloc[0], color=GREY, linestyle="--", zorder=1)
    axes.set(xlim=span, xlabel=percent_label(part, "coverage"))
    axes.set_ylabel(f"mean length\n({report.unit(part['source'].iloc[0])})")
    axes.margins(y=0.1)


def differences(report: Report, a: str, b: str, measure: str, where: dict[str, Any]) -> Chart:
    frame = report.select(measure, {**where, "method": a})
    rows = [key for key in _KEYS[1:] if key in frame and frame[key].notna().all()]
    fewer = thinned(frame, rows, _MAX_ROWS)
    parts, omitted = report.facets(fewer, ["source"])
    if len(fewer) < len(frame):
        omitted = f"{omitted} Some levels, horizons or n are left out.".strip()
    panels, count = [], 0
    for title, part in parts:
        lengths = part["n"].unique()[:_MAX_ROWS].tolist() if "n" in rows else None
        found = compare(report.results, a, b, source=title, n=lengths)
        found = found[found["measure"] == measure].dropna(subset="difference")
        if len(found) and len(found := part[rows].merge(found, on=rows)):
            count = max(count, len(found))
            panels.append(Panel(title, partial(_differences, report, measure, rows, found)))
    if not panels:
        raise NothingToDraw(f"no draw has been scored for both {a} and {b}.")
    return Chart(panels, [Mark(f"{a} less {b}", INK, "o")], rows_height(count) + 0.15, omitted=omitted)


def _differences(report: Report, measure: str, rows: list[str], found: pd.DataFrame, axes: Axes) -> None:
    is_share = measure in (*SHARES, "below", "above")
    values, bars = with_bars(found.rename(columns={"mcse": "difference_mcse"}), "difference", 100 if is_share else 1)
    axes.errorbar(values, range(len(found)), xerr=bars, color=INK, marker="o", linestyle="", elinewidth=0.8)
    axes.axvline(0, color=GREY, linestyle="--", zorder=1)
    plain = measure.startswith("scaled") or measure in ("brier", "hit_rate", "false_alarm_rate", "warning_time")
    unit = "points" if is_share else "as in the view" if plain else report.unit(found["source"].iloc[0])
    axes.set_xlabel(f"difference in {measure.replace('_', ' ')}{' ± 2 MCSE' if bars.any() else ''}\n({unit})")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    label_rows(axes, list(map(describe, found[rows].to_dict("records"))))
