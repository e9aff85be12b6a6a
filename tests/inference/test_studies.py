import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import coverlab as cl
from coverlab.studies import recipes
from tests.helpers import ROOT, coverlab, write

i = cl.inference


def t_test(series, levels, rng):
    return stats.t.sf(abs(series.mean()) / series.std(ddof=1) * np.sqrt(series.size), series.size - 1) * 2


def known_variance(series, levels, rng):
    half = stats.norm.ppf(0.5 + levels / 2) / np.sqrt(series.size)
    return series.mean() + 0.1, series.mean() - half, series.mean() + half


def study(**changes):
    given = {
        "name": "own",
        "processes": cl.vary(cl.processes.Arima(), constant=[0.0, 0.5]),
        "n": 16,
        "levels": [0.8, 0.95],
    }
    given["methods"] = [t_test, i.Python(function=known_variance, parameter="mean")]
    return cl.InferenceStudy(**given | {"replicates": 600} | changes)


@pytest.mark.slow
def test_users_tests_and_estimators_get_the_figures_of_their_closed_forms(client):
    run = client.submit(study()).wait()
    found = run.summary()
    critical = stats.t.ppf(0.5 + found["level"] / 2, 15)
    power = sum(stats.nct.sf(critical, 15, sign * 4 * found["constant"]) for sign in (1, -1))
    expected = {
        "rejection_rate": power,
        "coverage": found["level"],
        "bias": 0.1,
        "length": stats.norm.ppf(0.5 + found["level"] / 2) / 2,
    }
    expected = np.select([found["measure"] == name for name in expected], list(expected.values()))
    assert len(found) == 16
    assert (abs(found["estimate"] - expected) <= 4 * found["mcse"] + 1e-12).all()
    rates = found.query("measure == 'rejection_rate'")
    np.testing.assert_allclose(rates["mcse"], np.sqrt(rates["estimate"] * (1 - rates["estimate"]) / 599))
    which = {"source": "arima[constant=0.5]", "method": "t_test"}
    assert run.replay(7, **which)["p_value"] == run.replicates(**which, n=16)["p_value"][7]
    run.export("r.nc")
    run.export("r.csv", "replicates")
    assert xr.load_dataset("r.nc")["estimate"].count() == 16
    assert len(pd.read_csv("r.csv")) == 4 * 600 * 2


def test_blocks_change_no_bit_and_methods_compare_in_pairs(client, dask_client):
    small = study(methods=cl.vary(i.Bootstrap(resamples=39), scheme=["independent", "stute"]), replicates=30)
    run = client.submit(small, block_size=7).wait()
    with cl.Client("other", scheduler=dask_client) as other:
        pd.testing.assert_frame_equal(other.submit(small).wait().summary(), run.summary(), check_exact=True)
    each = [
        run.summary().query("method == @name").set_index(["source", "level", "measure"])["estimate"]
        for name in run.summary()["method"].unique()
    ]
    paired = run.compare(*run.summary()["method"].unique()).set_index(["source", "level", "measure"])["difference"]
    pd.testing.assert_series_equal(paired.sort_index(), (each[0] - each[1]).sort_index(), check_names=False)
    assert all(
        recipes.condition(type(small), recipes.recipe(scenario.condition), None).key == scenario.condition.key
        for scenario in small._scenarios()
    )


@pytest.mark.slow
def test_the_specification_test_has_its_size_and_its_power(client):
    whole = cl.load_study(ROOT / "studies/specification-test.toml")
    part = whole.model_copy(
        update={"processes": whole.processes[0:4:3], "methods": (i.SpecificationTest(resamples=200),)}
    )
    size, power = client.submit(part).wait().summary().query("level == 0.95")["estimate"]
    assert 0.035 < size < 0.08
    assert power > 0.9


def test_a_study_file_with_a_function_runs_and_replays(on_cluster):
    write("mine.py", "def test(series, levels, rng):\n    return 2.0 if series[0] > 1 else rng.random()\n")
    text = 'name = "s"\nkind = "inference"\nn = 9\nreplicates = 40\n[[process]]\ntype = "arima"\n[[method]]\n'
    done = coverlab("run", write("s.toml", text + 'type = "python"\nfunction = "mine:test"\n'))
    assert "rejection_rate" in done.stdout
    assert "a p-value lies from 0 to 1" in done.stderr
    assert "p_value" in coverlab("replay", "s", "--replicate", "1").stdout


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"methods": "sieve"}, "unknown type 'sieve'"),
        ({"methods": cl.methods.Sieve()}, "Sieve does not belong here"),
        ({"horizons": 3}, "unknown key 'horizons'"),
        ({"methods": "bootstrap", "processes": cl.processes.Arima(d=1)}, "true value is not known.*truth"),
        ({"methods": {"type": "bootstrap", "parameter": "median"}}, '"mean"'),
        ({"methods": {"type": "bootstrap", "scheme": "independent", "block": 5}}, "has no blocks"),
        ({"methods": {"type": "specification-test", "resamples": 10}}, "can never reject"),
    ],
)
def test_bad_studies(changes, message):
    with pytest.raises(cl.InputError, match=message):
        study(**changes)._scenarios()


def test_an_estimator_with_no_true_value_fails_with_the_cure(client):
    with pytest.raises(cl.RunError, match="Give the method a `truth`"):
        client.submit(study(methods=known_variance)).wait()
