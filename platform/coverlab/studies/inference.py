"""Inference studies: tests and estimators against simulated processes."""

from typing import Annotated

from pydantic import PlainValidator

from coverlab.studies.base import Claim
from coverlab.studies.components import build, placed
from coverlab.studies.data import Cubes
from coverlab.studies.simulated import SimulatedStudy
from coverlab_workers.inference.base import Procedure
from coverlab_workers.sources import Simulated
from coverlab_workers.tally import Design
from coverlab_workers.trials import SCORES, InferenceCondition


class InferenceStudy(SimulatedStudy):
    """The size or power of tests, and the coverage, length and bias of estimators.

    Parameters
    ----------
    name, processes, n, replicates, seed, time_limit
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

    methods: Annotated[tuple[Procedure, ...], PlainValidator(lambda given: build("method", given, inference=True))]

    def claims(self, cubes: Cubes | None = None) -> list[Claim]:
        claims = []
        for process in self._checked():
            truths = []
            for method in self.methods:
                with placed(f"method {method.name} on {process.name}"):
                    method.check(self.levels)
                    truths.append(method.true_value(process))
            for n in self.n:
                for method, truth in zip(self.methods, truths, strict=True):
                    condition = InferenceCondition(Simulated(process, n, 1), method, self.levels, self.seed, truth)
                    claims.append(self._claim(process, n, condition, Design(SCORES)))
        return claims
