"""An experiment's measures, against their formulas and against closed forms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import coverlab as cl
from tests.helpers import coverlab, write

LEVELS = [0.8, 0.95]


def normal(rng, n, mean=1.0):
    return rng.normal(mean, 2, n)


def student(data, n):
    se = data.std(ddof=1) / n**0.5
    p = 2 * stats.t.sf(abs(data.mean() / se), n - 1)
    return {"μ [1]": cl.Estimate(data.mean(), se=se, df=n - 1, p_value=p), "positive": data[0] > 0}


def median(data):
    return {"μ [1]": cl.Estimate(np.median(data), se=1.25 * data.std(ddof=1) / len(data) ** 0.5)}


def experiment(**changes):
    given = {"generate": cl.vary(normal, n=[5, 30]), "methods": [student, median], "truth": lambda mean: mean}
    return cl.Experiment(**{"name": "e", "replicates": 600, "levels": LEVELS, "seed": 2, **given} | changes)


@pytest.fixture(scope="module")
def run(dask_client, tmp_path_factory):
    with cl.Client(tmp_path_factory.mktemp("home"), scheduler=dask_client) as client:
        yield client.submit(experiment(), block_size=250).wait()


def measured(run, **where):
    rows = run.summary()
    rows = rows[(rows[list(where)] == pd.Series(where)).all(axis=1)].fillna({"level": 0})
    return {(row.measure, row.level): (row.estimate, row.mcse) for row in rows.itertuples()}


def test_the_measures_are_those_of_table_6(run):
    rows = run.estimates().query("n == 5 and method == 'student' and target == 'μ [1]' and level == 0.8")
    x, se, n = rows["estimate"].to_numpy(), rows["se"].to_numpy(), 600
    lower, upper = stats.t.interval(0.8, 4, x, se)
    np.testing.assert_allclose(rows[["lower", "upper"]].T, [lower, upper])

    def mean(values):
        return values.mean(), values.std(ddof=1) / n**0.5

    def share(flags):
        return flags.mean(), (flags.mean() * (1 - flags.mean()) / n) ** 0.5

    empirical, model = x.std(ddof=1), np.mean(se**2) ** 0.5
    spread = np.var(se**2, ddof=1) / (4 * n * model**4)
    expected = {
        ("mean", 0): mean(x),
        ("bias", 0): mean(x - 1),
        ("empirical_se", 0): (empirical, empirical / (2 * (n - 1)) ** 0.5),
        ("model_se", 0): (model, model * spread**0.5),
        ("relative_se_error", 0): (
            100 * (model / empirical - 1),
            100 * model / empirical * (spread + 0.5 / 599) ** 0.5,
        ),
        ("mse", 0): mean((x - 1) ** 2),
        ("rmse", 0): (np.mean((x - 1) ** 2) ** 0.5, mean((x - 1) ** 2)[1] / 2 / np.mean((x - 1) ** 2) ** 0.5),
        ("relative_bias", 0): mean(x - 1),
        ("failure_rate", 0): (0, 0),
        ("coverage", 0.8): share((lower <= 1) & (upper >= 1)),
        ("below", 0.8): share(lower > 1),
        ("above", 0.8): share(upper < 1),
        ("length", 0.8): mean(upper - lower),
        ("unbounded", 0.8): (0, 0),
        ("rejection_rate", 0.8): share(rows["p_value"] <= 0.2),
    }
    found = measured(run, n=5, method="student", target="μ [1]")
    assert {key for key in found if key[1] != 0.95} == expected.keys()
    np.testing.assert_allclose([found[key] for key in expected], list(expected.values()), rtol=1e-9)


def test_they_agree_with_closed_forms(run):
    found = measured(run, n=30, method="student", target="μ [1]")
    critical, shift = stats.t.ppf(0.975, 29), 30**0.5 / 2
    power = stats.nct.sf(critical, 29, shift) + stats.nct.cdf(-critical, 29, shift)
    exact = {
        ("bias", 0): 0,
        ("empirical_se", 0): 2 / 30**0.5,
        ("coverage", 0.95): 0.95,
        ("rejection_rate", 0.95): power,
    }
    assert [key for key in exact if abs(found[key][0] - exact[key]) > 3.5 * found[key][1]] == []
    plain = measured(run, n=30, method="student", target="positive")
    assert list(plain) == [("mean", 0), ("empirical_se", 0), ("failure_rate", 0)]
    assert abs(plain["mean", 0][0] - stats.norm.cdf(0.5)) < 3.5 * plain["mean", 0][1]


def test_blocks_and_company_change_no_bit(run, client):
    alone = client.submit(experiment(methods=median, generate=cl.vary(normal, n=[30])), block_size=77).wait()
    expected = run.summary().query("method == 'median' and n == 30").reset_index(drop=True)
    pd.testing.assert_frame_equal(alone.summary(), expected, check_exact=True)


def test_comparisons_are_paired(run):
    rows = run.estimates().query("n == 5 and target == 'μ [1]' and level == 0.8")
    squares = (rows.pivot(index="replicate", columns="method", values="estimate") - 1) ** 2
    differences = squares["student"] - squares["median"]
    found = run.compare("student", "median").query("source == 'normal[n=5]' and measure == 'mse'").iloc[0]
    assert found[["difference", "mcse", "pairs"]].tolist() == pytest.approx(
        [differences.mean(), differences.sem(), 600]
    )


def test_replicates_replay_and_export(run):
    stored = run.replicates(source="normal[n=5]", method="student").isel(replicate=401).compute()
    again = run.replay(401, n=5, method="student")
    assert list(again["target"].values) == ["positive", "μ [1]"]
    for name in again:
        np.testing.assert_array_equal(again[name], stored[name])
    run.export("a.nc", "replicates")
    assert xr.load_dataset("a.nc")["lower"].dims == ("source", "method", "replicate", "target", "level")


def test_a_corrected_truth_computes_nothing_again(client):
    first = client.submit(experiment(methods=median, truth=0, replicates=50)).wait().summary()
    run = client.submit(experiment(methods=median, truth={"μ [1]": 1}, replicates=50)).wait()
    assert run.status()["replicates_computed"] == 0
    biases = [each.query("measure == 'bias'")["estimate"] for each in (first, run.summary())]
    np.testing.assert_allclose(biases[0] - 1, biases[1])


def test_a_samples_truth_may_differ_by_replicate(client):
    def generate(rng):
        return cl.Sample((truth := 100 * rng.normal()) + rng.normal(), truth=truth)

    study = cl.Experiment(name="e", generate=generate, methods=lambda x: cl.Estimate(x, se=1), replicates=2000)
    found = measured(client.submit(study).wait())
    for key, exact in {("coverage", 0.95): 0.95, ("empirical_se", 0): 1, ("relative_se_error", 0): 0}.items():
        assert abs(found[key][0] - exact) < 3.5 * found[key][1]


def test_infinite_limits_and_intervals_of_no_width_are_scored(client):
    def method(k):
        return cl.Estimate(lower=[0, -np.inf, 1, 3][k], upper=[0, 2, 1, np.inf][k])

    run = client.submit(cl.Experiment(name="e", generate=lambda rng: rng.integers(4), methods=method, truth=0)).wait()
    share = run.estimates()["lower"].value_counts(normalize=True)
    found = {name: value for (name, _), (value, _) in measured(run).items()}
    expected = {"coverage": share[0] + share[-np.inf], "below": share[1] + share[3], "above": 0, "length": 0}
    assert found == pytest.approx(expected | {"failure_rate": 0, "unbounded": share[-np.inf] + share[3]})


def test_a_design_and_factors_that_are_any_objects(client):
    def generate(rng, law, cov, n):
        return {"x": law(rng, n) * cov[0, 0]}

    def uniform(rng, n):
        return rng.random(n)

    def method(data, n, cov, levels, rng, power=1):
        cov += 1  # no other replicate may see this
        return {"size": len(data["x"]) - n, "cov": cov[0, 0] ** power, "levels": len(levels)}

    generate = cl.vary(generate, law=[uniform], cov=[np.eye(2), 3 * np.eye(9)])
    design = pd.DataFrame({"n": [2, 4]})
    study = cl.Experiment(name="e", generate=generate, design=design, methods=cl.vary(method, power=[2]), replicates=5)
    means = client.submit(study).wait().summary().query("measure == 'mean'")
    assert means["source"].iloc[-1] == "generate[law=uniform,cov=#2,n=4]"
    assert means.groupby("target")["estimate"].agg(list).to_dict() == {
        "cov": [4, 4, 16, 16],
        "levels": [1] * 4,
        "size": [0] * 4,
    }


def test_it_stops_at_a_precision(client):
    study = experiment(methods=median, generate=cl.vary(normal, n=[30]), replicates=5000, target_mcse=0.015)
    rows = client.submit(study).wait().summary().query("measure == 'coverage'")
    assert 600 <= rows["replicates"].max() <= 1000
    assert rows["mcse"].max() <= 0.015


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ((1.0, 2.0), "not a number, but the tuple.*a dict of those"),
        ({"a": "1"}, "the output 'a' is not a number, but the str"),
        (None, "not a number, but the NoneType"),
        ({3: 1.0}, "name of an output must be text"),
        (cl.Estimate(np.nan), "the estimate of 'value' is nan"),
        (cl.Estimate(1, se=-1), "the se of 'value' is -1, and must be from 0"),
        (cl.Estimate(p_value=5), "p_value"),
        (cl.Estimate(lower=1), "no upper limit"),
        (cl.Estimate(lower=2, upper=1), "enclose no number"),
        (cl.Estimate(lower=[1, 2, 3], upper=4), "3 lower limits"),
        (cl.Estimate(), "nothing in it"),
    ],
)
def test_an_output_of_the_wrong_type_is_named(output, message):
    study = experiment(methods=lambda data: output).sealed()
    with pytest.raises(cl.CoverlabError, match=message):
        study._scenarios()[0].condition.evaluate(0, None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"generate": normal}, r"generator normal: nothing gives its argument 'n'.*cl.vary\(normal, n="),
        ({"generate": cl.vary(normal, n=[3], maen=[1])}, "no argument 'maen'.*Did you mean 'mean'"),
        ({"methods": lambda data, size: 1}, "nothing gives its argument 'size'"),
        ({"methods": lambda: 1}, "must take the data"),
        ({"methods": "sieve"}, "unknown type"),
        ({"truth": lambda mu: mu}, "factors that it names: mean, n"),
        ({"truth": [1, "2"]}, "truth must be a finite number"),
        ({"generate": normal, "design": pd.DataFrame({"n": [1, None]})}, "row 2 has nan for 'n'"),
    ],
)
def test_what_does_not_fit_is_refused_before_any_work(changes, message):
    with pytest.raises(cl.InputError, match=message):
        experiment(**changes).sealed()._scenarios()


def test_outputs_that_could_not_be_scored_as_was_meant_are_pointed_out(client):
    def method(data):
        return {"a": cl.Estimate(lower=0, upper=1), "b": 1.0} | ({"c": 1.0} if data[0] > 1 else {})

    with pytest.warns(UserWarning, match="e: ") as said:
        client.submit(experiment(methods=method, truth={"b": 1}, replicates=40)).wait()
    for words in (
        "a value for 'c' in only",
        "no truth for 'a'",
        "same limits for 'a'",
        "The truth for 'b' was not used",
    ):
        assert words in str(said[0].message)


@pytest.mark.slow
def test_a_study_file_runs_in_the_queue(on_cluster, processes):
    write(
        "mine.py",
        "import coverlab as cl\n"
        "def draw(rng, n, shift): return shift + rng.normal(size=n)\n"
        "def mean(data, n, scale): return cl.Estimate(data.mean(), se=scale / n**0.5)\n"
        "def truth(shift): return shift\n",
    )
    text = 'name = "e"\nkind = "experiment"\nreplicates = 50\ntruth = "mine:truth"\n'
    text += '[[process]]\ntype = "python"\nfunction = "mine:draw"\nshift = 3\nvary = { n = [4, 9] }\n'
    text += '[[method]]\ntype = "python"\nfunction = "mine:mean"\nvary = { scale = [1, 9] }\n'
    processes.service()
    with cl.Client() as client, cl.Client("other") as other:
        queued = client.submit(write("e.toml", text), detach=True).wait(timeout=200).summary()
        assert queued.query("measure == 'coverage' and scale == 9")["estimate"].tolist() == [1, 1]
        pd.testing.assert_frame_equal(queued, other.submit("e.toml").wait().summary(), check_exact=True)
    done = coverlab("replay", "e", "--source", "draw[n=4]", "--method", "mean[scale=1]")
    assert done.stdout.split()[:2] == ["level", "target"], done.stderr
    assert "differs" not in done.stderr
    assert not Path("__pycache__").exists()
