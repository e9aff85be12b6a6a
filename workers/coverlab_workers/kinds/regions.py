"""The condition of a study of two series: one method's joint regions, on one source."""

from typing import Any

import numpy as np

from coverlab_workers.arrays import Ints
from coverlab_workers.data.history import History
from coverlab_workers.engine.conditions import Panels
from coverlab_workers.kinds.intervals import IntervalCondition
from coverlab_workers.kinds.scoring import LARGEST
from coverlab_workers.kinds.sources import Draw
from coverlab_workers.methods.forecast import InvalidForecast
from coverlab_workers.methods.regions import Regions

# What is stored of each region, as `Regions` has it.
SHAPE = {
    "centre": ("horizon", "variable"),
    "scale": ("horizon", "variable"),
    "correlation": ("horizon",),
    "radius": ("horizon", "level"),
}


class RegionCondition(IntervalCondition):
    def scores(self) -> tuple[str, ...]:
        return "coverage", "area"

    def measures(self) -> dict[str, tuple[str, ...]]:
        pairs = dict.fromkeys(("point", "observed") if self.source.real else ("point",), ("horizon", "variable"))
        return pairs | SHAPE | dict.fromkeys(self.scores(), ("horizon", "level"))

    def coordinates(self) -> dict[str, list[Any]]:
        return super().coordinates() | {"variable": [1, 2]}

    def definition(self) -> dict[str, Any]:
        return super().definition() | {"variables": [1, 2]}

    def inputs(self, replicate: int, panels: Panels) -> dict[str, Any]:
        history = self.draw(replicate, panels).history
        return {"history": history.values, "second_history": history.second}

    def _run(self, history: History, rng: np.random.Generator) -> Regions:
        return self.method.regions(history, self.horizons[-1], np.array(self.levels), rng)  # type: ignore[attr-defined]

    def _measure(self, forecast: Regions, draw: Draw, steps: Ints) -> dict[str, Any]:  # type: ignore[override]
        found = {name: getattr(forecast, name)[steps] for name in ("point", *SHAPE, "area")}
        if not (found["area"] < LARGEST).all():
            raise InvalidForecast(f"the area of a region is NaN, or above {LARGEST:g}")
        missing = np.isnan(draw.futures[0, steps]).any(axis=1, keepdims=True)
        scores = {"coverage": forecast.contains(draw.futures).mean(axis=0)[steps], "area": found["area"]}
        found |= {name: np.where(missing, np.nan, values) for name, values in scores.items()}
        return found | ({"observed": draw.futures[0, steps]} if self.source.real else {})
