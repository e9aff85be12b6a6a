"""Finding the pattern in times that are not evenly spaced: closed days, opening hours, and dates moved by a holiday.

Times are whole seconds or months since 1970, which began on a Thursday.
"""

import math

import numpy as np

from coverlab_workers.arrays import Bools, Ints

DAY, WEEK, YEAR = 86_400, 604_800, 12
BUSINESS_DAYS = (0, DAY, 4 * DAY, 5 * DAY, 6 * DAY)


def snap(seconds: Ints) -> Ints | None:
    """Weekly times moved to their usual weekday, or daily ones to their usual hour. None if they are neither."""
    known = np.unique(seconds)
    for cycle, tolerance, share in ((WEEK, 3 * DAY + 3600, 0.5), (DAY, 4 * 3600, 0.3)):
        phases, counts = np.unique(known % cycle, return_counts=True)
        shifts = (seconds - phases[counts.argmax()] + cycle // 2) % cycle - cycle // 2
        usual = counts.max() >= max(3, share * known.size)
        if usual and np.abs(shifts).max() <= tolerance and np.unique(seconds - shifts).size == known.size:
            return seconds - shifts
    return None


def find_slots(known: Ints, unit: str) -> Ints | None:
    """The times of the week, or the months of the year, that occur. None unless the others evidently never do.

    `known` holds the distinct times, in order.
    """
    steps = np.diff(known)
    if np.count_nonzero(steps > steps.min()) < 2:  # one gap is an outage
        return None
    cycle = YEAR if unit == "month" else WEEK
    step = math.gcd(int(np.gcd.reduce(steps)), YEAR if unit == "month" else DAY)
    grid = np.arange(known[0] % step, cycle, step)
    due, seen = _attendance(known, grid, cycle)
    weekend = (grid >= 2 * DAY) & (grid < 4 * DAY)
    # Two holidays may well fall on the same weekday.
    closed = (seen <= due / 4) & (due >= np.where(weekend | (unit == "month"), 2, 3))
    if unit != "month" and step < DAY:
        daily_due, daily_seen = _attendance(known, grid[: DAY // step], DAY)
        nights = np.tile((daily_seen <= daily_due / 4) & (daily_due >= 2), 7)
        closed |= nights
        for days in (weekend, weekend & (grid >= 3 * DAY)):
            if nights.any() and due[days & ~nights].any() and not seen[days].any():
                closed |= days
    # A month or an hour that is absent twice is a gap, and a year has one closed season.
    seasons = np.count_nonzero(closed & ~np.roll(closed, 1)) if unit == "month" else 0
    if (step < DAY and due[closed].sum() < 3) or seasons > 1:
        return None
    slots = grid[~closed]
    evenly_spaced = np.unique(np.diff(slots, append=slots[:1] + cycle)).size < 2
    return slots if not evenly_spaced and _is_no_accident(due, seen, closed) else None


def _attendance(known: Ints, grid: Ints, cycle: int) -> tuple[Ints, Ints]:
    """How often each time of the cycle was due, in the cycles that have any data, and how often it was there."""
    cycles, step = np.count_nonzero(np.diff(known // cycle)) + 1, cycle // grid.size
    due = cycles - (grid < known[0] % cycle).astype(np.int64) - (grid > known[-1] % cycle)
    return due, np.bincount(known % cycle // step, minlength=grid.size)


def _is_no_accident(due: Ints, seen: Ints, closed: Bools) -> bool:
    """Whether the open times are mostly there, and their rate of gaps could not explain the closed ones."""
    present, exceptions = int(seen[~closed].sum()), int(seen[closed].sum())
    gaps, absent = int(due[~closed].sum()) - present, int(due[closed].sum()) - exceptions
    if gaps > present / 3 or exceptions > present / 10 or not absent:
        return False
    rate = (gaps + 1) / (gaps + present + 2)
    return absent * math.log(rate) + exceptions * math.log(absent + exceptions) < math.log(0.005)
