"""From a table with a row for each time to regular series."""

from dataclasses import replace

import numpy as np
import pandas as pd

from coverlab.readers.request import Request, TableOptions
from coverlab.readers.tables import numbers, words
from coverlab.readers.tables.aggregate import aggregate
from coverlab.readers.tables.table import Table, find, matches, option, place, sample, tell, text
from coverlab.readers.tables.times import Times, find_times
from coverlab_workers import limits
from coverlab_workers.arrays import Ints
from coverlab_workers.errors import InputError, choices, listed
from coverlab_workers.panel import Panel
from coverlab_workers.timeaxis import TimeAxis, regularise


def panels(table: Table, request: Request) -> dict[str, Panel]:
    options = request.table
    table = replace(table, frame=select(table.frame, options.where))
    frame = table.frame
    series = find("column", request.series, list(frame)) if request.series else None
    ids = pd.Series(text(frame[series]).to_pylist() if series else "", frame.index, name=series)
    if series and (ids == "").any():
        raise InputError(f"{place(ids, ids == '')}: the series id is missing.")
    codes, names = pd.factorize(ids, sort=True)
    asked = {name: find("column of values", name, list(frame)) for name in request.variables or ()}
    free = frame.drop(columns=[*asked.values(), *([series] if series else [])], errors="ignore")
    # The values stay in view, as a sign that the others are not the only column.
    times = find_times(free.assign(**{"": np.nan}) if asked else free, request.time, codes, options.dates)
    others = [name for name in free if not times or name not in times.columns]
    variables = {key if request.beside else name: name for key, name in asked.items()}
    variables = variables or {name: name for name in _variables(frame[others], times is not None, request.single)}
    if times is None:
        _require_no_dates(frame[others])
        times = Times(pd.Index(ids.groupby(codes).cumcount() + 1), [])
        if table.guesses_codes:
            tell("no column holds times, so the rows are taken in order.")
    elif table.guesses_codes and not series and not times.index.dropna().is_monotonic_increasing:
        tell("the rows are put in order of time.")

    found = {}
    for key, name in variables.items():
        values = numbers.parse(table, name, options)
        rows = _one_each(frame, times, pd.DataFrame({"id": codes, "time": times.index, "value": values}), options)
        if options.every:
            axis, rows = aggregate(name, rows, options)
        else:
            axis, rows["time"] = _regular(pd.Index(rows["time"]))
        found[key] = _panel(rows, list(names) if series else [key], axis)
    return found


def _named_once(frame: pd.DataFrame) -> pd.DataFrame:
    again = pd.Series(frame.columns).groupby(frame.columns).cumcount() + 1
    if (again == 1).all():
        return frame
    names = [name if k == 1 else f"{name} ({k})" for name, k in zip(frame.columns, again, strict=True)]
    tell(f"columns that repeat a name are numbered, as in {names[int((again > 1).argmax())]!r}.")
    return frame.set_axis(names, axis=1)


def select(frame: pd.DataFrame, where: dict[str, str | int] | None) -> pd.DataFrame:
    """Those rows, with a name of its own for each column."""
    frame = _named_once(frame)
    for key, wanted in (where or {}).items():
        cells = pd.Series(text(frame[name := find("column", key, list(frame))]).to_pylist())
        present = list(cells.unique())
        same = [each for each in present if each == str(wanted)]
        if not (same := same or [each for each in present if words.fold(each) == words.fold(str(wanted))]):
            raise InputError(f"where: no row has {name} = {wanted!r}. {choices(wanted, present)}")
        frame = frame[cells.isin(same).to_numpy()]
    return frame


def _variables(frame: pd.DataFrame, timed: bool, single: bool) -> list[str]:
    """Those that hold numbers, apart from other forms of the time and from row numbers."""
    found = [name for name in frame if numbers.holds_numbers(frame[name])]
    if timed:
        counts = [n for n in found[:1] if n == "column 1" and matches(text(sample(frame[n])), r"\d+").all()]
        found = [n for n in found if n not in counts and not (len(n) > 3 and words.role(n))] or found
    if not found:
        raise InputError(f"no column holds numbers. Beside the time there are: {listed(list(frame), 20) or 'none'}.")
    if single and len(found) > 1:
        varied = [name for name in found if frame[name].nunique() > 1]
        if len(varied) != 1:
            raise InputError(
                f"it holds several series. Choose one with --column: {listed(list(map(repr, found)), 40)}."
            )
        return varied
    return found


def _require_no_dates(frame: pd.DataFrame) -> None:
    for name in frame:
        cells = text(sample(frame[name]))
        if (
            matches(cells, rf".*\d[-/:.]\d+[-/:.]\d.*|.*\d:\d.*|.*[a-z].*\b(19|20)\d\d|{'|'.join(words.MONTHS)}").mean()
            > 0.5
        ):
            raise InputError(
                f"{name!r} seems to hold times, but {cells[0].as_py()!r} is no whole date. Write dates as 2020-01-31."
            )


def _one_each(frame: pd.DataFrame, times: Times, rows: pd.DataFrame, options: TableOptions) -> pd.DataFrame:
    """One row for each series and time. Rows that agree, or of which only one has a value, are no conflict."""
    if (impossible := (rows["time"].isna() & rows["value"].notna())).any():
        raise InputError(f"{place(frame[times.columns[-1]], impossible)}: the calendar has no such day. Correct it.")
    rows = rows[rows["time"].notna()]
    if not (again := rows.duplicated(["id", "time"])).any():
        return rows.copy()
    groups = rows.groupby(["id", "time"], sort=False)["value"]
    clash = rows["value"].notna() & (rows["value"] != groups.transform("first"))
    if clash.any() and options.repeats is None:
        row = int(clash.idxmax())
        same = frame.iloc[rows.index[(rows["time"] == rows["time"][row]) & (rows["id"] == rows["id"][row])]]
        labels = [name for name in frame if name not in times.columns and not numbers.holds_numbers(frame[name])]
        apart = [name for name in labels if same[name].nunique() == len(same)]
        cure = f"Choose with {option('repeats', 'first', 'last', 'mean', 'sum')}."
        if apart:
            cure += (
                f" If {apart[0]!r} tells series apart, give --where '{apart[0]}={same[apart[0]].iloc[0]}', or `series`."
            )
        time = str(rows["time"][row]).removesuffix(" 00:00:00")
        raise InputError(
            f"{frame.index.name} {frame.index[row]}: the time {time} appears twice, with different values; the first "
            f"is in {frame.index.name} {same.index[0]}. {cure}"
        )
    how = f"the {options.repeats} of their values is taken" if options.repeats else "their values agree"
    tell(f"{again.sum():,} rows repeat a time, and {how}.")
    merged = groups.sum(min_count=1) if options.repeats == "sum" else groups.agg(options.repeats or "first")
    return merged.reset_index()


def _regular(times: pd.Index) -> tuple[TimeAxis, Ints]:
    try:
        return regularise(times)
    except InputError as error:
        if not isinstance(times, pd.DatetimeIndex):
            raise
        raise InputError(f"{error} To aggregate them, give {option('every', 'day', 'month')}.") from None


def _panel(rows: pd.DataFrame, names: list[str], axis: TimeAxis) -> Panel:
    """Each series runs from its first value to its last."""
    values, codes, positions = (rows[part].to_numpy() for part in ("value", "id", "time"))
    kept = np.flatnonzero(~np.isnan(values))
    kept = kept[np.argsort(codes[kept], kind="stable")]
    series, total = {}, 0
    for name, own in zip(names, np.split(kept, np.searchsorted(codes[kept], range(1, len(names)))), strict=True):
        first, last = (positions[own].min(), positions[own].max()) if own.size else (0, -1)
        if (total := total + last + 1 - first) > limits.DATA_VALUES:
            raise InputError(f"with its gaps the table spans more than {limits.DATA_VALUES:,} values, the limit.")
        regular = np.full(last + 1 - first, np.nan)
        regular[positions[own] - first] = values[own]
        series[name] = (int(first), regular)
    return Panel.of(series, axis)
