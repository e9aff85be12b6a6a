"""Telling the rows of data from titles, headers, units and footers."""

import itertools
import re

import numpy as np
import pandas as pd

from coverlab.readers.tables import blocks, header, spaced, words
from coverlab.readers.tables.cells import DATE, EMPTY, MISSING, NUMBER, TEXT, Cells
from coverlab.readers.tables.table import Table, evenly, lines, matches, option
from coverlab_workers.arrays import Bools, Ints
from coverlab_workers.errors import InputError, note

_SAYS_MISSING = re.compile(r"missing|no data|nodata|fill|faltante|sin dato|ausente|sem dado|falha")


def table(cells: Cells, header_line: int | None) -> Table:
    """`header_line` is 0 if there is no header, and None to look for it."""
    rows, key = _body(cells, header_line)
    if len(tables := blocks.split(cells, rows, key)) > 1:
        chosen = blocks.choose(cells, tables, key, header_line)
        if chosen is not tables[0]:
            header_line = chosen.header
        rows, key = _body(cells, header_line, last_line=cells.lines[chosen.rows[-1]])
    width = int(max(_reach(cells, rows, NUMBER, DATE, MISSING).max(), np.median(cells.counts[rows])))
    spans = None if cells.source is None else spaced.spans(cells, rows, width)
    line, names = header.find(cells, rows, key, width, spans, header_line)
    if spans is None:
        names += [""] * (width - len(names)) * (cells.separator == ";" and names[-1:] == [""])
        _require_fit(cells, rows, names)
        width = max(len(names), int(_reach(cells, rows, NUMBER, DATE).max())) if names else width
        columns = [cells.where(rows, j) for j in range(width)]
    else:
        columns = spaced.places(cells, rows, width, spans)
    names = [name or f"column {j + 1}" for j, name in enumerate((names + [""] * width)[:width])]
    used = [j for j in range(width) if names[j] != f"column {j + 1}" or cells.kinds[columns[j]].any()]
    index = pd.Index(cells.lines[rows], name=cells.unit)
    frame = pd.DataFrame({j: pd.arrays.ArrowExtensionArray(cells.take(columns[j])) for j in used}, index)
    frame.columns = [names[j] for j in used]
    frame.attrs["after gaps"] = [names[j] for before, j in itertools.pairwise(used) if j > before + 1]

    aside = (cells.count(EMPTY) < cells.counts) & (cells.lines != line)
    aside[rows] = False
    others = np.flatnonzero(aside)
    if skipped := [*cells.lines[others].tolist(), *(cells.comments.keys() - {line})]:
        note(f"not taken for data: {lines(pd.Index(skipped, name=cells.unit))}.")
    if (beyond := _reach(cells, rows, TEXT, NUMBER, DATE) > width).any():
        note(f"the cells after column {width} are left out in {lines(index[beyond])}.")
    if not line:
        note("there is no header, so the columns are named by number, as in 'column 2'.")
    remarks = [*cells.comments.values(), *(" ".join(cells.row(row)) for row in others[:200])]
    return Table(frame, cells.separator, _declared_codes(remarks), guesses_codes=True)


def _body(cells: Cells, header_line: int | None, last_line: float = np.inf) -> tuple[Ints, int]:
    """The rows of data, and the first column that holds dates or numbers."""
    values, texts, blanks = cells.count(NUMBER, DATE), cells.count(TEXT), cells.count(MISSING)
    every, allowed = np.arange(values.size), (cells.lines > (header_line or 0)) & (cells.lines <= last_line)
    if not (some := np.flatnonzero((values > 0) & allowed)).size:
        raise _no_rows(cells, header_line)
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
    # A date and a number in their usual columns are data, whatever remarks stand beside them.
    wordy &= ~((keys == DATE) & (values > 1) & (cells.counts >= usual))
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
    data[blocks.later_dated_headers(cells, np.flatnonzero(data))] = False
    # A year that stands alone over a repeated header is a title.
    is_alone = (values + texts == 1) & (usual > 1)
    for title in np.flatnonzero(data[:-1] & ~data[1:] & is_alone[:-1]).tolist():
        below = cells.row(title + 1)
        data[title] = not (any(below) and below in above)
    return np.flatnonzero(data), key


def _no_rows(cells: Cells, header_line: int | None) -> InputError:
    """Name the cause if it shows: the header that was given, or a mark that divides the first and last rows alike."""
    rows = np.flatnonzero(cells.counts)
    if header_line and cells.count(NUMBER, DATE).any():
        return InputError(f"header: there are no rows of data under {cells.unit} {header_line}. Correct or remove it.")
    if rows.size > 1 and (cells.counts[rows[[0, -1]]] == 1).all():
        top, bottom = (cells.row(row)[0] for row in rows[[0, -1]])
        for mark in ",;\t|:~^=":
            if top.count(mark) == bottom.count(mark) > 0:
                cure = option("separator", mark.replace("\t", "tab"))
                return InputError(f"rows such as {bottom!r:.60} are not divided into cells. Give {cure}.")
    return InputError("the table has no rows of data.")


def _start(cells: Cells, data: Bools, values: Ints, texts: Ints, usual: int) -> int:
    """The first row that may be data: past titles that hold numbers, and past a header of dates."""
    filled, rows = cells.counts - cells.count(EMPTY), np.flatnonzero(data)
    if not rows.size:
        return 0
    typical, wordy, start = np.median(filled[rows]), np.median(texts[rows]), 0
    for row in rows[:20]:
        later = np.arange(row + 1, min(row + 20, rows[-1]))
        heads = later[(values[later] == 0) & (texts[later] >= max(2, typical - 1))]
        above = [cells.row(each) for each in range(max(0, row - 5), row)]
        has_header_below = any(cells.row(head) not in above for head in heads)
        run = header.dated_run(cells.row(row))
        if len(run) >= (1 if wordy else max(6, typical)) and not _is_like_those_below(cells, row, rows, run):
            return int(row) + 1
        if not (2 * cells.counts[row] < usual or (filled[row] < typical and has_header_below)):
            break
        start = row + 1
    return int(start)


def _is_like_those_below(cells: Cells, row: int, rows: Ints, run: range) -> bool:
    """Whether what looks like a header of dates is a row of data.

    It is if a date has dates under it; or if its numbers have others of their size under them, and names above.
    """
    below, columns = rows[rows > row][:20], np.array(run)
    own, under = cells.where(np.array(row), columns), cells.where(below[:, None], columns)
    if not below.size:
        return False
    if (dated := cells.kinds[own] == DATE).any():
        return bool((cells.kinds[under[:, dated]] == DATE).mean() > 0.5)
    names = cells.row(row - 1)[run.start : run.stop] if row else []
    lengths = [np.array(list(map(len, cells.take(places.ravel()).to_pylist()))) for places in (own, under)]
    return len(set(names) - {""}) == len(run) and bool(np.isin(lengths[1], lengths[0]).mean() > 0.9)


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
    """Refuse values that spill over the last column. Those behind a gap or a label are a table of their own."""
    reach = _reach(cells, rows, NUMBER, DATE)
    named = max((j + 1 for j, name in enumerate(names) if name), default=0)
    room = len(names) or int(np.median(cells.counts[rows]))
    if names and cells.separator == "," and not names[-1] and np.mean(reach < room) > 0.9:
        # A comma ends every line, and leaves no room for a decimal one.
        room = max(int(np.median(reach)), named)
    long = rows[reach > room]
    if long.size and (not names or (cells.kinds[cells.where(rows, room)] >= NUMBER).any()):
        cure = "Give every column a name in the header, or correct that line."
        if cells.separator == "," and re.search(r"(^|,)-?\d+,\d+(,|$)", ",".join(cells.row(long[0]))):
            cure = f"If its numbers have decimal commas, put them in quotes. Otherwise {cure[0].lower()}{cure[1:]}"
        raise InputError(
            f"{cells.unit} {cells.lines[long[0]]} has {cells.counts[long[0]]} fields, and the table has {room} "
            f"columns. {cure}"
        )
    if (short := rows[(cells.counts[rows] < named) & (cells.counts[rows] > 0)]).size:
        where = lines(pd.Index(cells.lines[short], name=cells.unit))
        note(f"the last columns are taken to be empty in {where}, for lack of fields.")


def _declared_codes(remarks: list[str]) -> tuple[float, ...]:
    code = r"(?<![\w.,/-])(?:-\d+|9{3,})(?:[.,]\d+)?(?![\w/-])"
    saying = [text for text in map(words.fold, remarks) if _SAYS_MISSING.search(text) or re.fullmatch(code, text)]
    return tuple({float(found.replace(",", ".")) for text in saying for found in re.findall(code, text)})
