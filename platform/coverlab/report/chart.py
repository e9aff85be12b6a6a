"""A chart is some panels with one legend. It becomes one figure, or a figure for each panel of a page.

Figures are drawn without pyplot, so they need no display and leave no state.
"""

import io
import itertools
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
import matplotlib.figure
from matplotlib.axes import Axes
from matplotlib.layout_engine import TightLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from coverlab.report.style import SETTINGS, Mark, text
from coverlab.results.files import atomic_write, require_suffix
from coverlab_workers.errors import InputError, Note

SUFFIXES = (".png", ".svg", ".pdf")
NARROW, WIDE = 3.6, 7.4
_UNDATED: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}


class NothingToDraw(InputError):
    """The study lacks what this figure shows."""


class Figure(matplotlib.figure.Figure):
    """It shows in a notebook, has the same bytes each time, and embeds its fonts as journals ask."""

    def savefig(self, fname: Any, **options: Any) -> None:
        named = isinstance(fname, str | os.PathLike)
        form = options.get("format") or (Path(fname).suffix[1:].lower() if named else "png")
        usual: Any = {"dpi": 160} | ({"metadata": _UNDATED[form]} if form in _UNDATED else {})
        with mpl.rc_context(SETTINGS | {"svg.hashsalt": "coverlab", "pdf.fonttype": 42}):
            super().savefig(fname, **usual | options)

    def _repr_png_(self) -> bytes:
        self.savefig(content := io.BytesIO(), format="png", dpi=100)
        return content.getvalue()


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    form = require_suffix(path, SUFFIXES)[1:]
    with atomic_write(Path(path)) as partial:
        figure.savefig(partial, format=form)


class Panel(NamedTuple):
    title: str
    draw: Callable[[Axes], None]


class Cell(NamedTuple):
    row: int
    column: int


@dataclass(frozen=True)
class Chart:
    """`height` is that of a panel, in inches. `omitted` says what did not fit. Any `cells` are the panels' places."""

    panels: list[Panel]
    legend: Sequence[Mark] = ()
    height: float = 2.5
    wide: bool = False
    omitted: str = ""
    cells: Sequence[Cell] | None = None

    def grid(self) -> list[list[Panel | None]]:
        """Give the panels in rows, with None where there is none."""
        count = len(self.panels)
        across = 1 if self.wide else 2 if count == 4 else min(count, 3)
        cells = self.cells or [Cell(*divmod(number, across)) for number in range(count)]
        placed = dict(zip(cells, self.panels, strict=True))
        rows, columns = (range(1 + max(numbers)) for numbers in zip(*cells, strict=True))
        return [[placed.get(Cell(row, column)) for column in columns] for row in rows]

    def figure(self, heading: str = "") -> Figure:
        if self.omitted:
            warnings.warn(f"{self.omitted} Select others by keyword.", Note, stacklevel=3)
        grid = self.grid()
        width = WIDE if self.wide else max(len(grid[0]) * NARROW, 4.6)
        labels = [text(mark.label, 56, 2) for mark in self.legend]
        longest = max((len(line) for label in labels for line in label.split("\n")), default=1)
        abreast = max(1, min(len(labels), int(width / (0.55 + 0.068 * longest))))
        below = 0.2 * -(-sum(label.count("\n") + 1 for label in labels) // abreast)
        with mpl.rc_context(SETTINGS):
            figure = self._draw(grid, width, below, "constrained")
            if heading:
                figure.set_figheight(figure.get_figheight() + 0.3)
                figure.suptitle(text(heading, int(12 * width)), weight="bold", size="medium")
            if labels:
                figure.legend(list(map(_handle, self.legend)), labels, loc="outside lower center", ncols=abreast)
        return figure

    def tile(self, panel: Panel, width: float) -> Figure:
        """It is laid out once. A layout that stays with the figure would double the time of a report."""
        with mpl.rc_context(SETTINGS):
            TightLayoutEngine(pad=0.5).execute(figure := self._draw([[panel]], width, 0, None))
        return figure

    def _draw(self, grid: list[list[Panel | None]], width: float, below: float, layout: Any) -> Figure:
        across = len(grid[0])
        panels = {number: panel for number, panel in enumerate(itertools.chain(*grid), start=1) if panel}
        titles = {number: text(panel.title, int(11.5 * width / across), 4) for number, panel in panels.items()}
        height = self.height + 0.14 * max(title.count("\n") for title in titles.values())
        figure = Figure(figsize=(width, len(grid) * height + below), layout=layout)
        for number, panel in panels.items():
            axes = figure.add_subplot(len(grid), across, number)
            panel.draw(axes)
            axes.set_title(titles[number])
        return figure


def _handle(mark: Mark) -> Any:
    if mark.marker == "band":
        return Patch(color=mark.colour)
    return Line2D([], [], **mark.points(linestyle="" if mark.marker else mark.dashes))


def label_rows(axes: Axes, labels: Sequence[object]) -> None:
    """Row i lies at y = i, from the top, under its label. So a long label takes no width from the plot."""
    axes.set(ylim=(len(labels) - 0.55, -0.75), yticks=[])
    axes.spines["left"].set_visible(False)
    width = int(15 * axes.figure.get_figwidth() / axes.get_gridspec().ncols) - 4  # type: ignore[union-attr]
    ground = {"facecolor": "white", "edgecolor": "none", "pad": 0.3, "alpha": 0.85}
    for row, label in enumerate(labels):
        place = {"transform": axes.get_yaxis_transform(), "va": "bottom", "size": 7.5, "bbox": ground}
        axes.text(0, row - 0.27, text(label, width, 1), **place).set_in_layout(False)  # type: ignore[arg-type]
        axes.axhline(row, color="#eeeeee", linewidth=0.6, zorder=0)


def rows_height(count: int) -> float:
    return 0.9 + 0.36 * count
