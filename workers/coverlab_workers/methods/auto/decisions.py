"""What `auto` makes of one series, step by step, with a note for each decision that a user should know of."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import listed
from coverlab_workers.methods.auto import bounds, growth, intermittent, outliers, outlook, spikes
from coverlab_workers.methods.auto.combination import Fitted, combine
from coverlab_workers.methods.series import from_first_value, require_usable
from coverlab_workers.models import seasons

Quantiles = Callable[[Floats], Floats]
"""From probabilities to a row of quantiles for each step."""

GRID = np.arange(1, 4000, 2) / 4000
_MIN_LENGTH = 6
# The chance that 1 to 6 wild values at the end are a shift. It is a judgement, since the series cannot tell.
_CHANCE_OF_SHIFT = (0.4, 0.6, 0.75, 0.85, 0.9, 0.95)


class Decisions:
    """`series` ends at the last value that is known, and `steps` reach from there to the horizon."""

    def __init__(self, history: Floats, period: int | None, horizon: int) -> None:
        self.details: dict[str, Any] = {}
        self.notes: list[str] = []
        present = np.flatnonzero(~np.isnan(history))
        known = history[: present[-1] + 1] if present.size else history
        self._late, self._period = history.size - known.size, period
        # A gap at the end only lengthens the horizon.
        self.steps = horizon + self._late
        self.series = _latest(known, outlook.reach(period))
        if self.values.any() or self.values.size < _MIN_LENGTH:
            require_usable(self.values, _MIN_LENGTH)
        if bounds.has_rare_code(self.values):
            self.decide(True, f"The value {self.values.min():g} looks like a code, and is read as 0.")
            self.series = np.maximum(self.series, 0)
        # An outlier would hide a cycle, and a cycle an outlier. So this is done again once the cycles are known.
        self._cleaned = outliers.clean(self.series, given := period or 1, given)
        self.cycles = outlook.choose_cycles(seasons.fill(self._cleaned.values, given), period)
        self.series = _latest(self.series, self.cycles.window)
        self.details["filled"] = int(np.isnan(self.series).sum())
        self.is_intermittent = intermittent.is_intermittent(self.series, self.cycles.longest)

    @property
    def values(self) -> Floats:
        return self.series[~np.isnan(self.series)]

    def decide(self, is_notable: bool, note: str, **details: Any) -> None:
        self.details |= details
        self.notes += [note] * is_notable

    def distribution(self) -> tuple[Floats, Quantiles]:
        """The point forecasts and the quantiles, before any rounding or bound."""
        self._report_cycles()
        said = "The series is often 0, so it is forecast as intermittent. The point forecast is a mean, not a median."
        self.decide(self.is_intermittent, said, intermittent=self.is_intermittent)
        if self.is_intermittent:
            found = intermittent.fit(self.series, self.cycles.longest, self.steps)
            return found.point, found.quantiles
        fitted, scale, cleaned = self.fit()
        combined = combine(fitted)
        self.details |= {"power": scale.power} | {f"weight_{name}": x for name, x in combined.weights.items()}

        def quantiles(probabilities: Floats) -> Floats:
            return scale.undo(combined.quantiles(probabilities))[-self.steps :]

        mixed: Quantiles = quantiles
        if cleaned.wild:
            mixed = partial(_either, quantiles, cleaned.jump, _CHANCE_OF_SHIFT[cleaned.wild - 1])
        elif age := _age_if_recent(cleaned):
            mixed = partial(_either, quantiles, -cleaned.shifts[-1][1], 1 - _CHANCE_OF_SHIFT[age - 1])
        return mixed(np.array([0.5]))[:, 0], mixed

    def fit(self) -> tuple[Fitted, outlook.Scale, outliers.Cleaned]:
        """The models of the series once it is cleaned."""
        require_usable(self.values, _MIN_LENGTH)
        cleaned, given = self._cleaned, self._period or 1
        if self.cycles.longest > given or cleaned.values.size != self.series.size:
            cleaned = outliers.clean(self.series, max(given, self.cycles.period), max(given, self.cycles.longest))
        self._report(cleaned)
        series = from_first_value(cleaned.values)
        end = int(np.flatnonzero(~np.isnan(series))[-1]) + 1
        was_cleaned = bool(cleaned.outliers.size or cleaned.shifts or cleaned.wild)
        return *outlook.fit(series[:end], self.cycles, self.steps + series.size - end, was_cleaned), cleaned

    def report_growth(self, lower: Floats, upper: Floats) -> None:
        """Warn if the series ends in a change so fast that these limits, one for each step, may not hold it."""
        periods = (self._period or 1, self.cycles.period, round(self.cycles.length))
        if found := growth.at_end(seasons.bridge(self.series), periods):
            ahead = self._late + np.arange(1.0, lower.size + 1)
            if said := growth.warning(found, ahead, lower, upper):
                self.notes.append(said)

    def _report_cycles(self) -> None:
        found = sorted({round(each): each for each in (self.cycles.period, self.cycles.length) if each > 1}.values())
        self.details |= dict(zip(("cycle", "second_cycle"), [*found, 1, 1], strict=False))
        given, n = self._period or 1, self.series.size
        if not found and given > 1:
            cause = "the series is shorter than two of them" if n < 2 * given else "none is evident in the series"
            self.notes.append(f"No cycle of {given} steps is used, since {cause}.")
        elif found and ([round(each) for each in found] != [given] or n < 3 * given):
            lengths = " and ".join(f"{each:.4g}" if each < 100 else f"{each:g}" for each in found)
            self.notes.append(f"The forecast follows {'cycles' if found[1:] else 'a cycle'} of {lengths} steps.")

    def _report(self, cleaned: outliers.Cleaned) -> None:
        named = listed([f"{self.series[at]:g} ({self._when(at)})" for at in cleaned.outliers], 5)
        which = "These outliers are" if cleaned.outliers.size > 1 else "This outlier is"
        said = f"{which} set aside, and the limits do not allow for another: {named}."
        self.decide(cleaned.outliers.size > 0, said, outliers=cleaned.outliers.size)
        recent = 0 if cleaned.wild else _age_if_recent(cleaned)
        old, wild = cleaned.shifts[:-1] if recent else cleaned.shifts, cleaned.wild or recent
        self._report_shifts(cleaned.adjusted, old)
        which = f"{wild} values are" if wild > 1 else "value is"
        said = f"The last {which} far from the rest. An outlier cannot yet be told from a shift, so both are allowed."
        self.decide(wild > 0, said, wild_end=wild)

    def _report_shifts(self, adjusted: Floats, shifts: list[tuple[int, float]]) -> None:
        passing = spikes.find(adjusted, [at for at, _ in shifts]) if shifts else {}
        for spike in passing.values():
            self.notes.append(
                f"The series had a {'spike' if spike.height > 0 else 'dip'} of {_rounded(abs(spike.height))} "
                f"({self._when(spike.peak)}), which did not last. The models took its sudden side for a lasting shift, "
                "so the limits may be off. For sounder ones, forecast from the values after it."
            )
        lasting = [(at, size) for at, size in shifts if at not in passing]
        named = listed([f"by {_rounded(size)} ({self._when(at)})" for at, size in lasting], 5)
        said = f"The level shifted {named}. The limits are about the new level, and do not allow for another shift."
        self.decide(bool(lasting), said, shifts=len(shifts))

    def _when(self, position: int) -> str:
        return f"{self.series.size - 1 + self._late - position:,} steps before the end"


def _rounded(size: float) -> str:
    """Write a number with three significant digits, as 23,100 or 0.0451."""
    return f"{float(f'{size:.3g}'):,.12g}"


def _age_if_recent(cleaned: outliers.Cleaned) -> int:
    """How many values follow the last shift, if they are too few to show that it will last. Otherwise 0."""
    age = cleaned.values.size - cleaned.shifts[-1][0] if cleaned.shifts else 0
    return age if age <= len(_CHANCE_OF_SHIFT) else 0


def _latest(series: Floats, count: int) -> Floats:
    """Its last `count` times, or as many as hold 100 values."""
    present = np.flatnonzero(~np.isnan(series))[-100:]
    return from_first_value(series[min(max(0, series.size - count), *present[:1], series.size) :])


def _either(quantiles: Quantiles, jump: float, chance: float, probabilities: Floats) -> Floats:
    """The quantiles of a mixture: with that `chance`, all moves by `jump`."""
    grid = np.concatenate([np.geomspace(1e-9, 1e-4, 6), GRID, 1 - np.geomspace(1e-4, 1e-9, 6)])
    rows = []
    for row in quantiles(grid):
        values = np.sort(np.append(row, row + jump))
        below = (1 - chance) * np.interp(values, row, grid) + chance * np.interp(values - jump, row, grid)
        rows.append(np.interp(probabilities, below, values))
    return np.array(rows)
