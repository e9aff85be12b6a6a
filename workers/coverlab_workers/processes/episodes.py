"""A calm series with rare episodes."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import Future
from coverlab_workers.kernels.filters import autoregress
from coverlab_workers.processes.base import Process
from coverlab_workers.spec import Positive


class Episodes(Process):
    """A lognormal background, plus plumes that start by chance, swell and fade, as pollution does near a chimney.

    The background is `level` times the exponential of an AR(1). A plume's peak is exponential, with the mean `height`,
    and k steps after its start it stands at (k / rise) exp(1 - k / rise) of that.

    Parameters
    ----------
    rate : float, default 0.01
        The chance that a plume starts at a step.
    height : float, default 100
    rise : float, default 4
        The steps to its peak.
    level : float, default 10
    ar, sigma : float, default 0.8 and 0.15
    period : int, default 1
        It has no season. This is only the default period of the methods.
    label : str, optional

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series, _ = cl.processes.Episodes().simulate(5000, 1, np.random.default_rng(1))
    >>> bool(np.median(series) < 15 and series.max() > 100)
    True
    """

    type = "episodes"

    rate: Annotated[float, Field(ge=0, le=1)] = 0.01
    height: Positive = 100.0
    rise: Annotated[float, Field(ge=1, le=1000)] = 4.0
    level: Positive = 10.0
    ar: Annotated[float, Field(ge=-0.999, le=0.999)] = 0.8
    sigma: Annotated[float, Field(gt=0, le=3)] = 0.15

    def warm_up(self) -> None:
        self.simulate(2, 1, np.random.default_rng(0))

    def simulate(self, n: int, horizon: int, rng: np.random.Generator) -> tuple[Floats, Future]:
        burn_in = math.ceil(max(25 * self.rise, 20 / (1 - abs(self.ar))))
        shocks = (np.concatenate([each, np.zeros((horizon, 1))]) for each in self._shocks(rng, (burn_in + n, 1)))
        calm, plumes = (each[burn_in:] for each in self._filter(*shocks))

        def future(count: int, rng: np.random.Generator) -> Floats:
            new_calm, new_plumes = self._filter(*self._shocks(rng, (horizon, count)))
            return (self.level * np.exp(calm[n:] + new_calm) + plumes[n:] + new_plumes).T

        return (self.level * np.exp(calm[:n]) + plumes[:n])[:, 0], future

    def mean(self) -> float:
        fade = math.exp(-1 / self.rise)
        plumes = self.rate * self.height * math.e * fade / self.rise / (1 - fade) ** 2
        return self.level * math.exp(self.sigma**2 / (1 - self.ar**2) / 2) + plumes

    def _shocks(self, rng: np.random.Generator, shape: tuple[int, int]) -> tuple[Floats, Floats]:
        calm = self.sigma * rng.standard_normal(shape)
        return calm, (rng.random(shape) < self.rate) * rng.exponential(self.height, shape)

    def _filter(self, calm: Floats, peaks: Floats) -> tuple[Floats, Floats]:
        fade = math.exp(-1 / self.rise)
        autoregress(calm, np.array([float(self.ar)]), 1, 0)
        autoregress(peaks, np.array([2 * fade, -(fade**2)]), 1, 0)
        return calm, peaks * (math.e * fade / self.rise)
