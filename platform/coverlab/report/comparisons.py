"""Charts that set methods side by side."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from coverlab.report import curves
from coverlab.report.base import MAX_METHODS, Report, describe
from coverlab.report.chart import Chart, NothingToDraw, Panel, label_rows, rows_height
from coverlab.report.curves import SHARES, nominal, percent_label, percent_range, with_bars
from coverlab.report.panels import lined_up, thinned
from coverlab.report.style import GREY, INK, NOMINAL, Mark
from coverlab.results.columns import heading
from coverlab.results.compare import of_all_measures

_KEYS = ("source", "n", "horizon", "level")
_WITHOUT_UNITS = ("brier", "hit_rate", "false_alarm_rate", "warning_time", "mse", "mase", "area")
_MAX_BARS, _MAX_ROWS, _MAX_STEMS = 8, 12, 48


def overview(report: Report, measure: str, where: dict[str, Any]) -> Chart:
    """A row for each method, with a point for each of its conditions and horizons."""
    parts, omitted = report.facets(report.select(measure, where), ["level"])
    panels = [Panel(title, partial(_overview, report, measure, part)) for title, part in parts]
    height = rows_height(max(part["method"].nunique() for _, part in parts)) + 0.2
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


def lollipop(report: Report, measure: str, where: dict[str, Any], frame: pd.DataFrame | None = None) -> Chart:
    """A row for each condition, in which each method has a stem (Morris, White and Crowther 2019)."""
    frame = report.select(measure, where, frame)
    frame = frame.assign(row=list(map(describe, frame.filter(_KEYS[:3]).to_dict("records"))))
    rows, methods = frame["row"].unique(), min(frame["method"].nunique(), MAX_METHODS)
    most = min(_MAX_ROWS, _MAX_STEMS // methods)
    parts, omitted = report.facets(frame[frame["row"].isin(rows[:most])], ["level"])
    if len(rows) > most:
        omitted = f"{omitted} These are the first {most} of {len(rows):,} settings.".strip()
    legend = report.legend(pd.concat([part for _, part in parts])) + [NOMINAL] * (measure in SHARES)
    panels = [Panel(title, partial(_lollipop, report, measure, part)) for title, part in parts]
    height = 0.9 + max(0.36, 0.19 * methods) * min(len(rows), most)
    return Chart(panels, legend, height, wide=len(parts) == 1, omitted=omitted)


def _lollipop(report: Report, measure: str, part: pd.DataFrame, axes: Axes) -> None:
    (places, rows), start = pd.factorize(part["row"]), curves.reference(part, measure)
    groups = list(part.assign(place=places).groupby("method", sort=False))
    for i, (method, own) in enumerate(groups):
        (values, bars), mark = with_bars(own, measure, curves.scale_of(measure)), report.marks[method]
        heights = own["place"].to_numpy() + 0.56 * (i + 0.5) / len(groups) - 0.24
        axes.hlines(heights, start, values, mark.colour, linewidth=0.7, alpha=0.45)
        axes.errorbar(values, heights, xerr=bars, linestyle="", elinewidth=1.1, capsize=2, **mark.points())
    axes.axvline(start, color=GREY, linestyle="--", zorder=1)
    axes.set_xlabel(percent_label(part, measure))
    axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    label_rows(axes, list(rows))


def standard_errors(report: Report, where: dict[str, Any]) -> Chart:
    parts, omitted = report.facets(report.select("empirical_se", {}, report.select("model_se", where)), [])
    panels = [Panel(title, partial(_standard_errors, report, part)) for title, part in parts]
    legend = [*report.legend(pd.concat([part for _, part in parts])), NOMINAL._replace(label="equal")]
    return Chart(panels, legend, 3.0, omitted=omitted)


def _standard_errors(report: Report, part: pd.DataFrame, axes: Axes) -> None:
    for method, own in part.groupby("method", sort=False):
        (x, across), (y, up) = with_bars(own, "empirical_se", 1), with_bars(own, "model_se", 1)
        axes.errorbar(x, y, up, across, linestyle="", elinewidth=0.7, **report.marks[method].points())
    values = part[["empirical_se", "model_se"]].to_numpy(float)
    if values.max() > 100 * values.min() > 0:
        axes.set(xscale="log", yscale="log")
        span = values.min() / 1.5, values.max() * 1.5
    else:
        span = 0, max(axes.get_xlim()[1], axes.get_ylim()[1])
    axes.plot(span, span, color=GREY, linestyle="--", zorder=1)
    axes.set(xlim=span, ylim=span, xlabel=percent_label(part, "empirical_se"), ylabel=percent_label(part, "model_se"))


def misses(report: Report, where: dict[str, Any]) -> Chart:
    parts, omitted = report.facets(report.select("below", where), _KEYS)
    shown = pd.concat([part for _, part in parts])
    bar_ends = [np.add(*with_bars(shown, side)).max() for side in ("below", "above")]
    reach = 1.08 * max(50 * (1 - shown["level"].min()), *bar_ends)
    panels = [Panel(title, partial(_misses, report, reach, part)) for title, part in parts]
    legend = [NOMINAL._replace(label="nominal share of each tail")]
    return Chart(panels, legend, rows_height(shown["method"].nunique()), omitted=omitted, cells=lined_up(report, parts))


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
    parts, omitted = report.facets(report.select("coverage", {}, report.select(report.size, where)), _KEYS)
    shown = pd.concat([part for _, part in parts])
    panels = [Panel(title, partial(_length, report, percent_range(shown, "coverage"), part)) for title, part in parts]
    return Chart(panels, [*report.legend(shown), NOMINAL], omitted=omitted, cells=lined_up(report, parts))


def _length(report: Report, span: Any, part: pd.DataFrame, axes: Axes) -> None:
    (x, across), (y, up) = with_bars(part, "coverage"), with_bars(part, report.size, 1)
    for i, method in enumerate(part["method"]):
        axes.errorbar(x[i], y[i], up[i], across[i], elinewidth=0.7, **report.marks[method].points())
        if "unbounded" in part and (unbounded := part["unbounded"].iloc[i]) > 0:  # the mean leaves those out
            place = {"xytext": (0, 5), "textcoords": "offset points", "ha": "center", "size": 7}
            axes.annotate(f"{100 * unbounded:.3g}% unbounded", (x[i], y[i]), **place)  # type: ignore[arg-type]
        if report.types[method] == "oracle":
            axes.axhline(y[i], color=INK, linewidth=0.6, linestyle=":", zorder=1)
    axes.axvline(100 * part["level"].iloc[0], color=GREY, linestyle="--", zorder=1)
    axes.set(xlim=span, xlabel=percent_label(part, "coverage"))
    axes.set_ylabel("mean area" if report.size == "area" else f"mean length\n({report.unit(part['source'].iloc[0])})")
    axes.margins(y=0.1)


def differences(report: Report, a: str, b: str, measure: str, where: dict[str, Any]) -> Chart:
    frame = report.select(measure, {**where, "method": a})
    if "target" in frame:
        frame = frame[frame["target"].isin(report.select(measure, {**where, "method": b})["target"])]
    if measure in ("empirical_se", "model_se", "relative_se_error", "rmse", "bias_eliminated_coverage"):
        raise NothingToDraw(f"{measure} is not a mean over draws, so it has no paired differences.")
    rows = [key for key in ("target", *_KEYS[1:]) if key in frame and frame[key].notna().all()]
    fewer = thinned(frame, rows, _MAX_ROWS)
    parts, omitted = report.facets(fewer, ["source"])
    if len(fewer) < len(frame):
        omitted = f"{omitted} Some levels, horizons or n are left out.".strip()
    panels, count = [], 0
    for title, part in parts:
        lengths = part["n"].unique()[:_MAX_ROWS].tolist() if "n" in rows else None
        found = of_all_measures(report.results, a, b, None, {"source": part["source"].iloc[0], "n": lengths})
        found = found[found["measure"] == measure].dropna(subset="difference")
        if len(found) and len(found := part[rows].merge(found, on=rows)):
            count = max(count, len(found))
            panels.append(Panel(title, partial(_differences, report, measure, rows, found)))
    if not panels:
        raise NothingToDraw(f"no draw has been scored for both {a} and {b}.")
    return Chart(panels, [Mark(f"{a} less {b}", INK, "o")], rows_height(count) + 0.15, omitted=omitted)


def _differences(report: Report, measure: str, rows: list[str], found: pd.DataFrame, axes: Axes) -> None:
    is_share = curves.scale_of(measure) == 100
    values, bars = with_bars(found.rename(columns={"mcse": "difference_mcse"}), "difference", 100 if is_share else 1)
    axes.errorbar(values, range(len(found)), xerr=bars, color=INK, marker="o", linestyle="", elinewidth=0.8)
    axes.axvline(0, color=GREY, linestyle="--", zorder=1)
    plain = measure.startswith(("scaled", "log")) or measure in _WITHOUT_UNITS
    unit = "points" if is_share else "as in the view" if plain else report.unit(found["source"].iloc[0])
    axes.set_xlabel(f"difference in {heading(measure)}{' ± 2 MCSE' if bars.any() else ''}\n({unit})")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    label_rows(axes, [describe({key: row[key] for key in rows if key != "target"}) for _, row in found.iterrows()])
