"""Maps of a gridded study."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm, ListedColormap, Normalize
from matplotlib.ticker import FuncFormatter, MaxNLocator

from coverlab.readers.coasts import coasts
from coverlab.report.base import Report
from coverlab.report.chart import NARROW, Chart, NothingToDraw, Panel
from coverlab.report.colours import Colours
from coverlab.report.style import INK, Mark
from coverlab.results.maps import on_grid
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError, choices

NO_RESULT = Mark("no result", "#bdbdbd", "band")
# The diameter of a dot as a share of its cell, and two diameters in points.
_DOT = 0.45
_VISIBLE_DOT, _LARGEST_DOT = 2.2, 4.4
_FEW_DOTS = 50
_MOST_VECTOR_DOTS = 10_000


def maps(report: Report, measure: str, where: dict[str, Any], colours: Colours | None = None) -> Chart:
    colours = colours or Colours()
    if not report.maps:
        raise NothingToDraw(f"study {report.results.name} has no grid cells to map.")
    if not isinstance(measure, str) or measure not in report.maps:
        raise InputError(f"a {report.record['kind']} has no map of {measure!r}. {choices(measure, report.maps)}")
    frame = report.select("longitude", where, report.series_rows(where)).drop(columns="n", errors="ignore")
    if measure == "best":
        if colours != Colours():
            raise InputError("the map of the best method has a colour for each method. Leave out `limits` and `cmap`.")
        return _best(report, frame)
    parts, omitted = report.facets(report.select(measure, {}, frame), ["source", "method", "horizon", "level"])
    shown, panels = pd.concat([part for _, part in parts]), []
    for title, part in parts:
        source, level = part["source"].iloc[0], 100 * part["level"].iloc[0]
        if measure == "coverage":
            low = shown.loc[shown["level"] == part["level"].iloc[0], measure].quantile(0.05)
            reach = max(100 - level, level - 100 * low)
            look, values = {"cmap": "RdBu", "norm": CenteredNorm(level, reach)}, 100 * part[measure]
            key = partial(colour_bar, "coverage (%)", values, level)
        else:
            span = shown.loc[shown["source"] == source, measure].quantile([0.01, 0.99])
            look, values = {"cmap": "viridis", "norm": Normalize(*span)}, part[measure]
            key = partial(colour_bar, f"{measure} ({report.unit(source)})", values, None)
        panels.append(Panel(title, partial(draw, _gridded(report, part, values), colours.over(look), key)))
    return Chart(panels, [NO_RESULT], height(shown) + 0.6, omitted=omitted)


def _best(report: Report, frame: pd.DataFrame) -> Chart:
    """Map the cells where every method was scored on the same values, and one has a lower score than all others."""
    if (count := frame["method"].nunique()) < 2:
        raise NothingToDraw("the best method needs at least two to choose from.")
    keys = [key for key in ("source", "horizon", "level", "series") if key in frame]
    # Two methods that failed equally often may have failed on different values.
    frame = frame[frame["interval_score"].notna() & (frame["failures"] == 0)]
    cells = frame.groupby(keys)["observations"]
    frame = frame[(cells.transform("size") == count) & (cells.transform("nunique") == 1)]
    if frame.empty:
        raise NothingToDraw("there is no cell where all the methods were scored on the same values.")
    lowest = frame[frame["interval_score"] == frame.groupby(keys)["interval_score"].transform("min")]
    if (winners := lowest.drop_duplicates(keys, keep=False)).empty:
        raise NothingToDraw("the best methods tie in every cell.")
    parts, omitted = report.facets(winners, keys[:-1])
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


def edges(centres: Floats) -> Floats:
    half = np.diff(centres) / 2 if centres.size > 1 else np.array([0.5])
    return np.concatenate([centres[:1] - half[0], centres[:-1] + half[: centres.size - 1], centres[-1:] + half[-1]])


def draw(grid: xr.DataArray, look: dict[str, Any], key: Callable[..., None] | None, axes: Axes) -> None:
    lats, lons = grid["latitude"].values, grid["longitude"].values
    if grid.ndim == 2:
        lats, lons = np.clip(edges(lats), -90, 90), edges(lons)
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
    weight = float(np.clip(_width(axes) / np.ptp(lons) / 3, 0.45, 1))  # the coasts of a small globe must be fine
    for colour, width in (("#ffffffbb", 1.7), (INK, 0.75)):  # so that it shows on dark cells too
        lines = LineCollection(inside, colors=colour, linewidths=width * weight, rasterized=_is_for_a_page(axes))
        axes.add_collection(lines, autolim=False)
    stretch = 1.0 if np.ptp(lats) > 90 else 1 / max(np.cos(np.radians(lats.mean())), 0.3)
    shape = np.ptp(lats) * stretch / np.ptp(lons)
    axes.set(xlim=(lons[0], lons[-1]), ylim=(lats[0], lats[-1]), aspect=stretch if 0.2 < shape < 2.5 else "auto")
    axes.spines[:].set_visible(True)
    for axis, sides in ((axes.xaxis, "WE"), (axes.yaxis, "SN")):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 1.5, 2, 3, 5, 6, 9, 10]))
        axis.set_major_formatter(FuncFormatter(partial(_degrees, sides)))
    if key:
        key(axes, drawn)


def stipple(marked: xr.DataArray, axes: Axes) -> None:
    """Put a dot on every marked cell of a map that has been drawn.

    On a fine grid the dots are too small to see one by one. So one marked cell in each block of cells gets a larger.
    """
    flags, lats, lons = (array.values for array in xr.broadcast(marked, marked["latitude"], marked["longitude"]))
    (west, east), (south, north) = axes.get_xlim(), axes.get_ylim()
    lats, lons = lats[flags], lons[flags]
    points_a_degree = _width(axes) / max(east - west, north - south)
    cell = points_a_degree * np.sqrt((east - west) * (north - south) / marked.size)
    diameters = np.full(lats.size, min(_DOT * cell, _LARGEST_DOT))
    if lats.size <= _FEW_DOTS:
        diameters = np.maximum(diameters, np.clip(0.8 * cell, 1.5 * _VISIBLE_DOT, _LARGEST_DOT))
    elif _DOT * cell < _VISIBLE_DOT:
        block = _VISIBLE_DOT / _DOT / points_a_degree
        places = np.column_stack([lons - west, lats - south]) / block
        from_centre = np.argsort(np.hypot(*(places % 1 - 0.5).T), kind="stable")
        nearest = from_centre[np.unique(places[from_centre] // 1, axis=0, return_index=True)[1]]
        diameters /= 2
        diameters[nearest] = _VISIBLE_DOT
    rims = np.where(diameters >= _VISIBLE_DOT, diameters / 6, 0).tolist()  # so that they show on dark cells too
    rasterized = _is_for_a_page(axes) or lats.size > _MOST_VECTOR_DOTS
    axes.scatter(lons, lats, diameters**2, INK, edgecolors="white", linewidths=rims, rasterized=rasterized, zorder=3)


def _width(axes: Axes) -> float:
    """Estimate the width of a panel in points, before the figure is laid out."""
    figure: Any = axes.figure
    place: Any = axes.get_subplotspec()  # a colour bar may have divided it
    return 0.85 * 72 * figure.get_figwidth() / place.get_topmost_subplotspec().get_gridspec().ncols


def _degrees(sides: str, value: float, _: Any) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):g}°" + (sides[int(value > 0)] if value % 180 else "")


def colour_bar(label: str, values: pd.Series, level: float | None, axes: Axes, drawn: Any) -> None:
    """Draw the scale of a map. That of a coverage ends at 100%, and has a line at the nominal `level`."""
    beyond = (values.min() < drawn.norm.vmin - 1e-9) + 2 * (values.max() > drawn.norm.vmax + 1e-9)
    options: dict[str, Any] = {"location": "bottom", "aspect": 28, "shrink": 0.85, "label": label}
    options["pad"] = 0.32 / axes.figure.get_figheight() if _is_for_a_page(axes) else 0.03  # type: ignore[union-attr]
    bar = axes.figure.colorbar(drawn, ax=axes, extend=("neither", "min", "max", "both")[int(beyond)], **options)
    bar.ax.set_xscale("linear")  # even if the middle of its colours is not the middle of its limits
    bar.ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 2.5, 5, 10]))
    if level is not None:
        bar.ax.axvline(level, color=INK, linewidth=1)
        bar.ax.set_xlim(drawn.norm.vmin, min(drawn.norm.vmax, 100))


def _is_for_a_page(axes: Axes) -> bool:
    """Tell whether a map is one of a page's pictures, which must be small, and not a figure of its own."""
    return axes.figure.get_layout_engine() is None


@cache
def _coast() -> Floats:
    """Points, with NaN between lines."""
    return np.vstack([part for line in coasts() for part in (line, [[np.nan, np.nan]])])
