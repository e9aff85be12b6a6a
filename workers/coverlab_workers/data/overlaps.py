"""The areas that the cells of one grid share with those of another."""

from dataclasses import dataclass

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.rectangles import Intervals, Rectangles

# Edges that are fewer degrees apart differ only by the rounding of single precision.
_ROUNDING = 5e-5
_TOUCHING = 1e-9


@dataclass(frozen=True, eq=False)
class Overlaps:
    """The cells `sources[i]` and `targets[i]` share an area, which is those fractions of each. Sources are in order."""

    sources: Ints
    targets: Ints
    of_source: Floats
    of_target: Floats


@dataclass(frozen=True, eq=False)
class _Meetings:
    """The intervals `firsts[i]` and `seconds[i]`, of two sets, have `shared[i]` in common."""

    firsts: Ints
    seconds: Ints
    shared: Intervals


def overlaps(source: Rectangles, target: Rectangles) -> Overlaps:
    """Find each pair of cells that overlap. Their areas are exact on the sphere."""
    source = Rectangles(_snapped(source.latitudes, target.latitudes), _snapped(source.longitudes, target.longitudes))
    source_rows = source.rows()
    target_rows = target.rows()
    bands = _meetings(
        source.latitudes.take([row[0] for row in source_rows]), target.latitudes.take([row[0] for row in target_rows])
    )
    sources = [np.zeros(0, np.int64)]
    targets = [np.zeros(0, np.int64)]
    areas = [np.zeros(0)]
    for first, second, height in zip(bands.firsts, bands.seconds, bands.shared.sine_lengths, strict=True):
        source_row, target_row = source_rows[first], target_rows[second]
        along = _meetings_on_circle(source.longitudes.take(source_row), target.longitudes.take(target_row))
        sources.append(source_row[along.firsts])
        targets.append(target_row[along.seconds])
        areas.append(height * along.shared.lengths)
    order = np.argsort(np.concatenate(sources), kind="stable")
    members = np.concatenate(sources)[order]
    owners = np.concatenate(targets)[order]
    shared = np.concatenate(areas)[order]
    return Overlaps(members, owners, shared / source.areas[members], shared / target.areas[owners])


def reached(bands: Intervals, by: Intervals, *, is_circle: bool) -> Ints:
    """Give the positions of the bands that any of the other intervals overlap."""
    ends = np.unique(np.column_stack([by.lows, by.highs]), axis=0)
    meet = _meetings_on_circle if is_circle else _meetings
    return np.unique(meet(_snapped(Intervals(*ends.T), bands), bands).seconds)


def _snapped(intervals: Intervals, others: Intervals) -> Intervals:
    """Move each end onto one of the others' if only rounding parts them. Or a gap would get its neighbour's value."""
    edges = np.unique(np.concatenate([others.lows, others.highs]) % 360)
    edges = np.concatenate([edges[-1:] - 360, edges, edges[:1] + 360])
    tolerance = min(_ROUNDING, np.median(intervals.lengths) / 100, np.median(others.lengths) / 100)

    def snap(ends: Floats) -> Floats:
        offsets = edges[np.searchsorted(edges, ends % 360 - tolerance)] - ends % 360
        return ends + np.where(offsets <= tolerance, offsets, 0)

    return Intervals(snap(intervals.lows), snap(intervals.highs))


def _meetings(firsts: Intervals, seconds: Intervals) -> _Meetings:
    """Find each pair of intervals, one from each set, that do more than touch."""
    order = np.argsort(seconds.lows, kind="stable")
    starts = np.searchsorted(np.maximum.accumulate(seconds.highs[order]), firsts.lows, side="right")
    counts = np.maximum(np.searchsorted(seconds.lows[order], firsts.highs) - starts, 0)
    ones = np.arange(counts.size).repeat(counts)
    others = order[np.arange(ones.size) + (starts - counts.cumsum() + counts)[ones]]
    lows = np.maximum(firsts.lows[ones], seconds.lows[others])
    highs = np.minimum(firsts.highs[ones], seconds.highs[others])
    meet = highs - lows > _TOUCHING
    return _Meetings(ones[meet], others[meet], Intervals(lows[meet], highs[meet]))


def _meetings_on_circle(firsts: Intervals, seconds: Intervals) -> _Meetings:
    """Do the same for longitudes. The second set is laid out for three turns."""
    count = seconds.lows.size
    turns = np.repeat([-360, 0, 360], count)
    repeated = _from_greenwich(seconds).take(np.tile(np.arange(count), 3)).moved(turns)
    meetings = _meetings(_from_greenwich(firsts), repeated)
    return _Meetings(meetings.firsts, meetings.seconds % count, meetings.shared)


def _from_greenwich(longitudes: Intervals) -> Intervals:
    return longitudes.moved(-360 * (longitudes.lows // 360))
