"""The condition of an inference study: a test or an estimator, on series of a simulated process."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from coverlab_workers.engine.conditions import Panels
from coverlab_workers.hashing import digest
from coverlab_workers.inference.base import InvalidResult, Procedure
from coverlab_workers.kinds.base import MethodCondition, numeric_details
from coverlab_workers.kinds.scoring import LARGEST
from coverlab_workers.kinds.sources import Draw, Simulated

SCORES = ("rejection_rate", "coverage", "length", "bias")


@dataclass(frozen=True)
class InferenceCondition(MethodCondition):
    algorithm: ClassVar[int] = 1

    source: Simulated
    method: Procedure
    levels: tuple[float, ...]
    seed: int
    truth: float | None
    warnings: str = "record"

    @cached_property
    def key(self) -> str:
        return digest(["inference", self.algorithm, self.source.identity(), self._method_key, self._request()])

    def measures(self) -> dict[str, tuple[str, ...]]:
        scalars = dict.fromkeys(("statistic", "p_value", "estimate"), ())
        return {**scalars, **dict.fromkeys(("lower", "upper", *SCORES), ("level",))}

    def coordinates(self) -> dict[str, list[Any]]:
        return {"level": list(self.levels)}

    def draw(self, replicate: int, panels: Panels) -> Draw:
        return self.source.draw(replicate, *self._draw_options(), continued=False)

    def _draw_options(self) -> tuple[Any, ...]:
        return self.seed, 1

    def _evaluate(self, draw: Draw, panels: Panels) -> dict[str, Any]:
        levels = np.array(self.levels)
        result = self.method.checked(draw.history.values, levels, self._method_stream(draw))
        found = {name: getattr(result, name) for name in ("statistic", "p_value", "estimate", "lower", "upper")}
        if result.p_value is not None:
            found["rejection_rate"] = 1.0 * (result.p_value <= 1 - levels + 1e-12)
        if result.estimate is not None:
            if self.truth is None:
                raise InvalidResult("an estimator needs its true value. Give the method a `truth` or a `parameter`")
            found["coverage"] = 1.0 * ((found["lower"] <= self.truth) & (self.truth <= found["upper"]))
            found["length"], found["bias"] = found["upper"] - found["lower"], 0 * levels + result.estimate - self.truth
            if max(found["length"].max(), abs(found["bias"][0])) > LARGEST:
                raise InvalidResult(f"the interval or the error is above {LARGEST:g}, too large to summarise")
        return {name: value for name, value in found.items() if value is not None} | numeric_details(result.details)

    def _request(self) -> dict[str, Any]:
        return {"levels": list(self.levels), "seed": self.seed, "truth": self.truth, **self._strictness()}
