"""One joint fit of each cell on other variables, indices, a trend and shifts."""

from collections import Counter
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import regularise
from coverlab_workers.errors import InputError, choices, listed, note
from coverlab_workers.experiments.outputs import Estimate
from coverlab_workers.spec import as_tuple, distinct
from coverlab_workers.steps.base import Planning, Tile, in_tiles
from coverlab_workers.steps.fitting import LinearFit
from coverlab_workers.steps.indices import Index, keeps_a_lost_cycle
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.regress_out import RegressOut
from coverlab_workers.steps.terms import (
    MAX_TERMS,
    TREND,
    Shifts,
    Term,
    advice_on_anomalies,
    dates_or_numbers,
    shift_advice,
    shift_name,
    shift_starts,
    shift_terms,
    trend_term,
)
from coverlab_workers.steps.variables import Effect, Variable

if TYPE_CHECKING:
    import pandas as pd

R_SQUARED = "r_squared"
CORRELATION = "correlation"
_SUFFIXES = ("", "_lower", "_upper", "_p_value")


def _as_regressor(given: Any) -> str | Index:
    if isinstance(given, dict):
        return Index(**given)
    if not isinstance(given, str | Index):
        raise InputError(
            f'must be the name of a variable, or an index such as {{ path = "nino.csv" }}; not {given!r:.60}.'
        )
    return given


def _as_json(regressor: str | Index) -> Any:
    return regressor if isinstance(regressor, str) else regressor.model_dump(mode="json", exclude_defaults=True)


Regressor = Annotated[str | Index, PlainValidator(_as_regressor), PlainSerializer(_as_json)]


class Regression(LinearFit):
    """One least-squares fit in each cell, on a constant and some terms, with the intervals of `Trend`.

    Each term T gives the measures `T`, `T_lower`, `T_upper`, `T_p_value` and `T_significant`, which controls the false
    discovery rate over T's own map. There is also `r_squared`, and `correlation` if there is one term. A time at which
    any term is missing is left out. A cell whose terms are collinear fails.

    Parameters
    ----------
    of : str or list of str, optional
        The variables to explain. By default all that are not in `on`.
    on : list, optional
        Names of variables, which are taken in the same cell; and indices. An index is a series in a table, given by a
        dict with its `path`. Its other keys are `name`; `variable`, the column; `units`; `options`, the keys of `Data`
        for reading it; `anomaly`, to take out its seasonal means; `lag`, to take its value so many of its time steps
        earlier; and `aggregate`, to put it through the data's own `Aggregate` steps.
    trend : bool, default False
        Add the term `trend`, a decade.
    shifts : list of str, optional
        Dates from which the level may differ. "1998-06" adds the term `shift_1998_06`.
    level : float, default 0.95
    interval : {"sieve", "effective-size", "least-squares"}
    resamples : int, default 999
        All three as for `Trend`.

    References
    ----------
    Bühlmann, P. (1997). Sieve bootstrap for time series. Bernoulli 3, 123-148.

    Examples
    --------
    >>> import coverlab as cl
    >>> nino = {"path": "nina34.data", "name": "nino", "anomaly": True, "lag": 2}
    >>> step = cl.steps.Regression(of="cloudlow", on=["surftemp", nino], trend=True, shifts=["1998-06"])
    """

    type = "regression"
    noun = "regression"
    # The series themselves, and the names of the measures, are part of the key.
    not_in_identity = ("of", "on")

    of: Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(as_tuple), AfterValidator(distinct)] | None = (
        None
    )
    on: Annotated[tuple[Regressor, ...], Field(max_length=MAX_TERMS), BeforeValidator(as_tuple)] = ()
    trend: bool = False
    shifts: Shifts = ()

    @model_validator(mode="after")
    def _has_distinct_terms(self) -> Self:
        if not self._names:
            raise InputError("a regression needs a term. Give `on`, `shifts` or trend = true.")
        both = [name for name in self.of or () if name in self.on]
        if both:
            raise InputError(f"{both[0]} is in `of` and in `on`, and cannot explain itself. Remove one.")
        clashes = _repeated(self._all_measures)
        if clashes:
            raise InputError(
                f"the terms {listed(self._names, 8)} would give two measures called {clashes[0]!r}. Give each term "
                "once; give an index another `name`, or a variable another with the step `derive`."
            )
        return self

    def plan(self, nodes: dict[str, Node], planning: Planning) -> dict[str, Node]:
        explained = self._explained(nodes)
        example = nodes[explained[0]]
        regressors = [
            in_tiles(nodes[term], planning) if isinstance(term, str) else term.leaf(example, planning)
            for term in self.on
        ]
        for caution in _cycles_of_indices(example, regressors):
            note(caution)
        return {name: in_tiles(nodes[name], planning).then(self, *regressors) for name in explained}

    def describe(self, given: Variable) -> Variable:
        shift_starts(given.calendar_times(), self.shifts)  # raises an error if one does not fit the times
        self._require_enough_times(given)
        estimated = [name + suffix for name in self._names for suffix in _SUFFIXES]
        return given.as_measures((*estimated, R_SQUARED, *[CORRELATION] * (len(self._names) == 1)))

    def effects(self, variable: Variable) -> tuple[Effect, ...]:
        effects = [
            self._effect(name, f"slope on {name}", per_input=position)
            for position, name in enumerate(self._names[: len(self.on)], start=1)
        ]
        if self.trend:
            effects.append(self._effect(TREND, "trend", is_slope=True))
        effects += [self._effect(shift_name(shift), f"shift of {shift}") for shift in self.shifts]
        return tuple(effects)

    def ratios(self) -> dict[str, str]:
        return {R_SQUARED: "share of variance explained", CORRELATION: f"correlation with {self._names[0]}"}

    def advice(self, given: Node) -> list[str]:
        advice = [*super().advice(given), *shift_advice(given.variable.calendar_times(), self.shifts)]
        if self.trend:
            advice += [*advice_on_anomalies(given.variable, self.shifts), *RegressOut.advice_for_a_trend(given)]
        return advice

    def cautions(self, node: Node) -> list[str]:
        data, *regressors = node.inputs
        return [*super().cautions(node), *_cycles_of_indices(data, regressors)]

    def estimate(self, data: "pd.DataFrame", *, rng: np.random.Generator | None = None) -> dict[str, Estimate]:
        """Estimate each term from the columns of a data frame, as a method of an experiment.

        Its index has dates or whole numbers, and its gaps are NaN. `of` must name one column, and `on` only columns.
        """
        names = [*(self.of or ()), *self.on]
        if len(self.of or ()) != 1 or not all(isinstance(name, str) and name in data for name in names):
            raise InputError("`of` must name one column of the data frame, and `on` only its other columns.")
        axis, positions = regularise(data.index)
        columns = np.full((len(names), positions.max() + 1), np.nan)
        columns[:, positions] = [data[name].to_numpy(float) for name in names]
        if np.isinf(columns).any() or np.isnan(columns).any(axis=0).all() or data.index.has_duplicates:
            raise InputError("the data frame must have one row for each time, of finite numbers with NaN for gaps.")
        variable = Variable("series", None, "series", Times(axis, 0, columns.shape[1]))
        tile = Tile.of_series(variable, columns[0], int(rng.integers(2**62)) if rng else 0)
        row = self.apply(replace(tile, beside=list(columns[1:, None])))[0]
        by_term = row[: len(_SUFFIXES) * len(self._names)].reshape(-1, len(_SUFFIXES)).tolist()
        return {
            name: Estimate(estimate, lower=lower, upper=upper, p_value=p_value)
            for name, (estimate, lower, upper, p_value) in zip(self._names, by_term, strict=True)
        }

    def apply(self, tile: Tile) -> Floats:
        times = dates_or_numbers(tile.variable)
        terms = [Term(name, values) for name, values in zip(self._names, tile.beside, strict=False)]
        if self.trend:
            terms.append(trend_term(times))
        terms += shift_terms(times, self.shifts)
        estimates = self._estimate(tile, terms, wanted=len(terms))
        columns = [estimates.measures.reshape(len(tile.values), -1), estimates.r_squared]
        if len(terms) == 1:
            columns.append(np.sign(estimates.measures[:, 0, 0]) * np.sqrt(estimates.r_squared))
        return np.column_stack(columns)

    @property
    def _names(self) -> list[str]:
        """The names of its terms, in the order of the fit."""
        regressors = [term if isinstance(term, str) else term.term for term in self.on]
        return [*regressors, *[TREND] * self.trend, *map(shift_name, self.shifts)]

    @property
    def _all_measures(self) -> list[str]:
        by_term = [name + suffix for name in self._names for suffix in (*_SUFFIXES, "_significant")]
        return [*by_term, R_SQUARED, *[CORRELATION] * (len(self._names) == 1)]

    @property
    def _term_count(self) -> int:
        return len(self._names)

    @property
    def _subject(self) -> str:
        return "a regression" if self._term_count == 1 else f"a regression on {self._term_count} terms"

    def _effect(self, name: str, noun: str, *, is_slope: bool = False, per_input: int | None = None) -> Effect:
        estimate, lower, upper, p_value = (name + suffix for suffix in _SUFFIXES)
        significant = f"{name}_significant"
        return Effect(
            estimate, lower, upper, p_value, significant, noun, self.level, self.interval, is_slope, per_input
        )

    def _explained(self, nodes: dict[str, Node]) -> list[str]:
        """List the variables that are to be explained, and check all the names."""
        for name in (*(self.of or ()), *self.on):
            if isinstance(name, str) and name not in nodes:
                index = f' For a series in a file, write {{ path = "{name}" }}.' * ("." in name and name in self.on)
                raise InputError(f"there is no variable {name!r}. {choices(name, nodes)}{index}")
        explained = list(self.of or [name for name in nodes if name not in self.on])
        if not explained:
            raise InputError(
                "every variable is in `on`, so none is left to explain. Add one to the data's `variables`."
            )
        clashes = _repeated([f"{name}_{measure}" for name in explained for measure in self._all_measures])
        if clashes:
            raise InputError(f"two maps of the result would be called {clashes[0]!r}. Rename a variable or a term.")
        return explained


def _repeated(names: list[str]) -> list[str]:
    """List the names that occur twice in a netCDF file, which spells out a slash."""
    counts = Counter(name.replace("/", "_per_") for name in names)
    return [name for name, count in counts.items() if count > 1]


def _cycles_of_indices(data: Node, regressors: list[Node]) -> list[str]:
    """Name the indices that still have a seasonal cycle, where the data have lost theirs."""
    return [
        f"the index {index.variable.name} has a seasonal cycle, which the data have lost, so its slope will be too "
        "small. Give it anomaly = true."
        for index in regressors
        if index.constant and (keeps_a_lost_cycle(index, data) or keeps_a_lost_cycle(index, data, in_changes=True))
    ]
