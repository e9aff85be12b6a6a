"""The forecast of a series that moves freely: choose a scale and the cycles, then fit and combine the models."""

from dataclasses import dataclass, replace

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.methods.auto import cycles
from coverlab_workers.methods.auto.combination import Fitted
from coverlab_workers.methods.auto.members import fit_members
from coverlab_workers.models import seasons, transforms

# The Box-Cox powers to choose from, by a parabola through the losses of three.
_POWERS, _TRIED = np.arange(2, 11) / 10, (0.2, 0.6, 1.0)
# The models see this many values or cycles, whichever is more. A second cycle never stretches that past the last.
_WINDOW, _CYCLES, _LONGEST = 1000, 8, 12_000
# How unlikely to be noise a cycle must be: one that the dates give, one that the calendar suggests, and any other.
_EXPECTED, _LIKELY, _UNEXPECTED = 0.02, 1e-3, 1e-6


@dataclass(frozen=True)
class Scale:
    """A Box-Cox power, and a shift that keeps zeros from the edge."""

    power: float = 1.0
    shift: float = 0.0

    def apply(self, values: Floats) -> Floats:
        return values if self.power == 1 else transforms.box_cox(values + self.shift, self.power)

    def undo(self, values: Floats) -> Floats:
        return values if self.power == 1 else transforms.undo_box_cox(values, self.power) - self.shift


@dataclass(frozen=True)
class Cycles:
    """`period` is followed by seasonal indices and seasonal models, and `length` by a fixed pattern. 1 is none."""

    period: int = 1
    length: float = 1

    @property
    def window(self) -> int:
        return max(_WINDOW, _CYCLES * self.period, min(round(_CYCLES * self.length), _LONGEST))

    @property
    def longest(self) -> int:
        return max(self.period, round(self.length))


def reach(period: int | None) -> int:
    """How many of the latest values the choice of cycles looks at."""
    return Cycles(period or 1, max([1, *cycles.longer_than(period or 7)])).window


def choose_cycles(series: Floats, period: int | None) -> Cycles:
    """With no `period`, look for one among the usual."""
    if period is None:
        usual = [length for length in cycles.USUAL if series.size >= max(36, 3 * length)]
        if not (found := cycles.clearest(series, usual, _UNEXPECTED)):
            return Cycles()
        # The harmonics of a day are those of a week too.
        inner = [length for length in usual if found.length % length == 0 and length in (5, 7, 12, 24, 48)]
        within = cycles.clearest(series, inner, _UNEXPECTED) if found.length in (48, 168) else None
        period = round((within or found).length)
        if period > 168:
            weekly = cycles.clearest(series, (7,), _LIKELY)
            return Cycles(7 if weekly else 1, found.length)
    if period == 1:
        return Cycles()
    if period == 52 and series.size >= 3 * period:
        found = cycles.clearest(series, (52, cycles.YEAR / 7), _EXPECTED)
        return Cycles(52, found.length) if found else Cycles()
    if series.size < 3 * period:
        return Cycles(1, period) if cycles.clearest(series, (period,), _EXPECTED) else Cycles()
    adjusted = series - np.resize(seasons.shrunk_indices(series, period)[0], series.size)
    lengths = cycles.longer_than(period)
    found = cycles.clearest(adjusted[-reach(period) :], lengths, _LIKELY, period)
    return Cycles(period, found.length if found else 1)


def choose_scale(series: Floats, period: int) -> Scale:
    """A series with a negative value is left as it is.

    The likelihood of the seasonally adjusted changes is weighed against a prior near the square root, which serves
    real series better than a short one's own best power.
    """
    if series.min() < 0:
        return Scale()
    shift = 0.05 * float(series.mean()) if series.min() <= 0.02 * series.mean() else 0.0
    relative = (series + shift) / np.exp(np.log(series + shift).mean())

    def loss(power: float) -> float:
        scaled = relative**power / power
        changes = np.diff(scaled - np.resize(seasons.shrunk_indices(scaled, period)[0], series.size))
        return 0.02 * series.size * np.log(max(changes.var(), 1e-24)) + 2 * (power - 0.55) ** 2

    parabola = np.polyfit(_TRIED, list(map(loss, _TRIED)), 2)
    return Scale(float(_POWERS[np.polyval(parabola, _POWERS).argmin()]), shift)


def fit(series: Floats, chosen: Cycles, horizon: int, was_cleaned: bool) -> tuple[Fitted, Scale]:
    """NaN is a gap."""
    n, seen, period = series.size, ~np.isnan(series), chosen.period
    filled = seasons.fill(series, chosen.longest if n >= 3 * chosen.longest else period)
    scale = choose_scale(filled, period)
    values, pattern, cost = scale.apply(filled), np.zeros(n + horizon), 0.0
    # The year of a weekly series is its fixed pattern, and needs no indices beside.
    indexed = 1 if round(chosen.length) == period else period
    if chosen.length > 1 and n >= round(2 * chosen.length):
        adjusted = values - np.resize(seasons.shrunk_indices(values, indexed)[0], n)
        cycle = cycles.fit(adjusted, chosen.length, indexed)
        pattern, cost = cycle.over(n, horizon), cycle.cost
    values = values - pattern[:n]
    indices, index_variance = seasons.shrunk_indices(values, indexed)
    season = np.resize(indices, n + horizon)
    members = {
        name: replace(each, point=each.point + pattern[n:])
        for name, each in fit_members(values, season, period).items()
    }
    adjusted, positive = values - season[:n], bool(filled.min() >= 0)
    return Fitted(members, adjusted, seen, chosen.longest, period, index_variance, cost, positive, was_cleaned), scale
