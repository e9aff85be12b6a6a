"""Which columns are series, and a note on those that are not."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from coverlab.readers.request import option
from coverlab.readers.tables import numbers, words
from coverlab.readers.tables.languages import role
from coverlab.readers.tables.table import first, matches, place, share, text
from coverlab.readers.tables.times import is_ordered, leading_numbers
from coverlab_workers.errors import InputError, listed, note

# The largest whole number that each part of a time can be. An hour may be written as 2400.
_LARGEST = {"half": 2, "quarter": 4, "month": 12, "week": 53, "day": 366, "yearday": 366, "hour": 2400, "minute": 60}
_MOST_NAMED = 20


def choose(frame: pd.DataFrame, *, timed: bool, varied_only: bool) -> list[str]:
    """Take the columns that hold numbers, apart from row numbers and other forms of the time, and name the others."""
    found = [name for name, column in frame.items() if numbers.holds_numbers(column)]
    if not found:
        raise _no_numbers(frame)
    left_out = {"they hold no numbers": frame.columns.difference(found, sort=False).tolist()}
    rules = {}
    if timed:
        rules["they number the rows"] = [name for name in found[:1] if _numbers_rows(frame[name])]
        rules["they are parts of the time"] = [name for name in found if _is_part_of_time(frame[name])]
    if varied_only and len(found) > 1:
        rules["they never change"] = [name for name in found if frame[name].nunique() <= 1]
    for reason, names in rules.items():
        excluded = set(names)
        if kept := [name for name in found if name not in excluded]:
            left_out[reason] = [name for name in found if name in excluded]
            found = kept
    for reason, names in left_out.items():
        note_columns(names, reason)
    return found


def note_columns(names: Collection[str], reason: str) -> None:
    if len(names):
        note(f"columns left out, since {reason}: {listed(list(map(repr, names)), _MOST_NAMED)}.")


def note_unasked(names: Collection[str]) -> None:
    """They may still serve as the inputs of a method."""
    if len(names):
        note(f"columns that are not read as series: {listed(list(map(repr, names)), _MOST_NAMED)}.")


def _numbers_rows(column: pd.Series) -> bool:
    return column.name in ("column 1", "Unnamed: 0") and share(column, r"\d+") == 1


def _is_part_of_time(column: pd.Series) -> bool:
    """Its name must say so, and its values must agree: "Dan" is a day in Croatian, and may be a person."""
    name = str(column.name)
    part = role(name)
    if not part or len(name.encode()) <= 2 or name.lower() == "min":
        return False
    values = leading_numbers(column)
    values = values[~np.isnan(values)]
    is_whole = bool((values % 1 == 0).all())
    in_range = (values >= 0) & (values <= _LARGEST.get(part, np.inf))
    if part == "hour":
        in_range &= values % 100 < 60
    if is_whole and in_range.all():
        return True
    # A count of days may pass any limit, and a decimal year has fractions.
    return (is_whole or part not in _LARGEST) and is_ordered(column)


def _no_numbers(frame: pd.DataFrame) -> InputError:
    """Point to the first cell that has digits and is no number, since it shows best what is wrong."""
    for _, column in frame.iloc[:, :_MOST_NAMED].items():
        cells = text(column)
        spoilt = matches(cells, r".*\d.*") & ~matches(cells, words.NUMBER)
        if spoilt.any():
            return InputError(
                f"no column holds numbers. In {place(column, spoilt)}, {first(cells, spoilt)!r} is not one. Write each "
                "number alone in its cell, and its unit in the header."
            )
        if matches(cells, words.NUMBER).any():
            name = str(column.name)
            return InputError(f"most cells of {name!r} are not numbers. To read it, give {option(variable=name)}.")
    return InputError(f"no column holds numbers. Beside the time there are: {listed(list(frame), 20) or 'none'}.")
