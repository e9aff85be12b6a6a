"""What the methods for two series share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import SECOND, History
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.methods.base import Method, Request, generator
from coverlab_workers.methods.forecast import Forecast
from coverlab_workers.methods.learner import Learner, TrainingSet
from coverlab_workers.methods.regions import Regions
from coverlab_workers.methods.series import require_usable, understand
from coverlab_workers.models import transforms
from coverlab_workers.models.memory import Term


class JointMethod(Method):
    """Turns a pair of series into `Regions`. A new method implements `_regions`."""

    gives_limits, series_at_once = False, (2,)

    transform: Literal["none", "log"] = "none"

    def predict(  # type: ignore[override]
        self,
        series: Any,
        horizon: int = 1,
        levels: float | Sequence[float] = (0.95,),
        seed: int | np.random.Generator = 0,
        *,
        covariates: Any = None,
        cases: Any = None,
    ) -> Regions:
        """Joint regions for a table or an array with two columns. The other arguments are as for any method."""
        request = Request(horizon=horizon, levels=levels)  # type: ignore[arg-type]
        method, history, times = self._parse_inputs(series, request.horizon, None, covariates, cases)
        method.check(request.horizon, request.levels)
        return replace(method.regions(history, request.horizon, np.array(request.levels), generator(seed)), times=times)

    def regions(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Regions:
        """What the engine calls."""
        scaled = {}
        for key in ("", SECOND):
            values = history.variables()[key]
            try:
                require_usable(values[~np.isnan(values)], 2)
                scaled[key] = self._rescale(values)
            except SeriesError as error:
                raise SeriesError(f"{history.name(key)}: {error}") from None
        cases = {}
        for (name, at), values in history.cases.items():
            key = {history.names[0]: "", history.names[1]: SECOND}.get(name, name)
            cases[key, at] = self._rescale(values) if key in scaled else values
        history = replace(history, values=scaled[""], second=scaled[SECOND], cases=cases)
        return replace(self._regions(history, horizon, levels, rng), log=self.transform == "log", names=history.names)

    def forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        raise InputError(f"{self.type} forecasts two series at once.")

    def _rescale(self, values: Floats) -> Floats:
        return transforms.box_cox(values, 0.0) if self.transform == "log" else values

    def _parse_inputs(
        self, series: Any, horizon: int, regressors: Any = None, covariates: Any = None, cases: Any = None
    ) -> tuple[Self, History, Any]:
        import pandas as pd

        try:
            frame = pd.DataFrame(series.to_pandas() if hasattr(series, "to_pandas") else series)
        except (TypeError, ValueError):
            frame = pd.DataFrame()
        if frame.shape[1] != 2:
            raise InputError(f"{self.type} takes a table or an array with two columns, and this has {frame.shape[1]}.")
        names = ("first", "second") if isinstance(frame.columns, pd.RangeIndex) else tuple(map(str, frame.columns))
        if names[0] == names[1]:
            raise InputError(f"both columns are named {names[0]!r}. Rename one.")
        method, history, times = super()._parse_inputs(frame.iloc[:, 0], horizon, regressors, covariates, cases)
        second = understand(frame.iloc[:, 1], horizon)[0][-history.values.size :]
        return method, replace(history, second=second, names=names), times

    @abstractmethod
    def _regions(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Regions:
        """On the transformed scale."""


class JointLearner(JointMethod, Learner):
    """Learns each horizon from past cases of both series. A matrix is stratified by the first."""

    def _regions(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Regions:
        def answer(training: TrainingSet) -> Regions:
            return self._region(training._replace(y=training.y[:, ::-1]), history, levels, rng)

        answers, details = self._answers(history, horizon, answer)
        found = {}
        for name in ("centre", "scale", "correlation", "radius"):
            found[name] = np.full((horizon, *getattr(answers[0][1], name).shape[1:]), np.nan)
            for rows, region in answers:
                found[name][rows] = getattr(region, name)
        return Regions(**found, levels=levels, details=details)  # type: ignore[arg-type]

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        if self.transform == "log" and (isinstance(self.edges, tuple) or self.floor is not None):
            raise InputError('`edges` and `floor` cannot be given as levels with transform = "log". Remove them.')
        super().check(horizon, levels)

    def _terms(self) -> list[Term]:
        return [(key, 1 - lag) for key in ("", SECOND) for lag in self.lags] + [(name, 0) for name in self.covariates]

    def _responses(self, steps: Sequence[int]) -> list[Term]:
        return [(SECOND, steps[0]), ("", steps[0])]

    @abstractmethod
    def _region(self, training: TrainingSet, history: History, levels: Floats, rng: np.random.Generator) -> Regions:
        """For one step. The training set's `y` has a column for each series."""
