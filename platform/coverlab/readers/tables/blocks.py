"""Files that hold several tables, one under another."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from coverlab.readers.tables.cells import DATE, NUMBER, TEXT, Cells
from coverlab.readers.tables.header import dated_run
from coverlab.readers.tables.languages import role
from coverlab.readers.tables.table import option
from coverlab_workers.arrays import Ints
from coverlab_workers.errors import InputError, listed, note


@dataclass(frozen=True)
class Block:
    """One table: the line of its header, or 0 if it has none, and its rows of data."""

    header: int
    rows: Ints


def split(cells: Cells, rows: Ints, key: int) -> list[Block]:
    """Divide the rows of data wherever a header begins a new table. One that merely heads a new page does not.

    `key` is the first column that holds dates or numbers.
    """
    if (top := _dated_header(cells, -1, rows[0])) is not None:
        return _split_wide(cells, rows, top)
    headings = np.flatnonzero((cells.count(NUMBER, DATE) == 0) & (cells.count(TEXT) > 0))
    following = np.searchsorted(rows, headings)
    starts, headers = [0], [_header(cells, headings[following == 0], rows[0])]
    for start in np.unique(following[(following > 0) & (following < rows.size)]).tolist():
        header = _header(cells, headings[slice(*np.searchsorted(following, [start, start + 1]))], rows[start])
        if header is not None and _begins_table(cells, rows[starts[-1] : start + 1], key, headers[-1], header):
            starts.append(start)
            headers.append(header)
        elif _is_coarser(cells, rows[start - 1], rows[start], key):
            starts.append(start)
            headers.append(None)
    lines = [0 if header is None else int(cells.lines[header]) for header in headers]
    return list(map(Block, lines, np.split(rows, starts[1:])))


def _split_wide(cells: Cells, rows: Ints, top: int) -> list[Block]:
    """Where time runs across, a new table has other dates, or begins again with the same series."""
    starts, headers = [0], [top]
    for start in (np.flatnonzero(np.diff(rows) > 1) + 1).tolist():
        header = _dated_header(cells, rows[start - 1], rows[start])
        is_again = _cell(cells, rows[start], 0) == _cell(cells, rows[starts[-1]], 0)
        if header is not None and (is_again or cells.row(header) != cells.row(headers[-1])):
            starts.append(start)
            headers.append(header)
    return list(map(Block, cells.lines[headers].tolist(), np.split(rows, starts[1:])))


def _dated_header(cells: Cells, above: int, below: int) -> int | None:
    """Find a header of dates among the last rows between those two, if the row below is no time itself."""
    if cells.kinds[cells.offsets[below]] == DATE:
        return None
    return next((row for row in range(below - 1, max(above, below - 4), -1) if dated_run(cells.row(row))), None)


def later_dated_headers(cells: Cells, rows: Ints) -> list[int]:
    """Find the headers of dates that passed for data: they follow a gap, or begin as the first header does."""
    if (top := _dated_header(cells, -1, rows[0])) is None:
        return []
    is_alike = pc.equal(cells.take(cells.where(rows, 0)), _cell(cells, top, 0)).to_numpy(zero_copy_only=False)
    follows_gap = np.diff(rows) > 1
    return [row for row in rows[1:][is_alike[1:] | follows_gap][:1000].tolist() if dated_run(cells.row(row))]


def choose(cells: Cells, blocks: list[Block], key: int, header_line: int | None) -> Block:
    """Take the table under the given header; or else the longest, if the others are short and have other times."""
    headed = [block for block in blocks if block.header or block is blocks[0]]
    chosen = blocks[0] if header_line is not None else max(headed, key=lambda block: block.rows.size)
    others = [block for block in blocks if block is not chosen]
    if header_line is None and not all(_is_summary(cells, block, chosen, key) for block in others):
        headers = [str(block.header) for block in headed[:6]]
        start = blocks[1].header or cells.lines[blocks[1].rows[0]]
        raise InputError(
            f"a second table starts at {cells.unit} {start}. Choose one table with "
            f"{option('header', *headers)}. If they are parts of one table, give them the same header."
        )
    if headers := [str(block.header) for block in others if block.header]:
        starts = f"another table starts at {cells.unit} {listed(headers, 6)}"
        note(f"{starts}, and is left out. To read it instead, give {option('header', headers[0])}.")
    return chosen


def _header(cells: Cells, candidates: Ints, below: int) -> int | None:
    """Find the row of words that names most of the values in the row `below`, if any does."""
    columns = np.arange(cells.counts[below])
    valued = columns[cells.kinds[cells.where(np.array(below), columns)] >= NUMBER]
    names = (cells.kinds[cells.where(candidates[:, None], columns)] == TEXT).sum(axis=1)
    if not candidates.size or cells.counts[below] < 2 or 2 * names.max() < min(valued.size, 6):
        return None
    return int(candidates[names.argmax()])


def _begins_table(cells: Cells, rows: Ints, key: int, old_header: int | None, header: int) -> bool:
    """`rows` are those of the table so far, and then the first under the new header."""
    first, last, row = rows[[0, -2, -1]]
    names = _filled(cells, header)
    is_apart = bool(row - last > 2)  # by a title or an empty row
    has_other_times = _shape(cells, last, key) != _shape(cells, row, key)
    starts_again = _starts_again(cells, first, last, row, key)
    if old_header is None or names != _filled(cells, old_header):
        label = _cell(cells, header, key)
        is_alike = old_header is not None and label == _cell(cells, old_header, key)
        if len(names) > 1 and (is_alike or role(label)):
            return True
        # Any other words may be a remark, unless the rows under them do not carry on.
        is_full = len(names) + 1 >= len(_filled(cells, row)) and max(names) > key
        return is_apart and is_full and (has_other_times or starts_again or cells.counts[row] != cells.counts[last])
    return has_other_times or (is_apart and starts_again)


def _is_summary(cells: Cells, block: Block, main: Block, key: int) -> bool:
    is_short = 2 * block.rows.size <= main.rows.size
    return is_short and _shape(cells, block.rows[0], key) != _shape(cells, main.rows[0], key)


def _cell(cells: Cells, row: int, column: int) -> str:
    return "".join(cells.row(row)[column : column + 1])


def _filled(cells: Cells, row: int) -> dict[int, str]:
    return {column: cell.lower() for column, cell in enumerate(cells.row(row)) if cell}


def _starts_again(cells: Cells, first: int, last: int, row: int, key: int) -> bool:
    """Whether a row goes back to the first time of the table above it, with other values and no other id."""
    top, bottom, new = (_filled(cells, each) for each in (first, last, row))
    ids = [column for column, cell in top.items() if cell == bottom.get(column)]
    return key not in ids and top != new and all(top.get(column) == new.get(column) for column in (key, *ids))


def _is_coarser(cells: Cells, last: int, row: int, key: int) -> bool:
    """Whether codes such as 202312 give way to shorter ones, such as years."""
    old, new = _cell(cells, last, key), _cell(cells, row, key)
    return (old + new).isdigit() and len(old) - 2 >= len(new) >= 4


def _shape(cells: Cells, row: int, key: int) -> str:
    """Tell how a row's time is written, so that 2021, 202101 and 2021-01 all differ."""
    cell = _cell(cells, row, key)
    if re.fullmatch(r"\d{6,}", cell):
        return "9" * len(cell)
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+\.?", "a", cell))
