"""The options of methods whose mean is a regression."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from coverlab_workers.errors import InputError
from coverlab_workers.methods.base import ModelMethod
from coverlab_workers.methods.inputs import Names
from coverlab_workers.spec import as_tuple, distinct

Degree = Annotated[int, Field(ge=0, le=6)]
Cycles = Annotated[tuple[Annotated[float, Field(ge=2)], ...], BeforeValidator(as_tuple), AfterValidator(distinct)]


class RegressionMethod(ModelMethod):
    takes_gaps = takes_regressors = True

    harmonics: Annotated[int, Field(ge=0, le=100)] = 0
    cycles: Cycles = ()
    regressors: Names = ()

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        if self.harmonics:
            self._require_period("`harmonics`")
            if self.harmonics > self._period // 2:
                raise InputError(f"harmonics: a period of {self._period} has only {self._period // 2}. Use no more.")

    @property
    def _cycles(self) -> list[float]:
        return list(dict.fromkeys([*(self._period / k for k in range(1, self.harmonics + 1)), *self.cycles]))
