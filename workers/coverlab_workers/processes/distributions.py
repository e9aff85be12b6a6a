"""Error laws, each with mean 0 and variance 1."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError
from coverlab_workers.processes.base import Process


class ShockDriven(Process):
    """A process driven by independent shocks, whose law the keys `errors` and `df` name."""

    errors: Literal["normal", "t", "exponential", "chi2", "uniform", "contaminated"] = "normal"
    df: Annotated[float, Field(gt=2)] | None = None

    @model_validator(mode="after")
    def _t_has_df(self) -> Self:
        if self.errors == "t" and self.df is None:
            raise InputError('errors = "t" needs its degrees of freedom, above 2. Add them: df = 5.')
        return self

    def check(self) -> None:
        if self.df is not None and self.errors != "t" and "errors" not in self._varied:
            raise InputError(f'`df` belongs to errors = "t", and {self.errors!r} would ignore it. Change one of them.')

    def identity(self) -> dict[str, Any]:
        return {key: value for key, value in super().identity().items() if key != "df" or self.errors == "t"}

    def _shocks(self, rng: np.random.Generator, shape: tuple[int, ...]) -> Floats:
        match self.errors:
            case "normal":
                return rng.standard_normal(shape)
            case "t":
                assert self.df is not None
                return rng.standard_t(self.df, shape) * math.sqrt(1 - 2 / self.df)
            case "exponential":
                return rng.standard_exponential(shape) - 1
            case "chi2":
                return (np.square(rng.standard_normal(shape)) - 1) / math.sqrt(2)
            case "uniform":
                return rng.uniform(-math.sqrt(3), math.sqrt(3), shape)
            case "contaminated":
                centres = np.where(rng.random(shape) < 0.1, 9.0, -1.0)
                return (centres + rng.standard_normal(shape)) / math.sqrt(10)
