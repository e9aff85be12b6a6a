"""Intervals from a locally stationary model in state-space form."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal

import numpy as np
from pydantic import Field

from coverlab_workers import limits
from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.diagnostics import windows
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.methods.base import check_resamples, resample_keys, warm_up_series
from coverlab_workers.methods.forecast import Forecast, sample_limits, symmetric
from coverlab_workers.methods.regression_terms import Degree, RegressionMethod
from coverlab_workers.models import means
from coverlab_workers.models.local import Form, LocalModel
from coverlab_workers.models.local_fit import LocalFit
from coverlab_workers.models.local_weights import MEMORY, Kind, Truncation
from coverlab_workers.spec import Paths, Spec

if TYPE_CHECKING:
    import pandas as pd

_VALUES_PER_PARAMETER = 4


class _Sizes(Spec):
    horizon: Annotated[int, Field(ge=0, le=limits.HORIZON)] = 0
    length: Annotated[int, Field(ge=windows.FEWEST)] = windows.FEWEST
    shift: Annotated[int, Field(ge=1)] = 1
    blocks: Annotated[int, Field(ge=1)] = 1
    lags: Annotated[int, Field(ge=1)] = 1


class StateSpace(RegressionMethod):
    """The Kalman forecast of a locally stationary model, with Gaussian limits: ST in Rubilar Parra (2023).

    Accounts for future shocks, taken to be normal, and for the finite past and its gaps. It takes the estimates
    to be the truth. The curves run over u = t / T, where T is the length of the series plus the horizon.

    Parameters
    ----------
    model : {"lsar", "lsfn", "lsarma", "lsarfima"}
        An AR(1) with a curve phi; fractional noise with a curve d; an ARMA model with a curve for each coefficient; or
        that with a curve d too. Each is the process of the same name.
    order : (p, q), default (1, 1)
        For the last two. Up to 2 each.
    degree, sigma_degree : int, default 1
        Of the polynomials for those curves, and for sigma. Up to 6.
    truncation : int, default 30
    mean : {"none", "constant", "trend"}, optional
        By default none; or a constant, if there are harmonics, cycles or regressors.
    harmonics : int, default 0
        Pairs of a cosine and a sine at the `period`, its half, its third and so on.
    cycles : float or list of float, optional
        The lengths of further cycles, in time steps.
    regressors : str or list of str, optional
        In a study, variables of its data. They must be known over the forecast period too.
    period : int, optional
        By default that of the dates or the process.
    transform : {"none", "log", "box-cox"}
    power : float, optional
        The Box-Cox power. By default it is chosen from the series.
    by_source : dict, optional
        In a study: other values of these parameters for some sources, as {source: {parameter: value}}.
    label : str, optional

    References
    ----------
    Rubilar Parra (2023), sections 2.5 to 2.8.1.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series, _ = cl.processes.Lsfn(d=[0.1, 0.3]).simulate(200, 5, np.random.default_rng(1))
    >>> method = cl.methods.StateSpace(model="lsfn")
    >>> method.predict(series, horizon=5).upper.shape
    (5, 1)
    >>> list(method.fit(series, horizon=5).coefficients)
    ['d0', 'd1', 'sigma0', 'sigma1']
    """

    type = "state-space"

    model: Kind = "lsar"
    degree: Degree = 1
    sigma_degree: Degree = 1
    truncation: Truncation = 30
    mean: Literal["none", "constant", "trend"] | None = None
    order: Annotated[tuple[Annotated[int, Field(ge=0, le=2)], ...], Field(min_length=2, max_length=2)] = (1, 1)

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        if self.model in MEMORY and self.order != (1, 1) and "model" not in self._varied:
            raise InputError('`order` belongs to model = "lsarma" or "lsarfima". Choose one, or remove it.')
        if self.model == "lsarma" and not any(self.order):
            raise InputError("order: lsarma needs at least one coefficient, as in [1, 0].")

    def fit(self, series: Any, horizon: int = 0, regressors: Any = None) -> LocalFit:
        """The model behind `predict` at that horizon: its `coefficients`, `curves`, `innovations` and more."""
        return LocalFit(*self._model_of(series, horizon, regressors))

    def windows(
        self, series: Any, length: int = 50, shift: int = 10, horizon: int = 0, regressors: Any = None
    ) -> "pd.DataFrame":
        """Estimates of a constant phi or d, and sigma, in windows of `length` values that lie `shift` apart.

        Their course along `u` suggests the degrees. The mean is first taken out of the whole series, by least squares.
        """
        import pandas as pd

        sizes = _Sizes(length=length, shift=shift)
        model = self._model_of(series, horizon, regressors)[0]
        residuals = model.scale * model.y
        return pd.DataFrame(windows.estimates(residuals, model.form, sizes.length, sizes.shift, len(model.basis)))

    def block_acf(self, series: Any, blocks: int = 4, lags: int = 10, regressors: Any = None) -> "pd.DataFrame":
        """The autocorrelations in each of some consecutive blocks, once the mean is taken out by least squares."""
        import pandas as pd

        sizes = _Sizes(blocks=blocks, lags=lags)
        residuals = self._model_of(series, 0, regressors)[0].y
        return pd.DataFrame(windows.autocorrelations(residuals, sizes.blocks, sizes.lags))

    def warm_up(self) -> None:
        type(self)().predict(warm_up_series())

    def _min_length(self) -> int:
        return 2

    def _model_of(self, series: Any, horizon: int, regressors: Any) -> tuple[LocalModel, list[str]]:
        horizon = _Sizes(horizon=horizon).horizon
        method, history = self._prepare(series, horizon, regressors)
        return method._model(history, horizon)

    def _model(self, history: History, horizon: int) -> tuple[LocalModel, list[str]]:
        """The model, and the names of the terms of its mean."""
        series, length = history.values, history.values.size + horizon
        cycles = self._cycles
        mean = self.mean or ("constant" if cycles or history.regressors else "none")
        terms = means.columns(length, {"none": -1, "constant": 0, "trend": 1}[mean], cycles, history.regressors)
        seen = ~np.isnan(series)
        order = (0, 0) if self.model in MEMORY else self.order
        form = Form(self.model, self.degree, self.sigma_degree, self.truncation, order)
        count = (self.degree + 1) * len(form.curves) + self.sigma_degree + 1 + len(terms)
        if (observed := np.count_nonzero(seen)) < _VALUES_PER_PARAMETER * count:
            raise SeriesError(
                f"the series is too short: it has {observed} values, and a model with {count} parameters needs "
                f"{_VALUES_PER_PARAMETER * count}. Lower the degrees, or simplify the mean"
            )
        if length * max(self.truncation, count) > limits.PATH_VALUES:
            raise SeriesError(f"{length:,} values are too many for this model's filter. Use a shorter stretch")
        return LocalModel(series, form, means.design(terms, seen, length)), list(terms)

    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        model = self._model(history, horizon)[0]
        estimates, converged = model.estimate()
        point, error = model.forecast(estimates)
        return symmetric(point, error, levels, **_fit_details(model, estimates, converged))


class StateSpaceBootstrap(StateSpace):
    """The state-space bootstrap of a locally stationary model: SSB in Rubilar Parra (2023).

    Accounts for future shocks of any distribution, and for the error in the curves and the mean. It does not
    account for the choice of the model or its degrees. The point forecast is the Kalman filter's.

    Parameters
    ----------
    resamples : int, default 1000
    refit : {"conditional", "exact"}
        The likelihood for the resamples. The conditional one takes the shocks before the first value to be zero, and
        is far quicker. The series itself is always fitted exactly, and so are the resamples of a series with gaps,
        or of the models lsarma and lsarfima.
    studentised : bool, default False
        Resample the forecast errors, each in its own standard error. On short series it covers better, and is longer.
    model, degree, sigma_degree, truncation, mean, harmonics, cycles, regressors, period, transform, power, ...
        As for `StateSpace`.

    References
    ----------
    Rubilar Parra (2023), section 2.8.2.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series, _ = cl.processes.Lsar(phi=[-0.4, 0.8], errors="chi2").simulate(200, 5, np.random.default_rng(1))
    >>> forecast = cl.methods.StateSpaceBootstrap(model="lsar").predict(series, horizon=5, seed=1)
    >>> forecast.paths.shape, forecast.details["unconverged_refits"]
    ((1000, 5), 0)
    """

    type = "state-space-bootstrap"

    resamples: Paths = 1000
    refit: Literal["conditional", "exact"] = "conditional"
    studentised: bool = False

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        super().check(horizon, levels)
        check_resamples(self.resamples, horizon, levels)

    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        model = self._model(history, horizon)[0]
        estimates, converged = model.estimate()
        exact = self.refit == "exact" or not model.seen.all() or self.model not in MEMORY
        refits = model.bootstrap(estimates, self.resamples, exact, resample_keys(rng), studentised=self.studentised)
        lower, upper = sample_limits(refits.paths, levels)
        details = _fit_details(model, estimates, converged)
        details |= {"unconverged_refits": refits.unconverged, "boundary_refits": refits.on_boundary}
        point = model.forecast(estimates)[0]
        return Forecast(point=point, lower=lower, upper=upper, levels=levels, details=details, paths=refits.paths.T)


def _fit_details(model: LocalModel, estimates: Floats, converged: bool) -> dict[str, Any]:
    *memory, sigma = model.on_boundary(estimates[None])[0].tolist()
    return {"converged": converged, "boundary": any(memory) or sigma, "boundary_sigma": sigma}
