import functools
import operator
from fractions import Fraction

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

from coverlab_workers.engine.summaries import Design
from coverlab_workers.engine.sums import Sums
from coverlab_workers.kinds.scoring import score
from coverlab_workers.storage.rows import SCORED, STATUS


def rows_of(values):
    return {"x": values.reshape(len(values), -1, 1), STATUS: np.full(len(values), SCORED)}


def estimate(design, values):
    return [float(each[-1, 0, 0]) for each in design.estimates(design.totals(0, rows_of(values)))]


def test_scores_by_hand():
    futures = np.array([[-1.0, 0.0, 1.0, 2.0, 5.0], [np.nan] * 5])
    found = score(np.zeros((2, 1)), np.full((2, 1), 2.0), np.array([0.8]), futures)
    expected = {"coverage": 0.6, "below": 0.2, "above": 0.2, "length": 2, "interval_score": 2 + 10 * (1 + 3) / 5}
    assert {name: values[0, 0] for name, values in found.items()} == pytest.approx(expected | {"path_coverage": 0.6})
    assert all(np.isnan(values[1, 0]) for values in found.values())


@given(st.lists(st.floats(-1e150, 1e150), min_size=2, max_size=40), st.randoms())
def test_sums_are_exact_in_any_grouping_and_order(values, random):
    parts = np.split(np.array(values)[:, None], sorted({random.randint(1, len(values) - 1) for _ in range(4)}))
    random.shuffle(parts)
    total = functools.reduce(operator.add, (Sums.of(part, np.zeros(len(part), int), squares=True) for part in parts))
    exact, n = [Fraction(value) for value in values], len(values)
    mean = sum(exact) / n
    assert total.mean()[0] == float(mean)
    assert total.standard_error()[0] == np.sqrt(float(sum((x - mean) ** 2 for x in exact) / (n * (n - 1))))


@given(st.integers(0, 1000), st.sampled_from(["replicate", "origin", "series"]))
def test_totals_do_not_depend_on_their_blocks(seed, cluster):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((400, 2)) < 0.1, np.nan, rng.lognormal(0, 5, (400, 2)))
    design = Design(("x",), (1, 3), cluster, series=10, origins=40)
    edges = [0, *sorted(rng.choice(range(1, 400), 6, replace=False)), 400]
    blocks = [design.totals(edges[i], rows_of(values[edges[i] : edges[i + 1]])) for i in rng.permutation(7)]
    merged, whole = functools.reduce(operator.add, blocks), design.totals(0, rows_of(values))
    assert np.array(design.estimates(merged)).tobytes() == np.array(design.estimates(whole)).tobytes()
    np.testing.assert_allclose(design.estimates(whole)[1].ravel(), np.nanmean(values, axis=0))


@pytest.mark.parametrize("cluster", ["origin", "series"])
def test_clustered_errors_agree_with_statsmodels(cluster):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=(20, 1)) + rng.normal(size=(1, 9)) + rng.normal(size=(20, 9))).ravel()
    values[rng.random(180) < 0.2] = np.nan
    kept = ~np.isnan(values)
    groups = np.divmod(np.arange(180), 9)[cluster == "series"][kept]
    fit = sm.OLS(values[kept], np.ones(kept.sum())).fit(cov_type="cluster", cov_kwds={"groups": groups})
    found = estimate(Design(("x",), (3,), cluster, series=9, origins=20, step=3), values)
    assert found == pytest.approx([kept.sum(), fit.params[0], fit.bse[0]])


@pytest.mark.parametrize(("horizon", "step", "origins"), [(6, 1, 120), (12, 5, 60), (1, 1, 10), (8, 1, 5000)])
def test_the_error_allows_for_overlapping_horizons(horizon, step, origins):
    """Each value sums the shocks of its horizon, so the variance of the mean is known."""
    rng = np.random.default_rng(0)
    weights = np.zeros(origins * step + horizon)
    for origin in range(origins):
        weights[origin * step : origin * step + horizon] += 1 / origins
    design = Design(("x",), (horizon,), "origin", origins=origins, step=step)
    variances = np.array(
        [
            estimate(design, np.convolve(rng.normal(size=weights.size), np.ones(horizon), "valid")[::step][:origins])[2]
            ** 2
            for _ in range(400 if origins < 1000 else 40)
        ]
    )
    assert abs(variances.mean() - weights @ weights) < 4 * variances.std() / np.sqrt(variances.size)


@pytest.mark.parametrize(("origins", "horizon", "known"), [(1, 1, False), (7, 1, False), (8, 1, True), (23, 3, False)])
def test_too_few_clusters_give_no_error(origins, horizon, known):
    design = Design(("x",), (horizon,), "origin", series=500, origins=origins)
    assert np.isfinite(estimate(design, np.random.default_rng(0).random(500 * origins))[2]) == known
