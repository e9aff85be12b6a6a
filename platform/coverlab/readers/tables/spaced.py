"""Text whose columns are separated by spaces. There an empty cell shows only in the positions of the others."""

import re

import numpy as np

from coverlab.readers.tables.cells import WORD, Cells
from coverlab.readers.tables.table import evenly
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError


def spans(cells: Cells, rows: Ints, width: int) -> Floats:
    """Where each column starts and ends, in the rows that have them all."""
    whole = rows[cells.counts[rows] >= width]
    whole = whole[evenly(whole.size, 300)]
    found = np.array([_spans(_line(cells, row))[:width] for row in whole], float)
    return np.column_stack([found[..., 0].min(axis=0), found[..., 1].max(axis=0)])


def names(line: str, columns: Floats) -> list[str]:
    """The words of a header, one to a column: in order if their number allows, or else by position."""
    phrases = list(re.finditer(r"\S+(?: \S+)*", line))
    single = [word.strip('"') for word in WORD.findall(line)]
    for found in (single, [phrase.group() for phrase in phrases]):
        if len(found) == len(columns):
            return found
    if len(single) == len(columns) - 1 and len(phrases) == 1 and not line.startswith("  "):
        return ["", *single]  # the first column numbers the rows, or holds half of a time
    out = [""] * len(columns)
    for part in phrases if len(phrases) > 1 else ():
        pieces = [part] if len(single) > len(columns) else re.compile(r"\S+").finditer(line, *part.span())
        for piece in pieces:
            column = int(_overlaps([piece.span()], columns).argmax())
            out[column] = f"{out[column]} {piece.group()}".strip()
    return out


def places(cells: Cells, rows: Ints, width: int, columns: Floats) -> list[Ints]:
    """For each column, where its cells are in `cells.values`."""
    found = np.array([cells.where(rows, j) for j in range(width)])
    aligned = (columns[1:, 0] >= columns[:-1, 1]).all()
    for i in np.flatnonzero((cells.counts[rows] < width) & (cells.counts[rows] > 0)):
        # The stars of several missing values may run together.
        present = [k for k, cell in enumerate(cells.row(rows[i])) if not re.fullmatch(r"\*{3,}", cell)] or [0]
        overlaps = _overlaps(_spans(_line(cells, rows[i])), columns)[present]
        chosen = overlaps.argmax(axis=1)
        if aligned and (np.diff(chosen) > 0).all() and ((overlaps > 0).sum(axis=1) == 1).all():
            found[:, i] = len(cells.values)
            found[chosen, i] = cells.offsets[rows[i]] + np.array(present)
        elif i < rows.size - 1:  # the last row may just stop early
            raise InputError(
                f"line {cells.lines[rows[i]]} has {cells.counts[rows[i]]} of {width} values, and their positions do "
                "not show which are absent. Write NA in their place."
            )
    return list(found)


def _line(cells: Cells, row: int) -> str:
    return str(cells.source[int(cells.lines[row]) - 1].as_py())


def _spans(line: str) -> list[tuple[int, int]]:
    return [word.span() for word in WORD.finditer(line)]


def _overlaps(words: list[tuple[int, int]], columns: Floats) -> Floats:
    """By word and column. It is negative by the distance between them, if they do not meet."""
    starts, ends = np.array(words).T
    return np.minimum(ends[:, None], columns[:, 1]) - np.maximum(starts[:, None], columns[:, 0])
