"""How sure an ARIMA model's estimates are, and whether it lacks a term."""

import contextlib

import numpy as np
from scipy import stats
from statsmodels.tools.numdiff import approx_hess

from coverlab_workers.arrays import Floats
from coverlab_workers.diagnostics.residuals import Test
from coverlab_workers.errors import SeriesError
from coverlab_workers.kernels import arma
from coverlab_workers.models.arima import ArimaFit, Orders, fit_arima


def covariance(fit: ArimaFit) -> Floats:
    """The covariance of `fit.coefficients`, from the Hessian. NaN where the likelihood has no peak, as on an edge."""
    count, size = fit.values.size, np.sqrt(fit.sigma2)
    w = (fit.differences - fit.mean) / size

    def loss(x: Floats) -> float:
        return w.size / 2 * arma.profile(x[:count].copy(), fit.shape, w - x[count:].sum(), False, True)[0]

    at = np.append(fit.values, np.zeros(int(fit.orders.constant)))
    if not at.size:
        return np.empty((0, 0))
    with np.errstate(invalid="ignore"):
        curvature = approx_hess(at, loss, epsilon=1e-4)
    if not np.isfinite(curvature).all() or np.linalg.eigvalsh(curvature)[0] <= 0:
        return np.full(curvature.shape, np.nan)
    units = np.where(np.arange(at.size) < count, 1.0, size)
    return np.linalg.inv(curvature) * np.outer(units, units)


def overfits(fit: ArimaFit) -> dict[str, Test]:
    """The likelihood-ratio test of one more term in each factor, by the term's name."""
    found = {}
    for name, key in zip(fit.factors, Orders._fields[: 4 if fit.differencing.period > 1 else 2], strict=False):
        order = getattr(fit.orders, key) + 1
        with contextlib.suppress(SeriesError):
            larger = fit_arima(fit.series, fit.differencing, fit.orders._replace(**{key: order}), "ml")
            gain = max(2 * (larger.loglik - fit.loglik), 0.0)
            found[f"{name}{order}"] = Test(gain, float(stats.chi2.sf(gain, 1)))
    return found
