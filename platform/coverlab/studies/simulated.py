"""What the studies of simulated processes share."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from coverlab.studies.base import MethodStudy, Scenario
from coverlab.studies.components import build, error_context
from coverlab_workers import limits
from coverlab_workers.engine.summaries import Design
from coverlab_workers.kinds.base import MethodCondition
from coverlab_workers.processes.base import Process
from coverlab_workers.spec import as_table, as_tuple, distinct

Length = Annotated[int, Field(ge=2, le=limits.LENGTH)]


class SimulatedStudy(MethodStudy):
    processes: Annotated[tuple[Process, ...], PlainValidator(lambda given: build("process", given))]
    n: Annotated[tuple[Length, ...], Field(min_length=1), BeforeValidator(as_tuple), AfterValidator(distinct)]
    replicates: Annotated[int, Field(ge=1, le=limits.REPLICATES)] = 1000

    def _factor_names(self) -> tuple[str, ...]:
        return ("n",)

    def _checked(self) -> tuple[Process, ...]:
        for process in self.processes:
            with error_context(f"process {process.name}"):
                process.check()
        return self.processes

    def _scenario(self, process: Process, n: int, condition: MethodCondition, design: Design) -> Scenario:
        method = condition.method
        return Scenario(
            condition=condition,
            replicates=self.replicates,
            design=design,
            source=process.name,
            n=n,
            method=method.name,
            source_params=as_table(process),
            method_params=as_table(method),
            varied={"source": process._varied, "method": method._varied},
        )
