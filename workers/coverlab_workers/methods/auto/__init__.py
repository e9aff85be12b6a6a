"""The automatic method."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.methods.auto import bounds
from coverlab_workers.methods.auto.decisions import GRID, Decisions
from coverlab_workers.methods.base import Method, warm_up_series
from coverlab_workers.methods.forecast import Forecast
from coverlab_workers.spec import Period


class Auto(Method):
    """Finds the cycles, outliers, shifts and bounds of a series, combines up to eight models, and calibrates them.

    Accounts for future shocks, for the models' disagreement, for the error in the season and for a recent change in
    the size of the errors. It says what it decided in notes, and in the forecast's `details`.

    Parameters
    ----------
    period : int, optional
        By default that of the dates or the process. If they give none, it looks for one. 1 turns all cycles off.
    label : str, optional

    References
    ----------
    The method is coverlab's own. Petropoulos and Svetunkov (2020) show what a simple combination can do.

    Examples
    --------
    >>> import coverlab as cl
    >>> series = [1.2, 1.5, 1.1, None, 1.4, 1.6, 1.3, 1.2, 1.7, 1.5, 1.4, 1.6]
    >>> cl.methods.Auto().predict(series, horizon=2).details["filled"]
    1
    """

    type = "auto"
    algorithm = 2

    period: Period | None = None

    def for_period(self, period: int) -> "Auto":
        return self if self.period or period == 1 else self.model_copy(update={"period": period})

    def warm_up(self) -> None:
        Auto().forecast(History(warm_up_series()), 1, np.array([0.5]), np.random.default_rng(0))

    def forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        found = Decisions(history.values, self.period, horizon)
        point, quantiles = found.distribution()
        low, high = bounds.evident(found.values) if self.bounds is None else self._range
        is_whole = bool((found.values % 1 == 0).all() and np.abs(found.values).max() < 1e15)

        def final(probabilities: Floats) -> Floats:
            values = quantiles(probabilities)[-horizon:]
            return np.clip(np.round(values) + 0.0 if is_whole else values, low, high)

        tails = np.append((1 - levels) / 2, (1 + levels) / 2)
        lower, upper = np.hsplit(final(tails), 2)
        found.report_growth(lower.min(axis=1), upper.max(axis=1))
        found.decide(is_whole, "The values are whole numbers, so the limits are too.", counts=is_whole)
        for side, bound, limits in (("lower", low, lower), ("upper", high, upper)):
            if self.bounds is None and np.isfinite(bound):
                said = f"The limits stop at {bound:g}, which looks like the {side} bound. If it is not, set `bounds`."
                found.decide(bool((limits == bound).any()), said, **{f"{side}_bound": bound})
        return Forecast(
            point=np.clip(point[-horizon:], low, high),
            lower=lower,
            upper=upper,
            levels=levels,
            details=found.details,
            notes=tuple(found.notes),
            law=lambda threshold: np.mean(final(GRID) > threshold, axis=1),
        )
