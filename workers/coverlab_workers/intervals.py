"""The condition of coverage studies, backtests and forecasts: one method's intervals on one source."""

import numbers
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from coverlab_workers.conditions import DETAIL, Condition
from coverlab_workers.methods.base import Method
from coverlab_workers.scoring import LARGEST, SCORES, score
from coverlab_workers.sources import Draw, Observed, Simulated
from coverlab_workers.spec import Component
from coverlab_workers.streams import digest, stream
from coverlab_workers.usercode.component import UserCode

if TYPE_CHECKING:
    from coverlab_workers.panel import Panels

# A detail's name becomes a folder of the store.
_DETAIL_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")


@dataclass(frozen=True)
class IntervalCondition(Condition):
    algorithm: ClassVar[int] = 1

    source: Simulated | Observed
    method: Method
    horizons: tuple[int, ...]
    levels: tuple[float, ...]
    seed: int

    @cached_property
    def key(self) -> str:
        return digest([self.algorithm, self.source.identity(), self._method_key, self._request()])

    @property
    def gives_up(self) -> bool:
        return not self.source.real

    def definition(self) -> dict[str, Any]:
        method = {"type": self.method.type, **self.method.parameters()}
        return {"source": self.source.definition(), "method": method, **self._request()}

    def scores(self) -> tuple[str, ...]:
        """The measures that are averaged over replicates."""
        if not self.source.held_out:
            return ()
        return (*SCORES, "scaled_interval_score") if self.source.real else SCORES

    def measures(self) -> dict[str, tuple[str, ...]]:
        by_horizon = ("point", "observed") if self.source.real and self.source.held_out else ("point",)
        by_level = dict.fromkeys(("lower", "upper", *self.scores()), ("horizon", "level"))
        return {**dict.fromkeys(by_horizon, ("horizon",)), **by_level}

    def coordinates(self) -> dict[str, list[Any]]:
        return {"horizon": list(self.horizons), "level": list(self.levels)}

    def draw(self, replicate: int, panels: "Panels") -> Draw:
        return self.source.draw(replicate, self.seed, self.horizons[-1], panels)

    def evaluate(self, replicate: int, panels: "Panels") -> dict[str, Any]:
        draw = self.draw(replicate, panels)
        levels, steps = np.array(self.levels), np.array(self.horizons) - 1
        rng = stream(*draw.key, self._method_key)
        forecast = self.method.run(draw.history, self.horizons[-1], levels, rng)
        lower, upper = forecast.lower[steps], forecast.upper[steps]
        found: dict[str, Any] = {"point": forecast.point[steps], "lower": lower, "upper": upper}
        if self.source.held_out:
            futures = draw.futures.T[steps]
            found |= score(lower, upper, levels, futures)
            if self.source.real:
                scaled = found["interval_score"] / draw.scale
                found["observed"] = futures[:, 0]
                found["scaled_interval_score"] = np.where(scaled < LARGEST, scaled, np.nan)
        for name, value in forecast.details.items():
            if isinstance(value, numbers.Real | np.bool_) and _DETAIL_NAME.fullmatch(str(name)):
                found[DETAIL + name] = float(value)
        if draw.filled is not None:
            found[DETAIL + "filled"] = float(draw.filled.sum())
        return found

    def locate(self, replicate: int, panels: "Panels") -> dict[str, Any]:
        return self.source.locate(replicate, self.horizons[-1], panels)

    def components(self) -> dict[str, Component]:
        simulated = {"process": self.source.process} if isinstance(self.source, Simulated) else {}
        return {"method": self.method, **simulated}

    @property
    def has_user_code(self) -> bool:
        return any(isinstance(each, UserCode) for each in self.components().values())

    def load(self) -> None:
        for each in self.components().values():
            if isinstance(each, UserCode):
                parcel = each.sealed().function
                parcel.contents()
                with suppress(Exception):  # each replicate will fail with that cause
                    parcel.open()
        self.warm_up()

    def warm_up(self) -> None:
        for each in self.components().values():
            each.warm_up()

    @cached_property
    def _method_key(self) -> str:
        return digest(self.method.identity())

    def _request(self) -> dict[str, Any]:
        return {"horizons": list(self.horizons), "levels": list(self.levels), "seed": self.seed}
