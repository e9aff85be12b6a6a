"""Calling an experiment's function for the truth in a sandbox, at the points that a search has chosen."""

import inspect
import json
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coverlab_workers.engine.conditions import Condition, Panels
from coverlab_workers.engine.sandbox import Sandbox
from coverlab_workers.engine.streams import user_streams
from coverlab_workers.errors import InputError
from coverlab_workers.experiments.entries import by_target
from coverlab_workers.experiments.outputs import LARGEST
from coverlab_workers.experiments.scores import Truth
from coverlab_workers.hashing import digest
from coverlab_workers.kinds.experiment import generator_call
from coverlab_workers.spec import Component
from coverlab_workers.storage.store import Store
from coverlab_workers.usercode.function import Function


@dataclass(frozen=True)
class Truths(Condition):
    """Its one replicate calls the `function` of the study's key `name` with the factors of each generator.

    Nothing of it is stored. Each measure is named by the generator's position and the target, as JSON.
    """

    name: str
    function: Function
    generators: tuple[Function, ...]
    seed: int

    @property
    def key(self) -> str:
        return digest([self.name, self.function.function.fingerprint])

    def definition(self) -> dict[str, Any]:
        return {}

    def measures(self) -> dict[str, tuple[str, ...]]:
        return {}

    def coordinates(self) -> dict[str, list[Any]]:
        return {}

    def components(self) -> dict[str, Component]:
        return {self.name: self.function}

    def evaluate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        measures: dict[str, float] = {}
        for position, generator in enumerate(self.generators):
            try:
                values = _by_target(self._call(generator))
            except Exception as error:
                raise InputError(f"{self.name} of {generator.name}: {type(error).__name__}: {error}") from error
            measures |= {json.dumps([position, target]): value for target, value in values.items()}
        return measures

    def _call(self, generator: Function) -> Any:
        """Pass the factors that it names, and a seeded generator if it names `rng`."""
        function = self.function._target()
        generate = generator_call(generator)
        parameters = inspect.signature(function).parameters
        takes_all = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())
        factors = generate.defaults | generate.factors
        arguments = {name: value for name, value in factors.items() if takes_all or name in parameters}
        # This seeds the global generators too, so that a point has the same truth in any process.
        rng = user_streams(self.seed, generator.function.factors, "truth").start(0)
        return function(**arguments | ({"rng": rng} if "rng" in parameters else {}))


def evaluate_truths(asked: Sequence[Truths], store: Store, time_limit: float | None) -> list[list[Truth]]:
    """Give each one's values, in the order of its generators. Raises `InputError` if a call fails."""
    return [_evaluate(truths, store, time_limit) for truths in asked]


def _evaluate(truths: Truths, store: Store, time_limit: float | None) -> list[Truth]:
    with Sandbox([truths], store, time_limit and time_limit * len(truths.generators), slow=True) as sandbox:
        (outcome,) = sandbox.afresh((0, 0)).outcomes
    if outcome.failures:
        cause = outcome.failures[0]["message"].rstrip(".")
        raise InputError(f"search: {cause}. The {truths.name} must have a value all through the range. Narrow that.")
    values: list[dict[Any, float]] = [{} for _ in truths.generators]
    for name, column in outcome.rows.items():
        position, target = json.loads(name)
        values[position][target] = float(column[0])
    return [some.get(None, some or None) for some in values]


def _by_target(truth: Any) -> dict[str | None, float]:
    """Give its numbers by target. One that holds for all targets is under None."""
    given = by_target(truth)
    if given is None:
        return {}
    values: dict[str | None, Any] = dict(given) if isinstance(given, dict) else {None: given}
    for target, value in values.items():
        values[target] = number = np.asarray(value).item() if getattr(value, "size", 0) == 1 else value
        if not isinstance(number, numbers.Real) or not abs(float(number)) <= LARGEST:
            raise InputError(f"it must be a finite number, or a dict of them by target; not {value!r:.60}")
    return {target: float(value) for target, value in values.items()}
