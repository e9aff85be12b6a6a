"""Ways in which shocks can break what most methods assume: that they are independent and alike."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError
from coverlab_workers.kernels.filters import garch
from coverlab_workers.processes.distributions import ShockDriven


class Stressed(ShockDriven):
    garch: tuple[Annotated[float, Field(ge=0)], ...] = ()
    seasonal_sigma: tuple[Annotated[float, Field(gt=0)], ...] = ()
    outliers: Annotated[float, Field(ge=0, le=0.5)] = 0.0
    outlier_size: Annotated[float, Field(gt=0)] = 5.0

    @model_validator(mode="after")
    def _stresses_are_well_posed(self) -> Self:
        if self.garch and (len(self.garch) != 2 or sum(self.garch) >= 1):
            raise InputError(
                f"garch must be [alpha, beta] with a sum below 1, as in [0.1, 0.85], not {list(self.garch)}."
            )
        if self.seasonal_sigma and len(self.seasonal_sigma) != self.period:
            raise InputError(
                f"seasonal_sigma has {len(self.seasonal_sigma)} values, and the period is {self.period}. Give one "
                "for each season, and set `period`."
            )
        return self

    @property
    def _garch_burn_in(self) -> int:
        """How long the variance takes to forget its start."""
        return math.ceil(math.log(1e-8) / math.log(sum(self.garch))) if any(self.garch) else 0

    def _stressed(self, rng: np.random.Generator, first: int, rows: int, variance: Floats) -> tuple[Floats, Floats]:
        """Shocks from the time `first`, a column for each starting `variance`; and the variance that comes next."""
        shocks = self._shocks(rng, (rows, variance.size))
        if self.garch:
            garch(shocks, self.garch[0], self.garch[1], variance)
        if self.seasonal_sigma:
            shocks *= np.array(self.seasonal_sigma)[(first + np.arange(rows)) % self.period, None]
        return shocks, variance

    def _outliers(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        chance = rng.uniform(-1, 1, shape)
        return np.where(np.abs(chance) < self.outliers, np.copysign(self.outlier_size, chance), 0.0)
