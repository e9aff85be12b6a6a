"""Telling a spike that died away from a shift that lasted. The fit treats both as shifts, so only the notes differ."""

from dataclasses import dataclass

import numpy as np

from coverlab_workers.arrays import Floats, Ints

# How many values show the level beside a jump, and within how many a spike is over.
_NEAR, _LONGEST = 9, 100
# A return is no chance if it is this many standard deviations of the series' changes over as many steps.
_FAR = 3.0


@dataclass(frozen=True)
class Spike:
    """At the position `peak` the series was `height` above its level, or below if that is negative."""

    peak: int
    height: float


def find(adjusted: Floats, shifts: list[int]) -> dict[int, Spike]:
    """Give the spike at each of those positions of a jump that has one.

    `adjusted` is the series without its season, and with NaN for gaps. A spike may follow its jump and die away, or
    build up before it.
    """
    seen = np.flatnonzero(~np.isnan(adjusted))
    lag = seen.size // 8
    drift = np.median(_changes(adjusted[seen], lag)) / lag
    values = adjusted[seen] - drift * np.arange(seen.size)
    edges, found = [0, *np.searchsorted(seen, shifts), seen.size], {}
    for shift, start, at, end in zip(shifts, edges, edges[1:], edges[2:], strict=False):
        before, after = np.arange(start, at)[::-1], np.arange(at, end)
        for calm, wild in ((before, after), (after, before)):
            departures = values - np.median(values[calm[:_NEAR]])
            if (peak := _passing_peak(departures, wild)) is not None:
                # Its highest values may have been set aside as outliers, on the other side of the jump.
                near = np.append(calm[:3], peak)
                peak = near[np.argmax(departures[near] / departures[peak])]
                found[shift] = Spike(int(seen[peak]), float(departures[peak]))
                break
    return found


def _passing_peak(departures: Floats, places: Ints) -> int | None:
    """Find the peak near the start of those places, if half of it then goes for good, and faster than by chance."""
    shares = departures[places] * np.sign(departures[places[0]])
    top = int(shares[:_NEAR].argmax())
    for count in range(top + 1, min(places.size, departures.size // 2, _LONGEST)):
        level = np.median(shares[count : count + _NEAR])
        if max(shares[count], level) < np.median(shares[max(top - 1, 0) : top + 2]) / 2:
            changes = _changes(departures, count - top)
            spread = 1.48 * np.median(np.abs(changes - np.median(changes)))
            if shares[top] - level > _FAR * spread:
                return int(places[top])
    return None


def _changes(values: Floats, lag: int) -> Floats:
    return values[lag:] - values[:-lag]
