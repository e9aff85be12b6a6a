"""Locally stationary processes, whose memory and spread drift."""

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.polynomial import Polynomial, polynomial
from pydantic import BeforeValidator, Field, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import Future
from coverlab_workers.errors import InputError
from coverlab_workers.models.local_weights import MEMORY, Kind, Truncation, expansion, weights
from coverlab_workers.models.polynomials import persistence
from coverlab_workers.processes.distributions import ShockDriven
from coverlab_workers.spec import as_tuple

Curve = Annotated[tuple[float, ...], Field(min_length=1, max_length=11), BeforeValidator(as_tuple)]
Curves = Annotated[tuple[Curve, ...], Field(max_length=20), BeforeValidator(as_tuple)]


class _Local(ShockDriven):
    type: ClassVar[Kind]
    largest: ClassVar[float]

    sigma: Curve = (1.0,)
    truncation: Truncation = 30

    @model_validator(mode="after")
    def _is_admissible(self) -> Self:
        self._check_memory()
        _require_inside("sigma", self.sigma, 0, np.inf)
        return self

    @property
    def _memory(self) -> tuple[float, ...]:
        return getattr(self, MEMORY[self.type])

    def _check_memory(self) -> None:
        _require_inside(MEMORY[self.type], self._memory, -self.largest, self.largest)

    def _weights(self, u: Floats, sigma: Any) -> Floats:
        return weights(self.type, self.truncation, polynomial.polyval(u, self._memory), sigma)

    def simulate(self, n: int, horizon: int, rng: np.random.Generator) -> tuple[Floats, Future]:
        # A future is the path that no further shock would give, plus the response to its own shocks.
        m, length = self.truncation, n + horizon
        u = np.arange(1, length + 1) / length
        lags = self._weights(u, polynomial.polyval(u, self.sigma))
        quiet = np.concatenate([self._shocks(rng, (m + n,)), np.zeros(horizon)])
        path = np.zeros(length)
        for j in range(m + 1):
            path += lags[j] * quiet[m - j : m - j + length]

        def future(count: int, rng: np.random.Generator) -> Floats:
            shocks, paths = self._shocks(rng, (horizon, count)), path[n:, None].repeat(count, axis=1)
            for j in range(min(m + 1, horizon)):
                paths[j:] += lags[j, n + j :, None] * shocks[: horizon - j]
            return paths.T

        return path[:n].copy(), future


class Lsar(_Local):
    """The locally stationary AR(1) process: y[t] = sigma(u) sum_j phi(u)^j e[t - j], for j up to `truncation`.

    u is t / T, where T is the length of the series plus the largest horizon.

    Parameters
    ----------
    phi, sigma : sequence of float
        The coefficients of polynomials in u, the constant first. By default 0 and 1. On all of [0, 1], phi must
        lie between -1 and 1, and sigma above 0.
    truncation : int, default 30
    errors : {"normal", "t", "exponential", "chi2", "uniform", "contaminated"}
        The law of e, scaled to mean 0 and variance 1.
    df : float, optional
        The degrees of freedom of "t".
    period : int, default 1
        The default period of the methods that are tried on it.
    label : str, optional

    References
    ----------
    Rubilar Parra (2023), section 2.5.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> process = cl.processes.Lsar(phi=[-0.4, 0.8], sigma=[0.5, 0.5])
    >>> process.simulate(128, 15, np.random.default_rng(1))[0].shape
    (128,)
    """

    type = "lsar"
    largest = 1.0

    phi: Curve = (0.0,)


class Lsfn(_Local):
    """Locally stationary fractional noise: as `Lsar`, with the weights psi_j = psi_(j-1) (j - 1 + d(u)) / j.

    Parameters
    ----------
    d : sequence of float, default 0
        The coefficients of a polynomial in u, the constant first. It must lie between -0.5 and 0.5 on all of [0, 1].
    sigma, truncation, errors, df, period, label
        As for `Lsar`.

    References
    ----------
    Rubilar Parra (2023), section 2.5.

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.processes.Lsfn(d=[0.2, 0.25], sigma=[0.5, 0.5], errors="chi2").truncation
    30
    """

    type = "lsfn"
    largest = 0.5

    d: Curve = (0.0,)


class Lsarma(_Local):
    """The locally stationary ARMA process: as `Lsar`, with the weights of Theta(u, B) / Phi(u, B).

    Parameters
    ----------
    ar, ma : list of sequences of float
        A polynomial in u for each lag, the constant first, with the signs of `Arima`. So [[0.2, 0.5]] is one
        coefficient that rises, and [0.2, 0.5] is two constant ones. `ar` must be stationary on all of [0, 1].
    sigma, truncation, errors, df, period, label
        As for `Lsar`.

    References
    ----------
    Rubilar Parra (2023), section 2.5.

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.processes.Lsarma(ar=[[-0.4, 0.8]], ma=0.3).ma
    ((0.3,),)
    """

    type: ClassVar[Kind] = "lsarma"

    ar: Curves = ()
    ma: Curves = ()

    def _check_memory(self) -> None:
        u = np.linspace(0, 1, 201)
        roots = np.array([persistence(each) for each in _at(self.ar, u).T])
        if roots.max() >= 1:
            raise InputError(
                f"ar = {[list(each) for each in self.ar]} is not stationary at u = {u[np.argmax(roots >= 1)]:.3g}. It "
                "has a list for each lag, with the coefficients of 1, u, u^2 and so on."
            )

    def _weights(self, u: Floats, sigma: Any) -> Floats:
        d: Any = polynomial.polyval(u, getattr(self, "d", (0.0,)))
        return sigma * expansion(self.truncation, _at(self.ar, u), _at(self.ma, u), d)


class Lsarfima(Lsarma):
    """The locally stationary ARFIMA process: as `Lsarma`, with the further factor (1 - B)^-d(u).

    Parameters
    ----------
    d : sequence of float, default 0
        As for `Lsfn`.
    ar, ma, sigma, truncation, errors, df, period, label
        As for `Lsarma`.

    References
    ----------
    Rubilar Parra (2023), section 2.5.

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.processes.Lsarfima(ar=0.3, d=[0.1, 0.2]).d
    (0.1, 0.2)
    """

    type = "lsarfima"

    d: Curve = (0.0,)

    def _check_memory(self) -> None:
        super()._check_memory()
        _require_inside("d", self.d, -Lsfn.largest, Lsfn.largest)


def _at(curves: tuple[tuple[float, ...], ...], u: Floats) -> Floats:
    return np.reshape([polynomial.polyval(u, each) for each in curves], (-1, u.size))


def _require_inside(name: str, coefficients: tuple[float, ...], low: float, high: float) -> None:
    """A polynomial is at its most extreme at an end, or where its slope is zero."""
    curve = Polynomial(coefficients)
    turns = curve.deriv().trim(1e-14 * max(map(abs, coefficients))).roots()
    points = np.sort(np.concatenate([[0.0, 1.0], turns.real.clip(0, 1)]))
    values = curve(points)
    excess = np.maximum(low - values, values - high)
    if excess.max() < -1e-12 * np.abs(values).max():
        return
    first = int(np.argmax(excess >= min(0, excess.max())))
    before, after = points[max(first - 1, 0)], points[first]
    for _ in range(40):
        middle = (before + after) / 2
        before, after = (middle, after) if low < curve(middle) < high else (before, middle)
    allowed = f"above {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
    worst = excess.argmax()
    raise InputError(
        f"{name} = {list(coefficients)} must stay {allowed} for u from 0 to 1, but it leaves that range at "
        f"u = {after:.3g}, and is {round(values[worst], 10):.4g} at u = {points[worst]:.3g}. "
        "The coefficients are those of 1, u, u^2 and so on."
    )
