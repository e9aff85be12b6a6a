"""Tables in which time runs across: dates as columns, or a column for each month, quarter, day or hour."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from coverlab.readers.request import Request
from coverlab.readers.tables import words
from coverlab.readers.tables.header import is_dated
from coverlab.readers.tables.table import Table, matches, sample, tell, text
from coverlab_workers.errors import listed

_YEAR = r"(1[5-9]|2[01])\d\d"


def lengthen(table: Table, request: Request) -> Table:
    """The same table with a row for each time."""
    frame = table.frame
    if is_dated(list(frame.columns)):
        frame = _turn(frame)
    part, across = _parts(frame)
    named = {words.fold(name) for name in (*(request.variables or ()), request.time or "")} - {"value"}
    if across and not named & set(map(words.fold, frame.columns[min(across) :])):
        frame = _stack(frame, part, across)
    return replace(table, frame=frame)


def _turn(frame: pd.DataFrame) -> pd.DataFrame:
    dated = matches(pa.array(frame.columns, pa.string()), f"{words.DATE}|{_YEAR}")
    labels = [text(frame.iloc[:, j]).to_pylist() for j in range(int(dated.argmax()))]
    unique = [names for names in labels if len(set(names)) == len(names) and all(names)]
    joined = [" ".join(parts).strip() for parts in zip(*labels, strict=True)]
    names = unique[0] if unique else joined or [f"row {line}" for line in frame.index]
    turned = frame.loc[:, dated].astype(object).T.set_axis(names, axis=1).infer_objects()
    turned.insert(0, "time", turned.index, allow_duplicates=True)
    tell("the dates are columns, so each row is taken for a series.")
    return turned.set_axis(pd.Index(np.flatnonzero(dated) + 1, name="field"))


def _parts(frame: pd.DataFrame) -> tuple[str, dict[int, int]]:
    """What the columns stand for, if each is a part of the row's time; and their numbers, by position."""
    names = [words.fold(name).rstrip(".") for name in frame.columns]
    months: dict[int, int] = {}
    for j, name in enumerate(names):
        if name in words.MONTHS and words.MONTHS[name] not in months.values():
            months[j] = words.MONTHS[name]
    if len(months) >= 3 and min(months) > 0:
        # A table from July to June would need two years in each row.
        return "month", months if sorted(months.values()) == list(months.values()) else {}
    initials = "".join(name[:1] if len(name) == 1 else "-" for name in names)
    if found := re.search("[je]fmamjjasond", initials):
        return "month", {found.start() + j: j + 1 for j in range(12)}
    for part, pattern, runs in (
        ("quarter", r"(?:q|t|qtr|trim)\.? ?(\d)|(\d)[qt]", [range(1, 5)]),
        ("month", r"(?:m|mes|month)?[ _]?(\d\d?)", [range(1, 13)]),
        ("day", r"(?:d|day|dia)?[ _]?(\d\d?)", [range(1, 32)]),
        ("hour", r"(?:h|hr|hour|hora)?[ _]?(\d\d?)(?:h|:00)?", [range(24), range(1, 25)]),
    ):
        numbers = {
            j: int(m.group(m.lastindex or 0)) for j, name in enumerate(names) if (m := re.fullmatch(pattern, name))
        }
        if list(numbers.values()) in map(list, runs) and min(numbers) > 0 and _has_rest(frame, min(numbers), part):
            return part, numbers
    bare = names == [f"column {j + 1}" for j in range(len(names))]
    if bare and len(names) in (13, 14) and _has_rest(frame, 1, "month") and frame.iloc[:, 0].is_unique:
        return "month", {j: j for j in range(1, 13)}
    return "", {}


def _has_rest(frame: pd.DataFrame, before: int, part: str) -> bool:
    """Whether the first columns hold the rest of the time, and that part is lacking. Else the numbers are names."""
    keys = {words.role(frame.columns[j]): text(sample(frame.iloc[:, j])) for j in range(before)}
    if part in ("month", "quarter"):
        return not keys.keys() & {"month", "quarter"} and any(matches(cells, _YEAR).all() for cells in keys.values())
    if part == "day":
        return "month" in keys and "day" not in keys
    days = any(matches(cells, r"\d+[-/.]\d+[-/.]\d+").all() for cells in keys.values())
    return "hour" not in keys and (days or "day" in keys)


def _stack(frame: pd.DataFrame, part: str, across: dict[int, int]) -> pd.DataFrame:
    keys = frame.iloc[np.arange(len(frame)).repeat(len(across)), : min(across)].copy()
    keys = keys.rename(columns={"column 1": "year", "time": "year"} if part in ("month", "quarter") else {})
    keys[part] = np.tile(list(across.values()), len(frame))
    keys["value"] = pd.Series(frame.iloc[:, list(across)].to_numpy(object).ravel()).infer_objects().to_numpy()
    left = [name for j, name in enumerate(frame.columns) if j > min(across) and j not in across]
    tell(f"each row is taken to hold one value for each {part}." + f" Left out: {listed(left, 8)}." * bool(left))
    keys.attrs["stacked"] = True
    return keys
