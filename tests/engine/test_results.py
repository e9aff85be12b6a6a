"""What a finished study gives back."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from threadpoolctl import threadpool_info

import coverlab as cl
from tests.helpers import naive, python, study, write

m = cl.methods


@pytest.fixture(scope="module")
def home(tmp_path_factory, dask_client):
    home = tmp_path_factory.mktemp("results")
    given = study(
        processes=cl.vary(cl.processes.Arima(ar=[0.6]), errors=["normal", "chi2"]),
        methods=[cl.vary(m.Sieve(resamples=99), refit=[True, False]), m.Python(function=naive, label="=1+1'<b>")],
        n=[40, 30],
    )
    with cl.Client(home, scheduler=dask_client) as client:
        client.submit(given, block_size=35).wait()
    return home


@pytest.fixture
def reader(home):
    with cl.Client(home) as client:
        yield client


@pytest.fixture
def run(reader):
    return reader.run("small")


def test_the_summary_is_the_mean_and_standard_error_of_the_replicates(run):
    summary, stored = run.summary(), run.replicates()
    assert list(summary.columns[:7]) == ["source", "errors", "n", "method", "refit", "horizon", "level"]
    assert summary.loc[0, "source":"refit"].tolist() == [
        "arima[errors=normal]",
        "normal",
        40,
        "sieve[refit=true]",
        True,
    ]
    assert stored["lower"].dims == ("source", "n", "method", "replicate", "horizon", "level")
    assert stored["lower"].chunks is not None
    for name in ("coverage", "below", "above", "length", "interval_score"):
        np.testing.assert_allclose(summary[name], stored[name].mean("replicate").values.ravel(), rtol=1e-13)
        errors = stored[name].std("replicate", ddof=1).values.ravel() / np.sqrt(60)
        np.testing.assert_allclose(summary[f"{name}_mcse"], errors, rtol=1e-12)
    assert stored["detail_p"].isnull().all(["source", "n", "replicate"]).values.tolist() == [False, False, True]
    assert run.replicates(method="sieve[refit=true]", n=[30])["point"].dims == ("source", "n", "replicate", "horizon")
    with pytest.raises(cl.InputError, match=r"Did you mean 'sieve\[refit=true\]'"):
        run.replicates(method="sieve")


def test_the_store_opens_in_plain_xarray_and_holds_no_pickle(home, reader):
    row = reader.query("select * from results").iloc[0]
    with warnings.catch_warnings(action="error"):
        stored = xr.open_zarr(home / "store.zarr/conditions" / row["condition"], consolidated=False)
        assert len(xr.open_datatree(home / "store.zarr", engine="zarr", consolidated=False)["conditions"]) == 12
    assert stored["coverage"].dims == ("replicate", "horizon", "level")
    assert stored["coverage"].sel(horizon=1, level=0.8).mean().values == pytest.approx(row["coverage"])
    assert not any(b"cloudpickle" in file.read_bytes() for file in home.rglob("*") if file.is_file())


def test_compare_gives_paired_differences(run):
    found = run.compare("sieve[refit=true]", "sieve[refit=false]")
    stored = run.replicates()["length"]
    differences = stored.isel(method=0) - stored.isel(method=1)
    lengths = found[found["measure"] == "length"]
    np.testing.assert_allclose(lengths["difference"], differences.mean("replicate").values.ravel())
    np.testing.assert_allclose(lengths["mcse"], differences.std("replicate", ddof=1).values.ravel() / np.sqrt(60))


def test_replay_gives_the_stored_bits(run):
    for method in ("sieve[refit=false]", "=1+1'<b>"):
        which = {"source": "arima[errors=chi2]", "n": 30, "method": method}
        again, stored = run.replay(41, **which), run.replicates(**which).sel(replicate=41)
        for name in ("point", "lower", "upper", "coverage", "interval_score"):
            assert again[name].values.tobytes() == stored[name].values.tobytes()
    with pytest.raises(cl.InputError, match="say which n"):
        run.replay(0, source="arima[errors=chi2]")
    with pytest.raises(cl.InputError, match="from 0 to 59"):
        run.replay(60, **which)


@pytest.mark.slow
def test_a_users_details_are_stored_and_her_method_gets_one_thread(client):
    def detailed(series, horizon, levels, rng):
        lower, upper = naive(series, horizon, levels, rng)
        details = {"threads": max(pool["num_threads"] for pool in threadpool_info()), "../x": 1, "note": "text"}
        details |= {"rare": series[0]} if series[0] > 1.5 else {}
        return cl.Forecast(point=series[-1].repeat(horizon), lower=lower, upper=upper, levels=levels, details=details)

    client.submit(study(methods=detailed), block_size=6).wait()
    run = client.submit(study(methods=detailed)).wait()
    stored = run.replicates().squeeze()
    assert run.status()["replicates_computed"] == 0
    assert sorted(name for name in stored if name.startswith("detail")) == ["detail_rare", "detail_threads"]
    assert (stored["detail_threads"] == 1).all()
    firsts = np.array([run.replay(replicate)["history"][0] for replicate in range(60)])
    np.testing.assert_array_equal(stored["detail_rare"], np.where(firsts > 1.5, firsts, np.nan))


def test_code_that_cannot_be_imported_is_passed_again(client):
    def make(width):
        return lambda series, horizon, levels, rng: (-width * levels[None], width * levels[None])

    def walk(n, horizon, rng):
        series = rng.normal(size=n).cumsum()
        return series, lambda count, rng: series[-1] + rng.normal(size=(count, horizon)).cumsum(axis=1)

    live = client.submit(study(processes=[walk], methods=[m.Python(function=make(2), version="a"), m.Oracle()])).wait()
    found = client.run("small")
    with pytest.raises(cl.InputError, match="pass it again"):
        found.replay(3, method="lambda")
    assert found.replay(3, method=make(2), source=walk).equals(live.replay(3, method="lambda"))
    with pytest.raises(cl.InputError, match="has been edited"):
        found.replay(3, method=make(3), source=walk)
    oracle = live.summary().query("method == 'oracle'")
    assert (abs(oracle["coverage"] - oracle["level"]) < 4 * oracle["coverage_mcse"]).all()


@pytest.mark.parametrize("ending", ["csv", "parquet", "nc"])
def test_exports_hold_every_digit(run, ending):
    def load(name):
        if ending == "nc":
            with xr.open_dataset(name) as dataset:
                return dataset["length"].values.ravel()
        read = pd.read_parquet(name) if ending == "parquet" else pd.read_csv(name, float_precision="round_trip")
        assert set(read["method"]) >= {"'=1+1'<b>" if ending == "csv" else "=1+1'<b>"}
        return read["length"]

    run.export(f"results.{ending}")
    assert sorted(load(f"results.{ending}")) == sorted(run.summary()["length"])
    run.export(f"all.{ending}", "replicates")
    assert np.array_equal(load(f"all.{ending}"), run.replicates()["length"].values.ravel())


@pytest.mark.parametrize(
    ("path", "what", "message"),
    [
        ("old.dta", "results", ".csv, .parquet, .nc"),
        ("no/old.csv", "results", "no folder"),
        ("old.csv", "result", "Did you mean 'results'"),
        ("old.csv", "series", "simulated"),
    ],
)
def test_a_refused_export_leaves_the_old_file(run, path, what, message):
    write("old.csv", "kept")
    with pytest.raises(cl.InputError, match=message):
        run.export(path, what)
    assert [(file.name, file.read_text()) for file in Path().iterdir()] == [("old.csv", "kept")]


@pytest.mark.slow
def test_a_script_needs_no_guard_and_runs_again_when_a_constant_is_edited():
    script = """
import os
import numpy as np
import coverlab as cl

WIDTH = {width}
print("started")

def mine(series, horizon, levels, rng):
    assert os.getpid() != int(os.environ["PARENT"])
    print("noise")
    return np.full(horizon, -WIDTH), np.full(horizon, WIDTH)

os.environ["PARENT"] = str(os.getpid())
with cl.Client(workers=1) as client:
    run = client.submit(cl.CoverageStudy(name="s", processes="arima", methods=mine, n=9, replicates=10)).wait()
    print(run.summary()["length"].item(), run.status()["replicates_computed"], __spec__)
"""
    for width, computed in ((1, 10), (2, 10), (1, 0)):
        done = python(write("script.py", script.format(width=width)))
        assert done.stdout == f"started\n{2.0 * width} {computed} None\n", done.stderr
        assert set(done.stderr.split()) <= {"noise"}


def test_results_of_an_older_algorithm_stay_readable_and_a_replay_says_why_it_cannot_be(client, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr(cl.methods.Auto, "algorithm", 1)
        (scenario,) = (old := study(methods="auto", replicates=2))._scenarios()
        earlier.setattr(type(old), "_scenarios", lambda *_: [scenario])
        run = client.submit(old).wait()
    with cl.Client() as later:
        assert later.run(old.name).summary().equals(run.summary())
        with pytest.raises(
            cl.InputError, match="ran version 1 of the method auto, and this coverlab has only version 2"
        ):
            later.run(old.name).replay(0)
