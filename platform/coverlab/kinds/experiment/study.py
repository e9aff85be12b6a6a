"""The specification of an experiment."""

import math
from typing import Annotated, Any, Self

import pandas as pd
from pydantic import Field, PlainValidator, model_validator

from coverlab.kinds.experiment.searchable import SCORING_KEYS, SearchableExperiment
from coverlab.kinds.experiment.truth import Truths, checked
from coverlab.studies.base import Scenario
from coverlab.studies.components import build, error_context
from coverlab.studies.data import Cubes
from coverlab.studies.factors import with_factors
from coverlab.studies.sizes import check_conditions
from coverlab_workers import limits
from coverlab_workers.engine.summaries import Design
from coverlab_workers.errors import InputError
from coverlab_workers.kinds.experiment import ExperimentCondition
from coverlab_workers.spec import as_table
from coverlab_workers.usercode.function import Function
from coverlab_workers.usercode.loading import locations
from coverlab_workers.usercode.r.component import R

_FUNCTIONS = {"python": Function, "r": R}


class Experiment(SearchableExperiment):
    """Any methods on the data of any generators, scored by the measures of Morris, White and Crowther (2019).

    Parameters
    ----------
    name : str
    generate : function or list
        `(rng, **factors)`, which returns any data or a `Sample`. `vary` gives it its factors.
    methods : function, list or dict
        `(data)`, which returns a number, an `Estimate`, or a dict of those by target. It is also passed `rng`,
        `levels` and any factor that it names. The keys of a dict are the methods' labels.
    design : pandas.DataFrame, optional
        A column for each factor and a row for each condition, in place of all combinations.
    truth : float, dict, function or str, optional
        The true value of all targets, or of each by name; or a function of the factors that gives it, or its
        "module:name". A function that names `rng` is passed a seeded generator. A `Sample`'s own goes before it.
    null : float, dict, function or str, optional
        The value under test, given as `truth` is. With it, an estimate and its `se` make a test. A rejection rate is a
        size where the truth equals it, and otherwise a power.
    replicates : int, default 1000
    target_mcse : float, optional
        Stop each condition once its coverages and rejection rates have a standard error this small; or its means,
        if it has neither. `replicates` is then the cap, and 200 the floor.
    levels : float or list of float, default 0.95
        A test at 5% has the level 0.95.
    seed, time_limit, warnings, streams, common, depends, aims, search
        As for `CoverageStudy`.

    References
    ----------
    Morris, White and Crowther (2019), Using simulation studies to evaluate statistical methods.

    Examples
    --------
    >>> import coverlab as cl
    >>> def generate(rng, n):
    ...     return rng.exponential(size=n)
    >>> def student(data, n):
    ...     return cl.Estimate(data.mean(), se=data.std(ddof=1) / n**0.5, df=n - 1)
    >>> study = cl.Experiment(name="skewed", generate=cl.vary(generate, n=[10, 100]), methods=student, truth=1)
    >>> [each.name for each in study.generate]
    ['generate[n=10]', 'generate[n=100]']
    """

    kind = "experiment"
    _registries = {"process": _FUNCTIONS, "method": _FUNCTIONS}  # noqa: RUF012

    methods: Annotated[tuple[Function, ...], PlainValidator(lambda given: build("method", given, _FUNCTIONS))]
    generate: Annotated[tuple[Function, ...], PlainValidator(lambda given: build("generator", given, _FUNCTIONS))]
    design: Any = None
    truth: Any = None
    null: Any = None
    replicates: Annotated[int, Field(ge=1, le=limits.REPLICATES)] = 1000
    target_mcse: Annotated[float, Field(gt=0)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _apply_design(cls, given: dict[str, Any]) -> dict[str, Any]:
        """Each row becomes a generator of its own."""
        if given.get("design") is None or "generate" not in given:
            return given
        with error_context("design"):
            rows = _rows(given["design"])
        generators = build("generator", given["generate"], _FUNCTIONS)
        check_conditions(len(generators) * len(rows))
        made = [with_factors(each, row, dict.fromkeys(row, k)) for each in generators for k, row in enumerate(rows)]
        return {**given, "generate": tuple(made), "design": None}

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        check_conditions(len(self.generate) * len(self.methods))
        for key in SCORING_KEYS:
            if not (callable(given := getattr(self, key)) or isinstance(given, str)):
                checked(key, given)
        return self

    def specification(self) -> dict[str, Any]:
        return super().specification() | {key: _as_json(key, getattr(self, key)) for key in SCORING_KEYS}

    @classmethod
    def _rebuild(cls, definition: dict[str, Any], components: dict[str, Any]) -> ExperimentCondition:
        request = tuple(definition["levels"]), definition["seed"], definition["truth"], definition["warnings"]
        return ExperimentCondition(components["process"], components["method"], *request, definition.get("null"))

    def _factor_names(self) -> list[str]:
        return list(dict.fromkeys(name for generator in self.generate for name in _factors(generator)))

    def _stream_factors(self, key: str, component: Any) -> dict[str, Any]:
        factors = _factors(component) if key == "generate" else {}
        return {name: value for name, value in factors.items() if name not in self.common}

    def _scenarios(self, cubes: Cubes | None = None) -> list[Scenario]:
        scenarios = []
        truths, nulls = (Truths(key, self._loaded(key), self.seed) for key in SCORING_KEYS)
        for generator in self.generate:
            for number, method in enumerate(self.methods):
                request = generator, method, self.levels, self.seed
                generate, _ = ExperimentCondition(*request).calls()
                if number == 0:
                    factors = generate.defaults | generate.factors
                    setting = generator.name, factors, getattr(generator.function, "factors", {})
                    truth = truths.of(*setting)
                    null = nulls.of(*setting)
                scenario = Scenario(
                    ExperimentCondition(*request, truth, self.warnings, null),
                    self.replicates,
                    Design(("outputs",)),
                    source=generator.name,
                    n=None,
                    method=method.name,
                    source_params=_params(generator),
                    method_params=_params(method),
                    varied={"source": generator._varied, "method": method._varied},
                )
                scenarios.append(scenario)
        return scenarios

    def _loaded(self, key: str) -> Any:
        """Give the truth or the null. One that is named comes from the same import as the generators."""
        given = getattr(self, key)
        if not isinstance(given, str):
            return given
        first = self.generate[0].sealed()
        with error_context(key):
            return first.function.program.origin.loader.load(given, first.directory)


# The name under which `Kind` looks for it.
ExperimentStudy = Experiment


def _as_json(key: str, given: Any) -> Any:
    """Give the truth or the null for the record, and a function by its name."""
    named = locations(given)[0] if callable(given) else given
    return named if isinstance(named, str) else checked(key, named)


def _params(function: Function) -> dict[str, Any]:
    """Give its table for the catalogue, with its factors also at the top, where SQL finds them."""
    table = as_table(function)
    return table | {name: value for name, value in _factors(function).items() if name not in table}


def _factors(generator: Function) -> dict[str, Any]:
    """Give the values that the study gives a generator. One that is not JSON is given by its label."""
    return generator.arguments | generator._varied


def _rows(design: Any) -> list[dict[str, Any]]:
    """In a study file it is a list of tables."""
    rows = design.to_dict("records") if isinstance(design, pd.DataFrame) else design
    if not (isinstance(rows, list | tuple) and rows and all(isinstance(row, dict) and row for row in rows)):
        raise InputError("must be a data frame with a column for each factor, and at least one row.")
    for number, row in enumerate(rows, start=1):
        for key, value in row.items():
            if not isinstance(key, str) or value is pd.NA or (isinstance(value, float) and math.isnan(value)):
                raise InputError(f"row {number} has {value} for {key!r}. Name every column, and fill every cell.")
    return list(rows)
