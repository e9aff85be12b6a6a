"""What every interval method has in common."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from coverlab_workers import limits
from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError, SeriesError, note
from coverlab_workers.methods import conformal
from coverlab_workers.methods.forecast import Forecast, check_limits, within
from coverlab_workers.methods.series import as_cases, as_columns, from_first_value, require_usable, understand
from coverlab_workers.models import transforms
from coverlab_workers.models.shocks import seasonal_scales
from coverlab_workers.spec import Component, Horizon, Levels, Period, Spec


class Request(Spec):
    """Checks the horizon and the levels that a user passes."""

    horizon: Horizon = 1
    levels: Levels = (0.95,)


# Validating the same request again would take a fifth of a quick method's time.
_cached_request = lru_cache(maxsize=16, typed=True)(Request)


def _as_bounds(given: Any) -> Any:
    """JSON has no infinity, so a side without a bound is kept as None."""
    if not isinstance(given, tuple) or len(given) != 2:
        raise InputError("must be two numbers, as in [0, 100]. For no bound on one side, write inf or -inf.")
    low, high = given
    if isinstance(low, int | float) and isinstance(high, int | float) and low >= high:
        raise InputError(f"the lower bound must be below the upper, and these are {low:g} and {high:g}.")
    return None if low == -math.inf else low, None if high == math.inf else high


class Method(Component):
    """Turns an observed series into a `Forecast`. A new method implements `forecast`."""

    needs_true_process: ClassVar[bool] = False
    # Whether `predict` takes every column that it is given, if the method names none.
    takes_regressors: ClassVar[bool] = False
    takes_covariates: ClassVar[bool] = False
    gives_limits: ClassVar[bool] = True
    # How many series it can forecast together.
    series_at_once: ClassVar[tuple[int, ...]] = (1,)

    conformal: Literal["split", "adaptive"] | None = None
    calibration: Annotated[int, Field(ge=2, le=limits.LENGTH)] | None = None
    bounds: Annotated[tuple[float | None, float | None], BeforeValidator(_as_bounds)] | None = None

    @model_validator(mode="after")
    def _can_be_conformal(self) -> Self:
        if self.calibration and not self.conformal:
            raise InputError('`calibration` counts the origins of a conformal interval. Add conformal = "split".')
        if self.conformal and self.needs_true_process:
            raise InputError(f"{self.type} cannot be run from earlier origins, so it cannot be conformal.")
        if self.conformal and not self.gives_limits:
            raise InputError(f"{self.type} gives no interval, so it cannot be conformal. Remove `conformal`.")
        if self.bounds and 1 not in self.series_at_once:
            raise InputError(f"`bounds` apply to one series, and {self.type} gives a region for two. Remove them.")
        return self

    def predict(
        self,
        series: Any,
        horizon: int = 1,
        levels: float | Sequence[float] = (0.95,),
        seed: int | np.random.Generator = 0,
        regressors: Any = None,
        *,
        covariates: Any = None,
        cases: Any = None,
    ) -> Forecast:
        """Forecast one series, with no cluster and no database.

        Parameters
        ----------
        series : list, ndarray, pandas.Series or xarray.DataArray
            A dated index gives the seasonal period, and dates the forecast.
        horizon : int
            How many steps ahead.
        levels : float or sequence of float
            Nominal coverages, as fractions.
        seed : int or numpy.random.Generator
        regressors : pandas.DataFrame or ndarray, optional
            Inputs whose future is known, for the methods that take them: a row for each time of the series, and
            for each step ahead.
        covariates : pandas.DataFrame or ndarray, optional
            Inputs whose future is not known: a row for each time of the series.
        cases : pandas.DataFrame, optional
            To start a historical matrix: a row for each earlier case, oldest first. A column is named by its steps
            from the response, 0 or below; or, for a covariate, by a pair of its name and that.
        """
        try:
            request = _cached_request(horizon=horizon, levels=tuple(levels) if type(levels) is list else levels)
        except TypeError:  # it has no hash
            request = Request(horizon=horizon, levels=levels)  # type: ignore[arg-type]
        rng = generator(seed)
        method, history, times = self._parse_inputs(series, request.horizon, regressors, covariates, cases)
        method.check(request.horizon, request.levels)
        forecast = method.run(history, request.horizon, np.array(request.levels), rng)
        for each in forecast.notes:
            note(each)
        return forecast if times is None else replace(forecast, times=times)

    def run(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        """What the engine calls. It gives the method's own limits or conformal ones, checked for scoring."""

        def forecast(past: History) -> Forecast:
            return self.forecast(past, horizon, levels, rng)

        if self.bounds:
            self._require_within_bounds(history.values)
        if self.conformal is None:
            found = forecast(history)
        else:
            found = conformal.around(forecast, history, self.calibration, self.conformal == "adaptive")
        return check_limits(within(found, *self._range) if self.bounds else found, history.steps)

    @property
    def _range(self) -> tuple[float, float]:
        low, high = self.bounds or (None, None)
        return -math.inf if low is None else low, math.inf if high is None else high

    def _require_within_bounds(self, values: Floats) -> None:
        low, high = self._range
        if (outside := values[(values < low) | (values > high)]).size:
            raise SeriesError(
                f"the series leaves its bounds of {low:g} to {high:g}: {outside.size:,} of its values lie outside, "
                f"such as {outside[0]:g}. Widen `bounds`, or correct those values"
            )

    def _parse_inputs(
        self, series: Any, horizon: int, regressors: Any = None, covariates: Any = None, cases: Any = None
    ) -> tuple[Self, History, Any]:
        """The method for that series, what it will see, and the dates ahead."""
        values, period, times = understand(series, horizon)
        past, others = from_first_value(values), {}
        for role, given, names, takes, ahead in (
            ("regressors", regressors, self.regressor_names(), self.takes_regressors, horizon),
            ("covariates", covariates, self.covariate_names(), self.takes_covariates or self.covariate_names(), 0),
        ):
            if given is None and names:
                raise InputError(f"this method needs {', '.join(names)}. Pass them as `{role}`.")
            if given is not None and not takes:
                raise InputError(f"the method {self.type} takes no {role}, or names none.")
            found = {} if given is None else as_columns(role, given, names, series, values.size, ahead)
            others[role] = {name: each[values.size - past.size :] for name, each in found.items()}
        if cases is not None and not self.takes_cases:
            raise InputError('`cases` start a historical matrix, and this method has none. Give it memory = "level".')
        history = History(past, None, others["regressors"], others["covariates"], as_cases(cases))
        return self.for_period(period), history, times

    def regressor_names(self) -> tuple[str, ...]:
        """The other variables of a study's data that it needs, over the horizon too."""
        return getattr(self, "regressors", ()) if self.takes_regressors else ()

    def covariate_names(self) -> tuple[str, ...]:
        """The other variables that it needs only up to the origin."""
        return getattr(self, "covariates", ()) if self.takes_covariates else ()

    @property
    def takes_cases(self) -> bool:
        return False

    def for_period(self, period: int) -> Self:
        """The method with every default settled that depends on the period of the data."""
        return self

    def variants(self) -> dict[str, Self]:
        """The methods that replace it on some of a study's sources, by the source's name."""
        return {}

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        """Raise `InputError` if this request cannot be met, whatever the series."""

    @abstractmethod
    def forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        """Forecast from plain arrays that are already checked, with `rng` as the only source of randomness."""


class ModelMethod(Method):
    """A method that models a series on its own scale or a Box-Cox one."""

    takes_gaps: ClassVar[bool] = False
    not_in_identity = ("by_source",)

    period: Period | None = None
    transform: Literal["none", "log", "box-cox"] = "none"
    power: Annotated[float, Field(ge=-2, le=2)] | None = None
    by_source: dict[str, dict[str, Any]] | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.power is not None and self.transform != "box-cox":
            raise InputError('`power` is the exponent of a Box-Cox transform. Add transform = "box-cox".')
        self.variants()
        return self

    def variants(self) -> dict[str, Self]:
        given = {key: getattr(self, key) for key in self.model_fields_set - {"by_source"}}
        made = {}
        for source, changes in (self.by_source or {}).items():
            try:
                if fixed := sorted(changes.keys() & {"label", "by_source", *self._varied}):
                    raise InputError(f"{fixed[0]} must be the same for every source.")
                made[source] = type(self)(**given | changes)
            except InputError as error:
                raise InputError(f"by_source, {source}: {error}") from None
            made[source]._varied = self._varied
        return made

    def for_period(self, period: int) -> Self:
        return self if self.period else self.model_copy(update={"period": period})

    def forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        history, power = self._rescale(history)
        found = self._forecast(history, horizon, levels, rng)
        if power is None:
            return found
        return Forecast(
            point=transforms.undo_box_cox(found.point, power),
            lower=transforms.undo_box_cox(found.lower, power),
            upper=transforms.undo_box_cox(found.upper, power),
            levels=levels,
            details={**found.details, "power": power},
            paths=None if found.paths is None else transforms.undo_box_cox(found.paths, power),
            law=found.law and partial(_transformed, found, power),
        )

    @property
    def _period(self) -> int:
        return self.period or 1

    def _prepare(
        self, series: Any, horizon: int = 0, regressors: Any = None, covariates: Any = None
    ) -> tuple[Self, History]:
        """For a fit without a forecast: the method for that series, and the series on the model's scale."""
        method, history, _ = self._parse_inputs(series, horizon, regressors, covariates)
        method.check(1, (0.5,))
        return method, method._rescale(history)[0]

    def _rescale(self, history: History) -> tuple[History, float | None]:
        series = history.values
        require_usable(series[~np.isnan(series)] if self.takes_gaps else series, self._min_length())
        if self.transform == "none":
            return history, None
        power = 0.0 if self.transform == "log" else self.power
        if power is None:
            power = transforms.choose_power(series, self._period)
        return replace(history, values=transforms.box_cox(series, power)), power

    def _require_period(self, what: str) -> None:
        if self._period == 1:
            raise InputError(f"{what} needs a period above 1, and the data give none. Add one: period = 12.")

    @abstractmethod
    def _min_length(self) -> int:
        """The length below which the method cannot start."""

    @abstractmethod
    def _forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        """The forecast on the transformed scale."""


class ShockMethod(ModelMethod):
    """A method whose model is driven by shocks, which may be larger in some seasons than in others."""

    spread: Literal["constant", "seasonal"] = "constant"

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        if self.spread == "seasonal":
            self._require_period('spread = "seasonal"')

    def _standardise(self, residuals: Floats, horizon: int) -> tuple[Floats, Floats]:
        """The residuals, centred and divided by the scale of their season; and the scales over the horizon."""
        if self.spread != "seasonal":
            return residuals - residuals.sum() / residuals.size, np.ones(horizon)
        scales = seasonal_scales(residuals, self._period, horizon)
        standard = residuals / scales[: residuals.size]
        return standard - standard.mean(), scales[residuals.size :]


def _transformed(found: Forecast, power: float, threshold: float) -> Floats:
    if threshold <= 0:
        return np.ones(found.point.size)
    return found.exceedance(transforms.box_cox(np.array([threshold]), power)[0])


def resample_keys(rng: np.random.Generator) -> tuple[np.uint64, np.uint64]:
    """Two seeds for the kernel that draws resamples."""
    first, second = rng.bit_generator.random_raw(2)
    return first, second


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed: must be a whole number from 0, or a Generator, not {seed!r}.") from None


def check_resamples(resamples: int, horizon: int, levels: Sequence[float], paths_each: int = 1) -> None:
    """Refuse too few paths to reach into the tails, and too many to hold."""
    needed = math.ceil((2 / (1 - max(levels)) - 1) / paths_each - 1e-9)
    if resamples < needed:
        raise InputError(
            f"resamples: {resamples:,} are too few for level {max(levels):g}, whose limits would lie outside "
            f"them all. Use at least {needed:,}."
        )
    if resamples * horizon > (most := limits.PATH_VALUES // paths_each):
        raise InputError(f"resamples x horizon is {resamples * horizon:,}, and the limit is {most:,}. Lower either.")


def warm_up_series() -> Floats:
    """A short series on which a method can compile its kernels."""
    return np.random.default_rng(0).normal(size=30)
