"""Differencing, and undoing it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import no_forecast_errors
from coverlab_workers.kernels.filters import autoregress


@dataclass(frozen=True)
class Differencing:
    """The operator (1 - B)^d (1 - B^period)^seasonal_d."""

    d: int
    seasonal_d: int
    period: int

    @property
    def times(self) -> int:
        """How many differences are taken, of either kind."""
        return self.d + self.seasonal_d

    @property
    def lost(self) -> int:
        """How many values the differencing uses up."""
        return self.d + self.seasonal_d * self.period

    @cached_property
    def weights(self) -> Floats:
        """The AR weights that undo it."""
        polynomial = np.zeros(self.lost + 1)
        polynomial[0] = 1.0
        for lag in self._lags():
            polynomial[lag:] = polynomial[lag:] - polynomial[:-lag]
        return -polynomial[1:]

    def apply(self, series: Floats) -> Floats:
        for lag in self._lags():
            series = series[lag:] - series[:-lag]
        return series

    def apply_for_fit(self, series: Floats) -> Floats:
        """The differences, which must leave something to model."""
        differences = self.apply(series)
        if self.times and is_flat(differences, series):
            raise no_forecast_errors("the series is constant once it is differenced (an exact trend or cycle)")
        return differences

    def undo(self, past: Floats, differences: Floats) -> Floats:
        """The continuations of `past` whose differences are the columns of `differences`."""
        if not self.lost:
            return differences
        start = np.broadcast_to(past[-self.lost :, None], (self.lost, differences.shape[1]))
        x = np.ascontiguousarray(np.concatenate([start, differences]))
        autoregress(x, self.weights, 1, self.lost)
        return x[self.lost :]

    def accumulate(self, errors: Floats) -> Floats:
        """What errors in the next differences, a column each, add up to in the series. In place."""
        autoregress(errors, self.weights, 1, 0)
        return errors

    def _lags(self) -> list[int]:
        return [self.period] * self.seasonal_d + [1] * self.d


def is_flat(values: Floats, series: Floats) -> bool:
    """Whether `values` vary by no more than the rounding error of `series`."""
    return is_rounding(values.max() - values.min(), np.abs(series).max())


def is_rounding(spread: float, size: float) -> bool:
    return bool(spread <= 4e-15 * size)
