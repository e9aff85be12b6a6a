"""The true values of an experiment, and the values under test, which are given in the same way."""

import inspect
import numbers
import pickle
import time
from typing import Any

import numpy as np

from coverlab.studies.components import error_context
from coverlab_workers.engine.streams import user_streams
from coverlab_workers.errors import InputError, note
from coverlab_workers.experiments.entries import by_target
from coverlab_workers.experiments.outputs import LARGEST
from coverlab_workers.experiments.scores import Truth
from coverlab_workers.usercode import generators

# A function is called twice for each generator, to see if it is random, until that has taken this long.
_REPEAT_SECONDS = 1.0


class Truths:
    """Gives the value of the `key` "truth" or "null" in each setting.

    A function that draws random numbers, and names no `rng`, gets a note.
    """

    def __init__(self, key: str, truth: Any, seed: int) -> None:
        self._key = key
        self._truth = truth
        self._seed = seed
        self._repeat_seconds = 0.0
        self._is_noted = False

    def of(self, source: str, factors: dict[str, Any], stream_factors: dict[str, Any]) -> Truth:
        """Give it for the setting with that label."""
        if not callable(self._truth):
            return checked(self._key, self._truth)
        with error_context(f"{self._key} of {source}"):
            value, has_drawn = self._call(factors, stream_factors)
            if not (has_drawn or self._is_noted) and self._repeat_seconds < _REPEAT_SECONDS:
                began = time.perf_counter()
                has_drawn = self._call(factors, stream_factors)[0] != value
                self._repeat_seconds += time.perf_counter() - began
        if has_drawn and not self._is_noted:
            self._is_noted = True
            note(
                f"the {self._key} of {source} comes from random numbers that the study does not seed, so its measures "
                "may change each time that it is submitted. Give the function the argument `rng`, and draw only from "
                "that."
            )
        return value

    def _call(self, factors: dict[str, Any], stream_factors: dict[str, Any]) -> tuple[Truth, bool]:
        """Give the truth, and whether it has drawn from a global generator that was not seeded."""
        parameters = inspect.signature(self._truth).parameters
        takes_all = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())
        arguments = {name: value for name, value in factors.items() if takes_all or name in parameters}
        before = pickle.dumps(generators.states())
        try:
            if "rng" in parameters:
                with generators.preserved():
                    streams = user_streams(self._seed, stream_factors, "truth")
                    value = self._truth(**arguments | {"rng": streams.start(0)})
            else:
                value = self._truth(**arguments)
        except Exception as error:
            cure = f"It is passed those of the factors that it names: {', '.join(factors) or 'there are none'}."
            raise InputError(f"{type(error).__name__}: {error}. {cure}") from error
        return checked(self._key, value), pickle.dumps(generators.states()) != before


def checked(key: str, truth: Any) -> Truth:
    """Give the value of that key as a number, or as a dict of numbers by target."""

    def number(given: Any) -> float:
        value = np.asarray(given).item() if getattr(given, "size", 0) == 1 else given
        if not isinstance(value, numbers.Real) or not abs(value) <= LARGEST:  # type: ignore[operator]
            raise InputError(
                f"{key} must be a finite number, a dict of them by target, or a function; not {given!r:.60}."
            )
        return float(value)

    values = by_target(truth)
    if isinstance(values, dict):
        return {target: number(value) for target, value in values.items()}
    return None if values is None else number(values)
