"""The automatic method."""

from dataclasses import dataclass

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.diagnostics.stationarity import choose_differencing
from coverlab_workers.methods.base import Method, warm_up_series
from coverlab_workers.methods.forecast import Forecast, sample_limits, symmetric
from coverlab_workers.methods.series import from_first_value, require_usable
from coverlab_workers.models import seasons, transforms
from coverlab_workers.models.combination import Combination, combine
from coverlab_workers.spec import Period

_MIN_LENGTH = 6
_WINDOW, _CYCLES = 1000, 8
_POWERS = np.arange(2, 11) / 10
# How many past errors must be expected outside an interval for them to weigh as much as the t distribution.
_MISSES = 15


class Auto(Method):
    """Chooses a scale, fills gaps, combines six models, and calibrates on their past errors.

    Accounts for future shocks, for the models' disagreement, for the error in the season and for a recent change in
    the size of the errors. It follows one seasonal period, and sees the last 1,000 values, or 8 cycles if that is more.

    Parameters
    ----------
    period : int, optional
        By default that of the dates or the process.
    label : str, optional

    References
    ----------
    The method is coverlab's own. Petropoulos and Svetunkov (2020) show what a simple combination can do.

    Examples
    --------
    >>> import coverlab as cl
    >>> series = [12, 15, 11, None, 14, 16, 13, 12, 17, 15, 14, 16]
    >>> cl.methods.Auto().predict(series, horizon=2).details["filled"]
    1
    """

    type = "auto"

    period: Period | None = None

    def for_period(self, period: int) -> "Auto":
        return self if self.period else self.model_copy(update={"period": period})

    def warm_up(self) -> None:
        Auto().predict(warm_up_series())

    def forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        period, present = self.period or 1, np.flatnonzero(~np.isnan(history.values))
        require_usable(history.values[present], _MIN_LENGTH)
        # A gap at the end only lengthens the horizon.
        late = history.values.size - 1 - int(present[-1])
        first = max(0, present[-1] + 1 - max(_WINDOW, _CYCLES * period))
        series = from_first_value(history.values[min(first, present[-min(present.size, 100)]) : present[-1] + 1])
        seen = ~np.isnan(series)
        require_usable(series[seen], _MIN_LENGTH)

        series = seasons.fill(series, period)
        power, shift = _scale(series, period)
        scaled = series if power == 1 else transforms.box_cox(series + shift, power)
        found = combine(scaled, seen, period, late + horizon, choose_differencing)
        details = {"power": power, "filled": int((~seen).sum()), **{f"weight_{k}": w for k, w in found.weights.items()}}
        outlook = _Outlook(found, int(seen.sum()), late, power, shift)
        point, (lower, upper) = outlook.undo(found.point), outlook.limits(levels)
        return Forecast(point=point, lower=lower, upper=upper, levels=levels, details=details, law=outlook.exceeds)


@dataclass(frozen=True)
class _Outlook:
    """A combination on the series' own scale, without the steps that are already past."""

    found: Combination
    n: int
    late: int
    power: float
    shift: float

    def undo(self, values: Floats) -> Floats:
        values = values[self.late :]
        return values if self.power == 1 else np.maximum(transforms.undo_box_cox(values, self.power) - self.shift, 0)

    def limits(self, levels: Floats) -> list[Floats]:
        return [self.undo(each) for each in _limits(self.found, self.n, levels)]

    def exceeds(self, threshold: float) -> Floats:
        """The probability of a value above `threshold`, to the nearest thousandth."""
        return np.mean(np.hstack(self.limits(np.arange(1, 1000, 2) / 1000)) > threshold, axis=1)


def _scale(series: Floats, period: int) -> tuple[float, float]:
    """A Box-Cox power, and a shift that keeps zeros from the edge. A series with a negative value is left as it is.

    The likelihood of the seasonally adjusted changes is weighed against a prior near the square root, which serves
    real series better than a short one's own best power.
    """
    if series.min() < 0:
        return 1.0, 0.0
    shift = 0.05 * float(series.mean()) if series.min() <= 0.02 * series.mean() else 0.0
    relative = (series + shift) / np.exp(np.log(series + shift).mean())

    def loss(power: float) -> float:
        scaled = relative**power / power
        changes = np.diff(scaled - np.resize(seasons.shrunk_indices(scaled, period)[0], series.size))
        return 0.02 * series.size * np.log(max(changes.var(), 1e-24)) + 2 * (power - 0.55) ** 2

    return float(min(_POWERS, key=loss)), shift


def _limits(found: Combination, n: int, levels: Floats) -> tuple[Floats, Floats]:
    """Limits from the t distribution, moved towards the series' own past errors the more of those there are."""
    usual = symmetric(0 * found.point, np.full(found.point.size, 0.85), levels, 1 / (1 / 12 + 1 / n))
    lower, upper = usual.lower, usual.upper
    for step, errors in enumerate(found.past):
        errors = errors[~np.isnan(errors)]
        # One weight for all levels, so that their limits cannot cross.
        misses = 0.05 * errors.size / (step + 1)
        weight = misses / (misses + _MISSES)
        own = sample_limits(errors[None], levels)
        lower[step] += weight * (own[0][0] - lower[step])
        upper[step] += weight * (own[1][0] - upper[step])
    point, error = found.point[:, None], found.error[:, None]
    return point + error * lower, point + error * upper
