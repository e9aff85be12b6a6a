"""Finding the few values and jumps that stand far from all the others. A heavy tail has no such gap, and stays."""

from dataclasses import dataclass

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.models import seasons

_MIN_LENGTH = 12
# An outlier or a shift is this many standard deviations, and this many times the largest of the ordinary ones.
_FAR, _GAP = 5.5, 1.8
# A departure that lasts longer than this is a shift.
_LONGEST_RUN = 3
_MOST_SHIFTS = 3


@dataclass(frozen=True)
class Cleaned:
    """`values` has NaN for the `outliers`, and what came before each of the `shifts` is moved to the latest level.

    The last `wild` values are outliers too, but may as well be the start of a shift of the size `jump`.
    `adjusted` is the series as it came, less its season.
    """

    values: Floats
    adjusted: Floats
    outliers: Ints
    shifts: list[tuple[int, float]]
    wild: int = 0
    jump: float = 0.0


def clean(series: Floats, period: int, longest: int) -> Cleaned:
    """NaN is a gap, and the last value is not one. `longest` is the longest cycle, which may be the `period`."""
    seen = np.flatnonzero(~np.isnan(series))
    if seen.size < _MIN_LENGTH:
        return Cleaned(series, series, seen[:0], [])
    period = longest if longest % period == 0 and longest <= 7 * max(period, 8) else period
    whole = _adjust(series, period)
    adjusted = whole[seen]
    departures = _departures(adjusted)
    sizes = np.abs(departures) / _spread(np.diff(adjusted), departures)
    if sizes.max() > _FAR and (series[seen] > 0).all():
        # What is ordinary as a ratio is no outlier. This spares skewed noise, and peaks that grow with the level.
        logs = _adjust(np.log(series), period)[seen]
        ratios = np.abs(relative := _departures(logs)) / _spread(np.diff(logs), relative)
        sizes = np.minimum(sizes, 2 * ratios)
    far = _standing_out(sizes, min(seen.size // 8, 3 + seen.size // 100))
    far = far[~_recurs(seen[far], seen, departures, longest)]
    far = _without_bends(far, np.diff(adjusted))
    wild = int(np.isin(seen.size - 1 - np.arange(_LONGEST_RUN + 1), far).argmin())
    values = series.copy()
    values[seen[far]] = np.nan
    shifts = _undo_shifts(values, np.delete(seen, far), np.delete(adjusted, far), longest)
    jump = departures[-wild:].mean() if wild else 0.0
    return Cleaned(values, whole, seen[far[: far.size - wild]], shifts, wild, jump)


def _adjust(series: Floats, period: int) -> Floats:
    """Less the median of each season, once there are three cycles for a median to outvote one value."""
    if period == 1 or series.size < 3 * period:
        return series
    from scipy.ndimage import median_filter

    filled = seasons.bridge(series)
    season = np.zeros(series.size)
    for _ in range(2):
        level = median_filter(filled - season, period | 1, mode="reflect")
        table = np.sort(seasons.by_season(filled - level, period), axis=0)
        counts, columns = np.count_nonzero(~np.isnan(table), axis=0), np.arange(period)
        # Of few values the median is one of them, whose departure would be an unnatural 0.
        middle = table[(counts - 1) // 2, columns] + table[counts // 2, columns]
        season = np.resize(middle / 2, series.size)
    # An index that is no larger than its own error would only add noise.
    left, before = (
        np.sort(np.abs(np.diff(each)))[: -1 - series.size // 30].mean() for each in (filled - season, filled)
    )
    return series - season if left < 0.8 * before else series


def _departures(values: Floats) -> Floats:
    """From the median of the values around each. Near an end, that is the median of those further in."""
    level = values - np.median(values[4:] - values[:-4]) / 4 * np.arange(values.size)
    medians = np.median(np.lib.stride_tricks.sliding_window_view(level, 2 * _LONGEST_RUN + 1), axis=1)
    return level - np.pad(medians, _LONGEST_RUN, mode="edge")


def _spread(changes: Floats, departures: Floats | None = None) -> float:
    """A standard deviation of one value that ignores the largest changes, and survives many ties."""
    sizes = np.sort(np.abs(changes - np.median(changes)))
    usual = sizes[: int(0.8 * sizes.size)].mean() / 0.79
    if departures is not None:
        usual = max(usual, np.sort(np.abs(departures))[int(0.75 * departures.size)] / 1.15)
    return float(usual) if usual > 1e-9 * sizes[-1] else np.inf


def _standing_out(sizes: Floats, most: int) -> Ints:
    """The positions, in order, of all those above the lowest wide gap among the largest."""
    order = np.argsort(-sizes, kind="stable")[: most + 1]
    top = sizes[order]
    gaps = np.flatnonzero((top[:-1] > _FAR) & (top[:-1] > _GAP * top[1:]))
    return np.sort(order[: gaps[-1] + 1]) if gaps.size else order[:0]


def _without_bends(far: Ints, changes: Floats) -> Ints:
    """Near an end, a smooth bend departs from the median too. An outlier is reached by a leap."""
    sizes, n = np.abs(changes - np.median(changes)), changes.size + 1
    usual = np.delete(sizes, np.clip(np.append(far - 1, far), 0, n - 2)).max()
    for edge in (far[far < _LONGEST_RUN], far[far >= n - _LONGEST_RUN]):
        if edge.size and sizes[max(edge[0] - 1, 0) : edge[-1] + 1].max() < 1.5 * usual:
            far = np.setdiff1d(far, edge)
    return far


def _recurs(times: Ints, seen: Ints, departures: Floats, period: int) -> np.ndarray:
    """Whether a like departure lies about one cycle away, as that of a feast does."""
    sizes = departures[np.searchsorted(seen, times)]
    near = np.abs(np.abs(seen - times[:, None]) - period) <= (period > 12)
    return (near & (departures * sizes[:, None] > 0.4 * sizes[:, None] ** 2)).any(axis=1) & (period > 1)


def _undo_shifts(values: Floats, seen: Ints, adjusted: Floats, period: int) -> list[tuple[int, float]]:
    """Changes `values` in place. Gives the first position after each shift of the level, and its size."""
    # In noise, long means show a shift best. In a series that wanders, single changes do.
    widths = [width for width in (1, 2, 4, 8, 16) if width == 1 or 5 * width <= seen.size]
    _, width, places = max((_jumps(adjusted, width) for width in widths), key=lambda found: found[0])
    if _recurs(seen[places], seen, np.diff(adjusted, prepend=adjusted[0]), period).any():
        return []
    shifts, ends = [], [0, *places, seen.size]
    for start, at, end in zip(ends, places, ends[2:], strict=False):
        before, after, drift = adjusted[start:at], adjusted[at:end], 0.0
        # Noise about a level is averaged over the whole of each side. What wanders is judged near the shift.
        noise = np.append(before - before.mean(), after - after.mean())
        if noise[1:] @ noise[:-1] > 0.35 * noise @ noise:
            before, after = before[1 - 2 * width :], after[: 2 * width - 1]
            drift = np.median(adjusted[width:] - adjusted[:-width]) / width * (before.size + after.size) / 2
        size, old = after.mean() - before.mean() - drift, before.mean()
        spreads = [np.abs(np.diff(each)).mean() for each in (adjusted[start:at], adjusted[at:end])]
        factor = (old + size) / old if old * (old + size) > 0 else 1.0
        # If the noise changed in step with the level, the shift is a ratio.
        if (spreads[1] - factor**0.7 * spreads[0]) * (factor - 1) > 0:
            values[: seen[at]] *= factor
        else:
            values[: seen[at]] += size
        shifts.append((int(seen[at]), float(size)))
    return shifts


def _jumps(values: Floats, width: int) -> tuple[float, int, list[int]]:
    """Where the means of `width` values on either side differ far more than elsewhere, and how far at most."""
    n = values.size
    level = values - np.median(values[width:] - values[:-width]) / width * np.arange(n)
    at, totals = np.arange(1, n), np.append(0, level.cumsum())
    before, after = np.minimum(at, width), np.minimum(n - at, width)
    steps = (totals[at + after] - totals[at]) / after - (totals[at] - totals[at - before]) / before
    sizes = np.abs(steps) / np.sqrt(1 / before + 1 / after)
    rest, places = np.ones(n - 1, bool), list[int]()
    found: tuple[float, int, list[int]] = (0.0, width, [])
    for _ in range(_MOST_SHIFTS):
        places.append(int(np.argmax(sizes * rest)) + 1)
        rest &= np.abs(at - places[-1]) >= width
        if rest.sum() < max(n / 2, _MIN_LENGTH):
            break
        # Means that overlap are few independent ones, and may agree by chance.
        usual = max(np.sqrt(np.mean(sizes[rest] ** 2)), np.abs(np.diff(level))[rest].mean() / 1.13, 1e-300)
        least, last = sizes[places[-1] - 1], places[-1] - 1
        if (level[last + 1] - level[last]) * np.sign(steps[last]) < 0.6 * abs(steps[last]):
            break  # it drifted there
        lasting = np.diff([0, *sorted(places), n]).min() > _LONGEST_RUN
        if lasting and least > _FAR * usual * (1 + 2 * width / n) > 1e-9 * least and least > _GAP * sizes[rest].max():
            found = (sizes[places[0] - 1] / usual, width, sorted(places))
    return found
