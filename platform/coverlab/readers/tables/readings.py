"""Choosing among the ways in which a table's times could be read. All of them are scored here, and nowhere else."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from coverlab.readers.tables.table import first, option, place, text
from coverlab_workers.arrays import Bools, Ints
from coverlab_workers.data.timeaxis import TimeAxis, regularise
from coverlab_workers.errors import InputError

# A reading's `weight` settles a tie between equally regular ones.
RARE, POSSIBLE, USUAL, NAMED = 0, 1, 2, 10
MEANINGS = {
    "dmy": "with the day first",
    "mdy": "with the month first",
    "ymd": "with the year first",
    "halves": "as half-years",
    "weeks from Sunday": "as weeks that run from Sunday",
    "year-days": "as days of the year",
    "fiscal-years": "as fiscal years, each dated by the year in which it begins",
    "decimal-years": "as decimal years",
    "spreadsheet": "as a spreadsheet's days, which count from 1900",
    "unix": "as Unix times",
}


@dataclass(frozen=True, eq=False)
class Reading:
    """A time for each row: a date, or a whole number.

    `unread` marks the cells that do not fit the form, and `skipped` the rows that are left out on purpose. A `literal`
    reading takes the cells at their word, and so needs no support from being regular. `hour_ending` says that the
    clock runs to 24:00, so that each time is the end of its step.
    """

    index: pd.Index
    columns: tuple[str, ...]
    form: str = "ymd"
    weight: int = USUAL
    literal: bool = True
    unread: Bools | None = None
    skipped: Bools | None = None
    hour_ending: bool = False
    notes: tuple[str, ...] = ()

    @property
    def meaning(self) -> str:
        return MEANINGS.get(self.form, f"as {self.form}")

    @property
    def setting(self) -> str:
        """The value of `dates` that asks for it."""
        return self.form.split()[0]

    @cached_property
    def distinct(self) -> pd.Index:
        ordered = self.index.dropna().sort_values()
        return ordered[np.append(True, ordered[1:] != ordered[:-1])] if ordered.size else ordered

    @cached_property
    def placed(self) -> tuple[TimeAxis, Ints] | InputError:
        try:
            return regularise(self.distinct)
        except InputError as error:
            return error

    @property
    def has_odd_step(self) -> bool:
        """As fiscal years have, if they are taken for months."""
        if isinstance(self.placed, InputError) or self.distinct.size < 3:
            return False
        return self.placed[0].unit == "month" and 12 % self.placed[0].step != 0 != self.placed[0].step % 12

    @property
    def filled(self) -> float:
        """The share of its steps that have a row, or 0 if it has no sensible step."""
        if isinstance(self.placed, InputError) or self.has_odd_step:
            return 0.0
        return float(self.distinct.size / (self.placed[1].max() + 1))

    @property
    def is_plausible(self) -> bool:
        """Large numbers with many gaps are some code, and no count."""
        return self.filled >= (0.9 if self.form == "numbers" and self.distinct[0] >= 10_000 else 0.5)

    @property
    def strength(self) -> int:
        """A plain step counts for more than a calendar: four quarters are likelier than January to April."""
        return self.weight + 2 * (not isinstance(self.placed, InputError) and not self.placed[0].slots)


def choose(column: pd.Series, readings: list[Reading], asked: str | None) -> Reading:
    """The one that fits every cell and gives a regular series, or the one that is `asked` for."""
    wanted = [each for each in readings if each.setting == asked]
    readings = sorted(wanted or readings, key=lambda each: -each.weight)
    sound: list[Reading] = []
    for each in readings:
        if each.unread is None and not any(each.index.equals(other.index) for other in sound):
            sound.append(each)
    rivals = [each for each in sound if each.is_plausible]
    rivals = [each for each in rivals if each.weight >= NAMED] or rivals
    rivals = rivals or [each for each in sound if wanted or (each.literal and not each.has_odd_step)]
    if not rivals:
        raise _no_reading(column, readings, sound, bool(wanted))
    most = max(each.filled for each in rivals)
    rivals = [each for each in rivals if each.filled == most or (most < 1 and 2 * each.filled >= most)]
    best, *others = sorted(rivals, key=lambda each: (-each.strength, -each.filled))
    if tied := [each for each in others if each.strength == best.strength and each.setting != best.setting]:
        differ = np.asarray(best.index.astype(object) != tied[0].index.astype(object))
        both = " or ".join(f"{_show(each.index[differ.argmax()])} ({each.meaning})" for each in (best, tied[0]))
        raise InputError(
            f"{place(column, differ)}: {first(text(column), differ)!r} could be {both}. Say which with "
            f"{option('dates', best.setting, tied[0].setting)}."
        )
    return best


def _no_reading(column: pd.Series, readings: list[Reading], sound: list[Reading], asked: bool) -> InputError:
    """Name the cell that spoils the nearest reading, or else say what is wrong with those that fit."""
    spoiled = [(each, each.unread) for each in readings if each.unread is not None]
    nearest, bad = min(spoiled, key=lambda pair: pair[1].sum(), default=(None, np.ones(len(column), bool)))
    if not sound or bad.mean() <= 0.1 or (nearest and nearest.literal and bad.sum() == 1):
        how = f" {nearest.meaning}" if nearest and asked else ""
        cure = "Correct it, or write it as the others are, or as 2020-01-31."
        if bad.mean() > 0.5 and not asked:
            cure = f"Write them as 2020-01-31. Or, only if the rows are oldest first, give {option('time', 'none')}."
        return InputError(f"{place(column, bad)}: {first(text(column), bad)!r} is not a time{how}. {cure}")
    best = max(sound, key=lambda each: (each.filled, each.weight))
    if isinstance(best.placed, InputError):
        fault = str(best.placed).rpartition(". ")[0]
    elif best.has_odd_step:
        fault = f"they are {best.placed[0].step} months apart"
    else:
        fault = f"{1 - best.filled:.0%} of the steps are missing"
    return InputError(
        f"the times in {column.name!r}, such as {text(column)[0].as_py()!r}, give no regular series. Read "
        f"{best.meaning}, {fault}. Write them as 2020-01-31; or, only if that reading is what they mean, give "
        f"{option('dates', best.setting)}."
    )


def require_no_strays(column: pd.Series, reading: Reading) -> None:
    """Refuse a series that is mostly gaps because a few times lie far from the others, as a mistyped year does."""
    if isinstance(reading.placed, InputError) or reading.filled >= 0.5 or reading.distinct.size < 5:
        return
    positions = reading.placed[1]
    split = int(np.diff(positions).argmax()) + 1
    late = 2 * split > positions.size
    kept, stray = (positions[:split], split) if late else (positions[split:], split - 1)
    if kept.size >= positions.size - max(2, positions.size // 50) and 2 * kept.size > np.ptp(kept):
        row, edge = reading.index == reading.distinct[stray], reading.distinct[split - 1 if late else split]
        raise InputError(
            f"{place(column, row)}: {first(text(column), row)!r} lies so far from the other times that most steps "
            f"would be missing. Correct it, or leave it out with {option('until' if late else 'since', _show(edge))}."
        )


def _show(time: Any) -> str:
    return str(time).replace(" ", "T").removesuffix("T00:00:00")
