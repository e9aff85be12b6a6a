"""The condition of a coverage study, a backtest or a forecast: one interval method on one source."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from coverlab_workers.arrays import Ints
from coverlab_workers.engine.conditions import Panels
from coverlab_workers.engine.streams import stream
from coverlab_workers.errors import SeriesError
from coverlab_workers.hashing import digest
from coverlab_workers.kinds.base import MethodCondition, numeric_details
from coverlab_workers.kinds.scoring import EPISODE_SCORES, LARGEST, SCORES, score, score_episodes
from coverlab_workers.kinds.sources import Draw, Observed, Simulated
from coverlab_workers.methods.base import Method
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
        scores = (*SCORES, "scaled_interval_score") if self.source.real else SCORES
        return scores if self.threshold is None else scores + EPISODE_SCORES

    def measures(self) -> dict[str, tuple[str, ...]]:
        by_horizon = ["point", "observed"] if self.source.real and self.source.held_out else ["point"]
        by_horizon += [] if self.threshold is None else ["probability"]
        by_level = dict.fromkeys(("lower", "upper", *self.scores()), ("horizon", "level"))
        return {**dict.fromkeys(by_horizon, ("horizon",)), **by_level}

    def coordinates(self) -> dict[str, list[Any]]:
        return {"horizon": list(self.horizons), "level": list(self.levels)}

    def draw(self, replicate: int, panels: Panels) -> Draw:
        return self.source.draw(replicate, self.seed, self.horizons[-1], panels)

    def evaluate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        draw = self.draw(replicate, panels)
        levels, steps = np.array(self.levels), np.array(self.horizons) - 1
        history, rng = replace(draw.history, steps=self.horizons), stream(*draw.key, self._method_key)
        try:
            forecast = self.method.run(history, self.horizons[-1], levels, rng)
        except SeriesError:
            if self._is_inside_gap(draw, steps, panels):
                return {}
            raise
        lower, upper = forecast.lower[steps], forecast.upper[steps]
        found: dict[str, Any] = {"point": forecast.point[steps], "lower": lower, "upper": upper}
        if self.threshold is not None:
            found["probability"] = forecast.exceedance(self.threshold)[steps]
        if self.source.held_out:
            futures = draw.futures.T[steps]
            found |= score(lower, upper, levels, futures)
            if self.threshold is not None:
                found |= score_episodes(found, steps, history.values[-1], draw.futures.T, self.threshold)
            if self.source.real:
                scaled = found["interval_score"] / draw.scale
                found["observed"] = futures[:, 0]
                found["scaled_interval_score"] = np.where(scaled < LARGEST, scaled, np.nan)
        if draw.filled is not None:
            found[DETAIL + "filled"] = float(draw.filled.sum())
        return numeric_details(forecast.details) | found

    def warm_up(self) -> None:
        super().warm_up()
        score(one := np.ones((1, 1)), one, np.array([0.5]), one)

    def locate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        return self.source.locate(replicate, self.horizons[-1], panels)

    def _is_inside_gap(self, draw: Draw, steps: Ints, panels: Panels) -> bool:
        """Inside a gap there is nothing to score, so nothing fails. A grid cell does, as its map would have a hole."""
        if isinstance(self.source, Simulated) or not self.source.held_out or panels(self.source.data).cells:
            return False
        return bool(np.isnan(draw.history.values[-1]) and np.isnan(draw.futures.T[steps]).all())

    def _request(self) -> dict[str, Any]:
        given = {} if self.threshold is None else {"threshold": self.threshold}
        return {
            "horizons": list(self.horizons),
            "levels": list(self.levels),
            "seed": self.seed,
            **given,
            **self._strictness(),
        }
