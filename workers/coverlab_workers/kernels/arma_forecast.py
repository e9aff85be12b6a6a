"""Exact one-step errors, forecasts and paths of a seasonal ARMA model, from the filter of `arma`."""

import math
from typing import cast

import numpy as np

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.kernels import kernel
from coverlab_workers.kernels.arma import _AR, LANES, _multiply_out, in_every_lane, kalman_filter

# Not a plain literal, for the reason given in `arma`.
_YES = cast(bool, np.bool_(True))


def innovations(values: Floats, shape: Ints, w: Floats) -> Floats:
    """The one-step errors of the centred series `w`, scaled to the variance of the shocks."""
    series, _, variances, _ = kalman_filter(in_every_lane(values), shape, w, False, 0)
    with np.errstate(all="ignore"):
        return (w - series[: w.size, 0]) / np.sqrt(variances[:, 0])


def forecast(values: Floats, shape: Ints, w: Floats, undo: Floats, ahead: Floats) -> tuple[Floats, Floats]:
    """Forecasts of the centred series `w`; and their variances once it is integrated.

    `ahead` has the variance of each future shock, and `undo` the lag weights that undo the differencing. The
    variances are exact for a finite past, which matters when a moving-average root is near the unit circle.
    """
    lanes = in_every_lane(values)
    series, _, variances, gains = kalman_filter(lanes, shape, w, False, ahead.size)
    point = series[w.size : w.size + ahead.size, 0].copy()
    return point, integrate(lanes, shape, variances[w.size :], gains, undo, ahead)


@kernel
def integrate(lanes: Floats, shape: Ints, variances: Floats, gains: Floats, undo: Floats, ahead: Floats) -> Floats:
    """The variances of `forecast`, from the filter's `variances` and `gains` past the end of the series."""
    horizon = ahead.size
    (ar, ar_rows), r = _multiply_out(lanes, shape, _AR), len(gains) // horizon
    total, response = np.zeros(horizon), np.empty(horizon)
    for h in range(horizon):
        response[0] = 1.0
        for lead in range(1, horizon - h):
            if lead <= r:
                response[lead] = gains[h * r + lead - 1, 0]
            else:
                response[lead] = 0.0
                for j in ar_rows:
                    response[lead] += ar[j, 0] * response[lead - 1 - j]
        for lead in range(horizon - h):
            for j in range(min(undo.size, lead)):
                response[lead] += undo[j] * response[lead - 1 - j]
            total[h + lead] += response[lead] * response[lead] * variances[h, 0] * ahead[h]
    return total


@kernel
def continue_series(values: Floats, means: Floats, shape: Ints, w: Floats, shocks: Floats) -> Floats:
    """Continue `w` once for each column of `values` and of `shocks`, whose variance is that of the model's."""
    (horizon, count), n = shocks.shape, w.size
    out, some, errors = np.empty((horizon, count)), np.empty((len(values), LANES)), np.empty(horizon)
    for first in range(0, count, LANES):
        for j in range(len(values)):
            for k in range(LANES):
                some[j, k] = values[j, min(first + k, count - 1)]
        series, ones, variances, gains = kalman_filter(some, shape, w, _YES, horizon)
        (ar, ar_rows), r = _multiply_out(some, shape, _AR), len(gains) // horizon
        for k in range(min(LANES, count - first)):
            # What the future shocks add to the next predictions slides along, as in the filter.
            added = np.zeros(horizon + r)
            for h in range(horizon):
                errors[h] = shocks[h, first + k] * math.sqrt(variances[n + h, k])
                for j in ar_rows:
                    added[h + r] += ar[j, k] * added[h + r - 1 - j]
                for i in range(r):
                    added[h + 1 + i] += gains[h * r + i, k] * errors[h]
                expected = series[n + h, k] + means[first + k] * (1.0 - ones[n + h, k])
                out[h, first + k] = expected + added[h] + errors[h]
    return out
