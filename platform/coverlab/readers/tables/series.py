"""From a table with a row for each time to regular series."""

import shlex
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from coverlab.readers.request import Request, TableOptions
from coverlab.readers.tables import clocks, numbers, repeats, variables, words
from coverlab.readers.tables.aggregate import aggregate
from coverlab.readers.tables.readings import Reading
from coverlab.readers.tables.table import HEADER, Table, find, find_all, lines, matches, numbered, option, place, text
from coverlab.readers.tables.times import find_times, holds_dates
from coverlab_workers import limits
from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.timeaxis import TimeAxis, regularise
from coverlab_workers.errors import InputError, choices, listed, note


def panels(table: Table, request: Request) -> dict[str, Panel]:
    """One for each variable. A command that asks for many series gets one for each, with its own times."""
    table = replace(table, frame=select(table.frame, request.table.where))
    if table.series:
        return _rows_as_series(table, request)
    frame = table.frame
    labels = find_all(request.series, list(frame)) if request.series else []
    asked = {name: find("column of values", name, list(frame)) for name in request.variables or ()}
    _require_one_use_each(list(frame), request, list(asked.values()), labels)
    frame = _without_vacant_rows(frame, list(asked.values()), request.time)
    table = replace(table, frame=frame)
    free = frame.drop(columns=[*asked.values(), *labels])
    ids = _ids(frame, labels)
    times = find_times(free, request, pd.factorize(ids)[0], spare=bool(asked))
    others = free.drop(columns=list(times.columns if times else ()))
    if not labels and request.single and not (request.table.repeats and request.series is None):
        # These are no variables, even if they are numbers.
        apart = repeats.labels(others, times.index if times else None, spare=bool(asked))
        others = others.drop(columns=apart)
        if request.series == "" and apart:
            note(f"the series are told apart by {listed(list(map(repr, apart)), 8)}.")
            labels, ids = apart, _ids(frame, apart)
        elif apart and times is None:
            cure = option("series", apart[0])
            note(f"all rows are read as one series. If {apart[0]!r} tells several apart, give {cure}.")
        else:
            variables.note_columns(apart, "they label the rows")
    chosen = {key if request.beside else name: name for key, name in asked.items()}
    single = request.single and (request.series is None or bool(labels))
    if not chosen:
        chosen = {name: name for name in variables.choose(others, timed=times is not None, varied_only=request.single)}
    elif not request.beside:
        variables.note_unasked(others.columns)
    if single and len(chosen) > 1:
        raise several(list(chosen), cure_all=not labels)
    if request.series == "" and not labels and len(chosen) == 1:
        _require_one_series(others)
    if times is None:
        times = Reading(pd.Index(ids.groupby(ids.to_numpy()).cumcount() + 1), (), "numbers")
        if table.guesses_codes:
            note("the rows are taken in order, since no column is read as time.")
    elif table.guesses_codes and not labels and not times.index.dropna().is_monotonic_increasing:
        note("the rows are put in order of time.")
    source = _Source(table, times, request.table, labels)
    if labels and request.single and ids.nunique() > 1:
        (column,) = chosen.values()
        found = {name: source.panel(frame[column], rows, name) for name, rows in _groups(ids).items()}
    else:
        found = {key: source.panel(frame[name], slice(None), ids if labels else key) for key, name in chosen.items()}
    if not request.beside:
        source.note_empty_ends()
    return found


def _require_one_use_each(present: list[str], request: Request, values: list[str], labels: list[str]) -> None:
    timed = [name.strip() for name in (request.time or "").split(",")]
    uses = {"the values": values, "the series' ids": labels, "the time": [name for name in timed if name in present]}
    for name in (*values, *labels):
        if len(both := [use for use, names in uses.items() if name in names]) > 1:
            raise InputError(f"{name!r} is named for {both[0]} and for {both[1]}. Name another column for one of them.")


def _without_vacant_rows(frame: pd.DataFrame, values: list[str], time: str | None) -> pd.DataFrame:
    """Leave out the rows that have neither a time nor a value, as when a longer table stands beside this one."""
    lead = time if time in frame else frame.columns[0]
    if not values or lead in values or not holds_dates(frame[lead]):
        return frame
    vacant = matches(text(frame[lead]), "")
    for name in values if vacant.any() else ():
        vacant &= matches(text(frame[name]), "")
    if vacant.any():
        note(f"left out, for lack of both a time and a value: {lines(frame.index[vacant])}.")
    return frame[~vacant] if vacant.any() else frame


def _rows_as_series(table: Table, request: Request) -> dict[str, Panel]:
    """Each is a variable, unless a study names their labels as its `series`."""
    frame = table.frame
    ids = _ids(frame, find_all(request.series or table.series or "", list(frame)))
    times = find_times(
        frame[["time"]].rename_axis(HEADER), replace(request, time="time"), pd.factorize(ids)[0], spare=True
    )
    assert times is not None
    source, groups = _Source(table, times, request.table, []), _groups(ids)
    if request.series and not request.single:
        return {"value": source.panel(frame["value"], slice(None), ids)}
    asked = {name: find("series", name, list(groups)) for name in request.variables or ()}
    chosen = {key if request.beside else name: name for key, name in asked.items()}
    if not chosen and request.single and request.series is None and len(groups) > 1:
        raise several(list(groups))
    chosen = chosen or {name: name for name, rows in groups.items() if numbers.holds_numbers(frame["value"].iloc[rows])}
    if not chosen:
        raise InputError("no row holds numbers.")
    if not request.beside and (left := [repr(name) for name in groups if name not in chosen]):
        note(f"rows left out, since they {'were not asked for' if asked else 'hold no numbers'}: {listed(left, 20)}.")
    return {key: source.panel(frame["value"].rename(name), groups[name], key) for key, name in chosen.items()}


def _ids(frame: pd.DataFrame, labels: list[str]) -> pd.Series:
    parts = [pd.Series(text(frame[name]).to_numpy(zero_copy_only=False), frame.index, name=name) for name in labels]
    ids = parts[0] if parts else pd.Series("", frame.index)
    ids = ids.str.cat(parts[1:], sep=" ").str.strip() if parts[1:] else ids
    if labels and (ids == "").any():
        raise InputError(f"{place(ids, ids == '')}: the series id is missing.")
    return ids


def _groups(ids: pd.Series) -> dict[str, Ints]:
    """The rows of each series, in the order of the file."""
    codes, names = pd.factorize(ids)
    return dict(zip(names, np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1]), strict=True))


def select(frame: pd.DataFrame, where: dict[str, str | int] | None) -> pd.DataFrame:
    """Those rows, with a name of its own for each column."""
    frame = frame.set_axis(numbered(list(frame.columns)), axis=1) if frame.columns.has_duplicates else frame
    for key, wanted in (where or {}).items():
        cells = pd.Series(text(frame[name := find("column", key, list(frame))]).to_pylist())
        present = list(cells.unique())
        same = [each for each in present if each == str(wanted)]
        if not (same := same or [each for each in present if words.fold(each) == words.fold(str(wanted))]):
            raise InputError(f"where: no row has {name} = {wanted!r}. {choices(wanted, present)}")
        kept = cells.isin(same).to_numpy()
        if not kept.all():
            note(f"left out, since {name} is not {same[0]!r}: {lines(frame.index[~kept])}.")
        frame = frame[kept]
    return frame


def _require_one_series(others: pd.DataFrame) -> None:
    """Series that never share a time cannot be told from one series with remarks."""
    for name, column in others.iloc[:, :50].items():
        could_be_ids = not numbers.holds_numbers(column) and not matches(text(column), "").any()
        if could_be_ids and 1 < column.nunique() < len(column) / 2:
            raise InputError(
                f"it is not clear whether {name!r} tells series apart. If so, give {option('series', str(name))}; if "
                "there is only one series, ask for that alone."
            )


def several(names: list[str], *, cure_all: bool = True) -> InputError:
    return InputError(
        f"it holds several series: {listed(list(map(repr, names)), 40)}. Choose one with "
        f"--column {shlex.quote(names[0])}{', or forecast them all with --series' * cure_all}."
    )


@dataclass(frozen=True)
class _Source:
    """What the series of a table share. `used` gathers the positions of the rows that each has taken."""

    table: Table
    times: Reading
    options: TableOptions
    labels: list[str]
    used: list[Ints] = field(default_factory=list)

    def panel(self, column: pd.Series, which: Ints | slice, ids: pd.Series | str) -> Panel:
        """Of those rows of the column. `ids` is the name of each row's series, or of the only one."""
        times, positions = self.times, np.arange(len(column))[which]
        positions = positions if times.skipped is None else positions[~times.skipped[positions]]
        if isinstance(ids, str) and not positions.size:  # all its rows have another frequency
            return Panel.of({ids: (0, np.empty(0))}, TimeAxis("number", 1, 1))
        if isinstance(ids, str):
            codes, names = np.zeros(positions.size, np.int64), [ids]
        else:
            codes, names = pd.factorize(ids.iloc[positions], sort=True)
        local = steady = times.index[positions]
        values = numbers.parse(self.table, column.iloc[positions], self.options)
        if isinstance(local, pd.DatetimeIndex) and self.options.repeats is None:
            steady = clocks.undo_changes(local, codes, np.isnan(values), hour_ending=times.hour_ending)
        rows = pd.DataFrame({"id": codes, "time": steady, "local": local, "value": values}, positions)
        self.used.append(positions[_within_span(steady, values)])
        rows = repeats.one_each(
            self.table.frame, times.columns, self.labels, str(column.name), rows, self.options.repeats
        )
        if self.options.every:
            axis, rows = aggregate(str(column.name), rows, self.options, hour_ending=times.hour_ending)
        else:
            axis, rows["time"] = _regular(pd.Index(rows["time"]))
        return _panel(rows, list(names), axis)

    def note_empty_ends(self) -> None:
        """Name the lines that no series has used, because each runs from its first value to its last."""
        index = self.table.frame.index
        used = index[np.concatenate(self.used)] if self.used else index
        unused = ~index.isin(used) if self.times.skipped is None else ~index.isin(used) & ~self.times.skipped
        if unused.any():
            where = lines(index[unused])
            note(f"left out of the series, since they are before its first value or after its last: {where}.")


def _within_span(times: pd.Index, values: Floats) -> Bools:
    """Tell which rows lie from the first value to the last. Those with no time are named elsewhere."""
    valued = times[~np.isnan(values)].dropna()
    if not valued.size:
        return np.zeros(times.size, bool)
    return ~np.asarray((times < valued.min()) | (times > valued.max()))


def _regular(times: pd.Index) -> tuple[TimeAxis, Ints]:
    try:
        axis, positions = regularise(times)
    except InputError as error:
        if not isinstance(times, pd.DatetimeIndex):
            raise
        raise InputError(f"{error} To aggregate them, give {option('every', 'day', 'month')}.") from None
    if axis.exceptions:
        days = listed([str(time).removesuffix("T00:00:00") for time in axis.exceptional_times], 4)
        note(f"these times are outside the usual pattern, and count as steps all the same: {days}.")
    if axis.unit == "second" and times.tz is None and (moved := times.round("s") != axis.times(positions)).any():
        note(f"moved to the nearest regular step: {listed(list(map(str, times[moved])), 2)}.")
    if 2 * np.count_nonzero(np.bincount(positions)) <= positions.max():
        note(f"most steps have no row. For longer steps, give {option('every', 'day', 'month')}.")
    return axis, positions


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
