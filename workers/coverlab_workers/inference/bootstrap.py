"""Confidence intervals for a statistic of a stationary series, by resampling."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.inference import blocks
from coverlab_workers.inference.base import Estimator, InvalidResult, Parameter, Result, basic_limits, known
from coverlab_workers.methods.base import check_resamples, warm_up_series
from coverlab_workers.methods.series import require_usable
from coverlab_workers.models.autoregression import Autoregression
from coverlab_workers.processes.base import Process
from coverlab_workers.spec import Paths
from coverlab_workers.usercode.component import UserCode

Scheme = Literal["independent", "stute", "moving-block", "circular-block", "stationary", "subsampling"]
Estimates = Callable[[Floats], Floats]
"""From samples, by sample, time and lag: an estimate for each."""

_VALUES_AT_ONCE = 500_000


class Resampled(Estimator):
    """An estimate less its errors on resamples. A subclass says what is estimated."""

    scheme: Scheme = "stationary"
    block: Annotated[int, Field(ge=1)] | None = None
    order: Annotated[int, Field(ge=1, le=30)] | None = None
    resamples: Paths = 1000

    def check(self, levels: Sequence[float]) -> None:
        check_resamples(self.resamples, 1, levels)
        if self.block and self.scheme in ("independent", "stute") and "scheme" not in self._varied:
            raise InputError(f"the scheme {self.scheme} has no blocks. Remove `block`.")

    def warm_up(self) -> None:
        Bootstrap(scheme="stute", resamples=39).run(warm_up_series())

    def infer(self, series: Floats, levels: Floats, rng: np.random.Generator) -> Result:
        lags, estimates = self._lags(), self._estimator(rng)
        require_usable(series, 8 + 3 * max(lags, self.order or 0))
        rows = _with_lags(series, lags)
        estimate, n = estimates(rows[None])[0], len(rows)
        if self.scheme == "stute":
            return basic_limits(estimate, self._stute(series, estimates, estimate, rng), levels)
        length = self._length(series, rows)
        if self.scheme == "subsampling":
            windows = np.lib.stride_tricks.sliding_window_view(rows, int(length), axis=0).transpose(0, 2, 1)
            found = [estimates(windows[part]) for part in _parts(len(windows), windows[0].size)]
            # A subsample is part of the whole, so it lies nearer to it than a fresh one would.
            errors = (np.concatenate(found) - estimate) * math.sqrt(length / (n - length))
        else:
            draws: dict[str, Any] = {"stationary": blocks.stationary, "circular-block": blocks.circular}
            draw = draws.get(self.scheme, blocks.moving)
            counts = (part.stop - part.start for part in _parts(self.resamples, rows.size))
            samples = (rows[draw(n, length, count, rng)] for count in counts)
            errors = np.concatenate([self._errors(estimates(each) - estimate, rows, each, length) for each in samples])
        return basic_limits(estimate, errors, levels, block=length)

    def _errors(self, errors: Floats, rows: Floats, samples: Floats, length: float) -> Floats:
        """What the errors of these resamples say of the estimate's."""
        return errors

    def _length(self, series: Floats, rows: Floats) -> float:
        if self.scheme == "independent":
            return 1
        if self.block:
            if self.block > len(rows) // 2:
                raise SeriesError(f"the series is too short for blocks of {self.block}: it needs twice as many values")
            return self.block
        best = max(1.0, blocks.block_length(self._influence(series, rows), stationary=self.scheme == "stationary"))
        if self.scheme == "subsampling":
            return min(max(math.ceil(best), math.isqrt(len(rows)), 2 * rows.shape[1] + 1), len(rows) // 2)
        return best if self.scheme == "stationary" else math.ceil(best)

    def _stute(self, series: Floats, estimates: Estimates, estimate: float, rng: np.random.Generator) -> Floats:
        """The errors on series that the residuals of an autoregression drive."""
        fit = Autoregression(1, "least-squares", True).fit(series, self.order or self._lags() or 1, 0)
        tiles = fit.resamples(fit.residuals(series), series.size, self.resamples, rng.integers(2**64, dtype=np.uint64))
        found = np.concatenate([estimates(_with_lags(x.T + fit.mean, self._lags())) for _, x in tiles])
        return found - self._in_model(fit.mean[0], fit.ar[:, 0], found)

    def _lags(self) -> int:
        """How many earlier values are resampled together with each value."""
        return 0

    def _influence(self, series: Floats, rows: Floats) -> Floats:
        """The series whose dependence decides the variance of the estimate."""
        return series

    @abstractmethod
    def _estimator(self, rng: np.random.Generator) -> Estimates: ...

    @abstractmethod
    def _in_model(self, mean: float, ar: Floats, resampled: Floats) -> float:
        """The true value in the autoregression that the resamples came from."""


def _with_lags(series: Floats, lags: int) -> Floats:
    """With one more axis: each value, then those before it."""
    return np.lib.stride_tricks.sliding_window_view(series, lags + 1, axis=-1)[..., ::-1]


def _parts(count: int, size: int) -> Iterator[slice]:
    step = max(1, _VALUES_AT_ONCE // size)
    return (slice(first, min(first + step, count)) for first in range(0, count, step))


def _coefficients(samples: Floats) -> Floats:
    centred = samples - samples.mean(axis=1, keepdims=True)
    products = centred.mT @ centred
    return (np.linalg.pinv(products[:, 1:, 1:], hermitian=True) @ products[:, 1:, :1])[..., 0]


def _generalised_mean(samples: Floats) -> Floats:
    """The mean by two-stage generalised least squares, for AR(1) errors."""
    y = samples[..., 0]
    mean = y.mean(axis=1)
    e = y - mean[:, None]
    slope = np.clip((e[:, 1:] * e[:, :-1]).sum(axis=1) / np.square(e[:, :-1]).sum(axis=1), -0.999, 0.999)
    return mean + slope * (e[:, 0] + e[:, -1]) / ((1 - slope) * y.shape[1] + 2 * slope)


class Bootstrap(Resampled):
    """A confidence interval for the mean or an autoregressive coefficient: the estimate less its resampled errors.

    Parameters
    ----------
    parameter : str, default "mean"
        Or "ar1", "ar2", ..., by least squares. For those, blocks are of values with their lags.
    order : int, optional
        Of the autoregression. By default the coefficient's own lag, or 1.
    scheme : {"stationary", "moving-block", "circular-block", "subsampling", "independent", "stute"}
        Stute's resamples the residuals of the autoregression, and its mean is by generalised least squares.
    studentised : bool, default False
        Measure each resample's error in its own standard error, and make the limits symmetric. It covers better.
    block : int, optional
        The length of a block or a subsample. By default it is chosen from the series.
    resamples : int, default 1000
    truth : float or dict, optional
        In a study: the true value, or one for each process. Needed where the process does not know it.
    label : str, optional

    References
    ----------
    Künsch (1989); Politis and Romano (1994); Stute (1995); Götze and Künsch (1996); Politis, Romano and Wolf (1999).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> found = cl.inference.Bootstrap().run(np.random.default_rng(1).normal(size=200), levels=[0.8, 0.95])
    >>> bool(found.lower[1] < found.lower[0] < found.estimate)
    True
    """

    type = "bootstrap"

    parameter: Parameter = "mean"
    studentised: bool = False

    @model_validator(mode="after")
    def _has_the_coefficient(self) -> Self:
        if self.order and self._lag > self.order:
            raise InputError(f"an autoregression of order {self.order} has no {self.parameter}. Raise `order`.")
        return self

    def check(self, levels: Sequence[float]) -> None:
        super().check(levels)
        if self.studentised and self.scheme in ("stute", "subsampling"):
            raise InputError(f'the scheme {self.scheme} cannot be studentised. Use scheme = "circular-block".')

    def _errors(self, errors: Floats, rows: Floats, samples: Floats, length: float) -> Floats:
        if not self.studentised:
            return errors
        own, theirs = (
            blocks.standard_errors(self._terms(each), math.ceil(length) - 1) for each in (rows[None], samples)
        )
        errors = errors * own / np.maximum(theirs, 1e-6 * own + 1e-300)
        return np.append(errors, -errors)  # symmetric limits keep their level better (Hall 1988)

    def _terms(self, samples: Floats) -> Floats:
        """By sample and time: terms whose mean is, nearly, the estimate's error."""
        if not self._lag:
            return samples[..., 0]
        centred = samples - samples.mean(axis=1, keepdims=True)
        x, n = centred[..., 1:], samples.shape[1]
        residuals = centred[..., 0] - np.vecdot(x, _coefficients(samples)[:, None])
        return residuals * np.vecdot(x, np.linalg.pinv(x.mT @ x / n, hermitian=True)[:, None, self._lag - 1])

    @property
    def _lag(self) -> int:
        """That of the coefficient, or 0 for the mean."""
        return 0 if self.parameter == "mean" else int(self.parameter[2:])

    def _lags(self) -> int:
        return self._lag and (self.order or self._lag)

    def _value_in(self, process: Process) -> float | None:
        return known(process, self.parameter, self.order)

    def _estimator(self, rng: np.random.Generator) -> Estimates:
        if self._lag:
            return lambda samples: _coefficients(samples)[:, self._lag - 1]
        return _generalised_mean if self.scheme == "stute" else lambda samples: samples.mean(axis=(1, 2))

    def _influence(self, series: Floats, rows: Floats) -> Floats:
        if not self._lag:
            return series
        centred = rows - rows.mean(axis=0)
        scores = centred[:, self._lag] * (centred[:, 0] - centred[:, 1:] @ _coefficients(rows[None])[0])
        return scores if np.ptp(scores) else series

    def _in_model(self, mean: float, ar: Floats, resampled: Floats) -> float:
        return float(ar[self._lag - 1]) if self._lag else mean


class Statistic(UserCode, Resampled):
    """A confidence interval for a statistic of your own, as `Bootstrap` gives for the mean.

    Parameters
    ----------
    function : callable or str
        `(series) -> float`, or its "module:name". Subsampling takes its error to shrink as the root of the length.
    truth : float or dict
        Needed in a study.
    scheme, block, order, resamples, label
        As for `Bootstrap`.
    version, directory : str, optional
        As for `methods.Python`.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> cl.inference.Statistic(function=lambda x: np.median(x), resamples=199).run(range(1, 100)).estimate
    50.0
    """

    type = "statistic"
    entry = "statistic"
    expects = ("series",)

    def _estimator(self, rng: np.random.Generator) -> Estimates:
        function = self._function()

        def estimates(samples: Floats) -> Floats:
            with self._seeded(rng):
                found = np.array([function(each.copy()) for each in samples[..., 0]], float)
            if found.shape != (len(samples),) or not np.isfinite(found).all():
                raise InvalidResult("a statistic must give one finite number, on the series and on every resample")
            return found

        return estimates

    def _in_model(self, mean: float, ar: Floats, resampled: Floats) -> float:
        """The true value is not known, so the statistic is taken to be unbiased."""
        return float(resampled.mean())
