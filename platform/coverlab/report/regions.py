"""A backtest's joint regions, drawn along the path of the two series."""

from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from coverlab.report.base import Report
from coverlab.report.chart import Chart, Panel
from coverlab.report.fan_charts import SeriesForecasts, real_facets
from coverlab.report.series import MISSED, tint
from coverlab.report.style import GREY, INK, Mark, text
from coverlab_workers.arrays import Floats
from coverlab_workers.kinds.regions import SHAPE
from coverlab_workers.methods.regions import Regions

_REACH, _EVERY = 36, 6


def along_episode(report: Report, name: str | None, where: dict[str, Any]) -> Chart:
    """Around the highest value of the first series that was forecast."""
    parts, omitted = real_facets(report, "area", where, ["horizon", "level"])
    panels = []
    for title, part in parts:
        row = part.iloc[0]
        track = SeriesForecasts(report, row, name, ["observed", "coverage", *SHAPE])
        h, j = (list(each).index(row[key]) for key, each in (("horizon", track.horizons), ("level", track.levels)))
        peak = int(np.nan_to_num(track.targets(row["horizon"])[1], nan=-np.inf).argmax())
        first, last = max(0, peak - _REACH), min(track.origins - 1, peak + _REACH)
        found = {key: track.stored(key, first, last)[:, h] for key in track.arrays}
        shown = (np.arange(first, last + 1) - peak) % _EVERY == 0
        log, source = track.scenario.method_params.get("transform") == "log", track.scenario.definition["source"]
        regions = Regions(**{key: found[key][shown] for key in SHAPE}, levels=track.levels, log=log)
        look = report.marks[row["method"]].colour, (source["variable"], *source["second"])
        draw = partial(_draw, found["observed"], shown, found["coverage"][:, j] == 0, regions, j, *look)
        panels.append(Panel(title + track.title, draw))
    legend = [
        Mark("observed", INK),
        Mark(f"every {_EVERY}th value", INK, "o"),
        Mark("its region", tint(GREY, 0.5), "band"),
    ]
    return Chart(panels, [*legend, MISSED], 3.2, omitted=omitted)


def _draw(
    path: Floats, shown: Any, missed: Any, regions: Regions, level: int, colour: str, names: tuple[str, str], axes: Axes
) -> None:
    for outline, centre, value in zip(regions.outlines()[:, level], regions.point, path[shown], strict=True):
        axes.fill(*outline.T, facecolor=(colour, 0.1), edgecolor=colour, linewidth=0.6)
        axes.plot(*np.transpose([centre, value]), color=colour, linewidth=0.6, linestyle=":")
    axes.plot(*path.T, color=INK, linewidth=0.9)
    axes.plot(*path[shown].T, "o", color=INK, markersize=3)
    axes.plot(*path[missed].T, linestyle="", **MISSED.points())
    axes.set(xlabel=text(names[0], 30, 1), ylabel=text(names[1], 30, 1))
    # One vast region must not hide the path.
    ends = np.array([np.nanmin(path, axis=0), np.nanmax(path, axis=0)])
    bounds = ends * [[0.1], [10]] if regions.log else ends + [[-1], [1]] * np.ptp(ends, axis=0)
    if regions.log:
        axes.set(xscale="log", yscale="log")
    spans = np.clip(np.transpose([axes.get_xlim(), axes.get_ylim()]), *bounds).T
    axes.set(xlim=spans[0], ylim=spans[1])
    for axis, (low, high) in zip((axes.xaxis, axes.yaxis), spans, strict=True) if regions.log else ():
        ticks = (1,) if high > 1000 * low else (1, 3) if high > 10 * low else (1, 1.5, 2, 3, 5, 7)
        axis.set(major_locator=LogLocator(subs=ticks), major_formatter=StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
