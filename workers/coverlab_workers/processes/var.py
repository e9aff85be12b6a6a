"""A process with two series."""

import math
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from coverlab_workers import limits
from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import Future, History
from coverlab_workers.errors import InputError
from coverlab_workers.kernels.filters import autoregress_pairs
from coverlab_workers.models.vector_autoregression import roots
from coverlab_workers.processes.distributions import ShockDriven
from coverlab_workers.spec import Positive

_TWO = Field(min_length=2, max_length=2)
Matrix = Annotated[tuple[Annotated[tuple[float, ...], _TWO], ...], _TWO]


def _as_matrices(given: Any) -> Any:
    """Lets one matrix stand for a list of one."""
    is_one = isinstance(given, tuple) and given and isinstance(given[0], tuple) and given[0]
    return (given,) if is_one and not isinstance(given[0][0], tuple) else given


def _as_pair(given: Any) -> Any:
    return given if isinstance(given, tuple) else (given, given)


class Var(ShockDriven):
    """A vector autoregression of two series: y[t] = constant + sum_j ar_j y[t - j] + e[t].

    It starts in its stationary state. With a unit root, as in a cointegrated pair, it starts from zero.

    Parameters
    ----------
    ar : matrix or list of matrices
        One of 2 x 2 for each lag. Row i has the coefficients in the equation of series i.
    constant : float or pair of float, default 0
    sigma : float or pair of float, default 1
        The standard deviations of the shocks.
    correlation : float, default 0
        Of the two shocks. The second is a mixture of the first and of another of the same law.
    errors, df, period, label
        As for `Lsar`.

    References
    ----------
    Lütkepohl (2005).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> rng = np.random.default_rng(1)
    >>> pair, future = cl.processes.Var(ar=[[0.5, 0.2], [0.0, 0.7]], correlation=0.5).simulate(100, 3, rng)
    >>> pair.shape, future(500, rng).shape
    ((100, 2), (500, 3, 2))
    """

    type = "var"
    joint = True

    ar: Annotated[tuple[Matrix, ...], Field(max_length=50), BeforeValidator(_as_matrices)] = ()
    constant: Annotated[tuple[float, ...], _TWO, BeforeValidator(_as_pair)] = (0.0, 0.0)
    sigma: Annotated[tuple[Positive, ...], _TWO, BeforeValidator(_as_pair)] = (1.0, 1.0)
    correlation: Annotated[float, Field(ge=-0.9999, le=0.9999)] = 0.0

    @model_validator(mode="after")
    def _is_not_explosive(self) -> Self:
        if self._burn_in > limits.LENGTH:
            raise InputError("ar is too near to a unit root to become stationary. Make it smaller, or the root exact.")
        return self

    def warm_up(self) -> None:
        self.simulate(2, 1, np.random.default_rng(0))

    def simulate(self, n: int, horizon: int, rng: np.random.Generator) -> tuple[Floats, Future]:
        past = np.pad(self._pairs(rng, 1, self._burn_in + n), ((0, 0), (0, horizon), (0, 0)))
        path = self._filter(past + self.constant)[0, self._burn_in :]
        return path[:n].copy(), lambda count, rng: path[n:] + self._filter(self._pairs(rng, count, horizon))

    def history(
        self, n: int, horizon: int, rng: np.random.Generator, regressors: tuple[str, ...], covariates: tuple[str, ...]
    ) -> History:
        pair, future = self.simulate(n, horizon, rng)
        return History(
            pair[:, 0].copy(), future, second=pair[:, 1].copy(), names=("the first series", "the second series")
        )

    def _pairs(self, rng: np.random.Generator, count: int, length: int) -> Floats:
        mixing = np.array([[1, self.correlation], [0, math.sqrt(1 - self.correlation**2)]])
        return self._shocks(rng, (count, length, 2)) @ (mixing * self.sigma)

    def _filter(self, shocks: Floats) -> Floats:
        autoregress_pairs(shocks, np.array(self.ar, float).reshape(1, -1, 2, 2), 0)
        return shocks

    @cached_property
    def _burn_in(self) -> int:
        """Long enough for the start to leave less than 1e-8 of itself, apart from unit roots."""
        if not self.ar:
            return 0
        if (sizes := np.abs(roots(np.array(self.ar, float)))).max() > 1 + 1e-6:
            raise InputError(f"ar is explosive: its companion matrix has a root of {sizes.max():.4g}. Make it smaller.")
        return sizes.size + math.ceil(math.log(1e-8) / math.log(sizes[sizes < 1 - 1e-6].max(initial=1e-8)))
