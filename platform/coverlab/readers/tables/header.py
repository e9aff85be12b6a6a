"""Which of the lines above the data names the columns."""

import re
import unicodedata

import numpy as np
import pyarrow as pa

from coverlab.readers import years
from coverlab.readers.tables import spaced, words
from coverlab.readers.tables.cells import DATE, EMPTY, NUMBER, Cells, kinds_of, split
from coverlab.readers.tables.languages import role
from coverlab.readers.tables.table import matches
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError

_UNIT = re.compile(
    r"[(\[].*[)\]]|[^\w]*|(deg(rees?)?[ _]?|[°o])[cfk]?|[kcm]?m|[hk]pa|mb(ar)?|pp[mbt]v?|\w{1,4}/\w{1,4}(\^?\d)?"
    r"|.*= ?100|in \W+|[mμu]g.?m-?3|days|hours|knots|percent|utc|units?|unidad(es)?"
    r"|[ymdhsa]{2,4}([-/.: t]+[ymdhsa]{2,4})+"
)
_MOST_ABOVE = 10


def find(
    cells: Cells, rows: Ints, key: int, width: int, spans: Floats | None, given: int | None
) -> tuple[int, list[str]]:
    """Its line and the names; or 0 and none. A comment serves if nothing else does."""
    if given == 0:
        return 0, []
    above = np.flatnonzero((cells.count(EMPTY) < cells.counts)[: rows[0]])
    plain = {int(cells.lines[row]): cells.row(row) for row in (above if given else above[-_MOST_ABOVE:])}
    commented = {
        line: re.sub(r"^\s*[#%/!]+", lambda mark: " " * len(mark.group()), text)
        for line, text in cells.comments.items()
        if line < cells.lines[rows[0]]
    }
    commented = commented if given else dict(list(commented.items())[-_MOST_ABOVE:])
    if spans is None:
        hidden = {line: split(text.strip(" "), cells.separator or ",") for line, text in commented.items()}
        hidden = {line: names for line, names in hidden.items() if len(names) >= width or given}
    else:
        plain = {line: spaced.names(cells.source[line - 1].as_py(), spans) for line in plain}
        hidden = {line: spaced.names(text, spans) for line, text in commented.items()}
    if given:
        if not (names := (plain | hidden).get(given)):
            raise InputError(f"header: line {given} names no columns. Lines count from 1, and 0 means that none does.")
        return given, _tidy(names)
    filled = np.flatnonzero(cells.kinds[cells.where(rows[:200, None], np.arange(min(width, 500)))].any(axis=0)).tolist()
    for candidates in (plain, hidden):
        scores = {line: _score(_tidy(names), key, filled) for line, names in candidates.items()}
        if scores and (best := max(scores, key=lambda line: (scores[line], line))) and scores[best] > 0:
            return best, _tidy(candidates[best])
    return 0, []


def dated_run(row: list[str]) -> range:
    """Where a header has its dates, if they are most of it: written out, or years or codes that keep a step."""
    cells = pa.array(row, pa.string())
    codes = matches(cells, rf"{years.PATTERN}(\d{{1,2}}|\d{{4}})?(\.0)?{words.MARK}?")
    if serials := _spreadsheet_days(row):
        return serials
    dated = np.flatnonzero(codes | ((kinds_of(cells) == DATE) & ~matches(cells, words.CLOCK)))
    if _are_bands([row[j] for j in dated]):
        return range(0)
    if dated.size < 3 or 2 * dated.size < min(12, sum(map(bool, row))) or 2 * dated.size <= np.ptp(dated):
        return range(0)
    if codes[dated].all():
        steps = np.diff([int(re.split(r"\D", row[j])[0]) for j in dated])
        one_way = (steps > 0).all() or (steps < 0).all()
        if not one_way or max(np.mean(np.abs(steps) == step) for step in (1, 2, 5, 7, 10, 100)) < 0.6:
            return range(0)
    return range(dated[0], dated[-1] + 1)


def _spreadsheet_days(row: list[str]) -> range:
    """Find the days of a spreadsheet, such as 43831, if after its labels a row has only those, at a calendar's step."""
    places = [j for j, cell in enumerate(row) if re.fullmatch(r"[2-5]\d{4}", cell)]
    if len(places) < 6 or places != list(range(places[0], len(row))):
        return range(0)
    steps = np.abs(np.diff([int(row[j]) for j in places]))
    regular = any(np.isin(steps, days).all() for days in ([1], [7], range(28, 32), range(89, 93), [365, 366]))
    return range(places[0], len(row)) if regular else range(0)


def _are_bands(names: list[str]) -> bool:
    """Whether they are ranges, as the ages 0-14 and 15-64 are. But 18-19 may be a year, and 01-20 a month."""
    ranges = [re.fullmatch(r"(\d{1,3}) ?[-–_/] ?(\d{1,3})", name) for name in dict.fromkeys(names)]
    if len(ranges) < 2 or not all(ranges):
        return False
    low, high = np.array([found.groups() for found in ranges if found], int).T
    adjoining = np.isin(low[1:] - high[:-1], (0, 1)) | np.isin(low[:-1] - high[1:], (0, 1))
    has_no_month = min(low.max(), high.max()) > 12
    return bool((high >= low).all() and (high - low).max() > 1 and (has_no_month or adjoining.mean() >= 0.5))


def _tidy(names: list[str]) -> list[str]:
    return [" ".join(unicodedata.normalize("NFC", name).split()) if name.strip(",;| ") else "" for name in names]


def _score(names: list[str], key: int, filled: list[int]) -> float:
    """How many columns it names. Units count for little, and so do the numbers of a labelled row, such as codes."""
    cells = {j: words.fold(names[j]) for j in filled if j < len(names) and re.search(r"\w|%", names[j])}
    label = cells.get(key, "")
    timed = role(label) is not None
    if len(filled) > 1 and not timed and 2 * len(cells.keys() - {min(filled)}) < len(filled) - 1:
        return 0
    if re.fullmatch(r"\d+[sdn]", label):
        return 0  # the widths under a USGS header
    numeric = kinds_of(pa.array(cells.values(), pa.string())) >= NUMBER
    demoted = numeric & (not timed and bool(label) and not numeric[list(cells).index(key)])
    scores = (
        0.1 if low or _UNIT.fullmatch(cell) else 0.5 if cell.endswith(":") else 1
        for cell, low in zip(cells.values(), demoted, strict=True)
    )
    # The name of the time may stand alone under those of the values. The first of those lines is then the header.
    return sum(scores) + 2 * (timed and len(cells) > 1) + 0.5 * (label in ("title", "price"))
