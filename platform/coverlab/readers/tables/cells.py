"""Cutting text or a workbook into rows of cells."""

import csv
import datetime
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from coverlab.readers.files import require_size
from coverlab.readers.tables import clocks, dates, words
from coverlab.readers.tables.table import find, matches, option, western
from coverlab_workers import limits
from coverlab_workers.arrays import Bools, Ints
from coverlab_workers.errors import InputError, listed, note

EMPTY, TEXT, MISSING, NUMBER, DATE = range(5)
SPACES = " "
# In columns of a fixed width, a negative number or the stars of a missing one may touch the number before.
WORD = re.compile(r'"[^"]*"|-?\d*\.\d+(?=-\d*\.\d)|\d{4}(?=-99)|-?[\d.]+(?=\*{3})|\*{3,}|\S+')
_NAMES = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", SPACES: "spaces"}
_MOST_SHAPES = 20_000
_COMMENT = re.compile(r"^[ \t]*(?:#(?!N/|DIV|VAL|REF|NUM)|%(?![,;\t])|//|!).*$", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Cells:
    """Row i is `values[offsets[i]:offsets[i + 1]]`, and ends on line `lines[i]`. A comment is no row.

    `source` has the lines themselves if spaces separate the cells, since then their positions matter.
    """

    values: Any
    offsets: Ints
    lines: Ints
    separator: str | None = None
    comments: dict[int, str] = field(default_factory=dict)
    source: Any = None

    @property
    def unit(self) -> str:
        """What `lines` counts: text has lines, and a workbook has rows."""
        return "line" if self.separator else "row"

    @cached_property
    def counts(self) -> Ints:
        return np.diff(self.offsets)

    @cached_property
    def kinds(self) -> Any:
        """Of each value, and then `EMPTY`."""
        return np.append(kinds_of(self.values), np.int8(EMPTY))

    def where(self, rows: Ints, columns: Any) -> Ints:
        """The places in `values` of those rows and columns; one past the end where a row is too short."""
        return np.where(columns < self.counts[rows], self.offsets[rows] + columns, len(self.values))

    def take(self, places: Ints) -> Any:
        return pc.fill_null(self.values.take(pa.array(places, mask=places == len(self.values))), "")

    def row(self, row: int) -> list[str]:
        return self.values[int(self.offsets[row]) : int(self.offsets[row + 1])].to_pylist()

    def count(self, *kinds: int) -> Ints:
        """How many cells of these kinds each row has."""
        return np.diff(np.append(0, np.isin(range(DATE + 1), kinds)[self.kinds].cumsum())[self.offsets])


def kinds_of(values: Any) -> Any:
    kinds, left, values = np.full(len(values), TEXT, np.int8), np.arange(len(values)), western(values)
    # A stray separator is as good as nothing.
    patterns = {NUMBER: words.NUMBER, DATE: f"{words.DATE}|{words.CLOCK}", EMPTY: "[,;|]*", MISSING: words.MISSING}
    for kind, pattern in patterns.items():
        found = matches(values, pattern)
        kinds[left[found]] = kind
        values, left = values.filter(pa.array(~found)), left[~found]
    coded = values.dictionary_encode()
    found = matches(coded.dictionary, r".{0,40}(\d\d|[年년]).{0,40}")
    found[found] = _are_dates(coded.dictionary.filter(pa.array(found)))
    kinds[left[found[coded.indices.to_numpy()]]] = DATE
    return kinds


def _are_dates(values: Any) -> Bools:
    """One cell speaks for all that differ from it only in their digits."""
    shapes = pc.replace_substring_regex(values, r"\d", "0").dictionary_encode().indices.to_numpy()
    firsts = np.unique(shapes, return_index=True)[1]
    found = np.zeros(firsts.size, bool)
    if firsts.size:
        written = dates.analyse(clocks.split(values.take(firsts[:_MOST_SHAPES]))[0].to_pylist())
        found[:_MOST_SHAPES] = list(map(dates.is_date, written))
    return found[shapes]


def require_room(rows: int = 0, cells: int = 0, columns: int = 0) -> None:
    if rows > limits.TABLE_ROWS or cells > limits.TABLE_CELLS or columns > limits.TABLE_COLUMNS:
        raise InputError(
            f"the table is too large: the limits are {limits.TABLE_ROWS:,} rows, {limits.TABLE_COLUMNS:,} columns and "
            f"{limits.TABLE_CELLS:,} cells. Split it, or keep only the columns that you need."
        )


def from_text(text: str, separator: str | None) -> Cells:
    text = text.rstrip().replace("\xa0", " ").replace("\u202f", " ").replace("\u2009", " ").replace("\u200b", "")
    require_room(text.count("\n"))
    for line in text[:10_000_000].split("\n", 100)[:100]:
        if len(line) > limits.TABLE_COLUMNS:
            bare = "x".join(line.split('"')[::2])
            require_room(columns=max(map(bare.count, "\t;|")) or bare.count(",") or len(bare.split()))
    comments = _comments(text)
    text = _COMMENT.sub("", text) if comments else text
    if separator is None:
        separator = _separator(text)
        if separator != "," and (separator in text.strip()):
            note(f"the columns are taken to be separated by {_NAMES[separator]}.")
    separator = {"tab": "\t", "\\t": "\t", "space": SPACES}.get(separator, separator)
    if len(separator) != 1 or separator in '"\n\r':
        raise InputError(f'the separator must be one character, "tab" or "space", not {separator!r}.')
    source = None
    if separator == SPACES:
        source = pc.split_pattern(pa.array([text.expandtabs()]), "\n").flatten()
    require_room(cells=text.count(separator) if source is None else len(text) // 12)
    try:
        plain = source is None and '"' not in text
        values, offsets, lines = _cut(text, separator) if plain else _gather(_rows(text, separator, strict=True))
    except csv.Error:
        values, offsets, lines = _gather(_rows(text, separator, strict=False))
    kept = ~np.isin(lines, list(comments))
    return Cells(values, np.append(offsets[:-1][kept], offsets[-1]), lines[kept], separator, comments, source)


def split(line: str, separator: str) -> list[str]:
    return [cell.strip() for _, row in _rows(line, separator, strict=False) for cell in row]


def _comments(text: str) -> dict[int, str]:
    found, line, done = {}, 1, 0
    for match in _COMMENT.finditer(text) if any(mark in text for mark in ("#", "%", "//", "!")) else ():
        line, done = line + text.count("\n", done, match.start()), match.start()
        found[line] = match.group()
    return found


def _rows(text: str, separator: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    if separator == SPACES:
        for number, each in enumerate(text.split("\n"), start=1):
            plain = '"' not in each and "-" not in each and "*" not in each
            yield number, each.split() if plain else [cell.strip('"') for cell in WORD.findall(each)]
        return
    reader, line = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True, strict=strict), 0
    try:
        for row in reader:
            yield (line := reader.line_num), row
    except csv.Error as error:
        if "expected after" in str(error):  # text after a closing quote does no harm
            raise
        raise InputError(f"line {line + 1} is not valid CSV: a quote is opened and never closed.") from None


def _cut(text: str, separator: str) -> tuple[Any, Ints, Ints]:
    """Text without quotes needs no parser. An empty line has no cells."""
    lines = pc.split_pattern(pa.array([text]), "\n").flatten()
    rows = pc.split_pattern(pc.if_else(pc.equal(lines, ""), None, lines), separator)
    counts = pc.fill_null(pc.list_value_length(rows), 0).to_numpy()
    require_room(columns=counts.max())
    return pc.utf8_trim_whitespace(rows.flatten()), np.append(0, counts.cumsum()), np.arange(1, len(lines) + 1)


def _gather(rows: Iterable[tuple[int, list[str]]]) -> tuple[Any, Ints, Ints]:
    """Some rows at a time, so that few Python strings are ever held."""
    values, counts, lines, stream = [pa.array([], pa.string())], [0], list[int](), iter(rows)
    while True:
        some: list[str] = []
        before = len(lines)
        for line, row in itertools.islice(stream, 50_000):
            some += row
            counts.append(len(row))
            if len(row) > limits.TABLE_COLUMNS:
                require_room(columns=len(row))
            lines.append(line)
        if len(lines) == before:
            return pa.concat_arrays(values), np.cumsum(counts), np.array(lines, np.int64)
        values.append(pc.utf8_trim_whitespace(pa.array(some, pa.string())))


def _separator(text: str) -> str:
    """The one that leaves most digits in cells that are dates or numbers."""
    lines = text[:200_000].split("\n")[:300] + text[-200_000:].split("\n")[1:][-100:]
    lines = [line for line in lines if line.strip()]
    scores, splits = {}, {}
    for separator in _NAMES:
        try:
            rows = [split(line, separator) for line in lines]
        except InputError:
            continue
        values = pa.array([cell for row in rows for cell in row], pa.string())
        digits = pc.count_substring_regex(values, r"\d").to_numpy()
        scores[separator] = digits[read := kinds_of(values) >= NUMBER].sum()
        # A comma or a space may be part of a number. It separates if it splits the header alike.
        usual = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        valued = set(np.arange(len(rows)).repeat(list(map(len, rows)))[read].tolist())
        worded = [k for k, line in enumerate(lines) if re.search(r"[^\W\d]{2}|^[a-zA-Z]", line)]
        titles = [len(rows[k]) for k in worded if k not in valued or 2 * len(worded) < len(lines)]
        # Names of columns that the rows leave out. Prose has a space after each comma.
        has_spare_names = separator == "," and bool(worded) and len(rows[worded[0]]) > usual
        has_spare_names = has_spare_names and ", " not in lines[worded[0]]
        splits[separator] = usual > 1 and (separator not in ", " or not titles or usual in titles or has_spare_names)
    if not scores:
        raise InputError(f"this is not a table. If it is, give its {option('separator', ';')}.")
    best = [separator for separator, score in scores.items() if score >= 0.9 * max(scores.values())]
    # Spaces find digits in any label, such as "Week 1", so they give way if only another splits the header too.
    others = [separator for separator, score in scores.items() if score and best == [SPACES]]
    return next((separator for separator in (*best, *others) if splits[separator]), best[0])


def from_workbook(path: Path, sheet: str | int | None) -> Cells:
    from python_calamine import CalamineError, CalamineWorkbook

    require_size(path, path.stat().st_size, limits.WORKBOOK_BYTES)
    try:
        with path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
        names = book.sheet_names
        if sheet is not None:
            numbered = str(sheet) not in names and str(sheet) in map(str, range(1, len(names) + 1))
            names = [names[int(sheet) - 1] if numbered else find("sheet", str(sheet), names)]
        found = {}
        for name in names:
            rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            require_room(len(rows), sum(map(len, rows)))
            found[name] = Cells(*_gather((line, list(map(_written, row))) for line, row in enumerate(rows, start=1)))
    except CalamineError as error:
        raise InputError(f"this is not a workbook, or it is damaged ({error}). Copy it again.") from None
    sizes = {name: np.count_nonzero(cells.count(NUMBER)) for name, cells in found.items()}
    filled = [name for name, size in sizes.items() if size and size >= max(sizes.values()) / 10]
    if len(filled) > 1:
        raise InputError(f"several sheets hold data: {listed(filled, 20)}. Name one with {option('sheet', filled[0])}.")
    if not filled:
        raise InputError("the table has no rows of data.")
    if len(found) > 1:
        note(f"the sheet {filled[0]!r} is read.")
    return found[filled[0]]


def _written(value: Any) -> str:
    if isinstance(value, float):
        # Three decimals could pass for thousands.
        return repr(value).removesuffix(".0") + "0" * bool(re.search(r"\.\d{3}$", repr(value)))
    if isinstance(value, datetime.datetime):
        return (value + datetime.timedelta(milliseconds=500)).isoformat(timespec="seconds")
    return str(value).replace("\xa0", " ")
