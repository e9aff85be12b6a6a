"""Maps of a gridded study.

`coast.npz` has the 1:50m land outlines of Natural Earth 4.1, which are in the public domain. `steps` are the changes of
longitude and latitude from point to point, in twentieths of a degree, and `starts` says where each new line begins.
"""

from collections.abc import Callable
from functools import cache, partial
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, ListedColormap, Normalize
from matplotlib.ticker import FuncFormatter, MaxNLocator

from coverlab.report.base import Report
from coverlab.report.chart import NARROW, Chart, NothingToDraw, Panel
from coverlab.report.style import INK, Mark
from coverlab.results.maps import on_grid
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError, choices

NO_RESULT = Mark("no result", "#bdbdbd", "band")


def maps(report: Report, measure: str, where: dict[str, Any]) -> Chart:
    if not report.maps:
        raise NothingToDraw(f"study {report.results.name} has no grid cells to map.")
    if measure not in report.maps:
        raise InputError(f"a {report.record['kind']} has no map of {measure!r}. {choices(measure, report.maps)}")
    frame = report.select("longitude", where, report.by_series).drop(columns="n", errors="ignore")
    if measure == "best":
        return _best(report, frame)
    parts, omitted = report.facets(report.select(measure, {}, frame), ["source", "method", "horizon", "level"])
    shown, panels = pd.concat([part for _, part in parts]), []
    for title, part in parts:
        source, level = part["source"].iloc[0], 100 * part["level"].iloc[0]
        if measure == "coverage":
            low = shown.loc[shown["level"] == part["level"].iloc[0], measure].quantile(0.05)
            reach = max(100 - level, level - 100 * low)
            look, values = {"cmap": "RdBu", "norm": CenteredNorm(level, reach)}, 100 * part[measure]
            key = partial(colour_bar, "coverage (%)", values, 100)
        else:
            span = shown.loc[shown["source"] == source, measure].quantile([0.01, 0.99])
            look, values = {"cmap": "viridis", "norm": Normalize(*span)}, part[measure]
            key = partial(colour_bar, f"{measure} ({report.unit(source)})", values, None)
        panels.append(Panel(title, partial(draw, _gridded(report, part, values), look, key)))
    return Chart(panels, [NO_RESULT], height(shown) + 0.6, omitted=omitted)


def _best(report: Report, frame: pd.DataFrame) -> Chart:
    """Map the cells where every method was scored on the same values, and one has a lower score than all others."""
    if (count := frame["method"].nunique()) < 2:
        raise NothingToDraw("the best method needs at least two to choose from.")
    keys = ["source", "level", "series"]
    # Two methods that failed equally often may have failed on different values.
    frame = frame[frame["interval_score"].notna() & (frame["failures"] == 0)]
    cells = frame.groupby(keys)["observations"]
    frame = frame[(cells.transform("size") == count) & (cells.transform("nunique") == 1)]
    if frame.empty:
        raise NothingToDraw("there is no cell where all the methods were scored on the same values.")
    lowest = frame[frame["interval_score"] == frame.groupby(keys)["interval_score"].transform("min")]
    if (winners := lowest.drop_duplicates(keys, keep=False)).empty:
        raise NothingToDraw("the best methods tie in every cell.")
    parts, omitted = report.facets(winners, keys[:2])
    marks = [mark._replace(marker="band") for mark in report.legend(pd.concat([part for _, part in parts]))]
    if len({mark.colour for mark in marks}) < len(marks):
        raise NothingToDraw("there are too many methods for a colour each. Select up to seven with `method`.")
    codes = {mark.label: code for code, mark in enumerate(marks)}
    look = {"cmap": ListedColormap([mark.colour for mark in marks]), "norm": Normalize(-0.5, len(marks) - 0.5)}
    grids = [(title, _gridded(report, part, part["method"].map(codes))) for title, part in parts]
    panels = [Panel(title, partial(draw, grid, look, None)) for title, grid in grids]
    return Chart(panels, [*marks, NO_RESULT], height(winners), omitted=omitted)


def _gridded(report: Report, part: pd.DataFrame, values: pd.Series) -> xr.DataArray:
    panel = report.panel(part["source"].iloc[0])
    assert panel.cells
    by_cell = values.set_axis(part["series"]).reindex(panel.names).to_numpy(float)
    return on_grid(xr.Dataset({"value": ("cell", by_cell)}), "cell", panel.cells)["value"]


def height(frame: pd.DataFrame) -> float:
    tall, wide = (np.ptp(frame[name].to_numpy(float)) + 2.5 for name in ("latitude", "longitude"))
    return 0.75 + (NARROW - 0.6) * float(np.clip(tall / wide, 0.4, 1.0))


def _edges(centres: Floats) -> Floats:
    half = np.diff(centres) / 2 if centres.size > 1 else np.array([0.5])
    return np.concatenate([centres[:1] - half[0], centres[:-1] + half[: centres.size - 1], centres[-1:] + half[-1]])


def draw(grid: xr.DataArray, look: dict[str, Any], key: Callable[..., None] | None, axes: Axes) -> None:
    lats, lons = grid["latitude"].values, grid["longitude"].values
    if grid.ndim == 2:
        lats, lons = np.clip(_edges(lats), -90, 90), _edges(lons)
        axes.set_facecolor(NO_RESULT.colour)
        drawn: Any = axes.pcolormesh(lons, lats, grid.values, rasterized=True, **look)
    else:
        axes.scatter(lons, lats, size := min(60, 12_000 / lats.size), NO_RESULT.colour, rasterized=True)
        drawn = axes.scatter(lons, lats, size, grid.values, rasterized=True, **look)
        lats, lons = (np.array([x.min() - 1, x.max() + 1]) for x in (lats, lons))
    turns = range(int((lons[0] + 180) // 360), int((lons[-1] + 180) // 360) + 1)
    coast = [_coast() + np.array([360 * turn, 0]) for turn in turns]
    corner, opposite = (lons[0] - 3, lats[0] - 3), (lons[-1] + 3, lats[-1] + 3)
    inside = [np.where(((x > corner) & (x < opposite)).all(1)[:, None], x, np.nan) for x in coast]
    for colour, width in (("#ffffffbb", 1.7), (INK, 0.75)):  # so that it shows on dark cells too
        axes.add_collection(LineCollection(inside, colors=colour, linewidths=width, rasterized=True), autolim=False)
    stretch = 1.0 if np.ptp(lats) > 90 else 1 / max(np.cos(np.radians(lats.mean())), 0.3)
    shape = np.ptp(lats) * stretch / np.ptp(lons)
    axes.set(xlim=(lons[0], lons[-1]), ylim=(lats[0], lats[-1]), aspect=stretch if 0.2 < shape < 2.5 else "auto")
    axes.spines[:].set_visible(True)
    for axis, sides in ((axes.xaxis, "WE"), (axes.yaxis, "SN")):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 1.5, 2, 3, 5, 6, 9, 10]))
        axis.set_major_formatter(FuncFormatter(partial(_degrees, sides)))
    if key:
        key(axes, drawn)


def _degrees(sides: str, value: float, _: Any) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):g}°" + (sides[int(value > 0)] if value % 180 else "")


def colour_bar(label: str, values: pd.Series, top: float | None, axes: Axes, drawn: Any) -> None:
    beyond = (values.min() < drawn.norm.vmin - 1e-9) + 2 * (values.max() > drawn.norm.vmax + 1e-9)
    options: dict[str, Any] = {"location": "bottom", "aspect": 28, "shrink": 0.85, "label": label}
    options["pad"] = 0.03 if axes.figure.get_layout_engine() else 0.32 / axes.figure.get_figheight()  # type: ignore[union-attr]
    bar = axes.figure.colorbar(drawn, ax=axes, extend=("neither", "min", "max", "both")[int(beyond)], **options)
    bar.ax.xaxis.set_major_locator(MaxNLocator(5))
    if top is not None:
        bar.ax.set_xlim(right=top)
        bar.ax.axvline(drawn.norm.vcenter, color=INK, linewidth=1)


@cache
def _coast() -> Floats:
    """Points, with NaN between lines."""
    with resources.files(__package__).joinpath("coast.npz").open("rb") as file, np.load(file) as held:
        return np.insert(held["steps"].T.cumsum(axis=0, dtype=np.int64) / 20, held["starts"], np.nan, axis=0)
