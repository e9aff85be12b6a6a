"""Which columns of a truth go with which of the forecasts, and which rows."""

import numpy as np
import pandas as pd

from coverlab.readers import years
from coverlab.readers.forecasts import names
from coverlab.readers.forecasts.model import Forecasts, group_codes
from coverlab.readers.forecasts.roles import advice
from coverlab.readers.forecasts.source import Source, labels
from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.errors import InputError, listed, note


def shared_columns(found: Forecasts, source: Source) -> dict[str, str]:
    """For each column of the forecasts that the truth has too, its name there."""
    spelt = {names.plain(name): name for name in source.frame}
    return {name: spelt[names.plain(name)] for name in found.keys if names.plain(name) in spelt}


def series_columns(found: Forecasts, source: Source, time: str | None, scenarios: list[str]) -> dict[str, str]:
    """For each column that says what is forecast, its name in the truth."""
    source = source.drop(filter(None, [time, source.find("observed"), source.find("as_of")]))
    shared = shared_columns(found, source)
    pairs = {name: shared[name] for name in found.series if name in shared}
    for name in found.series:
        is_needed = name not in pairs and name not in ("row", *scenarios)
        if is_needed and (theirs := _column_of_same_ids(found, source.drop(pairs.values()), name)):
            pairs[name] = theirs
    for name, theirs in shared.items():
        is_label = name not in (*found.series, "model", found.origin, found.time, found.horizon)
        if is_label and theirs not in pairs.values() and _narrows(found, source, list(pairs), name, theirs):
            pairs[name] = theirs
    if unused := [name for name in source.given("series") if name not in pairs.values()]:
        raise InputError(
            f"its series {unused[0]!r} goes with no column of the forecasts. Name theirs for it, as with "
            f"{advice(**{next(iter(found.series), 'location'): unused[0]})}; or choose one series with --where."
        )
    return pairs


def _ids(column: pd.Series) -> set[str]:
    return set(labels(column).cat.categories.astype(str))


def _column_of_same_ids(found: Forecasts, source: Source, name: str) -> str | None:
    """The one column that has most of these ids. None is needed if there is only one id, or it is a scenario's."""
    ids = _ids(found.keys[name])
    candidates = source.given("series") or [column for column in source.free if not names.holds_values(column)]
    alike = [column for column in candidates if 2 * len(ids & _ids(source.frame[column])) > len(ids)]
    if names.is_scenario(name) and (found.time or found.horizon):
        if len(ids) > 1:
            note(f"the truth has no column {name!r}, so forecasts that differ only in that are of the same value.")
        return None
    if len(alike) == 1:
        note(f"the forecasts' {name!r} is matched with the truth's {alike[0]!r}.")
        return alike[0]
    if len(ids) > 1:
        raise InputError(
            f"it has no column {name!r}, so it cannot say which of {listed(sorted(ids), 3)} a value is of. Audit one "
            f"at a time with --where '{name}={min(ids)}', or name the truth's column with "
            f"{advice(**{name: 'COLUMN'})}. If they are all forecasts of the same values, give it the role `scenario`."
        )
    return None


def _narrows(found: Forecasts, source: Source, paired: list[str], name: str, theirs: str) -> bool:
    """Whether a label that tells no forecasts apart still chooses among the truth's rows.

    One that goes with the series, such as a place's name, adds nothing and might be spelt otherwise.
    """
    ours = _ids(found.keys[name])
    if len(ours) > 1:
        before, after = (
            group_codes([found.keys[x] for x in keys], len(found))[1] for keys in (paired, [*paired, name])
        )
        if after == before or source.holds_numbers(theirs):
            return False
    known = _ids(source.frame[theirs])
    if len(ours) == len(known) == 1 and ours != known:
        note(
            f"the forecasts' {name} is {min(ours)!r}, and the truth's is {min(known)!r}. They are matched all the same."
        )
    return bool(ours & known)


def look_up(found: Forecasts, source: Source, pairs: dict[str, str], values: Floats) -> tuple[Floats, Bools]:
    """The value of each forecast, and whether the truth has another for it too."""
    both = [_stacked(found.keys[ours], source.frame[theirs]) for ours, theirs in pairs.items()]
    codes, count = group_codes(both, len(found) + len(source.frame))
    wanted, given, known = codes[: len(found)], codes[len(found) :], ~np.isnan(values)
    table = np.full(count, np.nan)
    table[given[known]] = values[known]
    return table[wanted], np.isin(wanted, given[known & (table[given] != values)])


def _stacked(ours: pd.Series, theirs: pd.Series) -> pd.Series:
    """The two columns end to end, in the first one's categories. A label that it lacks gets a code of its own."""
    theirs = theirs if theirs.dtype == "category" else labels(theirs)
    own, other = _comparable(ours.cat.categories, theirs.cat.categories, str(theirs.name))
    places: Ints = own.get_indexer(other)
    # What R writes as NA in a CSV file is null in a Parquet one.
    unknown = np.where(other.astype(str) == "NA", -1, own.size)
    empty = own.astype(str).get_indexer(["NA"])
    moved = np.append(np.where(places < 0, unknown, places), empty)[theirs.array.codes]
    return pd.Series(pd.Categorical.from_codes(np.append(ours.array.codes, moved), range(own.size + 1)))


def _comparable(own: pd.Index, other: pd.Index, name: str) -> tuple[pd.Index, pd.Index]:
    """A period may be dated by its first day or by its last, and a year by its number too."""
    if "M" in (own.dtype.kind, other.dtype.kind) and {own.dtype.kind, other.dtype.kind} <= {"M", "i"}:
        for unit in "MQY":
            ours, theirs = _periods(own, unit), _periods(other, unit)
            if ours is not None and theirs is not None and ours.isin(theirs).any():
                return ours, theirs
        if own.dtype.kind == other.dtype.kind:
            return own, other
    return _with_same_zeros(own.astype(str), other.astype(str), name)


def _periods(times: pd.Index, unit: str) -> pd.Index | None:
    """The periods of that unit, if each time begins or ends one and no two share one."""
    if times.dtype.kind == "i":
        is_year = unit == "Y" and years.all_likely(times)
        return pd.PeriodIndex(times.astype(str), freq="Y") if is_year else None
    periods = times.to_period(unit)
    previous, following = (times + pd.Timedelta(days=days) for days in (-1, 1))
    at_edge = (previous.to_period(unit) != periods).all() or (following.to_period(unit) != periods).all()
    return periods if at_edge and periods.is_unique else None


def _with_same_zeros(own: pd.Index, other: pd.Index, name: str) -> tuple[pd.Index, pd.Index]:
    """A spreadsheet drops the zeros that begin ids. If just one table has none left, they count in neither."""
    bare_own, bare_other = (ids.str.replace(r"^0*(\d+)(\.0+)?$", r"\1", regex=True) for ids in (own, other))
    if own.equals(bare_own) == other.equals(bare_other) or not (bare_own.is_unique and bare_other.is_unique):
        return own, other
    if (gained := np.flatnonzero(bare_own.isin(bare_other) & ~own.isin(other))).size:
        theirs = other[bare_other.get_loc(bare_own[gained[0]])]
        note(f"ids such as {own[gained[0]]!r} are matched with those such as {theirs!r} in the truth's {name!r}.")
    return bare_own, bare_other
