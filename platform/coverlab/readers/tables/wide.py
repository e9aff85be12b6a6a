"""Tables in which time runs across: a series in each row, or a column for each month, quarter, day or hour."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from coverlab.readers import years
from coverlab.readers.request import Request
from coverlab.readers.tables import dates, times, words
from coverlab.readers.tables.header import dated_run
from coverlab.readers.tables.languages import role
from coverlab.readers.tables.numbers import holds_numbers
from coverlab.readers.tables.table import Table, matches, numbered, share, text
from coverlab.readers.tables.variables import note_columns
from coverlab_workers.errors import listed, note

_STEP = re.compile(r"(|[vxtdfhw]|t\+|col|column|step|day|week|month|period|obs|val|value)[ _.-]?(\d+)")
_FEWEST_STEPS = 8
SERIES = "series"


def lengthen(table: Table, request: Request) -> Table:
    """The same table with a row for each time."""
    frame = table.frame
    steps, dated = _numbered_run(frame), dated_run(list(frame.columns))
    if dated and not steps and not _has_times(frame, dated, request):
        return _melt(table, request, dated, list(frame.columns[dated.start : dated.stop]))
    part, across = _parts(frame)
    named = {words.fold(name) for name in (*(request.variables or ()), request.time or "")} - {"value"}
    if across and not named & set(map(words.fold, frame.columns[min(across) :])):
        return replace(table, frame=_stack(frame, part, across))
    labelled = steps and (steps.start > 1 or not _may_be_dates(frame.iloc[:, 0]) or request.series == frame.columns[0])
    if labelled and not across and not _has_times(frame, steps, request):
        return _melt(table, request, steps, [str(step + 1) for step in range(len(steps))])
    return table


def _has_times(frame: pd.DataFrame, run: range, request: Request) -> bool:
    """Whether the rows are times, so that the numbers in the header are names."""
    if request.time and request.time != "time":
        return True
    labels = [frame.iloc[:, j] for j in range(min(run.start, 10))]
    roles = {role(str(column.name)) for column in labels}
    could_be_ids = re.fullmatch(r"\d{5}", frame.columns[run.start]) is not None
    if ("year" in roles and roles & {"quarter", "month", "week"}) or (could_be_ids and roles - {None}):
        return True
    return bool(labels) and len(frame) > 2 and times.holds_dates(labels[0]) and labels[0].is_unique


def _numbered_run(frame: pd.DataFrame) -> range:
    """The last columns, if they are numbered steps such as V2, V3, ..., and text stands before them."""
    found = [_STEP.fullmatch(words.fold(name)) for name in frame.columns]
    start = len(found) - 1
    while start > 1 and (here := found[start]) and (before := found[start - 1]):
        if (before[1], int(before[2]) + 1) != (here[1], int(here[2])) or (
            start < 10 and not holds_numbers(frame.iloc[:, start - 1])
        ):
            break
        start -= 1
    if not (lowest := found[start]) or int(lowest[2]) >= 1000:
        return range(0)
    # V1, V2, ... could as well be variables, but "Week 1" and "Week 2" could not.
    evident = lowest[1] in ("t+", "step", "day", "week", "month", "period") or (
        lowest[1] in ("t", "d") and len(found) > 12
    )
    if len(found) - start < (3 if evident else _FEWEST_STEPS):
        return range(0)
    labels = [frame.iloc[:, j] for j in range(min(start, 10))]
    timed = any(role(str(each.name)) or times.holds_dates(each) for each in labels)
    named = labels and (evident or not holds_numbers(labels[0])) and not frame.iloc[:, : len(labels)].duplicated().any()
    return range(start, len(found)) if named and not timed else range(0)


def _may_be_dates(labels: pd.Series) -> bool:
    """Names such as S12 and FOODS_1_001 are none."""
    dated = share(labels, rf"(.*[^a-z\d])?{years.PATTERN}(\D.*)?|.*[年月년월].*|[^a-z]*") > 0.9
    return dated and times.may_name_time(labels)


def _melt(table: Table, request: Request, run: range, header: list[str]) -> Table:
    """With the labels of each row, its name as a series, and the header's times."""
    frame = _split_labels(table.frame.iloc[:, : run.start])
    labels = [text(frame.iloc[:, j]).to_pylist() for j in range(run.start)]
    unique = [names for names in labels if len(set(names)) == len(names) and all(names)]
    unique.sort(key=lambda names: all(map(str.isdigit, names)))
    joined = [" ".join(parts).strip() for parts in zip(*labels, strict=True)]
    names = unique[0] if unique else joined or [f"row {line}" for line in frame.index]
    timed = np.array([bool(re.search(r"\d", each)) or "年" in each for each in header])
    if left := [*np.array(header)[~timed].tolist(), *table.frame.columns[run.stop :]]:
        note(f"these columns are not dates, and are left out: {listed(left, 20)}.")
    if unique and not request.series:
        others = [name for name, each in zip(frame.columns, labels, strict=False) if each is not unique[0]]
        note_columns(others, "another names the series")
    block, header = table.frame.iloc[:, np.array(run)[timed]], np.array(header)[timed].tolist()
    part, within = _parts(pd.DataFrame(columns=["year", *names]), bare=False)
    if within and matches(pa.array(header), years.PATTERN).all():  # the rows are the parts of each year
        turned = (
            block.astype(object).T.set_axis(names, axis=1).set_axis(pd.Index(np.array(run)[timed] + 1, name="field"))
        )
        turned.insert(0, "year", header, allow_duplicates=True)
        return replace(table, frame=_stack(turned, part, within))
    rows = np.arange(len(frame)).repeat(len(header))
    long = frame.iloc[rows].rename(columns=lambda name: f"{name} " if name in (SERIES, "time", "value") else name)
    long[SERIES] = np.array(numbered(names), object)[rows]
    long["time"] = np.tile(np.array(header, object), len(frame))
    long["value"] = pd.Series(block.to_numpy(object).ravel()).infer_objects().to_numpy()
    note("time runs across the columns, so each row is taken for a series.")
    return replace(table, frame=long, series=SERIES)


def _split_labels(labels: pd.DataFrame) -> pd.DataFrame:
    """Eurostat joins them with commas, under a name such as "freq,unit,geo\\TIME_PERIOD"."""
    if labels.shape[1] == 1 and len(names := labels.columns[0].partition("\\")[0].split(",")) > 1:
        parts = [cell.split(",") for cell in text(labels.iloc[:, 0]).to_pylist()]
        if all(len(each) == len(names) for each in parts):
            return pd.concat([labels, pd.DataFrame(parts, labels.index, names)], axis=1)
    return labels


def _parts(frame: pd.DataFrame, *, bare: bool = True) -> tuple[str, dict[int, int]]:
    """What the columns stand for, if each is a part of the row's time; and their numbers, by position."""
    if not 3 <= frame.shape[1] <= 100:
        return "", {}
    names = [words.western(words.fold(name)).rstrip(".") for name in frame.columns]
    marked: dict[str, dict[int, int]] = {"months": {}, "quarters": {}}
    has_years = not bare or _has_rest(frame, min(5, len(names) - 1), "month")
    for j, cell in enumerate(dates.analyse(names) if has_years else ()):
        number = cell.month if not cell.numbers else int(cell.numbers[0]) if len(cell.numbers) == 1 else 0
        for unit in marked.keys() & ({"months"} if cell.month else cell.units) if number else ():
            marked[unit] |= {} if number in marked[unit].values() else {j: number}
    months = marked["months"]
    if len(months) >= 3 and all(names[j][:1] == "m" and names[j][1:].isdigit() for j in months) and len(months) != 12:
        months = {}
    if len(months) >= 3 and min(months) > 0:
        # A table from July to June would need two years in each row.
        return "month", months if sorted(months.values()) == list(months.values()) else {}
    if list(marked["quarters"].values()) == [1, 2, 3, 4] and min(marked["quarters"]) > 0:
        return "quarter", marked["quarters"]
    initials = "".join(name[:1] if len(name) == 1 else "-" for name in names)
    if found := re.search("[je]fmamjjasond", initials):
        return "month", {found.start() + j: j + 1 for j in range(12)}
    for part, pattern, runs in (
        ("month", r"(?:m|mes|month)?[ _]?(\d\d?)", [range(1, 13)]),
        ("day", r"(?:d|day|dia)?[ _]?(\d\d?)日?", [range(1, 32)]),
        ("hour", r"(?:h|hr|he|hour|hora)?[ _]?(\d\d?)(?:h|:00|[時时])?", [range(24), range(1, 25)]),
    ):
        numbers = {j: int(m[1]) for j, name in enumerate(names) if (m := re.fullmatch(pattern, name))}
        if (
            list(numbers.values()) in map(list, runs)
            and bare
            and min(numbers) > 0
            and _has_rest(frame, min(numbers), part)
        ):
            return part, numbers
    nameless = names == [f"column {j + 1}" for j in range(len(names))]
    if nameless and len(names) in (13, 14) and _has_rest(frame, 1, "month") and frame.iloc[:, 0].is_unique:
        return "month", {j: j for j in range(1, 13)}
    return "", {}


def _has_rest(frame: pd.DataFrame, before: int, part: str) -> bool:
    """Whether the first columns hold the rest of the time, and that part is lacking. Else the numbers are names."""
    columns = [frame.iloc[:, j] for j in range(before)]
    keys = {role(str(column.name)) for column in columns}
    if part == "month":
        has_years = "year" in keys or any(share(each, rf"{years.PATTERN}[年년]?") == 1 for each in columns)
        return has_years and not keys & {"month", "quarter"}
    if part == "day":
        return "month" in keys and "day" not in keys
    return "hour" not in keys and ("day" in keys or any(map(times.holds_dates, columns)))


def _stack(frame: pd.DataFrame, part: str, across: dict[int, int]) -> pd.DataFrame:
    keys = frame.iloc[np.arange(len(frame)).repeat(len(across)), : min(across)].copy()
    keys = keys.rename(columns={"column 1": "year", "time": "year"} if part in ("month", "quarter") else {})
    keys[part] = np.tile(list(across.values()), len(frame))
    keys["value"] = pd.Series(frame.iloc[:, list(across)].to_numpy(object).ravel()).infer_objects().to_numpy()
    left = [name for j, name in enumerate(frame.columns) if j > min(across) and j not in across]
    note(f"each row is taken to hold one value for each {part}." + f" Left out: {listed(left, 20)}." * bool(left))
    keys.attrs["stacked"] = True
    return keys
