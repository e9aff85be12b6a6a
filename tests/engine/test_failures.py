"""Failures are results."""

import sys

import numpy as np
import pytest

import coverlab as cl
from tests.helpers import bits, naive, slow_naive, study


def one_in_ten(series, horizon, levels, rng):
    if rng.random() < 0.1:
        raise ArithmeticError("unlucky")
    return naive(series, horizon, levels, rng)


def hopeless(series, horizon, levels, rng):
    raise KeyError("never")


def test_a_method_that_raises_on_a_tenth_of_draws_shows_it(client):
    run = client.submit(study(methods=[one_in_ten, naive], replicates=2000), block_size=700).wait()
    row = run.summary().iloc[0]
    assert row["failures"] / 2000 == pytest.approx(0.1, abs=4 * np.sqrt(0.09 / 2000))
    assert row["replicates"] + row["failures"] == 2000

    failures = client.query("select * from failures")
    stored = run.replicates(source="arima", n=30).sel(horizon=1, level=0.8)
    failed = (stored["status"].sel({"method": "one_in_ten"}) == 2).values
    assert list(failures["replicate"]) == list(np.flatnonzero(failed))
    assert failures.loc[0, ["error", "message"]].tolist() == ["ArithmeticError", "unlucky"]
    assert 'raise ArithmeticError("unlucky")' in failures.loc[0, "traceback"]
    # Never redrawn: on the other draws it gives what the sound method gives.
    assert row["coverage"] == pytest.approx(
        stored["coverage"].sel({"method": "naive"})[~failed].mean().values, rel=1e-14
    )
    assert set(run.compare("one_in_ten", "naive")["pairs"]) == {row["replicates"]}
    with pytest.raises(ArithmeticError, match="unlucky"):
        run.replay(failures.loc[0, "replicate"], method="one_in_ten")


def test_bad_limits_and_exits_fail_their_replicate_alone(client):
    def erratic(series, horizon, levels, rng):
        lower, upper = naive(series, horizon, levels, rng)
        choice = max(0, rng.integers(-9, 6))
        if choice == 5:
            sys.exit("gone \0 \ud800")
        return [(lower, upper), (upper, lower), (lower * np.nan, upper), (lower, upper * 0 + 1e200), None][choice]

    run = client.submit(study(methods=[erratic], replicates=300)).wait()
    messages = run.failures()["message"]
    for cause in ("crossed", "NaN", "too large", "must return a pair", "gone"):
        assert messages.str.contains(cause).any()
    assert run.summary()["coverage"].notna().all()


@pytest.mark.parametrize("block_size", [None, 7, 20, 50])
def test_a_condition_whose_first_replicates_all_fail_stops_there(client, block_size):
    for replicates in (12, 60, 60):
        run = client.submit(study(methods=[hopeless, naive], replicates=replicates), block_size=block_size)
        with pytest.raises(cl.RunError, match="every replicate of hopeless on arima with n = 30 failed. KeyError"):
            run.wait()
        if replicates == 12:
            continue
        summary, status = run.summary().groupby("method").first(), run.status()
        assert summary.loc["hopeless", ["replicates", "failures"]].tolist() == [0, 20]
        assert np.isnan(summary.loc["hopeless", "coverage"])
        assert summary.loc["naive", "replicates"] == 60
        assert (status["state"], status["blocks_done"]) == ("failed", status["blocks_planned"])
        assert status["replicates_done"] == status["replicates_planned"] == 80
    assert status["replicates_computed"] == 0


@pytest.mark.slow
def test_failures_are_retried_only_on_request(client, dask_client, tmp_path):
    def needs_a_file(series, horizon, levels, rng):
        if series[0] > 0:
            (tmp_path / "ready").read_text()
        return naive(series, horizon, levels, rng)

    def always_needs_it(series, horizon, levels, rng):
        (tmp_path / "ready").read_text()
        return naive(series, horizon, levels, rng)

    given = study(methods=[needs_a_file, always_needs_it])
    with pytest.raises(cl.RunError, match="FileNotFoundError"):
        client.submit(given, block_size=25).wait()
    (tmp_path / "ready").touch()
    with pytest.raises(cl.InputError, match="failed with FileNotFoundError then.*--retry-failed"):
        client.submit(given).wait()
    with pytest.raises(cl.RunError, match="FileNotFoundError"):
        client.submit(given, keep_stored=True).wait()
    failed = len(client.run("small").failures().query("method == 'needs_a_file'"))
    run = client.submit(given, retry_failed=True).wait()
    assert run.status()["replicates_computed"] == failed + 60
    with cl.Client("fresh", scheduler=dask_client) as fresh:
        assert bits(run) == bits(fresh.submit(given).wait())


def test_a_later_submission_takes_the_study_over(client):
    first = client.submit(study(methods=[slow_naive], replicates=5000), block_size=10)
    second = client.submit(study())
    with pytest.raises(cl.RunError, match="submitted again"):
        first.wait()
    assert set(second.wait().summary()["method"]) == {"sieve"}


def test_waiting_can_time_out_and_closing_interrupts(dask_client):
    client = cl.Client(scheduler=dask_client)
    run = client.submit(study(methods=[slow_naive], replicates=5000), block_size=10)
    with pytest.raises(TimeoutError):
        run.wait(timeout=0.01)
    with pytest.warns(UserWarning, match="still running when its client closed"):
        client.close()
    assert run.status()["state"] == "interrupted"
    assert dask_client.status == "running"
