"""Telling the rows of data from titles, headers, units and footers."""

import re
from typing import Any

import numpy as np
import pandas as pd

from coverlab.readers.tables import header, spaced, words
from coverlab.readers.tables.cells import DATE, EMPTY, MISSING, NUMBER, TEXT, Cells
from coverlab.readers.tables.table import Table, evenly, matches
from coverlab_workers.arrays import Bools, Ints
from coverlab_workers.errors import InputError, listed, note

_SAYS_MISSING = re.compile(r"missing|no data|nodata|fill|faltante|sin dato|ausente|sem dado|falha")


def table(cells: Cells, header_line: int | None) -> Table:
    """`header_line` is 0 if there is no header, and None to look for it."""
    rows, key = _body(cells, header_line)
    width = int(max(_reach(cells, rows, NUMBER, DATE, MISSING).max(), np.median(cells.counts[rows])))
    spans = None if cells.source is None else spaced.spans(cells, rows, width)
    line, names = header.find(cells, rows, key, width, spans, header_line)
    if spans is None:
        names += [""] * (width - len(names)) * (cells.separator == ";" and names[-1:] == [""])
        _require_fit(cells, rows, names)
        width = len(names) or width
        columns = [cells.where(rows, j) for j in range(width)]
    else:
        columns = spaced.places(cells, rows, width, spans)
    names = [name or f"column {j + 1}" for j, name in enumerate((names + [""] * width)[:width])]
    used = [j for j in range(width) if names[j] != f"column {j + 1}" or cells.kinds[columns[j]].any()]
    index = pd.Index(cells.lines[rows], name="line" if cells.separator else "row")
    frame = pd.DataFrame({j: pd.arrays.ArrowExtensionArray(cells.take(columns[j])) for j in used}, index)
    frame.columns = [names[j] for j in used]

    aside = (cells.count(EMPTY) < cells.counts) & (cells.lines != line)
    aside[rows] = False
    others = np.flatnonzero(aside)
    if others.size:
        note(f"not taken for data: {index.name} {_ranges(cells.lines[others])}.")
    if not line:
        note("there is no header, so the columns are named by number, as in 'column 2'.")
    remarks = [*cells.comments.values(), *(" ".join(cells.row(row)) for row in others[:200])]
    return Table(frame, cells.separator, _declared_codes(remarks), guesses_codes=True)


def _body(cells: Cells, header_line: int | None) -> tuple[Ints, int]:
    """The rows of data, and the first column that holds dates or numbers."""
    values, texts, blanks = cells.count(NUMBER, DATE), cells.count(TEXT), cells.count(MISSING)
    every, allowed = np.arange(values.size), cells.lines > (header_line or 0)
    if not (some := np.flatnonzero((values > 0) & allowed)).size:
        raise InputError("the table has no rows of data.")
    # A short table may have as many notes with a number or two as it has rows.
    typical = np.quantile(values[some], 0.5, weights=values[some], method="inverted_cdf")
    some = some[(4 * values[some] >= typical) | (texts[some] <= values[some])]
    some = some[evenly(some.size, 1000)]
    usual = int(np.median(cells.counts[some]))
    kinds = cells.kinds[cells.where(some[:, None], np.arange(min(usual, 200)))]
    numeric = (kinds >= NUMBER).sum(axis=0) > np.maximum((kinds == TEXT).sum(axis=0), some.size / 4)
    key = int(numeric.argmax())
    keys = cells.kinds[cells.where(every, key)]
    wordy = texts > np.median(texts[some]) + np.maximum(values, 1)
    data = allowed & (keys != TEXT) & ~wordy & ((values > 0) | ((blanks > 0) & (usual == 1)))
    keyless = np.flatnonzero(data & (keys == EMPTY))
    data[keyless[matches(cells.take(cells.where(keyless, 0)), words.SUMMARY)]] = False
    for row in np.flatnonzero(data)[:3]:
        data[row] = not _describes_columns(cells.row(row))
    if header_line is None:
        data[: (start := _start(cells, data, values, texts, usual))] = False
        if start and key and header.dated_run(cells.row(start - 1)):  # a series may begin with a word, such as "x"
            data[start:] |= ((keys == TEXT) & (2 * values > usual))[start:]
    # What is left over after the last whole row, such as a lone missing-value code, is a footer.
    while (last := np.flatnonzero(data)[-1:]).size and 2 * cells.counts[last[0]] < usual:
        shapes = [
            re.sub(r"\d+", "9", "".join(cells.row(row)[key : key + 1])) for row in (last[0], int(np.argmax(data)))
        ]
        if shapes[0] == shapes[1]:
            break
        data[last] = False
    if not data.any():
        raise InputError("the table has no rows of data.")
    first, last = np.flatnonzero(data)[[0, -1]]
    above = [cells.row(row) for row in range(max(0, first - 5), first)]
    for row in first + np.flatnonzero(~data[first:last]):
        data[row] = usual == 1 or (values[row] > 0 and not _is_aside(cells.row(row), above, bool(wordy[row])))
    # A damaged time in the first or last row must not pass for a title or a footer.
    for row in (first - 1, last + 1):
        if 0 <= row < data.size and allowed[row] and _is_damaged(cells, row, first, key):
            data[row] = True
    return np.flatnonzero(data), key


def _start(cells: Cells, data: Bools, values: Ints, texts: Ints, usual: int) -> int:
    """The first row that may be data: past titles that hold numbers, and past a header of dates."""
    filled, rows = cells.counts - cells.count(EMPTY), np.flatnonzero(data)
    if not rows.size:
        return 0
    typical, wordy, start = np.median(filled[rows]), np.median(texts[rows]), 0
    for row in rows[:20]:
        later = np.arange(row + 1, min(row + 20, rows[-1]))
        heads = later[(values[later] == 0) & (texts[later] >= max(2, typical - 1))]
        if len(header.dated_run(cells.row(row))) >= (1 if wordy else max(6, usual)):
            return int(row) + 1
        if not (2 * cells.counts[row] < usual or (filled[row] < typical and heads.size)):
            break
        start = row + 1
    return int(start)


def _is_aside(row: list[str], above: list[list[str]], wordy: bool) -> bool:
    """A repeated header, a subtotal or a remark, among the data."""
    return wordy or row in above or any(re.fullmatch(words.SUMMARY, cell.lower()) for cell in row[:2])


def _describes_columns(row: list[str]) -> bool:
    """Their widths, as in a USGS file, or their numbers, as in (1), (2), (3)."""
    numbered = row == [f"({j + 1})" for j in range(len(row))]
    return len(row) > 1 and (numbered or all(re.fullmatch(r"\d+[sdn]", cell) for cell in row))


def _is_damaged(cells: Cells, row: int, sound: int, key: int) -> bool:
    own, other = cells.row(row), cells.row(sound)
    alike = len(own) == len(other) and (cells.kinds[cells.where(np.array(row), np.arange(len(own)))] == NUMBER).any()
    if not alike or len(own) < 2 or header.dated_run(own) or _describes_columns(own):
        return False
    shapes = [re.sub(r"[^\W\d]+\.?", "a", re.sub(r"\d", "9", each[key])) for each in (own, other)]
    same_shape = (
        shapes[0].startswith(shapes[1]) and "9" in shapes[1] and not re.fullmatch(words.SUMMARY, own[key].lower())
    )
    return same_shape or 2 * sum(map(str.isdigit, own[key])) > len(own[key])


def _reach(cells: Cells, rows: Ints, *kinds: int) -> Ints:
    """How many cells each row has, up to its last of these kinds."""
    found = np.append(-1, np.flatnonzero(np.isin(cells.kinds, kinds)))
    return np.maximum(found[np.searchsorted(found, cells.offsets[rows + 1]) - 1] + 1 - cells.offsets[rows], 0)


def _require_fit(cells: Cells, rows: Ints, names: list[str]) -> None:
    reach = _reach(cells, rows, NUMBER, DATE)
    room = len(names) or int(np.median(cells.counts[rows]))
    if names and cells.separator == "," and not names[-1] and np.mean(reach < room) > 0.9:
        # A comma ends every line, and leaves no room for a decimal one.
        room = max(int(np.median(reach)), *(j for j, name in enumerate(["-", *names]) if name))
    if (long := rows[reach > room]).size:
        cure = " If its numbers have decimal commas, put them in quotes." * (cells.separator == ",")
        raise InputError(
            f"line {cells.lines[long[0]]} has {cells.counts[long[0]]} fields, and the table has {room} columns.{cure}"
        )
    named = max((j + 1 for j, name in enumerate(names) if name), default=0)
    if (short := rows[(cells.counts[rows] < named) & (cells.counts[rows] > 0)]).size:
        note(f"the last columns are taken to be empty in line {_ranges(cells.lines[short])}, for lack of fields.")


def _ranges(lines: Any) -> str:
    runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1)
    return listed([f"{run[0]} to {run[-1]}" if run.size > 1 else str(run[0]) for run in runs], 6)


def _declared_codes(remarks: list[str]) -> tuple[float, ...]:
    code = r"(?<![\w.,/-])(?:-\d+|9{3,})(?:[.,]\d+)?(?![\w/-])"
    saying = [text for text in map(words.fold, remarks) if _SAYS_MISSING.search(text) or re.fullmatch(code, text)]
    return tuple({float(found.replace(",", ".")) for text in saying for found in re.findall(code, text)})
