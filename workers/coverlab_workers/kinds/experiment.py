"""The condition of an experiment: any method on the data of any generator."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from coverlab_workers.engine.conditions import Condition, Panels
from coverlab_workers.engine.sharing import Shared
from coverlab_workers.engine.streams import Streams, user_streams
from coverlab_workers.engine.summaries import Design, Totals
from coverlab_workers.errors import InputError
from coverlab_workers.experiments import outputs, scores
from coverlab_workers.experiments.copies import compact_copy, copier
from coverlab_workers.hashing import digest
from coverlab_workers.spec import Component, as_table
from coverlab_workers.storage.rows import FAILED, STATUS, Rows
from coverlab_workers.usercode.component import first_identity, has_new_streams
from coverlab_workers.usercode.function import Call, Function


@dataclass(frozen=True)
class _Prepared:
    generate: Call
    method: Call
    data_streams: Streams
    method_streams: Streams
    # The first streams go with a copy of the data, whose layout in memory can change the last bits.
    copies_data: bool


@dataclass(frozen=True)
class ExperimentCondition(Condition):
    """`truth` and `null` only score the outputs, so they are no part of the key. A correction computes nothing."""

    algorithm: ClassVar[int] = 1

    generator: Function
    method: Function
    levels: tuple[float, ...]
    seed: int
    truth: scores.Truth = None
    warnings: str = "record"
    null: scores.Truth = None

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
        tested = {} if self.null is None else {"null": self.null}
        return {"source": {"process": generator}, "method": method, **request, **tested}

    def components(self) -> dict[str, Component]:
        return {"method": self.method, "process": self.generator}

    def measures(self) -> dict[str, tuple[str, ...]]:
        """They are known only from what the method returns."""
        return {}

    def coordinates(self) -> dict[str, list[Any]]:
        return {}

    def totals(self, design: Design, first: int, rows: Rows) -> Totals:
        sums = scores.summed(scores.Scoring(self.levels, self.truth, self.null).terms(rows))
        return Totals(len(rows[STATUS]), int((rows[STATUS] == FAILED).sum()), named=sums)

    def calls(self) -> tuple[Call, Call]:
        """Raises `InputError` if the arguments do not fit the functions."""
        generate = _call("generator", self.generator, "rng", {}, {})
        offered = {**generate.factors, "levels": np.array(self.levels)}
        return generate, _call("method", self.method, "data", offered, generate.defaults)

    def held(self) -> dict[str, Any]:
        return self._prepared.method.held() | self._prepared.generate.held()

    def data(self, replicate: int, panels: Panels) -> Any:
        generate = _call("generator", self.generator, "rng", {}, {})
        return _generate(generate, self._data_streams(), replicate).data

    def evaluate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        return self.evaluate_beside(replicate, panels, Shared())

    def evaluate_beside(self, replicate: int, panels: Panels, shared: Shared) -> dict[str, Any]:
        """The first method gets the data themselves, and each other one a copy of them as they were made."""
        prepared = self._prepared
        if shared.data:
            copy, truth = shared.data
            data = copy()
        else:
            sample = _generate(prepared.generate, prepared.data_streams, replicate)
            data, truth = sample.data, sample.truth
            shared.notice(data)
            if prepared.copies_data:
                data = compact_copy(data, shared.constants)
            # Each method must record the generator's warnings, so such data are made again for each.
            if shared.is_wanted and not shared.caught and (copy := copier(data, shared.constants)):
                shared.data = copy, truth
        result = prepared.method(data, prepared.method_streams.start(replicate))
        return outputs.measures(result, truth, len(self.levels))

    @cached_property
    def _prepared(self) -> _Prepared:
        is_new = has_new_streams(self.generator)
        if is_new:
            method_streams = user_streams(self.seed, self.generator.function.factors, "method")
        else:
            method_streams = Streams(self._first_data_key(), first_identity(self.method))
        return _Prepared(*self.calls(), self._data_streams(), method_streams, copies_data=not is_new)

    def _data_streams(self) -> Streams:
        if has_new_streams(self.generator):
            return user_streams(self.seed, self.generator.function.factors, "data")
        return Streams(self._first_data_key())

    def _first_data_key(self) -> str:
        return digest(["experiment", self.algorithm, self.seed, first_identity(self.generator)])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}


def _generate(generate: Call, streams: Streams, replicate: int) -> outputs.Sample:
    rng = streams.start(replicate)
    data = generate(rng, rng)
    return data if type(data) is outputs.Sample else outputs.Sample(data)


def _call(role: str, function: Function, *arguments: Any) -> Call:
    try:
        return Call(function, *arguments)
    except InputError as error:
        raise InputError(f"{role} {function.name}: {error}") from None
