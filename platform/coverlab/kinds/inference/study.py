"""The specification of an inference study."""

from typing import Annotated, Any

from pydantic import PlainValidator

from coverlab.studies.base import Scenario
from coverlab.studies.components import REGISTRIES, build, error_context
from coverlab.studies.data import Cubes
from coverlab.studies.simulated import SimulatedStudy
from coverlab_workers.engine.summaries import Design
from coverlab_workers.errors import InputError
from coverlab_workers.inference import PROCEDURES
from coverlab_workers.inference.base import Procedure
from coverlab_workers.kinds.inference import SCORES, InferenceCondition
from coverlab_workers.kinds.sources import Simulated


class InferenceStudy(SimulatedStudy):
    """The size or power of tests, and the coverage, length and bias of estimators.

    Parameters
    ----------
    name, processes, n, replicates, seed, time_limit, warnings, streams, common, depends, aims
        As for `CoverageStudy`.
    methods : list
        Those of `coverlab.inference`, or your own functions.
    levels : float or list of float, default 0.95
        A test at 5% has the level 0.95.

    Examples
    --------
    >>> import coverlab as cl
    >>> study = cl.InferenceStudy(
    ...     name="size", processes=cl.processes.Arima(ar=-0.9), methods=cl.inference.SpecificationTest(), n=100
    ... )
    """

    kind = "inference"
    _registries = REGISTRIES | {"method": PROCEDURES}

    methods: Annotated[tuple[Procedure, ...], PlainValidator(lambda given: build("method", given, PROCEDURES))]

    @classmethod
    def _rebuild(cls, definition: dict[str, Any], components: dict[str, Any]) -> InferenceCondition:
        source, levels = Simulated(components["process"], definition["source"]["n"], 1), tuple(definition["levels"])
        options = definition["seed"], definition["truth"], definition.get("warnings", "record")
        return InferenceCondition(source, components["method"], levels, *options)

    def _scenarios(self, cubes: Cubes | None = None) -> list[Scenario]:
        scenarios = []
        for process in self._checked():
            if process.joint:
                raise InputError(f"process {process.name} has two series, and tests take one. Use an experiment.")
            truths = []
            for method in self.methods:
                with error_context(f"method {method.name} on {process.name}"):
                    method.check(self.levels)
                    truths.append(method.true_value(process))
            for n in self.n:
                for method, truth in zip(self.methods, truths, strict=True):
                    source = Simulated(process, n, 1)
                    condition = InferenceCondition(source, method, self.levels, self.seed, truth, self.warnings)
                    scenarios.append(self._scenario(process, n, condition, Design(SCORES)))
        return scenarios
