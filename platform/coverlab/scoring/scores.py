"""`score`, and what it returns."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from coverlab.catalogue.factors import with_factors
from coverlab.catalogue.studies import StoredScenario
from coverlab.kinds.experiment.results import ExperimentResults
from coverlab.kinds.experiment.truth import Truths
from coverlab.readers import estimates
from coverlab.readers.request import TableOptions
from coverlab.results import pivot
from coverlab.results.base import Results
from coverlab.results.compare import compare
from coverlab.results.files import require_suffix
from coverlab.results.printed_tables import Table
from coverlab.scoring import conditions, failures, own_measures
from coverlab.scoring.results import Imported, Rescored
from coverlab_workers.errors import InputError, named
from coverlab_workers.spec import Levels, Spec

if TYPE_CHECKING:
    from coverlab.report.base import Report

Measures = Mapping[str, Callable[[pd.DataFrame], Any]]


class _Options(Spec):
    levels: Levels
    aims: str | None


class Scores:
    """The measures of an experiment, from `score` or `Run.score`. The functions of `figures` take it as a run."""

    def __init__(self, results: Rescored, aims: str | None = None) -> None:
        results.rows()  # so that a fault in a measure shows at once
        self._results = results
        self._aims = aims

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()

    def summary(self) -> pd.DataFrame:
        """A row for each source, method, target, measure and level, and a column for each factor."""
        return self._results.summary()

    def table(
        self,
        measures: str | Sequence[str] | None = None,
        *,
        down: Any = None,
        across: str | Sequence[str] | None = None,
        **select: Any,
    ) -> Table:
        """A table for a paper, as `Run.table` makes it."""
        return pivot.table(self._results, measures, across, down, **select)

    def compare(self, a: str, b: str, *, measures: str | Sequence[str] | None = None) -> pd.DataFrame:
        """Method `a` less method `b`, as `Run.compare` gives it. Your own measures are among them."""
        return compare(self._results, a, b, None, measures)

    def report(self, path: str | os.PathLike[str] | None = None) -> Path:
        """Write one page with the verdicts, figures and tables, and return its path: by default NAME.html."""
        from coverlab.report import page
        from coverlab.scoring.report import whole_page

        path = Path(path or f"{self._results.name}.html")
        require_suffix(path, page.SUFFIXES)
        page.save(whole_page(self._report(page.MAX_PANELS), self._aims), path)
        return path

    def _report(self, most: int) -> Report:
        from coverlab.kinds.experiment.report import ExperimentReport
        from coverlab.scoring.report import ImportedReport

        return (ImportedReport if isinstance(self._results, Imported) else ExperimentReport)(self._results, most)


def score(
    data: Any,
    *,
    estimate: str | None = None,
    se: str | None = None,
    df: str | None = None,
    lower: str | None = None,
    upper: str | None = None,
    p_value: str | None = None,
    method: str | None = None,
    replicate: str | None = None,
    target: str | None = None,
    by: str | Sequence[str] = (),
    truth: Any = None,
    null: Any = None,
    levels: float | Sequence[float] | None = None,
    on_failure: failures.Policy = "omit",
    measures: Measures | None = None,
    aims: str | None = None,
    **reading: Any,
) -> Scores:
    """Score estimates that were made elsewhere, as the outputs of an experiment are scored.

    Parameters
    ----------
    data : pandas.DataFrame or path
        A row for each replicate and method. A file may be CSV, Parquet or a workbook.
    estimate, se, df, lower, upper, p_value : str, optional
        The columns that have these parts of an `Estimate`. If none is named, the columns with these names are taken.
    method, replicate, target : str, optional
        The columns that name them. By default, any called "method" and "replicate".
    by : str or list of str, optional
        The columns of the factors.
    truth, null : float, dict, function or str, optional
        As for `Experiment`, except that text names a column.
    levels : float or list of float, optional
        By default those in a column called "level", or else 0.95. Limits are of one level.
    on_failure : "omit", "listwise" or dict
        Score each method on its own successes; or on the replicates in which every method succeeded; or with
        another's result in place of each failure, as in `{"ml": "firth"}`.
    measures : dict, optional
        Your own, by name. Each is a function from the rows of one condition and target to a number.
    aims : str, optional
        For the report.
    **reading
        Any of `sheet`, `header`, `separator`, `decimal`, `encoding` and `missing`, as for `read`.

    Examples
    --------
    >>> import pandas as pd
    >>> import coverlab as cl
    >>> rows = pd.DataFrame({"replicate": [1, 2, 3], "b": [0.9, 1.0, 1.4], "se": 0.1})
    >>> cl.score(rows, estimate="b", se="se", truth=1).summary().query("measure == 'bias'")["estimate"].round(9).item()
    0.1
    """
    columns = {"estimate": estimate, "se": se, "df": df, "lower": lower, "upper": upper, "p_value": p_value}
    columns |= {"method": method, "replicate": replicate, "target": target}
    columns |= {role: given for role, given in (("truth", truth), ("null", null)) if isinstance(given, str)}
    given_levels: Any = 0.95 if levels is None else levels
    options = _Options(levels=given_levels, aims=aims)
    own = own_measures.OwnMeasures(own_measures.checked(measures), seed=0)
    is_file = isinstance(data, str | os.PathLike)
    with named(data) if is_file else nullcontext():
        table = estimates.read(data, _wanted(columns, by, takes_level=levels is None), _reading(reading))
        nominal = _levels(table, options.levels)
        settings = conditions.settings(table, nominal)
    name = Path(data).name.partition(".")[0] if is_file else "scores"
    given = {"truth": truth, "null": null}
    scenarios = _scored_against(
        _scenarios(name, settings, nominal), 0, {k: x for k, x in given.items() if k not in columns}
    )
    opened: failures.Conditions = {setting.label: dict(setting.methods) for setting in settings}
    return Scores(Imported(name, own=own, **_handled(scenarios, opened, on_failure)), options.aims)


def of_run(results: Results, on_failure: failures.Policy, measures: Measures | None, given: dict[str, Any]) -> Scores:
    """Score a run's stored outputs. `given` may have another truth or null than the study's."""
    if not isinstance(results, ExperimentResults):
        raise results.lacks("outputs to score")
    scenarios = results.scenarios()
    seed = scenarios[0].definition["seed"]
    own = own_measures.OwnMeasures(own_measures.checked(measures), seed)
    opened: failures.Conditions = {}
    for scenario, replicates in zip(scenarios, results.recorded(scenarios), strict=True):
        opened.setdefault(scenario.source, {})[scenario.method] = replicates
    warned = {(row.source, row.method): row.warned for row in results.rows().itertuples()}
    handled = _handled(_scored_against(scenarios, seed, given), opened, on_failure)
    return Scores(Rescored(results.name, results.backend, own=own, warned=warned, **handled))


def _handled(scenarios: list[StoredScenario], opened: failures.Conditions, on_failure: Any) -> dict[str, Any]:
    policy = failures.checked(on_failure, dict.fromkeys(scenario.method for scenario in scenarios))
    replicates = failures.handled(opened, policy, scenarios[0].definition["levels"])
    return {"stored": scenarios, "conditions": replicates, "on_failure": policy}


def _wanted(columns: dict[str, Any], by: Any, *, takes_level: bool) -> estimates.Wanted:
    names = {role: name for role, name in columns.items() if name is not None}
    factors = list(by) if isinstance(by, list | tuple) else [] if by is None else [by]
    for role, name in (*names.items(), *(("by", name) for name in factors)):
        if not isinstance(name, str):
            raise InputError(f"{role} takes the name of a column, not {name!r:.60}.")
    return estimates.Wanted(names, factors, takes_level)


def _reading(given: dict[str, Any]) -> TableOptions:
    for key in given.keys() - {"sheet", "header", "separator", "decimal", "encoding", "missing"}:
        raise InputError(f"score takes no argument {key!r}. A column of factors goes in `by`.")
    return TableOptions(**{key: value for key, value in given.items() if value is not None})


def _levels(table: estimates.Estimates, given: tuple[float, ...]) -> list[float]:
    if "level" in table.labels:
        values = table.labels["level"].values
        if values.dtype.kind != "f" or not ((values > 0) & (values < 1)).all():
            raise InputError(
                "the column 'level' does not hold nominal levels, such as 0.95. If it is a factor, name it in `by`; "
                "and otherwise give `levels`."
            )
        return values.tolist()
    if "lower" in table.numbers and len(given) > 1:
        raise InputError("`lower` and `upper` are the limits of one level. Give that alone as `levels`.")
    return sorted(given)


def _scenarios(name: str, settings: list[conditions.Setting], levels: list[float]) -> list[StoredScenario]:
    """Describe the table's conditions as the catalogue would."""
    rows = [
        {
            "source": setting.label,
            "method": method,
            "n": None,
            "source_params": {"arguments": setting.factors},
            "method_params": {},
            "varied": {"source": setting.factors, "method": {}},
            "design": {"scores": ["outputs"]},
            "definition": {"levels": levels, "truth": None, "null": setting.null},
            "failures": replicates.failures(),
            **dict.fromkeys(
                ("replicates", "summarised", "replicates_done", "replicates_planned"), replicates.replicates
            ),
        }
        for setting in settings
        for method, replicates in setting.methods.items()
    ]
    same: dict[str, Any] = {"study": name, "condition": "", "finished": True, "blocks_done": 1, "blocks_planned": 1}
    return [StoredScenario(id=number, position=number, **same, **row) for number, row in enumerate(with_factors(rows))]


def _scored_against(scenarios: list[StoredScenario], seed: int, given: dict[str, Any]) -> list[StoredScenario]:
    """Give the scenarios with that truth and that null, where those are not None."""
    changes: dict[str, dict[str, Any]] = {scenario.source: {} for scenario in scenarios}
    factors = {
        scenario.source: scenario.source_params["arguments"] | scenario.varied["source"] for scenario in scenarios
    }
    for key, value in given.items():
        if value is not None:
            truths = Truths(key, value, seed)
            for source, change in changes.items():
                change[key] = truths.of(source, factors[source], factors[source])
    return [replace(scenario, definition=scenario.definition | changes[scenario.source]) for scenario in scenarios]
