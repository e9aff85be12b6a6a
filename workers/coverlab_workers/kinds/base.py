"""Conditions that apply a method to the series that a source draws."""

import numbers
import re
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from coverlab_workers.engine.conditions import Condition, Panels
from coverlab_workers.engine.sharing import Shared
from coverlab_workers.engine.streams import stream, user_streams
from coverlab_workers.hashing import digest
from coverlab_workers.kinds.sources import Draw, Observed, Simulated
from coverlab_workers.spec import Component, as_table
from coverlab_workers.storage.rows import DETAIL
from coverlab_workers.usercode.component import UserCode, first_identity, has_new_streams

# A detail's name becomes a folder of the store.
_DETAIL_NAME = re.compile(r"[a-z][a-z0-9_]{0,39}")


class MethodCondition(Condition):
    source: Simulated | Observed
    method: Component
    seed: int

    @property
    def gives_up(self) -> bool:
        return not self.source.real

    @property
    def is_light(self) -> bool:
        return not self.has_user_code and not self.method.loads_model

    @cached_property
    def shared_key(self) -> str | None:
        """Users' code runs in another process, so its draws are made there."""
        if not isinstance(self.source, Simulated):
            return None
        return digest([self.source.identity(), self._draw_options(), self.has_user_code])

    def evaluate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        return self._evaluate(self.draw(replicate, panels), panels)

    def evaluate_beside(self, replicate: int, panels: Panels, shared: Shared) -> dict[str, Any]:
        """No method changes its draw. A warning that the process gave is repeated for each."""
        if shared.data:
            draw, warned = shared.data
            shared.caught += warned
        else:
            draw = self.draw(replicate, panels)
            shared.data = draw, list(shared.caught)
            if isinstance(self.source, Simulated) and isinstance(self.source.process, UserCode):
                shared.notice(draw.history.values)
        return self._evaluate(draw, panels)

    def data(self, replicate: int, panels: Panels) -> Any:
        history = self.draw(replicate, panels).history
        return history.values if history.second is None else np.column_stack([history.values, history.second])

    def definition(self) -> dict[str, Any]:
        method = as_table(self.method)
        return {"source": self.source.definition(), "method": method, **self._request()}

    def inputs(self, replicate: int, panels: Panels) -> dict[str, Any]:
        draw = self.draw(replicate, panels)
        return {"history": draw.history.values} | ({} if draw.filled is None else {"filled": draw.filled})

    def components(self) -> dict[str, Component]:
        simulated = {"process": self.source.process} if isinstance(self.source, Simulated) else {}
        return {"method": self.method, **simulated}

    @cached_property
    def _method_key(self) -> str:
        return digest(self.method.identity())

    @cached_property
    def _first_method_key(self) -> str:
        return digest(first_identity(self.method))

    @cached_property
    def _has_new_streams(self) -> bool:
        return any(map(has_new_streams, self.components().values()))

    def _method_stream(self, draw: Draw) -> np.random.Generator:
        """Give the method's generator. The global ones are seeded too if the method, or the process, is the user's."""
        if self._has_new_streams:
            rng = user_streams(self.seed, draw.factors, "method").start(draw.number)
            if isinstance(self.method, UserCode):
                return rng
        return stream(*draw.key, self._first_method_key)

    def _strictness(self) -> dict[str, str]:
        return {"warnings": "error"} if self.warnings == "error" and self.has_user_code else {}

    @abstractmethod
    def draw(self, replicate: int, panels: Panels) -> Draw: ...

    @abstractmethod
    def _draw_options(self) -> tuple[Any, ...]:
        """All that decides a simulated draw, besides the source and the replicate."""

    @abstractmethod
    def _evaluate(self, draw: Draw, panels: Panels) -> dict[str, Any]: ...

    @abstractmethod
    def _request(self) -> dict[str, Any]:
        """The settings, besides the source and the method, that decide its numbers."""


def numeric_details(details: Mapping[str, Any]) -> dict[str, float]:
    """The details that can be stored: numbers, under names that are safe for a folder."""
    numeric = {name: value for name, value in details.items() if isinstance(value, numbers.Real | np.bool_)}
    return {DETAIL + name: float(value) for name, value in numeric.items() if _DETAIL_NAME.fullmatch(str(name))}
