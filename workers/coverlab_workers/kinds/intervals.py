"""The condition of a coverage study, a backtest or a forecast: one interval method on one source."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from coverlab_workers.arrays import Ints
from coverlab_workers.data.history import History
from coverlab_workers.engine.conditions import Panels
from coverlab_workers.errors import SeriesError
from coverlab_workers.hashing import digest
from coverlab_workers.kinds import scoring
from coverlab_workers.kinds.base import MethodCondition, numeric_details
from coverlab_workers.kinds.sources import Draw, Observed, Simulated
from coverlab_workers.methods.base import Method
from coverlab_workers.methods.forecast import Forecast, InvalidForecast, Probability
from coverlab_workers.storage.rows import DETAIL


@dataclass(frozen=True)
class IntervalCondition(MethodCondition):
    algorithm: ClassVar[int] = 2

    source: Simulated | Observed
    method: Method
    horizons: tuple[int, ...]
    levels: tuple[float, ...]
    seed: int
    threshold: float | None = None
    warnings: str = "record"

    @cached_property
    def key(self) -> str:
        return digest([self.algorithm, self.source.identity(), self._method_key, self._request()])

    def scores(self) -> tuple[str, ...]:
        """The measures that are averaged over replicates."""
        if not self.source.held_out:
            return ()
        scores = (*scoring.SCORES, "scaled_interval_score") if self.source.real else scoring.SCORES
        episodes = () if self.threshold is None else scoring.EPISODE_SCORES + scoring.PROBABILITY_SCORES
        return scores + episodes + scoring.POINT_SCORES

    def measures(self) -> dict[str, tuple[str, ...]]:
        by_horizon = ["point", "observed"] if self.source.real and self.source.held_out else ["point"]
        by_horizon += [] if self.threshold is None else ["probability"]
        by_horizon += [name for name in self.scores() if name in scoring.POINT_SCORES + scoring.PROBABILITY_SCORES]
        by_level = [name for name in ("lower", "upper", *self.scores()) if name not in by_horizon]
        return dict.fromkeys(by_horizon, ("horizon",)) | dict.fromkeys(by_level, ("horizon", "level"))

    def coordinates(self) -> dict[str, list[Any]]:
        return {"horizon": list(self.horizons), "level": list(self.levels)}

    def draw(self, replicate: int, panels: Panels) -> Draw:
        if isinstance(self.source, Simulated):
            return self.source.draw(replicate, *self._draw_options())
        return self.source.draw(replicate, self.seed, self.horizons[-1], panels)

    def _draw_options(self) -> tuple[Any, ...]:
        return self.seed, self.horizons[-1], self.method.regressor_names(), self.method.covariate_names()

    def _evaluate(self, draw: Draw, panels: Panels) -> dict[str, Any]:
        steps = np.array(self.horizons) - 1
        history = replace(draw.history, steps=self.horizons, threshold=self.threshold)
        try:
            forecast = self._run(history, self._method_stream(draw))
        except SeriesError:
            if self._is_inside_gap(draw, steps, panels):
                return {}
            raise
        found = self._measure(forecast, draw, steps)
        if draw.filled is not None:
            found[DETAIL + "filled"] = float(draw.filled.sum())
        return numeric_details(forecast.details) | found

    def _run(self, history: History, rng: np.random.Generator) -> Any:
        return self.method.run(history, self.horizons[-1], np.array(self.levels), rng)

    def _measure(self, forecast: Forecast, draw: Draw, steps: Ints) -> dict[str, Any]:
        found = {"point": forecast.point[steps], "lower": forecast.lower[steps], "upper": forecast.upper[steps]}
        has_limits, threshold = not isinstance(forecast, Probability), self.threshold
        if threshold is not None:
            found["probability"] = chances = forecast.exceedance(threshold)[steps]
            if not (has_limits or ((chances >= 0) & (chances <= 1)).all()):
                raise InvalidForecast(f"a probability lies from 0 to 1, and these are {chances}")
        elif not has_limits:
            raise InvalidForecast("the method gave a probability and no limits, so the study needs a `threshold`")
        if not self.source.held_out:
            return found
        futures = draw.futures.T[steps]
        if self.source.real:
            found["observed"] = futures[:, 0]
        if threshold is not None:
            found |= scoring.score_probability(found["probability"], futures, threshold, len(self.levels))
        if has_limits:
            found |= scoring.score(found["lower"], found["upper"], forecast.levels, futures)
            found |= scoring.score_point(found["point"], futures, draw.scale)
            if threshold is not None:
                found |= scoring.score_episodes(found, steps, draw.history.values[-1], draw.futures.T, threshold)
            if self.source.real:
                scaled = found["interval_score"] / draw.scale
                found["scaled_interval_score"] = np.where(scaled < scoring.LARGEST, scaled, np.nan)
        return found

    def warm_up(self) -> None:
        super().warm_up()
        scoring.score(one := np.ones((1, 1)), one, np.array([0.5]), one)

    def locate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        return self.source.locate(replicate, self.horizons[-1], panels)

    def _is_inside_gap(self, draw: Draw, steps: Ints, panels: Panels) -> bool:
        """Inside a gap there is nothing to score, so nothing fails. A grid cell does, as its map would have a hole."""
        if isinstance(self.source, Simulated) or not self.source.held_out or panels(self.source.data).cells:
            return False
        latest = [each[-1] for each in (draw.history.values, draw.history.second) if each is not None]
        return bool(
            np.isnan(latest).any() and np.isnan(draw.futures[0, steps].reshape(steps.size, -1)).any(axis=1).all()
        )

    def _request(self) -> dict[str, Any]:
        given = {} if self.threshold is None else {"threshold": self.threshold}
        return {
            "horizons": list(self.horizons),
            "levels": list(self.levels),
            "seed": self.seed,
            **given,
            **self._strictness(),
        }
