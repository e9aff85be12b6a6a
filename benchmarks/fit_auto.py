"""`python -m benchmarks.fit_auto` fits the constants of `auto` afresh, and rewrites their file.

It fits the models' weights first, and then the calibration. Both minimise scaled interval scores, and the second also
has a penalty on each set whose coverage strays. If the file changes, raise the `algorithm` of `auto`.
"""

import json
import multiprocessing
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, ndtri
from threadpoolctl import threadpool_limits

from benchmarks import auto_series
from benchmarks.auto_series import Case
from coverlab_workers.arrays import Floats
from coverlab_workers.methods.auto import calibration
from coverlab_workers.methods.auto.combination import Fitted, combine
from coverlab_workers.methods.auto.decisions import Decisions
from coverlab_workers.methods.auto.outlook import Scale

LEVELS = np.array([0.5, 0.8, 0.95])
PROBABILITIES = np.append(1 - LEVELS, 1 + LEVELS) / 2
# How much each set's score counts, and its coverage. Those that are not named count 1.
SCORE_WEIGHTS = {
    "M3 monthly": 4.0,
    "M3 other": 0.3,
    "weather by hours": 0.7,
    "weather by days": 0.7,
    "random walks": 0.2,
}
SCORE_WEIGHTS |= dict.fromkeys(
    ["white noise, short", "white noise, long", "ARMA", "two cycles", "a line in noise"], 0.5
)
COVERAGE_WEIGHTS = {"M3 yearly": 2.0, "M3 other": 0.3, "random walks": 0.2, "a line in noise": 0.2}
COVERAGE_WEIGHTS |= {"white noise, short": 12.0, "white noise, long": 12.0}
_PENALTY, _RIDGE, _WEIGHT_RIDGE = 1.5, 4e-4, 2e-3

Prepared = tuple[Case, Fitted, Scale]


def prepare(case: Case) -> Prepared | None:
    """None for a series whose forecast the constants do not decide alone."""
    with threadpool_limits(1):
        decisions = Decisions(case.past, case.period, case.futures.shape[1])
        if decisions.is_intermittent:
            return None
        fitted, scale, cleaned = decisions.fit()
    return None if cleaned.wild else (case, fitted, scale)


class Rows(NamedTuple):
    """One set, with a row for each series and step. `futures` has a column for each continuation.

    `share` is a row's weight in the set, and `parts` its weight among the nearer steps and among the farther ones.
    """

    signs: list[Floats]
    point: Floats
    error: Floats
    own: Floats
    weight: Floats
    power: Floats
    shift: Floats
    scale: Floats
    share: Floats
    parts: Floats
    futures: Floats

    @classmethod
    def of(cls, prepared: Sequence[Prepared], weights: dict[str, float]) -> "Rows":
        signs, columns = [], []
        for case, fitted, scale in prepared:
            found, one = combine(fitted, weights), np.ones((case.futures.shape[1], 1))
            signs.append([np.column_stack(list(each.values())) for each in found.signs().values()])
            constant = [one * x for x in (scale.power, scale.shift, case.scale, 1 / one.size / len(prepared))]
            far = np.linspace(0, 1, one.size)[:, None] if one.size > 1 else 0 * one
            constant.append(np.hstack([1 - far, far]) / one.size)
            shape = found.own_shape(PROBABILITIES)
            columns.append([found.point[:, None], found.error[:, None], *shape, *constant, case.futures.T])
        rows = cls(list(map(np.vstack, zip(*signs, strict=True))), *map(np.vstack, zip(*columns, strict=True)))
        return rows._replace(parts=rows.parts / rows.parts.sum(axis=0))

    def quantiles(self, terms: Floats) -> Floats:
        scaled = self.point + self.error * calibration.standard_quantiles(terms, PROBABILITIES, self.own, self.weight)
        undone = np.maximum(1 + self.power * scaled, 0) ** (1 / self.power) - self.shift
        return np.where(self.power == 1, scaled, undone)

    def loss(self, quantiles: Floats, width: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The pinball loss and the share below each quantile, both smoothed over `width`; and their slopes."""
        x = (quantiles[:, :, None] - self.futures[:, None]) / width[:, :, None]
        below = expit(x)
        pinball = width * (np.logaddexp(0, x) - PROBABILITIES[:, None] * x).mean(axis=2)
        totals = (self.share * pinball / self.scale).sum(axis=0), self.parts.T @ below.mean(axis=2)
        slopes = self.share * (below.mean(axis=2) - PROBABILITIES) / self.scale, (below - below**2).mean(axis=2) / width
        return *totals, *slopes


class Problem:
    def __init__(self, sets: dict[str, list[Prepared]], weights: dict[str, float]) -> None:
        self.rows = {name: Rows.of(each, weights) for name, each in sets.items()}
        self.ends = np.cumsum([each.shape[1] for each in next(iter(self.rows.values())).signs])[:-1]

    def objective(self, constants: Floats, norms: dict[str, Floats]) -> tuple[float, Floats]:
        """And its gradient. `norms` has each set's first losses, and is filled on the first call."""
        total, gradient, parts = _RIDGE * constants @ constants, 2 * _RIDGE * constants, np.split(constants, self.ends)
        for name, rows in self.rows.items():
            terms = np.array([signs @ each for signs, each in zip(rows.signs, parts, strict=True)])
            quantiles, plain = rows.quantiles(terms), rows.quantiles(0 * terms)
            width = 0.012 * np.maximum(plain[:, -1:] - plain[:, 2:3], 1e-3 * rows.scale)
            pinball, below, pinball_slope, below_slope = rows.loss(quantiles, width)
            norm = norms.setdefault(name, np.tile(pinball[:3] + pinball[3:], 2) / np.tile([0.15, 0.3, 0.55], 2))
            stray = np.tile(below[:, 3:] - below[:, :3] - LEVELS, 2) * np.repeat([-1, 1], 3)
            counts, strict = SCORE_WEIGHTS.get(name, 1.0), COVERAGE_WEIGHTS.get(name, 1.0)
            strict *= _PENALTY / np.tile(4 * LEVELS * (1 - LEVELS), 2)
            total += counts * (pinball / norm).sum() + (strict * stray**2).sum() / 2
            slope = counts * pinball_slope / norm + rows.parts @ (2 * strict * stray) * below_slope
            moved = [rows.quantiles(terms + 1e-6 * np.eye(4)[:, [k]]) - quantiles for k in range(4)]
            gradient += np.hstack([(slope * x).sum(axis=1) @ s for x, s in zip(moved, rows.signs, strict=True)]) / 1e-6
        return float(total), gradient


def fit_weights(sets: dict[str, list[Prepared]]) -> dict[str, float]:
    """To the limits of a normal law, whose size is free in each set."""
    merits = {name: [combine(fitted, {}).merits for _, fitted, _ in each] for name, each in sets.items()}
    names = list(dict.fromkeys(sign for each in merits.values() for own in each for sign in own))
    z = ndtri(probabilities := PROBABILITIES)

    def arrays(case: Case, fitted: Fitted, scale: Scale, own: dict[str, Floats]) -> list[Floats]:
        """Padded to eight models, at six steps. The last is how much a unit of the models' scale counts."""
        steps, pad = (
            np.linspace(0, case.futures.shape[1] - 1, 6).round().astype(int),
            np.arange(8) % len(fitted.members),
        )
        points, errors = (
            np.array([getattr(x, key)[steps] for x in fitted.members.values()])[pad] for key in ("point", "error")
        )
        signs = np.column_stack([own.get(name, np.zeros(8))[pad] for name in names])
        unit = np.ptp(scale.undo(np.array([points.mean(), points.mean() + errors.mean()]))) / errors.mean() / case.scale
        future = scale.apply(np.maximum(case.futures[0, steps], 1e-9) if scale.power < 1 else case.futures[0, steps])
        return [signs, np.arange(8) < len(fitted.members), unit * (points - future), unit * errors]

    rows = {
        k: list(map(np.array, zip(*(arrays(*x, y) for x, y in zip(v, merits[k], strict=True)), strict=True)))
        for k, v in sets.items()
    }

    def objective(constants: Floats) -> tuple[float, Floats]:
        own, sizes = np.split(constants, [len(names)])
        total, gradient, of_sizes = _WEIGHT_RIDGE * own @ own, 2 * _WEIGHT_RIDGE * own, []
        for (name, (signs, present, points, errors)), size in zip(rows.items(), np.exp(sizes), strict=True):
            weights = np.exp(signs @ own) * present
            weights /= weights.sum(axis=1, keepdims=True)
            point, error = (np.einsum("sm,smh->sh", weights, each)[..., None] for each in (points, errors))
            excess, counts = point + size * error * z, SCORE_WEIGHTS.get(name, 1.0) / np.abs(points).sum() * 8
            width = 0.05 * errors.min(axis=1)[..., None] + 1e-12
            slope = counts * (expit(excess / width) - probabilities)
            total += counts * (width * np.logaddexp(0, excess / width) - probabilities * excess).sum()
            gains = np.einsum("sh,smh->sm", slope.sum(axis=2), points) + size * np.einsum(
                "sh,smh->sm", slope @ z, errors
            )
            gradient += np.einsum("sm,smk->k", weights * (gains - (weights * gains).sum(axis=1, keepdims=True)), signs)
            of_sizes.append((slope * size * error * z).sum())
        return total, np.append(gradient, of_sizes)

    # A better fit must never cost a model weight.
    bounds = [(0 if name.startswith("fit") else None, None) for name in (*names, *sets)]
    found = minimize(objective, np.zeros(len(bounds)), (), "L-BFGS-B", True, bounds=bounds)
    return dict(zip(names, found.x.round(3), strict=False))


def fit(sets: dict[str, list[Prepared]]) -> dict[str, dict[str, float]]:
    problem = Problem(sets, weights := fit_weights(sets))
    signs = combine(next(iter(sets.values()))[0][1], weights).signs()
    start = np.zeros(sum(map(len, signs.values())))
    constants = minimize(problem.objective, start, ({},), "L-BFGS-B", True, options={"maxiter": 100}).x
    parts = zip(signs.items(), np.split(constants, problem.ends), strict=True)
    tables = {"weights": weights} | {part: dict(zip(names, x, strict=True)) for (part, names), x in parts}
    return {part: {name: round(float(x), 3) for name, x in table.items()} for part, table in tables.items()}


if __name__ == "__main__":
    with multiprocessing.Pool() as pool:
        seen = auto_series.real(seen=True) | auto_series.synthetic(seen=True)
        prepared = {name: list(filter(None, pool.map(prepare, cases, 10))) for name, cases in seen.items()}
    with threadpool_limits(1):
        calibration.FILE.write_text(json.dumps(fit(prepared), indent=2) + "\n")
