"""Times that occur in several rows: the table has several series, or says the same twice."""

import numpy as np
import pandas as pd

from coverlab.readers.tables.languages import mentions
from coverlab.readers.tables.numbers import holds_numbers
from coverlab.readers.tables.table import lines, option, place, share, text
from coverlab_workers.errors import InputError, listed, note


def labels(frame: pd.DataFrame, times: pd.Index | None, *, spare: bool) -> list[str]:
    """The fewest columns that tell the rows of each time apart, or none. Text is preferred to whole numbers.

    With no times, it is a column of text that changes seldom. `spare` says that none need be kept for the values.
    """
    if times is not None and not times.has_duplicates:
        return []
    numeric = [name for name in list(frame)[:50] if holds_numbers(frame[name])]
    possible = [name for name in list(frame)[:50] if name not in numeric]
    possible += [name for name in (numeric if spare else numeric[:-1]) if share(frame[name], r"\d+(\.0)?") == 1]
    codes = {name: text(frame[name]).dictionary_encode().indices.to_numpy() for name in possible}
    codes = {name: each for name, each in codes.items() if 0 < each.max() < max(2, len(frame) / 2)}
    if times is None:
        runs = (name for name in codes if np.count_nonzero(np.diff(codes[name])) == codes[name].max())
        return [name for name in runs if name not in numeric][:1]
    found, groups = list[str](), pd.factorize(times)[0] + 1
    repeated = left = len(frame) - np.unique(groups).size
    while left > repeated / 10:
        finer = {name: pd.factorize(groups * (each.max() + 1) + each)[0] for name, each in codes.items()}
        # A true label has about as many values as a time has rows.
        gains = {name: (finer[name].max() - groups.max()) / np.sqrt(codes[name].max() + 1) for name in finer}
        best = max(gains, key=lambda name: (name not in numeric and gains[name] > 0, gains[name]), default=None)
        if best is None or len(frame) - 1 - finer[best].max() >= left:
            return []
        found, groups, left = [*found, best], finer[best], len(frame) - 1 - finer[best].max()
    # A few stray repeats are told apart by any column.
    numbers_only = set(found) <= set(numeric)
    return [] if numbers_only and repeated < max(2, len(frame) / 10) else found


def one_each(
    frame: pd.DataFrame, timed: tuple[str, ...], ids: list[str], name: str, rows: pd.DataFrame, rule: str | None
) -> pd.DataFrame:
    """One row for each series and time. Rows that agree, or of which only one has a value, are no conflict.

    `rows` is indexed by position in the frame, whose columns `timed` hold the times, `ids` the names of the
    series, and `name` the values.
    """
    if (impossible := (rows["time"].isna() & rows["value"].notna())).any():
        where = place(frame[timed[min(2, len(timed) - 1)]].iloc[rows.index], impossible)
        raise InputError(f"{where}: the calendar has no such day. Correct it.")
    if (timeless := rows["time"].isna()).any():
        if not frame.attrs.get("stacked"):  # where every month has 31 columns, that goes without saying
            where = lines(frame.index[rows.index[timeless]])
            note(f"left out, since there was no such time and there is no value: {where}.")
        rows = rows[~timeless]
    if not (again := rows.duplicated(["id", "time"])).any():
        return rows.copy()
    groups = rows.groupby(["id", "time"], sort=False)["value"]
    clash = rows["value"].notna() & (rows["value"] != groups.transform("first"))
    if clash.any() and rule is None:
        row = int(clash.idxmax())
        own = rows[rows["id"] == rows["id"][row]]
        earlier = int(own.index[own["time"] == own["time"][row]][0])
        others = frame.iloc[own.index].drop(columns=[*timed, name], errors="ignore")
        line, time = frame.index.name, str(own["time"][row]).removesuffix(" 00:00:00")
        raise InputError(
            f"{line} {frame.index[row]}: the time {time} appears twice, with different values; the first is in "
            f"{line} {frame.index[earlier]}. {_cure(others, pd.Index(own['time']), timed, ids)}"
        )
    how = f"the {rule} of their values is taken" if rule else "their values agree"
    note(f"{again.sum():,} rows repeat a time, and {how}: {lines(frame.index[rows.index[again]])}.")
    merged = groups.sum(min_count=1) if rule == "sum" else groups.agg(rule or "first")
    return merged.reset_index().assign(local=lambda each: each["time"] if rule else rows["local"][~again].array)


def _cure(others: pd.DataFrame, times: pd.Index, timed: tuple[str, ...], ids: list[str]) -> str:
    apart = labels(others, times, spare=True)
    if parts := [name for name in apart if mentions(name) - {"year"} and len(name) > 1]:
        return f"{parts[0]!r} seems to hold the rest of the time. Write each time in one cell, as 2020-01-31 13:30."
    if apart:
        where = " ".join("--where " + _quoted(f"{name}={text(others[name])[0].as_py()}") for name in apart)
        hint = ""
        if len(apart) == 1 and others[apart[0]].nunique() in (4, 12, 24, 30, 31):
            # Days of the year that never pass 31 are those of a month.
            lacks_month = len(timed) == 2 and isinstance(times, pd.DatetimeIndex) and (times.month == 1).all()
            order = [timed[0], *apart, timed[1]] if lacks_month and times.day.max() > 1 else [*timed, *apart]
            listing = option("time", ",".join(order))
            hint = f" But if it holds quarters, months, days or hours, write them as numbers, and give {listing}."
        return (
            f"The file has several series, told apart by {listed(list(map(repr, apart)), 8)}. Choose one with {where}, "
            f"or forecast them all with {option('series', ','.join(ids + apart))}.{hint}"
        )
    twice = times[times.duplicated()]
    if isinstance(twice, pd.DatetimeIndex) and twice.hour.isin([1, 2, 3]).all() and twice.day_of_week.isin([6]).all():
        return (
            "The clocks may have gone back then, but the rows are out of order, or an hour that the clocks skipped has "
            f"a value. Correct that, add each time's offset from UTC, or give {option('repeats', 'mean')}."
        )
    return f"Choose with {option('repeats', 'first', 'last', 'mean', 'sum')}."


def _quoted(word: str) -> str:
    return "'" + word.replace("'", "'\\''") + "'"
