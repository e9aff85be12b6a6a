"""Which of the lines above the data names the columns."""

import re
import unicodedata

import numpy as np
import pyarrow as pa

from coverlab.readers.tables import spaced, words
from coverlab.readers.tables.cells import DATE, EMPTY, Cells, kinds_of, split
from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import InputError

_UNIT = re.compile(
    r"[(\[].*[)\]]|[^\w]*|(deg(rees?)?[ _]?|[°o])[cfk]?|[kcm]?m|[hk]pa|mb(ar)?|pp[mbt]v?|\w{1,4}/\w{1,4}(\^?\d)?"
    r"|[mμu]g.?m-?3|days|hours|knots|percent|utc|units?|unidad(es)?|[ymdhsa]{2,4}([-/.: t]+[ymdhsa]{2,4})+"
)
_MOST_ABOVE = 6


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
    filled = [j for j in range(width) if cells.kinds[cells.where(rows[:200], j)].any()]
    for candidates in (plain, hidden):
        scores = {line: _score(_tidy(names), key, filled) for line, names in candidates.items()}
        if scores and (best := max(scores, key=lambda line: (scores[line], line))) and scores[best] > 0:
            return best, _tidy(candidates[best])
    return 0, []


def is_dated(row: list[str]) -> bool:
    """Whether it ends in a run of dates or years, as the header does where dates are columns."""
    run = [cell for cell in row if cell][-12:]
    for length in range(len(run), 2, -1):
        last = run[-length:]
        if 2 * length < len(run):
            break
        if all(re.fullmatch(r"(1[5-9]|2[01])\d\d", cell) for cell in last):
            return set(np.diff(list(map(int, last)))) in ({1}, {-1}, {5}, {10})
        if (kinds_of(pa.array(last, pa.string())) == DATE).all() and not re.fullmatch(words.CLOCK, last[-1].lower()):
            return True
    return False


def _tidy(names: list[str]) -> list[str]:
    return [" ".join(unicodedata.normalize("NFC", name).split()) if name.strip(",;| ") else "" for name in names]


def _score(names: list[str], key: int, filled: list[int]) -> float:
    """How many columns it names, with units counting for little. A title names too few."""
    cells = {j: words.fold(names[j]) for j in filled if j < len(names) and re.search(r"\w|%", names[j])}
    timed = words.role(cells.get(key, "")) is not None
    if len(filled) > 1 and not timed and 2 * len(cells.keys() - {min(filled)}) < len(filled) - 1:
        return 0
    return (
        sum(0.1 if _UNIT.fullmatch(cell) else 0.5 if cell.endswith(":") else 1 for cell in cells.values()) + 2 * timed
    )
