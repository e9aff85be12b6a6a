"""The one style of all figures. Colour-blind readers can tell its colours apart (Okabe and Ito 2008)."""

import itertools
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

from coverlab.results.text import printable

INK, GREY, PALE = "#222222", "#8a8a8a", "#e4e4e4"
BLUE, RED, GREEN, ORANGE, PINK, SKY, BROWN = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9", "#6b4c1e"
_COLOURS = (BLUE, RED, GREEN, PINK, ORANGE, SKY, BROWN)
_MARKERS = {"o": "●", "s": "■", "^": "▲", "D": "◆", "v": "▼", "P": "✚", "X": "✖", "<": "◀", ">": "▶", "p": "⬟"}
# The commonest methods have the same colour in every study.
_FIXED_COLOURS = {"sieve": BLUE, "box-jenkins": RED, "calibrated-sieve": GREEN, "auto": PINK, "seasonal-naive": ORANGE}

SETTINGS: dict[Any, Any] = {
    "font.size": 8.5,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "text.usetex": False,
    "text.parse_math": True,
}


class Mark(NamedTuple):
    """An entry of a legend. With no marker it is a line; the marker "band" is a filled area."""

    label: str
    colour: str
    marker: str = ""
    dashes: str = "-"

    @property
    def glyph(self) -> str:
        """For a legend in plain text."""
        return {**_MARKERS, "*": "★", "band": "▇", "": "━" if self.dashes == "-" else "┅"}[self.marker]

    def points(self, **changes: Any) -> dict[str, Any]:
        return {"color": self.colour, "marker": self.marker, "markersize": 8 if self.marker == "*" else 4.5} | changes


NOMINAL = Mark("nominal level", GREY, "", "--")


def marks(types: Mapping[str, str]) -> dict[str, Mark]:
    """For all of a study's methods, by label. Past seven, the variants of one method share a colour."""
    labels = [label for label, kind in types.items() if kind != "oracle"]
    families = {label: label.partition("[")[0] if len(labels) > len(_COLOURS) else label for label in labels}
    colours = {family: _FIXED_COLOURS[family] for family in families.values() if family in _FIXED_COLOURS}
    free = itertools.chain([each for each in _COLOURS if each not in colours.values()], itertools.cycle(_COLOURS))
    found, uses = {}, dict.fromkeys(_COLOURS, 0)
    for label, family in families.items():
        colour = colours[family] = colours.get(family) or next(free)
        found[label] = Mark(label, colour, list(_MARKERS)[(_COLOURS.index(colour) + uses[colour]) % len(_MARKERS)])
        uses[colour] += 1
    return {label: found.get(label) or Mark(label, INK, "*") for label in types}


def text(label: object, width: int = 48, lines: int = 3) -> str:
    """Users' text for Matplotlib, which would take dollar signs for mathematics. It is wrapped, and cut if need be."""
    parts = [part for line in str(label).split("\n") for part in textwrap.wrap(printable(line), width)]
    if len(parts) > lines:
        parts = [*parts[: lines - 1], f"{parts[lines - 1][: width // 2]}…{parts[-1][-width // 2 + 1 :]}"]
    # A legend leaves out a label that begins with an underscore.
    return (" " if str(label).startswith("_") else "") + "\n".join(parts).replace("$", r"\$")


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"
