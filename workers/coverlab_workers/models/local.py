"""Locally stationary models: estimation, Kalman forecasts and the bootstrap (Rubilar Parra 2023).

    y[t] = mean[t] + sigma(u) sum_j psi_j(theta(u)) z[t - j],    u = t / T

Inside, the series is in units of its shocks, and the curves are in Legendre polynomials, which keeps the search well
conditioned whatever the units and the degrees.
"""

import itertools
import math
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.errors import no_forecast_errors
from coverlab_workers.kernels import conditional, kalman
from coverlab_workers.kernels.resampling import resample
from coverlab_workers.models.local_weights import MEMORY, Kind, ratios, weights
from coverlab_workers.models.minimise import Minima, Objective, minimise

# The largest size of an ARMA coefficient, and of d.
_LARGEST, _LARGEST_D = 0.99, 0.49
_LEAST_SIGMA = 0.02
# How far twice the log-likelihood may be from its peak, and what the filter may leave out. A refit need only be right
# to a hundredth of its standard error.
_PRECISE, _ROUGH = 1e-7, 1e-4
_EXACT, _FINE, _COARSE = 1e-13, 1e-5, 0.1
_VALUES_AT_ONCE = 130_000


class Form(NamedTuple):
    """A model apart from its mean."""

    kind: Kind
    degree: int
    sigma_degree: int
    truncation: int
    order: tuple[int, ...] = (0, 0)

    @property
    def curves(self) -> list[str]:
        """The names of those that its weights depend on."""
        if self.kind in MEMORY:
            return [MEMORY[self.kind]]
        arma = [f"{name}{lag + 1}" for name, lags in zip(("ar", "ma"), self.order, strict=True) for lag in range(lags)]
        return arma + ["d"] * (self.kind == "lsarfima")


@lru_cache(maxsize=16)
def _curve_basis(form: Form, length: int) -> Floats:
    points = 2 * np.arange(1, length + 1) / length - 1
    parts = [legendre.legvander(points, degree) for degree in (*[form.degree] * len(form.curves), form.sigma_degree)]
    return np.hstack(parts).astype(float, order="C")


@lru_cache(maxsize=16)
def _limits(form: Form, columns: int) -> tuple[Floats, Floats]:
    """A line is held at its ends. A curve is held at so many Chebyshev points that it can stray by only 0.12%."""
    memory, sigma = (
        legendre.legvander(np.cos(np.linspace(0, np.pi, 32 * degree + 1 if degree > 1 else degree + 1)), degree)
        for degree in (form.degree, form.sigma_degree)
    )
    sides, largest = _region(form)
    rules, split = np.zeros((len(sides) * len(memory) + len(sigma), columns)), (form.degree + 1) * len(form.curves)
    rules[: -len(sigma), :split] = np.kron(sides, memory)
    rules[-len(sigma) :, split : split + sigma.shape[1]] = sigma
    return rules, np.append(-largest.repeat(len(memory)), np.full(len(sigma), _LEAST_SIGMA))


def _region(form: Form) -> tuple[Floats, Floats]:
    """The curves' values v keep `sides @ v >= -largest`. Up to order 2, that is just stationarity and invertibility."""
    interval, triangle = np.array([[1.0], [-1.0]]), np.array([[1.0, -1.0], [-1.0, -1.0], [0.0, 1.0]])
    parts = [
        (sign * (interval, triangle)[lags - 1], _LARGEST)
        for sign, lags in zip((1, -1), form.order, strict=True)
        if lags
    ]
    if form.kind != "lsarma":
        parts.append((interval, _LARGEST if form.kind == "lsar" else _LARGEST_D))
    from scipy.linalg import block_diag

    return block_diag(*(x for x, _ in parts)), np.concatenate([np.full(len(x), most) for x, most in parts])


@dataclass(frozen=True)
class Refits:
    paths: Floats  # by horizon and resample
    unconverged: int
    on_boundary: int


class LocalModel:
    """A series, with NaN for gaps, and a form. `design` has the mean's columns for all T times.

    A column may be NaN at a gap.
    """

    def __init__(self, series: Floats, form: Form, design: Floats) -> None:
        self.form, self.n, self.seen = form, series.size, ~np.isnan(series)
        ends = np.cumsum([0, *[form.degree + 1] * len(form.curves), form.sigma_degree + 1])
        # The parameters of each curve, sigma included. Those of the mean follow.
        self.parts = dict(zip([*form.curves, "sigma"], itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
        self.splits: Ints = ends[-2:]
        self._shape = (
            self.splits if form.kind in MEMORY else np.append(self.splits, [*form.order, form.kind == "lsarfima"])
        )
        self.basis = _curve_basis(form, len(design))
        # The search is for what least squares leaves of the mean, along columns made orthonormal.
        self.rotation, self.first_guess, self.offset = np.empty((0, 0)), np.empty(0), np.zeros(len(design))
        if design.size:
            q, r = np.linalg.qr(design[: self.n][self.seen])
            self.rotation = np.linalg.inv(r) * math.sqrt(len(q))
            self.first_guess = np.linalg.solve(r, q.T @ series[self.seen])
            self.basis, self.offset = np.hstack([self.basis, design @ self.rotation]).copy(), design @ self.first_guess
        left = series - self.offset[: self.n]
        present = left[self.seen]
        steps = present[1:] - present[:-1]
        self.scale = math.sqrt(min(present @ present, steps @ steps) / present.size)
        if self.scale <= 1e-12 * np.abs(series[self.seen]).max():
            raise no_forecast_errors("the mean fits the series exactly")
        self.y = left / self.scale
        self._ratios, self._limits = ratios(form.kind, form.truncation), _limits(form, self.basis.shape[1])

    def estimate(self) -> tuple[Floats, bool]:
        """The exact ML estimate, and whether it converged. Degrees above 1 may give several peaks, so more starts."""
        starts, largest = [self._start()], _LARGEST_D if self.form.curves[0] == "d" else _LARGEST
        # Curves can stand in for each other, which also gives several peaks.
        for name, sign in itertools.product(self.form.curves[1:], (1, -1)):
            if name in ("ma1", "d"):
                starts.append(starts[0].copy())
                starts[-1][[0, self.parts[name].start]] = -0.6 * sign, sign * (0.3 if name == "d" else 0.6)
        if self.form.degree > 1:
            for degree, sign in itertools.product((1, 2), (1, -1)):
                starts.append(starts[0].copy())
                starts[-1][[0, degree]] = 0.0, sign * 0.8 * largest
        best = min(map(self._search, starts), key=lambda found: (not found.converged[0], found.values[0]))
        return best.points[0], bool(best.converged[0])

    def _search(self, point: Floats) -> Minima:
        """Most of the search uses a filter that reaches its steady state early, which is twice as quick."""
        series, value = self.y[None], math.inf
        for _ in range(5):
            near = self._minimise(partial(self._exact, _COARSE, series), 1, point, _ROUGH / 10)
            exact = partial(self._exact, _EXACT, series)
            found = minimise(exact, 1, near.points[0], near.inverses[0], self._limits, _PRECISE)
            point, gain, value = found.points[0], value - found.values[0], found.values[0]
            # A long search may have misjudged the curvature, so it begins again from its end.
            if found.converged[0] and (near.rounds + found.rounds <= 4 * point.size or gain < 10 * _PRECISE):
                break
        return found

    def objective(self, point: Floats) -> tuple[float, Floats]:
        """Minus the log-likelihood of the scaled series, less its constant; and its gradient."""
        values, gradients = self._exact(_EXACT, self.y[None], np.zeros(1, np.int64), point[None])
        return float(values[0]), gradients[0]

    def predictions(self, point: Floats, y: Floats | None = None) -> tuple[Floats, Floats]:
        """The mean and the standard deviation of each of the T scaled values, given those before it."""
        work = self._work
        filled = np.append(self.y if y is None else y, np.full(len(self.basis) - self.n, np.nan))
        kalman.complete(filled, np.empty((1, 0)), point[None], self.basis, self._shape, self._ratios, work, _EXACT)
        notes = work[0][:, : len(self.basis)]
        sigma = notes[kalman.SIGMA]
        return notes[kalman.MEAN] + sigma * notes[kalman.EXPECTED], sigma * np.sqrt(notes[kalman.VARIANCE])

    def forecast(self, point: Floats) -> tuple[Floats, Floats]:
        expected, spread = self.predictions(point)
        return (self.offset + self.scale * expected)[self.n :], self.scale * spread[self.n :]

    def innovations(self, point: Floats) -> Floats:
        expected, spread = self.predictions(point)
        return (self.y - expected[: self.n]) / spread[: self.n]

    def curves(self, point: Floats) -> list[Floats]:
        """Those of the weights, sigma and the mean, at the T times."""
        return [self.basis[:, part] @ point[part] for part in (*self.parts.values(), slice(self.splits[1], None))]

    def on_boundary(self, points: Floats) -> Bools:
        """For each row, whether each of the `parts` touches a limit."""
        touching, rules = self._touching(points), self._limits[0]
        return np.column_stack([touching[:, rules[:, part].any(axis=1)].any(axis=1) for part in self.parts.values()])

    def free_directions(self, point: Floats) -> Floats:
        """Columns that span the moves which keep to every limit that the point touches."""
        touched = self._limits[0][self._touching(point)]
        from scipy.linalg import null_space

        return null_space(touched, 1e-9) if touched.size else np.eye(point.size)

    def bootstrap(
        self, point: Floats, count: int, exact: bool, keys: tuple[np.uint64, np.uint64], *, studentised: bool = False
    ) -> Refits:
        """Refit series rebuilt from resampled innovations, and continue the observed one under each refit.

        If `studentised`, it is continued under the estimate. Each refit's error in forecasting that, in its own
        standard errors, then gives a path about the estimate's forecast.
        """
        pool = self.innovations(point)[self.seen]
        pool -= pool.mean()
        n, length = self.n, len(self.basis)
        if not exact:
            theta, sigma, mean = self.curves(point)
            lags = weights(self.form.kind, self.form.truncation, theta, sigma)
        paths = resample(pool, keys[1], 0, np.empty(count * (length - n))).reshape(count, -1)
        padded = np.append(self.y, np.full(length - n, np.nan))
        unconverged = on_boundary = 0
        size = max(32, _VALUES_AT_ONCE // n // 32 * 32)
        for first in range(0, count, size):
            part = paths[first : first + size]
            shocks = resample(pool, keys[0], first * n, np.empty(len(part) * n)).reshape(-1, n)
            if exact:
                self.predictions(point)  # leaves its gains in the workspace
                found = self._refit_exactly(kalman.rebuild(self.y, shocks, self._work), point)
            else:
                series = conditional.colour(shocks, lags, mean)
                found = self._minimise(partial(self._conditional, series), len(part), point, _ROUGH)
            unconverged += int((~found.converged).sum())
            on_boundary += int(self.on_boundary(found.points).any(axis=1).sum())
            points = np.tile(point, (len(part), 1)) if studentised else found.points
            kalman.complete(padded, part, points, self.basis, self._shape, self._ratios, self._work, _FINE)
            if studentised:
                predictions = np.array([self.predictions(each) for each in (point, *found.points)])
                expected, spread = predictions[..., n:].swapaxes(0, 1)
                part[:] = expected[0] + spread[0] * (part - expected[1:]) / spread[1:]
        return Refits((self.offset[n:] + self.scale * paths).T, unconverged, on_boundary)

    def _refit_exactly(self, series: Floats, start: Floats) -> Minima:
        """With one curve and no gaps, most of the search uses the much quicker conditional likelihood."""
        exact, count = partial(self._exact, _FINE, series), len(series)
        if not self.seen.all() or self.form.kind not in MEMORY:
            return self._minimise(exact, count, start, _ROUGH)
        near = self._minimise(partial(self._conditional, series), count, start, _ROUGH)
        return minimise(exact, count, near.points, near.inverses, self._limits, _ROUGH)

    def _touching(self, points: Floats) -> Bools:
        rules, bounds = self._limits
        return points @ rules.T - bounds < 1e-7

    @property
    def _work(self) -> kalman.Workspace:
        return kalman.workspace(len(self.basis), self.form.truncation)

    def _exact(self, known: float, series: Floats, which: Ints, points: Floats) -> tuple[Floats, Floats]:
        return kalman.likelihood(series, which, points, self.basis, self._shape, self._ratios, self._work, known)

    def _conditional(self, series: Floats, which: Ints, points: Floats) -> tuple[Floats, Floats]:
        return conditional.likelihood(series, which, points, self.basis, self._shape, self._ratios)

    def _minimise(self, objective: Objective, count: int, start: Floats, tolerance: float) -> Minima:
        inverse: Any = np.linalg.inv(self._information(start))
        return minimise(objective, count, start, inverse, self._limits, tolerance)

    def _start(self) -> Floats:
        """Constant curves, from the first autocorrelation."""
        y = np.where(self.seen, self.y, 0.0)
        rho = max(-0.9, min(0.9, y[1:] @ y[:-1] / (y @ y)))
        errors = y[1:] - rho * y[:-1]
        point = np.zeros(self.basis.shape[1])
        point[0] = rho if self.form.curves[0] != "d" else max(-0.4, min(0.4, rho / (1 + rho)))
        point[self.splits[0]] = max(math.sqrt(errors @ errors / self.seen.sum()), 0.1)
        return point

    def _information(self, point: Floats) -> Floats:
        """The Fisher information, as if each time stood in a long stationary series."""
        b, basis = self.splits[1], self.basis[: self.n][self.seen]
        slopes = basis.copy()
        for name, part in self.parts.items():
            curve = basis[:, part] @ point[part]
            if name == "sigma":
                slopes[:, part] *= math.sqrt(2) / curve[:, None]
            elif name == "d":
                slopes[:, part] *= math.pi / math.sqrt(6)
            else:
                slopes[:, part] *= 1 / np.sqrt(np.maximum(1 - curve * curve, 0.01))[:, None]
        for column in range(b, point.size):
            values = np.where(self.seen, self.basis[: self.n, column], np.nan)
            expected, spread = self.predictions(np.where(np.arange(point.size) < b, point, 0.0), values)
            slopes[:, column] = ((values - expected[: self.n]) / spread[: self.n])[self.seen]
        information = slopes.T @ slopes
        for part in self.parts.values():  # the links between curves are left out
            information[part, part.stop :] = information[part.stop :, part] = 0.0
        return information
