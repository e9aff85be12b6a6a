"""Charts of a share along an axis: n, the horizon, the level, a parameter, or all conditions in turn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from coverlab.names import tidy
from coverlab.report.base import Report
from coverlab.report.chart import Chart, NothingToDraw, Panel
from coverlab.report.panels import PANEL, lined_up
from coverlab.report.style import GREY, NOMINAL, text
from coverlab.results import rounding
from coverlab.results.columns import heading, unanimous
from coverlab.results.factors import Factor, stems
from coverlab_workers.errors import InputError, choices

SHARES = {
    "coverage": "coverage",
    "path_coverage": "coverage of the whole path",
    "episode_coverage": "coverage in episodes",
    "calm_coverage": "coverage in calm",
    "bias_eliminated_coverage": "bias-eliminated coverage",
    "rejection_rate": "rejections",
}
_IN_PERCENT = (*SHARES, "below", "above", "unbounded", "failure_rate")
_AXES = {"n": "n (values)", "horizon": "horizon (steps ahead)", "level": "nominal level (%)"}
_MAX_FACTORS = 5


def nominal(frame: pd.DataFrame, measure: str) -> Any:
    """In percent. A test should reject a true null one less its level of the time."""
    return 100 * (1 - frame["level"] if measure == "rejection_rate" else frame["level"])


def scale_of(measure: str) -> int:
    return 100 if measure in _IN_PERCENT else 1


def name_of(frame: pd.DataFrame, measure: str) -> str:
    if measure == "length" and "unbounded" in frame and frame["unbounded"].any():
        return "length of bounded intervals"
    return SHARES.get(measure, heading(measure)) + " (%)" * (measure in _IN_PERCENT)


def reference(frame: pd.DataFrame, measure: str) -> float:
    """What a panel's values are seen against: a share's nominal value, or else zero."""
    return nominal(frame, measure).iloc[0] if measure in SHARES else 0.0


def with_bars(part: pd.DataFrame, measure: str, scale: float = 100) -> tuple[Any, Any]:
    """The values, and two standard errors. Where those are unknown there is no bar. A share of 0 or 1 has its bound."""
    bars = 2 * np.nan_to_num(part[f"{measure}_mcse"].to_numpy(float))
    for row, trials in unanimous(part, measure).items():
        bars[row] = rounding.reach(trials)
    return scale * part[measure].to_numpy(float), scale * bars


def percent_label(frame: pd.DataFrame, measure: str) -> str:
    return name_of(frame, measure) + (" ± 2 MCSE" if frame[f"{measure}_mcse"].notna().any() else "")


def percent_range(frame: pd.DataFrame, measure: str) -> tuple[float, float]:
    values, bars = with_bars(frame, measure)
    low = max(0, min((values - bars).min(), nominal(frame, measure).min()))
    high = min(100, max((values + bars).max(), nominal(frame, measure).max()))
    margin = max(0.06 * (high - low), 0.3)
    return low - margin, high + margin


def parameters(report: Report) -> list[str]:
    """The varied parameters of processes that are numbers."""
    return [factor.name for factor in report.factors if factor.role == "source" and is_numeric(factor)]


def is_numeric(factor: Factor) -> bool:
    return all(type(value) in (int, float) for value in factor.values.values())


@dataclass(frozen=True)
class _Axis:
    """What runs along a chart, at the same `ticks` in every panel. Levels that are no numbers have `names`."""

    key: str
    label: str
    names: Sequence[str] = ()
    ticks: Any = None


def lines(
    report: Report,
    measure: str,
    by: str,
    where: dict[str, Any],
    frame: pd.DataFrame | None = None,
    most: int | None = None,
) -> Chart:
    """A line for each method, and a panel for each combination of all else."""
    frame = report.select(measure, where, frame)
    known = [key for key in _AXES if key in frame and frame[key].notna().all()]
    factors = {factor.name: factor for factor in report.factors if factor.role == "source"}
    if by in known:
        axis = _Axis(by, _AXES[by])
        frame = frame.assign(x=nominal(frame, measure) if by == "level" else frame[by], **{PANEL: frame["source"]})
    elif by in factors:
        frame, axis = _along_factor(report, frame, factors[by])
        known = [key for key in known if key != "level" or report.scores["level"].nunique() > 1]
    else:
        raise InputError(f"by: the study has no {by!r}. {choices(by, [*known, *factors, 'method'])}")
    parts, omitted = report.facets(frame, [PANEL, *(key for key in known if key != by)], most)
    shown = pd.concat([part for _, part in parts])
    axis = replace(axis, ticks=np.unique(shown["x"].to_numpy(float)))
    panels = [
        Panel(title, partial(_lines, report, measure, axis, _span(shown, part, measure), part)) for title, part in parts
    ]
    legend = report.legend(shown) + [NOMINAL] * (measure in SHARES)
    return Chart(panels, legend, omitted=omitted, cells=lined_up(report, parts))


def _along_factor(report: Report, frame: pd.DataFrame, factor: Factor) -> tuple[pd.DataFrame, _Axis]:
    """Give the rows that have that factor, with their place `x` along it, and the name of their panel."""
    frame = frame[frame["source"].isin(factor.values)]
    if frame.empty:
        raise NothingToDraw(f"none of these processes varies {factor.name}.")
    varied = {scenario.source: scenario.varied["source"] for scenario in report.scenarios.values()}
    names = stems(report.scenarios.values(), "source")
    has_several = len(set(names.values())) > 1
    titles = {}
    for source in frame["source"].unique():
        others = [f"{key}={tidy(value)}" for key, value in varied[source].items() if key != factor.key]
        titles[source] = ", ".join([names[source], *others] if has_several or not others else others)
    frame = frame.assign(**{PANEL: frame["source"].map(titles)})
    if is_numeric(factor):
        return frame.assign(x=factor.column(frame)), _Axis(factor.name, text(factor.name))
    places, levels = pd.factorize(factor.shown(frame))
    return frame.assign(x=places), _Axis(factor.name, text(factor.name), [text(level, 12, 2) for level in levels])


def _span(shown: pd.DataFrame, part: pd.DataFrame, measure: str) -> tuple[float, float]:
    """Give the range of a panel. Those of one target share it."""
    if measure in SHARES:
        return percent_range(shown, measure)
    alike = shown[shown["target"] == part["target"].iloc[0]] if "target" in shown else shown
    values, bars = with_bars(alike, measure, scale_of(measure))
    low = min(0, (values - bars).min())
    high = max(0, (values + bars).max())
    margin = 0.06 * (high - low) or 1
    return low - margin, high + margin


def _lines(report: Report, measure: str, axis: _Axis, span: Any, part: pd.DataFrame, axes: Axes) -> None:
    by = axis.key
    ticks = axis.ticks
    logged = by == "n" and not axis.names and ticks[-1] >= 4 * ticks[0] > 0
    groups = list(part.sort_values("x", kind="stable").groupby("method", sort=False))
    # Methods stand a little apart, so that their bars do not hide each other.
    along = np.log(ticks) if logged else ticks
    room = min(0.3 * np.diff(along).min(), 0.025 * len(groups) * np.ptp(along)) if ticks.size > 1 else 0.5
    look: dict[str, Any] = {"markersize": 2} if ticks.size > 15 else {}
    if axis.names:
        room = 0.6
        look["linestyle"] = ""
    for i, (method, own) in enumerate(groups):
        shift = room * ((i + 0.5) / len(groups) - 0.5) * (by != "level")
        x = own["x"].to_numpy(float) * np.exp(shift) if logged else own["x"].to_numpy(float) + shift
        axes.errorbar(
            x, *with_bars(own, measure, scale_of(measure)), elinewidth=0.8, **report.marks[method].points(**look)
        )
    if by == "level":
        axes.axline((ticks[0], ticks[0]), slope=1, color=GREY, linestyle="--", zorder=1)
    else:
        axes.axhline(reference(part, measure), color=GREY, linestyle="--", zorder=1)
    axes.set(xscale="log" if logged else "linear", ylim=span, ylabel=percent_label(part, measure), xlabel=axis.label)
    axes.xaxis.set_minor_locator(NullLocator())
    _mark_ticks(axes, axis, logged=logged)


def _mark_ticks(axes: Axes, axis: _Axis, *, logged: bool) -> None:
    ticks = axis.ticks
    axes.update_datalim([(ticks[0], 0), (ticks[-1], 0)], updatey=False)
    axes.autoscale_view(scaley=False)
    if axis.names:
        axes.set_xticks(range(len(axis.names)), axis.names, rotation=0 if len(axis.names) <= 4 else 90)
        axes.set_xlim(-0.5, len(axis.names) - 0.5)
        return
    if ticks.size == 1:
        axes.set_xlim(ticks[0] - 1, ticks[0] + 1)
    if logged or ticks.size == 1 or (ticks.size <= 6 and np.diff(ticks).min() > np.ptp(ticks) / 12):
        ticks = ticks[:: -(-ticks.size // 6)]
        axes.set_xticks(ticks, [f"{tidy(float(tick)):.6g}" for tick in ticks])
    else:
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=axis.key in ("n", "horizon")))


def nested_loop(report: Report, measure: str, where: dict[str, Any]) -> Chart:
    """Of Rücker and Schwarzer (2014): all conditions in turn, over steps that show the factors."""
    frame = report.select(measure, where)
    parts, omitted = report.facets(frame, ["level"])
    panels = [Panel(title, partial(_loop, report, measure, part)) for title, part in parts]
    height = 2.6 + 0.42 * _factors(report, frame)[1].shape[1]
    legend = report.legend(pd.concat([part for _, part in parts])) + [NOMINAL] * (measure in SHARES)
    return Chart(panels, legend, height, wide=True, omitted=omitted)


def _factors(report: Report, frame: pd.DataFrame) -> tuple[Any, pd.DataFrame]:
    """Each row's place among the conditions, and the factors that change along them."""
    keys = [key for key in ("source", "n", "horizon") if key in frame]
    places = frame.groupby(keys, sort=False, dropna=False).ngroup().to_numpy()
    conditions = frame[keys].drop_duplicates().reset_index(drop=True)
    varied = {scenario.source: scenario.varied["source"] for scenario in report.scenarios.values()}
    swept = pd.DataFrame([{key: str(tidy(x)) for key, x in varied[source].items()} for source in conditions["source"]])
    room = _MAX_FACTORS - (1 if "target" in frame else 3)  # results by target have no n or horizon of their own
    if 0 < swept.shape[1] <= room + (conditions["source"].str.partition("[")[0].nunique() == 1):
        stems = conditions["source"].str.partition("[")[0]
        conditions = pd.concat([stems.rename("source"), swept.fillna("none"), conditions[keys[1:]]], axis=1)
    return places, conditions.loc[:, (conditions.nunique() > 1).to_numpy()]


def _loop(report: Report, measure: str, part: pd.DataFrame, axes: Axes) -> None:
    places, factors = _factors(report, part)
    count, scale, is_share = places.max() + 1, scale_of(measure), measure in SHARES
    if is_share:
        low, high = percent_range(part.assign(**{f"{measure}_mcse": np.nan}), measure)
    else:
        ends = np.append(scale * part[measure], 0)
        low, high = np.array([ends.min(), ends.max()]) + np.array([-0.06, 0.06]) * (np.ptp(ends) or 1)
    edges, width = np.arange(count + 1), 1.1 if count < 150 else 0.5
    for method, own in part.assign(place=places).groupby("method", sort=False):
        mark, values = report.marks[method], np.full(count, np.nan)
        values[own["place"]] = scale * own[measure]
        axes.stairs(values, edges, baseline=None, color=mark.colour, linewidth=width)
        every = max(1, count // 30)
        axes.plot(edges[:-1:every] + 0.5, values[::every], linestyle="", **mark.points(markersize=3.5))
    axes.axhline(reference(part, measure), color=GREY, linestyle="--", zorder=1)
    band, room = 0.2 * (high - low), int(14.5 * axes.figure.get_figwidth()) - 14  # type: ignore[union-attr]
    for i in range(factors.shape[1]):
        codes, values = pd.factorize(factors.iloc[:, i])
        floor = low - (i + 1) * band
        axes.stairs(floor + 0.45 * band * codes / codes.max(), edges, baseline=None, color=GREY, linewidth=0.8)
        said = text(f"{factors.columns[i]}: {', '.join(map(str, values))}", room, 1)
        axes.text(0.01, floor + 0.55 * band, said, size=7.5, transform=axes.get_yaxis_transform()).set_in_layout(False)
    ticks = [
        tick for tick in MaxNLocator(5).tick_values(low, high) if low <= tick <= (min(high, 100) if is_share else high)
    ]
    axes.set(xlim=(0, count), xticks=[], yticks=ticks, ylim=(low - (factors.shape[1] + 0.15) * band, high))
    axes.set(xlabel=f"{count:,} settings, in turn" if count > 1 else "one setting")
    axes.set_ylabel(name_of(part, measure), loc="top")
