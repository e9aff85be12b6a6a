"""The condition of an experiment: any method on the data of any generator."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

import cloudpickle
import numpy as np

from coverlab_workers.engine.conditions import Condition, Panels
from coverlab_workers.engine.streams import Streams
from coverlab_workers.engine.summaries import Design, Totals
from coverlab_workers.errors import InputError
from coverlab_workers.experiments import outputs, scores
from coverlab_workers.hashing import digest
from coverlab_workers.spec import Component, as_table
from coverlab_workers.storage.rows import FAILED, STATUS, Rows
from coverlab_workers.usercode import generators
from coverlab_workers.usercode.function import Call, Function

_IMMUTABLE = {type(None), bool, int, float, str, bytes, np.float64, np.int64, np.bool_}
# It is odd, so that consecutive replicates get distinct and distant seeds.
_STRIDE = 0x9E3779B97F4A7C15


@dataclass(frozen=True)
class ExperimentCondition(Condition):
    """`truth` only scores the outputs, so it is no part of the key: correcting it computes nothing again."""

    algorithm: ClassVar[int] = 1

    generator: Function
    method: Function
    levels: tuple[float, ...]
    seed: int
    truth: scores.Truth = None
    warnings: str = "record"

    @cached_property
    def shared_key(self) -> str:
        return digest(["experiment", self.algorithm, self.seed, self.generator.identity()])

    @cached_property
    def key(self) -> str:
        return digest([self.shared_key, self.method.identity(), self.levels, self.warnings])

    @property
    def gives_up(self) -> bool:
        return True

    def definition(self) -> dict[str, Any]:
        generator, method = (as_table(each) for each in (self.generator, self.method))
        request = {"levels": list(self.levels), "seed": self.seed, "truth": self.truth, "warnings": self.warnings}
        return {"source": {"process": generator}, "method": method, **request}

    def components(self) -> dict[str, Component]:
        return {"method": self.method, "process": self.generator}

    def measures(self) -> dict[str, tuple[str, ...]]:
        """They are known only from what the method returns."""
        return {}

    def coordinates(self) -> dict[str, list[Any]]:
        return {}

    def totals(self, design: Design, first: int, rows: Rows) -> Totals:
        sums = scores.summed(scores.terms(rows, self.levels, self.truth))
        return Totals(len(rows[STATUS]), int((rows[STATUS] == FAILED).sum()), named=sums)

    def calls(self) -> tuple[Call, Call]:
        """Raises `InputError` if the arguments do not fit the functions."""
        offered = self.generator.factors(self.generator._target())
        generate = _call("generator", self.generator, "rng", {}, {})
        offered = {**offered, "levels": np.array(self.levels)}
        return generate, _call("method", self.method, "data", offered, generate.defaults)

    def evaluate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        return self.evaluate_beside(replicate, panels, {})

    def evaluate_beside(self, replicate: int, panels: Panels, shared: dict[str, Any]) -> dict[str, Any]:
        """A method starts from its own copy of the data, and with the global generators seeded anew."""
        generate, method, data_streams, method_streams = self._prepared
        earlier = generators.earlier_states()
        try:
            if "data" in shared:
                copy, truth = shared["data"]
            else:
                generators.seed(data_streams.entropy + _STRIDE * replicate)
                data, truth = generate(rng := data_streams.at(replicate), rng), None
                if type(data) is outputs.Sample:
                    data, truth = data.data, data.truth
                copy, can_share = _copier(data)
                # Each method must record the generator's warnings, so such data are made again for each.
                if shared and can_share and not shared["caught"]:
                    shared["data"] = copy, truth
            generators.seed(method_streams.entropy + _STRIDE * replicate)
            result = method(copy(), method_streams.at(replicate) if method.takes_rng else None)
        finally:
            if earlier:
                generators.restore(earlier)
        return outputs.measures(result, truth, len(self.levels))

    @cached_property
    def _prepared(self) -> tuple[Call, Call, Streams, Streams]:
        return *self.calls(), Streams(self.shared_key), Streams(self.shared_key, self.method.identity())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}


def _call(role: str, function: Function, *arguments: Any) -> Call:
    try:
        return Call(function, *arguments)
    except InputError as error:
        raise InputError(f"{role} {function.name}: {error}") from None


def _copier(data: Any) -> tuple[Callable[[], Any], bool]:
    """What gives a copy of the data, and whether they can be copied at all.

    A method that runs alone gets a copy too, since the layout of an array in memory can change the last bits.
    """
    if _is_plain(data):
        return partial(_copy, data), True
    for pickler in (pickle, cloudpickle):
        try:
            pickled = pickler.dumps(data, pickle.HIGHEST_PROTOCOL)
            ready = [pickle.loads(pickled)]
        except Exception:
            continue
        return lambda: ready.pop() if ready else pickle.loads(pickled), True  # noqa: B023
    return lambda: data, False


def _is_plain(data: Any) -> bool:
    kind = type(data)
    if kind is np.ndarray:
        return not data.dtype.hasobject
    return kind in _IMMUTABLE or (
        kind in (tuple, dict) and all(map(_is_plain, data.values() if kind is dict else data))
    )


def _copy(data: Any) -> Any:
    kind = type(data)
    if kind is np.ndarray:
        return data.copy("K")
    if kind is dict:
        return {key: _copy(value) for key, value in data.items()}
    return tuple(map(_copy, data)) if kind is tuple else data
