import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from coverlab_workers.data.geography import Cells, great_circle
from coverlab_workers.data.kriging import GapFiller, Variogram, krige


def grid(lats, lons):
    lat, lon = (each.ravel().astype(float) for each in np.meshgrid(lats, lons, indexing="ij"))
    return Cells(lat, lon, np.ones(lat.size))


def kilometres(cells):
    """From chords, which share nothing with the haversine."""
    lat, lon = np.radians(cells.latitudes), np.radians(cells.longitudes)
    points = np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    return 2 * 6371 * np.arcsin(np.minimum(cdist(points, points) / 2, 1))


def simulate(cells, length, variogram, seed):
    rng = np.random.default_rng(seed)
    space = np.linalg.cholesky(np.exp(-kilometres(cells) / variogram.reach))
    time = np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(range(length), range(length))) / variogram.memory))
    smooth, noise = space @ rng.normal(size=(len(cells), length)) @ time.T, rng.normal(size=(len(cells), length))
    return np.sqrt(variogram.sill) * smooth + np.sqrt(variogram.nugget) * noise


def test_great_circles():
    quarter = np.pi * 6371 / 2
    found = great_circle(np.array([0, 0, 60, 90]), np.array([350, 179, 0, 0]), [90, 0, 60, 90], [123, -179, 180, 77])
    np.testing.assert_allclose(found, [quarter, quarter / 45, quarter * 2 / 3, 0], atol=1e-9)


def test_a_system_solved_by_hand():
    """Two neighbours on the equator, 1 and 2 degrees away on either side: w = 1/2 + (g2 - g1) / (2 g12)."""
    cells, degree = grid([0], [359, 0, 2]), np.pi * 6371 / 180
    g1, g2, g12 = (0.5 + 2 * (1 - np.exp(-degrees / 3)) for degrees in (1, 2, 3))
    weight = 0.5 + (g2 - g1) / (2 * g12)
    found = krige(np.array([[10], [np.nan], [20.0]]), cells, Variogram(0.5, 2, 3 * degree, 1), 2, 1, np.array([0]))
    assert found == pytest.approx([10 * weight + 20 * (1 - weight)], rel=1e-12)


@given(st.integers(0, 10**6), st.integers(1, 12), st.floats(100, 3000), st.floats(0.1, 10))
def test_against_generalised_least_squares_on_the_nearest_by_brute_force(seed, neighbours, reach, memory):
    rng = np.random.default_rng(seed)
    cells = Cells(rng.uniform(60, 90, 15), rng.uniform(-60, 60, 15) % 360, np.ones(15))
    values = np.where(rng.random((15, 9)) < 0.5, np.nan, rng.normal(size=(15, 9)))
    values[0, 0] = np.nan  # at the first time, so that no two observations tie
    where, when = np.nonzero(~np.isnan(values))
    km = kilometres(cells)
    best = np.argsort(km[0, where] / reach + when / memory)[:neighbours]
    where, when = where[best], when[best]
    covariance = 2 * np.exp(-km[np.ix_(where, where)] / reach - np.abs(when[:, None] - when) / memory)
    inverse, seen = np.linalg.inv(covariance + 0.3 * np.eye(neighbours)), values[where, when]
    mean = (inverse @ seen).sum() / inverse.sum()
    expected = mean + 2 * np.exp(-km[0, where] / reach - when / memory) @ inverse @ (seen - mean)
    found = krige(values, cells, Variogram(0.3, 2, reach, memory), neighbours, 0, np.array([0]))
    assert found == pytest.approx([expected], abs=1e-7)


def test_the_fitted_variogram_is_the_true_one():
    cells, true = grid(range(-10, 11, 2), range(170, 191, 2)), Variogram(0.2, 1.0, 600.0, 2.0)
    km, steps = np.array([220, 440, 0, 220]), np.array([0, 0, 1, 2])
    fits = []
    for seed in range(12):
        values = simulate(cells, 120, true, seed)
        values[np.random.default_rng(seed).random(values.shape) < 0.2] = np.nan
        fits.append(Variogram.fit(values, cells)(km, steps))
    errors = np.std(fits, axis=0, ddof=1) / np.sqrt(len(fits))
    assert (np.abs(np.mean(fits, axis=0) - true(km, steps)) < 4 * errors).all()


@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 40), st.floats(0, 0.95), st.sampled_from([1, 12]))
def test_filling_keeps_observations_and_their_range(seed, size, length, share, period):
    rng = np.random.default_rng(seed)
    cells = grid([85, 90][: (size + 1) // 2], range(0, 30 * size, 30))
    values = np.where(rng.random((len(cells), length)) < share, np.nan, rng.poisson(1, (len(cells), length)))
    filler = GapFiller(values, cells, period, 6)
    for cell, series in enumerate(values):
        filled, seen = filler.series(cell), ~np.isnan(series)
        np.testing.assert_array_equal(filled[seen], series[seen])
        if seen.any():
            assert np.nanmin(values) <= filled.min() <= filled.max() <= np.nanmax(values)
        else:
            assert np.isnan(filled).all()


def test_each_cell_keeps_its_own_climate():
    cells = grid([0, 2], [0, 2, 4])
    whole = 10 * np.arange(6)[:, None] + np.outer([1, -1, 2, -2, 3, -3], np.sin(np.arange(60) * np.pi / 6))
    values = whole.copy()
    values[2, 15] = values[:, 40] = np.nan
    np.testing.assert_allclose(GapFiller(values, cells, 12, 6).series(2), whole[2])
