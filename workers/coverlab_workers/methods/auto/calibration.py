"""From a combination of models to the quantiles of its errors.

The centre, the size, the skew and the tails of those errors are each linear in signs that the series gives, such as how
far it wanders. `python -m benchmarks.fit_auto` fits the coefficients, and writes `constants.json`.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from coverlab_workers.arrays import Floats

FILE = Path(__file__).with_name("constants.json")
CONSTANTS: dict[str, dict[str, float]] = json.loads(FILE.read_text())


@dataclass(frozen=True)
class Combination:
    """All by step ahead. `error` is the models' standard error, and `past` has their errors in the sample, of size 1.

    `trust` is the weight that the shape of those errors earns. The models' `weights` follow from their `merits`.
    The signs in `even` would be the same if the series were turned upside down, and those in `odd` would not.
    """

    point: Floats
    error: Floats
    even: dict[str, Floats]
    odd: dict[str, Floats]
    past: Floats
    trust: Floats
    weights: dict[str, float]
    merits: dict[str, Floats]

    def signs(self) -> dict[str, dict[str, Floats]]:
        return {"centre": self.odd, "size": self.even, "skew": self.odd, "tails": self.even}

    def own_shape(self, probabilities: Floats) -> tuple[Floats, Floats]:
        """The quantiles of the past errors about their mean, and the weight that they earn."""
        quantiles = np.zeros((self.point.size, probabilities.size))
        for step, errors in enumerate(self.past):
            errors = np.sort(errors[~np.isnan(errors)])
            quantiles[step] = np.interp(probabilities * (errors.size + 1), np.arange(1, errors.size + 1), errors)
            quantiles[step] -= errors.mean()
        return quantiles, self.trust[:, None]

    def quantiles(self, probabilities: Floats) -> Floats:
        terms = [sum(CONSTANTS[part][name] * x for name, x in each.items()) for part, each in self.signs().items()]
        errors = standard_quantiles(np.array(terms), probabilities, *self.own_shape(probabilities))
        return self.point[:, None] + self.error[:, None] * errors


def standard_quantiles(terms: Floats, probabilities: Floats, own: Floats, weight: Floats) -> Floats:
    """A normal law, stretched more on one side and more in the tails; then moved towards the series' `own` shape."""
    from scipy.special import ndtri

    z, (centre, size, skew, tails) = ndtri(probabilities), terms[:, :, None]
    stretch = np.tanh(skew) * np.tanh(z / 2) + np.logaddexp(0, 20 * tails) / 20 * (np.abs(z) - 1.6)
    return centre + np.exp(size) * ((1 - weight) * z * np.exp(stretch) + weight * own)
