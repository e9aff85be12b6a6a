"""Ordinary kriging in space and time (Quispe Vargas 2006, section 5.2)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import numpy as np
from scipy.optimize import least_squares

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.data.geography import Cells, great_circle
from coverlab_workers.kernels.neighbours import nearest

# Only short distances decide the weights, so the variogram is fitted to these many cells, each with its nearest,
# at these many lags of time, in these many classes of distance.
_ANCHORS, _AROUND, _LAGS, _CLASSES = 400, 12, 4, 6
_MIN_VALUES_PER_SEASON = 3


@dataclass(frozen=True)
class Variogram:
    """nugget + sill (1 - exp(-km / reach - steps / memory)).

    The covariance is a product of two exponentials, which is valid with great-circle distances (Gneiting 2013).
    """

    nugget: float
    sill: float
    reach: float
    memory: float

    def __call__(self, km: Floats, steps: Floats | Ints) -> Floats:
        """Between two different observations."""
        return self.nugget - self.sill * np.expm1(-km / self.reach - np.abs(steps) / self.memory)

    @classmethod
    def fit(cls, values: Floats, cells: Cells) -> "Variogram":
        """By weighted least squares (Cressie 1985). `values` is by cell and time, with NaN for gaps."""
        km, steps, halves, counts = _semivariances(values, cells)
        spacing = float(np.median(km[km > 0])) if (km > 0).any() else 1.0
        if not halves.any():
            return cls(1e-6, 1.0, spacing, 1.0)  # nothing varies, or nothing is near: any weights will do
        scales = np.array([halves.mean(), halves.mean(), spacing, 1.0])
        weights = np.sqrt(counts / counts.sum())

        def misfit(logs: Floats) -> Floats:
            return weights * (halves / cls(*scales * np.exp(logs))(km, steps) - 1)

        # The floor of the nugget keeps the system solvable where two cells coincide, as at a pole.
        bounds = np.log([[1e-6, 1e-2, 1e-2, 1e-2], [10, 1e3, 1e3, 1e4]])
        found = least_squares(misfit, np.log([0.2, 1, 1, 2]), bounds=tuple(bounds))
        return cls(*(scales * np.exp(found.x)).tolist())


@lru_cache(maxsize=2)
def _pairs(cells: Cells) -> tuple[Ints, Ints, Floats]:
    """Each anchor, its nearest cells with itself among them, and their distances."""
    anchors = np.unique(np.linspace(0, len(cells) - 1, _ANCHORS).astype(np.int64))
    found = np.array([np.array(cells.around(anchor))[:, : _AROUND + 1].copy() for anchor in anchors])
    return anchors, found[:, 0].astype(np.int64), found[:, 1].astype(float)


def _semivariances(values: Floats, cells: Cells) -> Floats:
    """Rows: the mean distance of each class of pairs, its lag, half its mean squared difference, and its size."""
    anchors, around, km = _pairs(cells)
    own = around == anchors[:, None]
    borders = np.quantile(km[~own], np.linspace(0, 1, _CLASSES + 1)[1:-1]) if len(cells) > 1 else []
    classes = np.where(own, 0, 1 + np.searchsorted(borders, km))
    length, found = values.shape[1], []
    for lag in range(min(_LAGS, length)):
        sums, counts = np.zeros(km.shape), np.zeros(km.shape)
        for j in range(around.shape[1]):
            squares = np.square(values[anchors, : length - lag] - values[around[:, j], lag:])
            sums[:, j], counts[:, j] = np.nansum(squares, axis=1), (~np.isnan(squares)).sum(axis=1)
        for kind in range(0 if lag else 1, _CLASSES + 1):
            if size := counts[(chosen := classes == kind)].sum():
                found.append([(km * counts)[chosen].sum() / size, lag, sums[chosen].sum() / size / 2, size])
    return np.array(found).reshape(-1, 4).T


def krige(values: Floats, cells: Cells, variogram: Variogram, neighbours: int, cell: int, times: Ints) -> Floats:
    """Estimates for one cell's gaps. The nearest observations are those of least variogram; there must be enough."""
    order, km = cells.around(cell)
    where, when = nearest(values, order, km / variogram.reach, 1 / variogram.memory, times, neighbours)
    lats, lons = cells.latitudes[where], cells.longitudes[where]
    between = great_circle(lats[:, :, None], lons[:, :, None], lats[:, None], lons[:, None])
    # The last row and column make the weights add up to 1.
    system, wanted = np.ones((times.size, neighbours + 1, neighbours + 1)), np.ones((times.size, neighbours + 1, 1))
    scale = variogram.nugget + variogram.sill
    system[:, :-1, :-1] = variogram(between, when[:, :, None] - when[:, None]) / scale
    system[:, range(neighbours + 1), range(neighbours + 1)] = 0
    away = great_circle(cells.latitudes[cell], cells.longitudes[cell], lats, lons)
    wanted[:, :-1, 0] = variogram(away, when - times[:, None]) / scale
    return (np.linalg.solve(system, wanted)[:, :-1, 0] * values[where, when]).sum(axis=1)


class GapFiller:
    """Fills the gaps of `values`, which is by cell and time, from nothing but `values`.

    Ordinary kriging assumes one mean, and a climate has one for each cell and season. So departures from that
    mean are kriged, wherever it is known from at least three values. Elsewhere the values themselves are.
    """

    def __init__(self, values: Floats, cells: Cells, period: int, neighbours: int) -> None:
        self._values, self._cells, self._period, self._neighbours = values, cells, period, neighbours

    def series(self, cell: int) -> Floats:
        """A cell that was never observed stays empty. An estimate never leaves the range that was observed."""
        series = self._values[cell].copy()
        gaps = np.flatnonzero(np.isnan(series))
        if gaps.size in (0, series.size):
            return series
        usual = self._seasonal_means[cell, gaps % self._period]
        if (known := ~np.isnan(usual)).any():
            series[gaps[known]] = usual[known] + self._krige_anomalies(cell, gaps[known])
        if not known.all():
            series[gaps[~known]] = self._krige_values(cell, gaps[~known])
        return np.clip(series, *self._range)

    @cached_property
    def _range(self) -> tuple[float, float]:
        return np.nanmin(self._values), np.nanmax(self._values)

    @cached_property
    def _seasonal_means(self) -> Floats:
        """The mean of each cell in each season."""
        means = np.full((len(self._values), self._period), np.nan)
        for season in range(self._period):
            values = self._values[:, season :: self._period]
            counts = (~np.isnan(values)).sum(axis=1)
            np.divide(np.nansum(values, axis=1), counts, out=means[:, season], where=counts >= _MIN_VALUES_PER_SEASON)
        return means

    @cached_property
    def _krige_anomalies(self) -> Callable[[int, Ints], Floats]:
        seasons = np.arange(self._values.shape[1]) % self._period
        return self._fit(self._values - self._seasonal_means[:, seasons])

    @cached_property
    def _krige_values(self) -> Callable[[int, Ints], Floats]:
        return self._fit(self._values)

    def _fit(self, values: Floats) -> Callable[[int, Ints], Floats]:
        values = np.ascontiguousarray(values)
        neighbours = min(self._neighbours, int(np.count_nonzero(~np.isnan(values))))
        return partial(krige, values, self._cells, Variogram.fit(values, self._cells), neighbours)
