"""Stopping at a precision."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import coverlab as cl
from coverlab.kinds.coverage.job import replicates_needed
from coverlab.scheduling.goals import next_count
from tests.helpers import bits, study
from tests.service.rig import undisturbed

METHODS = [cl.methods.Sieve(resamples=99), cl.methods.Oracle(resamples=999)]
COUNTS = [200, 250, 300, 400, 500, 600, 800, 1000, 1250, 1500, 2000, 2500, 3000]


def precise(**changes):
    return study(**{"methods": METHODS, "replicates": 3000, "futures": 200, "target_mcse": 0.004} | changes)


def test_the_counts_are_fixed():
    assert [next_count(count) for count in [0, *COUNTS[:-1]]] == COUNTS
    assert [next_count(count) for count in (15_000, 99_999)] == [20_000, 100_000]


@pytest.mark.slow
def test_each_condition_stops_at_the_first_count_that_is_precise_enough(catalogue, client, dask_client):
    run = client.submit(precise(), block_size=130).wait()
    found, status = run.summary(), run.status()
    stops = found.groupby("method")["replicates"].max()
    assert (found["coverage_mcse"] <= 0.004).all()
    assert (status["replicates_computed"], status["replicates_planned"]) == (stops.sum(),) * 2
    assert status["blocks_done"] == status["blocks_planned"] == np.ceil(stops / 130).sum()

    whole = client.submit(precise(name="whole", replicates=1500, target_mcse=None)).wait()
    shares = whole.replicates()["coverage"].squeeze(["source", "n"]).compute()
    for method, stop in stops.items():
        mine = shares.sel({"method": method})
        assert stop == next(n for n in COUNTS if (mine[:n].std("replicate", ddof=1) / n**0.5).max() <= 0.004)
    assert stops["oracle"] == 200 < 400 < stops["sieve"]

    paired = run.compare("sieve", "oracle").query("measure == 'coverage'")
    assert set(paired["pairs"]) == {200}
    np.testing.assert_allclose(
        paired["difference"], (shares[0, :200] - shares[1, :200]).mean("replicate").values.ravel()
    )
    # Neither blocks, nor what another study has computed since, move the stop.
    expected = undisturbed(dask_client, precise())
    assert bits(run) == expected
    assert bits(client.submit(precise()).wait()) == expected
    assert run.status()["replicates_computed"] == 0


@pytest.mark.slow
def test_another_target_reuses_what_is_there(client, dask_client):
    counts = []
    for target in (0.006, 0.004, 0.006):
        given = precise(methods=METHODS[0], target_mcse=target)
        run = client.submit(given, block_size=77).wait()
        assert bits(run) == undisturbed(dask_client, given)
        counts.append((run.status()["replicates_done"], run.status()["replicates_computed"]))
    (loose, _), (tight, _), _ = counts
    assert counts == [(loose, loose), (tight, tight - loose), (loose, 0)]


@pytest.mark.parametrize("cap", [30, 230])
def test_the_cap_is_kept_and_reported(client, cap):
    with pytest.warns(UserWarning, match="a condition reached the cap before a standard error of 0.004"):
        run = client.submit(precise(methods=METHODS[0], replicates=cap)).wait()
    assert set(run.summary()["replicates"]) == {cap}


@pytest.mark.slow
def test_misses_that_have_not_shown_yet_do_not_pass_for_precision(client):
    """At first all futures are inside, so the sample's standard error is zero."""

    def true_limits(series, horizon, levels, rng):
        return stats.norm.ppf((1 - levels[None]) / 2), stats.norm.ppf((1 + levels[None]) / 2)

    given = precise(processes="arima", methods=true_limits, horizons=1, levels=0.99999, futures=1, target_mcse=1.5e-4)
    assert client.submit(given).wait().summary()[["replicates", "coverage_mcse"]].values.tolist() == [[500, 0]]


@pytest.mark.slow
def test_stopping_biases_a_skewed_coverage_by_less_than_half_the_target():
    """Shares with mean 0.93 and a long lower tail, as a bootstrap's are, that need about 500 replicates."""
    (scenario,) = precise(methods="oracle", horizons=1, levels=0.95, futures=1000)._scenarios()
    scenario, rng = replace(scenario, design=replace(scenario.design, scores=("coverage",))), np.random.default_rng(1)
    law, means = stats.beta(13.3, 1), []
    target = law.std() / 500**0.5
    for shares in law.rvs((1000, 1500, 1, 1), random_state=rng):
        for n in COUNTS:
            totals = scenario.design.totals(0, {"status": np.ones(n), "coverage": shares[:n]})
            if replicates_needed(scenario, totals, target) <= n:
                means.append(shares[:n].mean())
                break
    bias, error = (np.mean(means) - law.mean()) / target, stats.sem(means) / target
    assert len(means) == 1000
    assert -4 * error < bias < 0.5 - 4 * error


@pytest.mark.slow
def test_a_hopeless_condition_still_gives_up(client):
    with pytest.raises(cl.RunError, match="every replicate"):
        client.submit(precise(methods=lambda *_: 1 / 0), block_size=8).wait()
    assert client.run("small").status()["failures"] == 20
