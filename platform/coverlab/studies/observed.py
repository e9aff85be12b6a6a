"""What the studies of real series share."""

from abc import abstractmethod
from typing import Annotated, Self

from pydantic import Field, PlainValidator, model_validator

from coverlab.studies.base import Claim, Study, check_conditions
from coverlab.studies.components import placed
from coverlab.studies.data import Cubes, Data, as_data
from coverlab_workers import limits
from coverlab_workers.errors import InputError
from coverlab_workers.intervals import IntervalCondition
from coverlab_workers.panel import Panel
from coverlab_workers.sources import Observed
from coverlab_workers.tally import Design

Count = Annotated[int, Field(ge=1, le=limits.LENGTH)]


class ObservedStudy(Study):
    data: Annotated[Data, PlainValidator(as_data)]
    window: Count | None = None

    @model_validator(mode="after")
    def _has_no_oracle(self) -> Self:
        for method in self.methods:
            if method.needs_true_process:
                raise InputError(f"method {method.name} needs the true process, which real data lack. Remove it.")
        return self

    def claims(self, cubes: Cubes | None = None) -> list[Claim]:
        with placed("data"):
            panels = self.data._panels(cubes)
        check_conditions(len(panels) * len(self.methods))
        self._check_sources(list(panels))
        claims = []
        for variable, panel in panels.items():
            source = self._source(variable, panel, self.data.period or panel.axis.period)
            for method in (self._prepared(method, source.period, variable) for method in self.methods):
                condition = IntervalCondition(source, method, self.horizons, self.levels, self.seed)
                design = self._design(panel, condition.scores())
                claim = Claim(
                    condition=condition,
                    replicates=design.series * design.origins,
                    design=design,
                    source=variable,
                    n=self.window,
                    method=method.name,
                    source_params={**self.data.model_dump(mode="json", exclude_none=True), **source.definition()},
                    method_params={"type": method.type, **method.parameters()},
                    varied={"source": {}, "method": method._varied},
                    panel=panel,
                )
                claims.append(claim)
        return claims

    @abstractmethod
    def _source(self, variable: str, panel: Panel, period: int) -> Observed:
        """Raises `InputError` if the panel is too short."""

    @abstractmethod
    def _design(self, panel: Panel, scores: tuple[str, ...]) -> Design: ...
