"""What the studies of real series share."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from coverlab.studies.base import IntervalStudy, Scenario
from coverlab.studies.components import error_context
from coverlab.studies.data import Cubes, Data, as_data
from coverlab.studies.sizes import check_conditions
from coverlab_workers import limits
from coverlab_workers.data.panel import Panel, pages
from coverlab_workers.engine.summaries import Design
from coverlab_workers.errors import InputError, listed, note
from coverlab_workers.kinds.sources import Observed
from coverlab_workers.methods.base import Method
from coverlab_workers.methods.stored import Stored
from coverlab_workers.spec import as_table

Count = Annotated[int, Field(ge=1, le=limits.LENGTH)]


@dataclass(frozen=True)
class _Series:
    """The series of one variable, of which `empty` have no data. `second` has the other variable of a pair."""

    variable: str
    panel: Panel
    source: Observed
    empty: int
    second: dict[str, Panel]
    cases: Panel | None


class ObservedStudy(IntervalStudy):
    data: Annotated[Data, PlainValidator(as_data)]
    window: Count | None = None

    @model_validator(mode="after")
    def _has_no_oracle(self) -> Self:
        for method in self.methods:
            if method.needs_true_process:
                raise InputError(f"method {method.name} needs the true process, which real data lack. Remove it.")
        return self

    def _scenarios(self, cubes: Cubes | None = None) -> list[Scenario]:
        methods = [variant for method in self.methods for variant in (method, *method.variants().values())]
        names = [name for method in methods for name in (*method.regressor_names(), *method.covariate_names())]
        wanted = tuple(dict.fromkeys(names))
        with error_context("data"):
            panels = self.data._panels(cubes)
            others = self.data._regressors(wanted, cubes) if wanted else {}
        if not self.data.variables:
            panels = {variable: panel for variable, panel in panels.items() if variable not in others} or panels
        second = _take_second(panels) if self.data.joint else {}
        check_conditions(len(panels) * len(self.methods))
        self._check_sources(list(panels))
        scenarios = []
        for variable, panel in panels.items():
            empty = _count_empty(variable, panel)
            alone = self._source(variable, panel, self.data.period or panel.axis.period)
            if second and not alone.held_out:
                raise InputError("a forecast study takes no `joint` data. Use a backtest, or the method's `predict`.")
            alone = replace(alone, second=_keys(second))
            with error_context("data, cases"):
                cases = self.data.cases.panel(variable, panel) if self.data.cases else None
            series = _Series(variable, panel, alone, empty, second, cases)
            scenarios += [self._scenario(series, method, others) for method in self.methods]
        return scenarios

    def _scenario(self, series: _Series, given: Method, others: dict[str, Panel]) -> Scenario:
        """Put a method on a variable. `others` has the variables that it may take as regressors or covariates."""
        variable = series.variable
        panel = series.panel
        method = self._prepared(given, series.source.period, variable, joint=series.source.joint)
        regressors = {name: others[name] for name in method.regressor_names()}
        covariates = {name: others[name] for name in method.covariate_names()}
        cases = series.cases if method.takes_cases else None
        with error_context(f"method {method.name} on {variable}"):
            self._check_regressors(variable, panel, series.source, regressors)
            _check_covariates(variable, panel, covariates, method)
            stored = self._stored(method, panel, series.source) if isinstance(method, Stored) else None
        source = replace(
            series.source,
            regressors=_keys(regressors),
            covariates=_keys(covariates),
            cases=cases.key if cases else None,
            stored=stored.key if stored else None,
        )
        condition = self._condition(source, method)
        design = replace(self._design(panel, condition.scores()), empty=series.empty)
        beside = [*regressors.values(), *covariates.values(), *series.second.values(), cases, stored]
        return Scenario(
            condition=condition,
            replicates=design.series * design.origins,
            design=design,
            source="+".join([variable, *series.second]),
            n=self.window,
            method=method.name,
            source_params={**self.data.model_dump(mode="json", exclude_none=True), **source.definition()},
            method_params=as_table(method),
            varied={"source": {}, "method": method._varied},
            panel=panel,
            others=tuple(filter(None, beside)),
        )

    def _check_regressors(self, variable: str, panel: Panel, source: Observed, regressors: dict[str, Panel]) -> None:
        """Refuse a regressor that all series lack. One that only some lack fails those alone."""
        horizon = self.horizons[-1]
        ends = panel.firsts + source.origin(np.arange(len(panel.names)), horizon, panel)[1]
        for name, other in regressors.items():
            if name == variable:
                raise InputError(f"{name} cannot be its own regressor: the method would see what it is to forecast.")
            if not other.fits_beside(panel):
                raise InputError(f"the regressor {name!r} has other times or places than {variable}.")
            gaps = (np.isnan(other.beside(panel, i, end, end + horizon)) for i, end in enumerate(ends))
            if all(gap.any() for gap in gaps):
                first = ends[0] + np.isnan(other.beside(panel, 0, ends[0], ends[0] + horizon)).argmax()
                raise InputError(
                    f"the regressor {name!r} is missing for the forecast period, from {panel.axis.label(first)}. Add "
                    f"rows that have it, with {variable} left empty, or lower the horizon."
                )

    def _stored(self, method: Stored, panel: Panel, source: Observed) -> Panel:
        """Read the forecasts of the method's file, for each draw."""
        raise InputError("stored forecasts are scored in a backtest. Remove the method, or change the kind.")

    @abstractmethod
    def _source(self, variable: str, panel: Panel, period: int) -> Observed:
        """Make the source of a variable. Raises `InputError` if the panel is too short."""

    @abstractmethod
    def _design(self, panel: Panel, scores: tuple[str, ...]) -> Design: ...


def _keys(panels: dict[str, Panel]) -> dict[str, str] | None:
    return {name: panel.key for name, panel in panels.items()} or None


def _take_second(panels: dict[str, Panel]) -> dict[str, Panel]:
    """Remove the second variable of a pair from `panels`, and return it."""
    if len(panels) != 2:
        raise InputError(f"data: `joint` needs two variables, and these are {len(panels)}: {listed(list(panels), 6)}.")
    for name, panel in panels.items():
        bounds = [
            (np.fmin.reduce(part), np.fmax.reduce(part)) for part in map(panel.values.__getitem__, pages(panel.values))
        ]
        if not np.fmin.reduce(bounds, axis=None) < np.fmax.reduce(bounds, axis=None):
            raise InputError(f"data: {name} is constant or empty, so a region would have no area. Choose another pair.")
    (first, panel), (name, other) = panels.items()
    if not other.fits_beside(panel):
        raise InputError(
            f"data: {name} has other times or places than {first}. Aggregate both, or choose another pair."
        )
    return {name: panels.pop(name)}


def _count_empty(variable: str, panel: Panel) -> int:
    empty = int(panel.empty.sum())
    cells = len(panel.names)
    if empty == cells:
        raise InputError(f"{variable} has no data in any cell. Check `box`, `select` and the span, or its `variables`.")
    if empty:
        have = "has no data at all, and is" if empty == 1 else "have no data at all, and are"
        note(f"{empty:,} of the {cells:,} cells of {variable} {have} left out.")
    return empty


def _check_covariates(variable: str, panel: Panel, covariates: dict[str, Panel], method: Method) -> None:
    for name, other in covariates.items():
        if name == variable and method.takes_covariates:
            raise InputError(f"{name} cannot be its own covariate. Name only other variables.")
        if not other.fits_beside(panel):
            raise InputError(
                f"the covariate {name!r} is on another grid of times or places than {variable}. Aggregate both."
            )
