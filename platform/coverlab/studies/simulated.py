"""What the studies of simulated processes share."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from coverlab.studies.base import Claim, Study
from coverlab.studies.components import build, placed
from coverlab_workers import limits
from coverlab_workers.composed import Composed
from coverlab_workers.processes.base import Process
from coverlab_workers.spec import as_tuple, distinct
from coverlab_workers.tally import Design

Length = Annotated[int, Field(ge=2, le=limits.LENGTH)]


class SimulatedStudy(Study):
    processes: Annotated[tuple[Process, ...], PlainValidator(lambda given: build("process", given))]
    n: Annotated[tuple[Length, ...], Field(min_length=1), BeforeValidator(as_tuple), AfterValidator(distinct)]
    replicates: Annotated[int, Field(ge=1, le=limits.REPLICATES)] = 1000

    def _checked(self) -> tuple[Process, ...]:
        for process in self.processes:
            with placed(f"process {process.name}"):
                process.check()
        return self.processes

    def _claim(self, process: Process, n: int, condition: Composed, design: Design) -> Claim:
        method = condition.method
        return Claim(
            condition=condition,
            replicates=self.replicates,
            design=design,
            source=process.name,
            n=n,
            method=method.name,
            source_params={"type": process.type, **process.parameters()},
            method_params={"type": method.type, **method.parameters()},
            varied={"source": process._varied, "method": method._varied},
        )
