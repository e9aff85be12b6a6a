"""Inference on the mean of the next value given the last ones, by kernel regression."""

import math
import warnings
from collections.abc import Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError, Note, SeriesError
from coverlab_workers.inference.base import Estimator, Procedure, Result, basic_limits
from coverlab_workers.methods.base import check_resamples, warm_up_series
from coverlab_workers.methods.forecast import require_inexact_fit
from coverlab_workers.methods.series import require_usable
from coverlab_workers.models.kernel_regression import Smoother
from coverlab_workers.models.splines import Splines
from coverlab_workers.processes.base import Process
from coverlab_workers.spec import NUMBERS, TEXT, TEXT_OR_NUMBERS, Paths, Positive

_MAX_LENGTH = 5000
# A mean that is this many standard deviations from zero gives the linear null a constant.
_FAR = 1.5
Bandwidth = Annotated[Annotated[Positive, NUMBERS] | Annotated[Literal["rule-of-thumb"], TEXT], TEXT_OR_NUMBERS]


def wild(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    """Two values, whose first three moments are 0, 1 and 1 (Mammen 1993)."""
    root = math.sqrt(5)
    return (1 - root) / 2 + root * (rng.random(shape) >= (5 + root) / 10)


def _regression(
    series: Floats, order: int, bandwidth: float | Literal["rule-of-thumb"] | None
) -> tuple[Smoother, Floats]:
    require_usable(series, 20 + 3 * order)
    if series.size > _MAX_LENGTH:
        raise SeriesError(
            f"the series has {series.size:,} values, and the limit is {_MAX_LENGTH:,}. Use a shorter stretch"
        )
    rows = np.lib.stride_tricks.sliding_window_view(series, order + 1)
    x, y, times = rows[:, :-1], rows[:, -1], np.arange(len(rows), dtype=float)
    if isinstance(bandwidth, str):
        bandwidth = 1.06 * float(series.std(ddof=1)) * series.size**-0.2
    return Smoother.fit(x, y, times, 0, bandwidth), y


class SpecificationTest(Procedure):
    """Is the mean of the next value linear in the last ones; or additive in them, or a function of fewer?

    The statistic is the integral of the squared kernel smooth of the null's residuals. That is a quadratic form in
    them, so every resample is one row of a matrix product. The resamples are wild, of the kernel fit's residuals
    on cases left out, and the null is fitted to each.

    Parameters
    ----------
    order : int, default 1
        How many past values the mean may depend on.
    null : {"linear", "additive", "first-lags"}
        The mean is linear in them; or a sum of a smooth function of each; or any smooth function of the latest `lags`.
    lags : int, default 1
        For the null "first-lags".
    constant : bool, optional
        Whether the linear null has an intercept. By default it has none, as published, unless the mean lies over 1.5
        standard deviations from zero. For a real series, which seldom has a natural zero, say True.
    resamples : int, default 1000
    bandwidth : float or "rule-of-thumb", optional
        Of the Gaussian kernel, in the units of the series. By default it is cross-validated, which rejects a true null
        a little too often. The rule of thumb, 1.06 sd n^-0.2, does not, and has a little less power.
    label : str, optional

    References
    ----------
    Kreiss, Neumann and Yao (2008).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series, _ = cl.processes.ThresholdAr(below=-0.7, above=0.5).simulate(300, 1, np.random.default_rng(1))
    >>> cl.inference.SpecificationTest(constant=False).run(series, seed=1).p_value < 0.01
    True
    """

    type = "specification-test"

    order: Annotated[int, Field(ge=1, le=10)] = 1
    constant: bool | None = None
    resamples: Paths = 1000
    bandwidth: Bandwidth | None = None
    null: Literal["linear", "additive", "first-lags"] = "linear"
    lags: Annotated[int, Field(ge=1, le=3)] = 1

    def check(self, levels: Sequence[float]) -> None:
        if self.null != "linear" and self.order <= (fewest := self.lags if self.null == "first-lags" else 1):
            raise InputError(f"the null {self.null} is always true of order {self.order}. Give order = {fewest + 1}.")
        for key, null in (("lags", "first-lags"), ("constant", "linear")):
            is_given = getattr(self, key) != type(self).model_fields[key].default
            if is_given and self.null != null and "null" not in self._varied:
                raise InputError(f'`{key}` belongs to null = "{null}". Add that, or remove it.')
        if self.resamples < (needed := math.ceil(1 / (1 - max(levels)) - 1 - 1e-9)):
            raise InputError(f"resamples: {self.resamples} can never reject at level {max(levels):g}. Use {needed}.")

    def warm_up(self) -> None:
        SpecificationTest(resamples=19, constant=True).run(warm_up_series())

    def infer(self, series: Floats, levels: Floats, rng: np.random.Generator) -> Result:
        smoother, y = _regression(series, self.order, self.bandwidth)
        n, constant = y.size, self.null != "linear" or self._has_constant(series, y.size)
        if self.null == "linear":
            columns = [smoother.x - constant * y.mean(), *([np.ones(n)] if constant else [])]
            null = np.linalg.qr(np.column_stack(columns))[0]
        else:
            null = self._smooth_null(smoother.x[:, ::-1])
        under_null = y - null @ (null.T @ y)
        require_inexact_fit(under_null, series)
        # A Gaussian kernel convolved with itself has twice the variance.
        form = np.exp(np.maximum(-0.25 * smoother.distances(smoother.x), -150.0))
        residuals, statistic, exceeded = y - smoother.held_out(y), under_null @ form @ under_null, 0
        for first in range(0, self.resamples, 1000):
            errors = residuals * wild((min(1000, self.resamples - first), n), rng)
            errors -= errors @ null @ null.T
            exceeded += int((np.einsum("bt,bt->b", errors @ form, errors) >= statistic).sum())
        height = np.prod(np.linalg.svd(smoother.projection, compute_uv=False)) / (4 * math.pi) ** (self.order / 2)
        p_value = (1 + exceeded) / (1 + self.resamples)
        details = {"bandwidth": smoother.bandwidth, "constant": constant}
        return Result(statistic=float(height * statistic / n**2), p_value=p_value, details=details)

    def _has_constant(self, series: Floats, n: int) -> bool:
        offset = abs(series.mean()) / series.std()
        if self.constant is None and 3 / math.sqrt(n) < offset <= _FAR:
            message = "the null has no constant, and the mean is not near zero. To allow one, give constant = true."
            warnings.warn(message, Note, stacklevel=5)
        return offset > _FAR if self.constant is None else self.constant

    def _smooth_null(self, x: Floats) -> Floats:
        """Orthonormal columns that span splines of the lags. They have no penalty, whose bias would be rejected."""
        n, segments = len(x), round(len(x) ** 0.2)
        if self.null == "additive":
            columns = Splines(x, segments)(x)
        else:
            columns = np.ones((n, 1))
            for lag in x.T[: self.lags, :, None]:
                splines = Splines(lag, max(1, segments // self.lags))(lag)
                columns = (columns[:, :, None] * splines[:, None]).reshape(n, -1)
        if 3 * columns.shape[1] > n:
            raise SeriesError(
                f"the series is too short: this null has {columns.shape[1]} terms, and needs three values for each. "
                "Lower `order` or `lags`"
            )
        columns = columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
        axes, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        return axes[:, sizes > 1e-9]


class KernelBootstrap(Estimator):
    """A confidence interval for the mean of the next value, given that the last is `at`.

    Resamples come from a smoother pilot fit, so the interval allows for the bias of the kernel mean.

    Parameters
    ----------
    at : float, default 0
    scheme : {"wild", "regression", "autoregressive"}
        Each residual is reweighted in its place; or standardised ones are drawn for the observed past values; or
        they drive a whole new series.
    resamples : int, default 1000
    bandwidth : float, optional
        In the units of the series. By default it is cross-validated.
    truth, label
        As for `Bootstrap`.

    References
    ----------
    Franke, Kreiss and Mammen (2002).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series, _ = cl.processes.Arima(ar=0.5).simulate(1000, 1, np.random.default_rng(1))
    >>> cl.inference.KernelBootstrap(at=1.0).run(series, levels=[0.8, 0.95]).upper.shape
    (2,)
    """

    type = "kernel-bootstrap"

    at: float = 0.0
    scheme: Literal["wild", "regression", "autoregressive"] = "wild"
    resamples: Paths = 1000
    bandwidth: Positive | None = None

    def check(self, levels: Sequence[float]) -> None:
        check_resamples(self.resamples, 1, levels)

    def warm_up(self) -> None:
        KernelBootstrap(resamples=39).run(warm_up_series())

    def _value_in(self, process: Process) -> float | None:
        return process.conditional_mean(self.at)

    def infer(self, series: Floats, levels: Floats, rng: np.random.Generator) -> Result:
        smoother, y = _regression(series, 1, self.bandwidth)
        x, n, at = smoother.x[:, 0], y.size, np.array([[self.at]], float)
        if not x.min() <= self.at <= x.max():
            raise SeriesError(f"at = {self.at:g} is outside the series, which runs from {x.min():g} to {x.max():g}")
        # The pilot's bandwidth shrinks as n^(-1/9), and the estimate's as n^(-1/5).
        stretch, weights = n ** (4 / 45), smoother.weights(at)[0]
        grid = np.linspace(x.min(), x.max(), 200)
        pilot = smoother.weights(grid[:, None], None, stretch)
        curve, residuals = pilot @ y, y - smoother.held_out(y)
        sizes = np.sqrt(pilot @ residuals**2 + 0.01 * residuals.var())
        means, scales = np.interp(x, grid, curve), np.interp(x, grid, sizes)
        shocks = residuals / scales - np.mean(residuals / scales)
        found = []
        for first in range(0, self.resamples, 1000):
            shape = (n, min(1000, self.resamples - first))
            if self.scheme == "wild":
                found.append(weights @ (means[:, None] + residuals[:, None] * wild(shape, rng)))
            elif self.scheme == "regression":
                found.append(weights @ (means[:, None] + scales[:, None] * rng.choice(shocks, shape)))
            else:
                paths = np.vstack([np.full(shape[1], x[0]), rng.choice(shocks, shape)])
                for t in range(n):
                    paths[t + 1] = np.interp(paths[t], grid, curve) + np.interp(paths[t], grid, sizes) * paths[t + 1]
                far = np.square((paths[:-1] - self.at) * smoother.projection.item())
                own = np.exp(-0.5 * (far - far.min(axis=0)))
                found.append((own * paths[1:]).sum(axis=0) / own.sum(axis=0))
        errors = np.concatenate(found) - np.interp(self.at, grid, curve)
        return basic_limits(weights @ y, errors, levels, bandwidth=smoother.bandwidth)
