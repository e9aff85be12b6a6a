"""The recursions of exponential smoothing, for many sets of parameters side by side."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.kernels import kernel

ALPHA, BETA, GAMMA, PHI, LEVEL, SLOPE, SEASONS = range(7)


@kernel
def smooth(series: Floats, parameters: Floats, multiplicative: bool) -> Floats:
    """The one-step forecasts. A column of `parameters` has the weights and the first state, and is left with the last.

    This is the classical form, in which a season is updated against the new level. A gap teaches nothing.
    """
    alpha, beta, gamma, phi = parameters[ALPHA], parameters[BETA], parameters[GAMMA], parameters[PHI]
    level, slope, lanes = parameters[LEVEL], parameters[SLOPE], parameters.shape[1]
    fitted = np.empty((series.size, lanes))
    for t in range(series.size):
        y, season, out = series[t], parameters[SEASONS + t % (len(parameters) - SEASONS)], fitted[t]
        for k in range(lanes):
            slope[k] *= phi[k]
            level[k] += slope[k]
            out[k] = level[k] * season[k] if multiplicative else level[k] + season[k]
        if np.isnan(y):
            continue
        for k in range(lanes):
            step = alpha[k] * (y - out[k]) / (season[k] if multiplicative else 1.0)
            level[k] += step
            slope[k] += beta[k] * step
            season[k] += gamma[k] * ((y / level[k] if multiplicative else y - level[k]) - season[k])
    return fitted
