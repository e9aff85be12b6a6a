"""The three classical bootstrap intervals for an autoregression, as Carballo Fraguas (2024) reviews them."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.methods.autoregressive import Bootstrap, Fitted
from coverlab_workers.models.autoregression import Coefficients


class Stine(Bootstrap):
    """The point forecast, plus the errors of forecasting each resample from its own end.

    Accounts for future shocks of any distribution, and for the error in the coefficients and the mean, averaged
    over the ways in which the series could have ended. It does not account for the choice of orders.

    Parameters
    ----------
    resamples, estimator, criterion, order, seasonal_order, d, seasonal_d, constant, spread, period, transform, ...
        As for `Sieve`, but the estimator is least squares by default.

    References
    ----------
    Stine (1987).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.methods.Stine(order=2).predict(np.random.default_rng(1).normal(size=60), horizon=3).paths.shape
    (1000, 3)
    """

    type = "stine"

    def _continue(self, fitted: Fitted, shocks: Floats, key: np.uint64) -> tuple[Floats, Coefficients]:
        w, fit, count = fitted.differences, fitted.fit, self.resamples
        refits, ends = fitted.model.refit(fit, fit.resamples(fitted.residuals, w.size, count, key), count)
        errors = fit.repeated(count).extend(ends, shocks) - refits.expect(ends, len(shocks))
        return fit.expect(w, len(shocks)) + errors, refits


class ThombsSchucany(Bootstrap):
    """Resamples are built backwards from the last observed values, refitted, and continued forwards.

    Accounts for future shocks of any distribution, and for the error in the coefficients and the mean. It does not
    account for the choice of orders. Backward residuals are resampled as if independent, which only normal ones are.

    Parameters
    ----------
    resamples, estimator, criterion, order, seasonal_order, d, seasonal_d, constant, spread, period, transform, ...
        As for `Sieve`, but the estimator is least squares by default.

    References
    ----------
    Thombs and Schucany (1990).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.methods.ThombsSchucany(order=2).predict(np.random.default_rng(1).normal(size=60)).details["p"]
    2
    """

    type = "thombs-schucany"

    def _continue(self, fitted: Fitted, shocks: Floats, key: np.uint64) -> tuple[Floats, Coefficients]:
        w, fit = fitted.differences, fitted.fit
        resamples = fit.resamples(fit.residuals(w[::-1]), w.size, self.resamples, key, end=w)
        refits = fitted.model.refit(fit, resamples, self.resamples)[0]
        return refits.extend(w, shocks), refits


class Cao(Bootstrap):
    """The conditional bootstrap: only the future is resampled.

    Accounts for future shocks of any distribution. It takes the orders and the estimates to be the truth.

    Parameters
    ----------
    smoothed : bool, default False
        Draw the shocks from a Gaussian kernel estimate of the residuals' distribution. Its bandwidth is
        s (4 / n)^(1/3), the best for a normal distribution function (Azzalini 1981).
    resamples, estimator, criterion, order, seasonal_order, d, seasonal_d, constant, spread, period, transform, ...
        As for `Sieve`, but the estimator is least squares by default.

    References
    ----------
    Cao, Febrero-Bande, González-Manteiga, Prada-Sánchez and García-Jurado (1997).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.methods.Cao(smoothed=True).predict(np.random.default_rng(1).normal(size=60)).lower.shape
    (1, 1)
    """

    type = "cao"

    smoothed: bool = False

    def _smooth(self, shocks: Floats, residuals: Floats, rng: np.random.Generator) -> Floats:
        if not self.smoothed:
            return shocks
        quartiles = np.ptp(np.quantile(residuals, [0.25, 0.75])) / 1.349
        size = min(residuals.std(), quartiles or np.inf)
        return shocks + size * (4 / residuals.size) ** (1 / 3) * rng.standard_normal(shocks.shape)

    def _continue(self, fitted: Fitted, shocks: Floats, key: np.uint64) -> tuple[Floats, Coefficients]:
        fits = fitted.fit.repeated(self.resamples)
        return fits.extend(fitted.differences, shocks), fits
