"""What the forecasters that learn from past cases share."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError, SeriesError, no_forecast_errors
from coverlab_workers.methods.base import Method, Request
from coverlab_workers.methods.forecast import Forecast, Probability, sample_limits
from coverlab_workers.methods.inputs import Names
from coverlab_workers.models.folds import folds
from coverlab_workers.models.kernel_regression import Smoother
from coverlab_workers.models.memory import SHAPES, Cases, Kind, Memory, Term
from coverlab_workers.models.transforms import divisors
from coverlab_workers.spec import NUMBERS, TEXT, TEXT_OR_NUMBERS, Positive, as_tuple, distinct

if TYPE_CHECKING:
    import pandas as pd


def _expand_lags(lags: Any) -> Any:
    return tuple(range(1, min(lags, 51) + 1)) if type(lags) is int else lags


Lags = Annotated[
    tuple[Annotated[int, Field(ge=1, le=10_000)], ...],
    Field(max_length=50),
    BeforeValidator(_expand_lags),
    AfterValidator(lambda lags: tuple(sorted(distinct(lags)))),
]
_Levels = Annotated[tuple[float, ...], Field(min_length=1), BeforeValidator(as_tuple), NUMBERS]
Edges = Annotated[_Levels | Annotated[Literal["equal"], TEXT], TEXT_OR_NUMBERS]
_MIN_CASES = 20
# How many steps back a value may be taken from, in place of an input that is missing at the origin.
_MAX_CARRIED = 3
# The effective number of cases whose errors stand for that at the origin.
_NEIGHBOURS = 200


class TrainingSet(NamedTuple):
    """Cases, whose `y` has a column for each step; and `at`, the inputs at the origin."""

    x: Floats
    y: Floats
    times: Floats
    at: Floats
    steps: tuple[int, ...]
    weights: Floats

    def folds(self) -> list[tuple[Bools, Bools]]:
        return folds(self.times, self.steps[-1] - 1)

    def held_out(self, predict: Callable[[Bools, Bools], Floats]) -> Floats:
        """For each case, what `predict` gives from the other folds. It takes the cases to fit on, and those wanted."""
        return np.concatenate([predict(*fold) for fold in self.folds()])

    def standardised(self) -> tuple[Floats, Floats, Floats]:
        """The inputs, those at the origin, and the response, in standard units. Inputs that are all tied are zero."""
        sizes = divisors(self.x.std(axis=0), self.x)
        x, at = ((each - self.x.mean(axis=0)) / sizes for each in (self.x, self.at))
        return x, at, (self.y[:, 0] - self.y.mean()) / self.y.std()

    def smoother(
        self, y: Floats, bandwidth: float | None = None, columns: int | None = None, *, sphered: bool = True
    ) -> Smoother:
        """A smoother on the first `columns` inputs. Cross-validation leaves out cases whose futures overlap."""
        x, apart = self.x[:, :columns], min(self.steps[-1] - 1, len(self.x) // 4)
        return Smoother.fit(x, y, self.times, apart, bandwidth, sphered=sphered)


class Answer(NamedTuple):
    """The forecast for the steps of one training set. `exceeds` gives their probabilities of exceeding a value."""

    point: Floats
    lower: Floats
    upper: Floats
    details: dict[str, Any]
    exceeds: Callable[[float], Floats] | None = None

    @classmethod
    def of_sample(cls, point: Any, sample: Floats, levels: Floats, **details: Any) -> "Answer":
        lower, upper = sample_limits(sample[None], levels)
        return cls(np.array([point]), lower, upper, details, lambda value: np.mean(sample[None] > value, axis=1))

    @classmethod
    def of_quantiles(cls, training: TrainingSet, levels: Floats, quantile: Callable[[float], float]) -> "Answer":
        """`quantile` gives the value below which a share lies, in standard units. Those that cross are sorted."""
        shares = np.concatenate([[0.5], 0.5 - levels / 2, 0.5 + levels / 2])
        found = [quantile(share) for share in np.sort(shares)]
        values = (training.y.mean() + training.y.std() * np.sort(found))[shares.argsort().argsort()]
        lower, upper = values[1:].reshape(2, 1, -1)
        return cls(values[:1], lower, upper, {"crossed": bool((np.diff(found) < -1e-9).any())})


class Learner(Method):
    """Forecasts each horizon directly, from past cases of what followed the latest values."""

    # Whether it uses the weights that undo a matrix's strata.
    weighs_cases: ClassVar[bool] = False

    lags: Annotated[Lags, Field(min_length=1)] = (1, 2)
    covariates: Names = ()
    memory: Kind = "window"
    size: Annotated[int, Field(ge=_MIN_CASES, le=20_000)] = 1000
    strata: Annotated[int, Field(ge=2, le=100)] | None = None
    edges: Edges | None = None
    flat: Positive | None = None
    floor: float | None = None

    @model_validator(mode="after")
    def _edges_rise(self) -> Self:
        if isinstance(self.edges, tuple) and (self.strata or list(self.edges) != sorted(set(self.edges))):
            raise InputError("`edges` must rise, and cannot be given with `strata`. Sort them, or remove `strata`.")
        return self

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        for key, kind in (("flat", "shape"), ("edges", "level"), ("strata", "level"), ("floor", "level")):
            if getattr(self, key) is not None and kind not in self.memory and "memory" not in self._varied:
                raise InputError(f'`{key}` belongs to memory = "{kind}". Add that, or remove it.')
        if self.weighs_cases and self.floor is not None and self.memory == "level":
            raise InputError(f"{self.type} must know how often every level occurs, so it takes no `floor`. Remove it.")

    def covariate_names(self) -> tuple[str, ...]:
        return self.covariates

    @property
    def takes_cases(self) -> bool:
        return self.memory != "window"

    def cases(self, series: Any, horizon: int = 1, covariates: Any = None, cases: Any = None) -> "pd.DataFrame":
        """What it would learn from for that horizon, oldest first. A case's `origin` counts from 1."""
        import pandas as pd

        history = self._parse_inputs(series, Request(horizon=horizon).horizon, covariates=covariates, cases=cases)[1]
        found, terms = self._select_cases(history, (horizon,)), self._terms()
        names = [f"{name and history.name(name)} lag {1 - at}".strip() for name, at in terms]
        names += [f"{history.name(name)} response" for name, _ in self._responses((horizon,))[:-1]]
        strata = np.array(SHAPES)[found.strata] if self.memory == "shape" else found.strata + 1
        origins = pd.array(np.where(found.times < 0, np.nan, found.times + 1), "Int64")
        return pd.DataFrame(found.values, columns=[*names, "response"]).assign(origin=origins, stratum=strata)

    def warm_up(self) -> None:
        noise = np.random.default_rng(0).normal(size=(30, 1))
        Smoother.fit(noise, noise[:, 0], np.arange(30.0), 0)

    def forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        point, (lower, upper) = np.full(horizon, np.nan), np.full((2, horizon, levels.size), np.nan)
        answers, details = self._answers(
            history, horizon, lambda training: self._answer(training, history, levels, rng)
        )
        for rows, answer in answers:
            point[rows], lower[rows], upper[rows] = answer[:3]

        def exceeds(value: float) -> Floats:
            chances = np.full(horizon, np.nan)
            for rows, answer in answers:
                chances[rows] = answer.exceeds(value) if answer.exceeds else np.nan
            return chances

        if not self.gives_limits:
            return Probability.of(exceeds, horizon, levels, **details)
        return Forecast(point=point, lower=lower, upper=upper, levels=levels, details=details, law=exceeds)

    def _answers(
        self, history: History, horizon: int, answer: Callable[[TrainingSet], Any]
    ) -> tuple[list[tuple[Ints, Any]], dict[str, Any]]:
        """The answer for each training set, with the rows of its steps; and the details of them all."""
        at, carried = self._inputs_at_origin(history)
        answers, details = [], dict[str, Any]()
        for steps in self._groups(history.steps or tuple(range(1, horizon + 1))):
            cases = self._select_cases(history, steps)
            if len(cases.times) < (needed := max(_MIN_CASES, 3 * at.size)):
                cure = "Lower the lags, or give more data" if self.floor is None else "Lower the `floor` or the lags"
                raise SeriesError(
                    f"the series is too short: its {history.values.size} values give {len(cases.times)} complete cases "
                    f"with lags up to {self.lags[-1]} and horizon {steps[-1]}, and {needed} are needed. {cure}"
                )
            x, y = cases.values[:, : at.size], cases.values[:, at.size :]
            keys = np.array([key for key, _ in self._responses(steps)], object)
            for key in dict.fromkeys(keys):
                if np.ptp(own := y[:, keys == key]) == 0:
                    cause = f"is constant (all {len(y)} cases lead to {own[0, 0]:g})"
                    raise no_forecast_errors(f"{history.name(key)} {cause}")
            answers.append((np.array(steps) - 1, answer(TrainingSet(x, y, cases.times, at, steps, cases.weights))))
            # A flag is raised by any horizon. A number is that of the last.
            found = {**answers[-1][1].details, "cases": len(y), "empty_strata": cases.empty_strata, "carried": carried}
            details |= {
                key: value or details.get(key) is True if type(value) is bool else value for key, value in found.items()
            }
        return answers, details

    def _terms(self) -> list[Term]:
        return [("", 1 - lag) for lag in self.lags] + [(name, 0) for name in self.covariates]

    def _groups(self, steps: tuple[int, ...]) -> list[tuple[int, ...]]:
        return [(step,) for step in steps]

    def _responses(self, steps: Sequence[int]) -> list[Term]:
        return [("", step) for step in steps]

    def _select_cases(self, history: History, steps: Sequence[int]) -> Cases:
        floor = self.floor if "level" in self.memory else None
        memory = Memory(self.memory, self.size, self.strata or 10, self.edges, self.flat, floor, self.weighs_cases)
        return memory.recall(history.variables(), [*self._terms(), *self._responses(steps)], history.cases)

    def _inputs_at_origin(self, history: History) -> tuple[Floats, bool]:
        """The inputs at the origin, and whether a missing one was carried over from just before it."""
        past, found, carried = history.variables(), [], False
        for name, offset in self._terms():
            if (end := history.values.size + offset) < 1:
                raise SeriesError(
                    f"the series is too short: it has {history.values.size} values, and the lags reach back "
                    f"{1 - offset}. Lower the lags, or lengthen the window"
                )
            latest = past[name][max(0, end - 1 - _MAX_CARRIED) : end]
            if not np.isfinite(latest).any():
                raise SeriesError(
                    f"{history.name(name)} has gaps at the origin: lag {1 - offset} and the {_MAX_CARRIED} before it"
                )
            found.append(latest[np.isfinite(latest)][-1])
            carried |= not np.isfinite(latest[-1])
        return np.array(found), carried

    def _answer(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Answer:
        """Every learner of one series has its own."""
        raise NotImplementedError


def scaled_errors(training: TrainingSet, residuals: Floats, columns: int | None = None) -> Floats:
    """A sample of the error at the origin: the residuals of the cases near it, rescaled to the size of errors there."""
    sizes = np.abs(residuals)
    smoother = training.smoother(sizes, None, columns)
    at = smoother.within(training.at[:columns])[0]
    # A share of the usual size keeps a lucky neighbourhood from giving a scale of nearly zero.
    floor = 0.1 * np.median(sizes) or 0.1 * sizes.mean() or 1.0
    errors = residuals * (smoother.weights(at[None])[0] @ sizes + floor) / (smoother.held_out(sizes) + floor)
    order, count = np.argsort(errors), errors.size
    shares = smoother.widened(at, _NEIGHBOURS)[0][order].cumsum()
    return errors[order][np.searchsorted(shares, (np.arange(count) + 0.5) / count * shares[-1])]
