"""What tests and estimators have in common."""

import math
import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator, PlainValidator

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import CoverlabError, InputError
from coverlab_workers.methods.base import Request, generator
from coverlab_workers.methods.forecast import sample_limits
from coverlab_workers.methods.series import from_first_value, understand
from coverlab_workers.processes.base import Process
from coverlab_workers.spec import Component


class InvalidResult(CoverlabError):
    """A test or an estimator returned what cannot be scored."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Result:
    """A test's `statistic` and `p_value`, or an estimator's `estimate` and its limits for each level."""

    statistic: float | None = None
    p_value: float | None = None
    estimate: float | None = None
    lower: Floats | None = None
    upper: Floats | None = None
    details: Mapping[str, Any] = field(default_factory=dict)


def _check_parameter(name: str) -> str:
    if not re.fullmatch(r"mean|ar([1-9]|[12]\d|30)", name):
        raise InputError(f'must be "mean", or one of "ar1" to "ar30", not {name!r}.')
    return name


def _check_truth(given: Any) -> Any:
    values = given.values() if isinstance(given, dict) else [given]
    if given is not None and not all(type(each) in (int, float) and math.isfinite(each) for each in values):
        raise InputError(f"must be a number, or a table with a number for each process, not {given!r:.60}.")
    return given


Parameter = Annotated[str, AfterValidator(_check_parameter)]


class Procedure(Component):
    """A test or an estimator. A new one implements `infer`, and an estimator also `_value_in`."""

    def run(self, series: Any, levels: float | Sequence[float] = 0.95, seed: int | np.random.Generator = 0) -> Result:
        """Run it on one series, with no cluster and no database. It takes what a method's `predict` takes."""
        wanted = Request(levels=levels).levels  # type: ignore[arg-type]
        self.check(wanted)
        return self.checked(from_first_value(understand(series, 1)[0]), np.array(wanted), generator(seed))

    def checked(self, series: Floats, levels: Floats, rng: np.random.Generator) -> Result:
        found = self.infer(series, levels, rng)
        if found.p_value is not None and not 0 <= found.p_value <= 1:
            raise InvalidResult(f"a p-value lies from 0 to 1, and this is {found.p_value}")
        if found.estimate is not None:
            assert found.lower is not None
            assert found.upper is not None
            if not (np.isfinite(found.estimate + found.upper - found.lower) & (found.lower <= found.upper)).all():
                raise InvalidResult(f"{found.estimate} in {found.lower} to {found.upper} is NaN, infinite or crossed")
        return found

    def check(self, levels: Sequence[float]) -> None:
        """Raise `InputError` if this request cannot be met, whatever the series."""

    def true_value(self, process: Process) -> float | None:
        """What it estimates in that process. None for a test."""
        return None

    @abstractmethod
    def infer(self, series: Floats, levels: Floats, rng: np.random.Generator) -> Result: ...


class Estimator(Procedure):
    """`truth` overrides the process's own true value. It enters the key of the condition, not that of the method."""

    not_in_identity: ClassVar[tuple[str, ...]] = ("truth",)

    truth: Annotated[Any, PlainValidator(_check_truth)] = None

    def true_value(self, process: Process) -> float | None:
        given = self.truth.get(process.name) if isinstance(self.truth, dict) else self.truth
        if (found := self._value_in(process) if given is None else given) is None:
            raise InputError(
                f'the true value is not known for this process. Give it: truth = {{ "{process.name}" = 0 }}.'
            )
        return float(found)

    def _value_in(self, process: Process) -> float | None:
        return None


def known(process: Process, parameter: str, order: int | None) -> float | None:
    """The parameter's true value. An AR coefficient is that of the best linear predictor of that order."""
    if parameter == "mean":
        return process.mean()
    lag = int(parameter[2:])
    if (covariances := process.autocovariances((order := order or lag) + 1)) is None:
        return None
    lags = np.arange(order)
    return float(np.linalg.solve(covariances[np.abs(lags[:, None] - lags)], covariances[1:])[lag - 1])


def basic_limits(estimate: float, errors: Floats, levels: Floats, **details: Any) -> Result:
    """The estimate less the quantiles of its resampled errors."""
    low, high = sample_limits(errors[None], levels)
    return Result(estimate=float(estimate), lower=estimate - high[0], upper=estimate - low[0], details=details)
