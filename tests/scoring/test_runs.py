"""Failures by target, what becomes of them, and measures of one's own."""

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa

import coverlab as cl
from coverlab.catalogue import tables
from coverlab.report.answer import answer
from coverlab.report.base import Report
from coverlab_workers.experiments import outputs

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")


def draw(rng, scale):
    return scale * rng.normal()


def ml(x, scale):
    """It fails on the hard data, which flatters it."""
    converged = abs(x) < 1.5 * scale
    return {"value": cl.Estimate(x if converged else np.nan, se=scale), "converged": converged}


def firth(x, scale):
    return {"value": cl.Estimate(0.9 * x, se=scale)}


def crashes(x, scale):
    if x > scale:
        raise ValueError("too large")
    return {"value": cl.Estimate(2 * x, se=scale)}


def experiment(**changes):
    given = {"generate": cl.vary(draw, scale=[1, 2]), "methods": [ml, firth, crashes], "truth": 0, "replicates": 400}
    return cl.Experiment(**{"name": "e", "levels": [0.8, 0.95], "null": 0, **given} | changes)


@pytest.fixture(scope="module")
def run(dask_client, tmp_path_factory):
    with cl.Client(tmp_path_factory.mktemp("home"), scheduler=dask_client) as client:
        yield client.submit(experiment(), block_size=150).wait()


@pytest.fixture(scope="module")
def x(run):
    return run.estimates().query("method == 'firth' and scale == 1 and level == 0.8")["estimate"].to_numpy() / 0.9


def value(results, method, measure, target="value"):
    rows = results.summary().query("scale == 1 and method == @method and measure == @measure and target == @target")
    return rows["estimate"].iloc[0]


def test_a_nan_loses_one_target_and_the_others_stand(run, x):
    assert value(run, "ml", "mean", "converged") == np.mean(abs(x) < 1.5)
    assert value(run, "ml", "failure_rate") == np.mean(abs(x) >= 1.5)
    assert value(run, "ml", "failure_rate", "converged") == 0
    assert value(run, "crashes", "failure_rate") == np.mean(x > 1)
    assert set(run.failures()["method"]) == {"crashes"}


def test_scoring_a_run_or_its_estimates_gives_the_engines_bits(run):
    expected = run.summary()
    run.export("estimates.csv", "estimates")
    for scores, columns in (
        (run.score(), expected.columns),
        (cl.score("estimates.csv", by="scale", null=0), ["method", "target", "measure", "level", "estimate", "mcse"]),
    ):
        found = scores.summary().query("measure != 'bias_eliminated_coverage'").reset_index(drop=True)
        pd.testing.assert_frame_equal(found[columns], expected[columns], check_exact=True, check_dtype=False)


def test_what_becomes_of_failures(run, x):
    easy = abs(x) < 1.5
    assert value(run, "ml", "mse") < value(run, "firth", "mse")
    listwise = run.score(on_failure="listwise")
    shared = x[easy & (x <= 1)]
    assert [value(listwise, name, "mse") for name in ("ml", "firth")] == pytest.approx(
        np.mean(shared**2) * np.array([1, 0.81])
    )
    assert value(listwise, "ml", "mean", "converged") == easy.mean()
    chained = run.score(on_failure={"crashes": "ml", "ml": "firth"})
    repaired = np.where(easy, x, 0.9 * x)
    assert value(chained, "ml", "mse") == pytest.approx(np.mean(repaired**2))
    assert value(chained, "crashes", "mean") == pytest.approx(np.where(x > 1, repaired, 2 * x).mean())
    for scores in (listwise, chained):
        rates = [value(scores, name, "failure_rate") for name in ("ml", "firth", "crashes")]
        assert rates == [np.mean(~easy), 0, np.mean(x > 1)]
    assert chained.compare("ml", "firth", measures="mse")["pairs"].tolist() == [400, 400]


def test_tables_show_failures_and_the_report_ranks_on_shared_replicates(run):
    table = repr(run.table("mse", down="scale", across="method"))
    assert "ml: failure rate" in table
    assert "0.000 (≤0.008)" in table
    assert "(0.000)" not in table
    said = " ".join(statement.text for statement in answer(Report.of(run._results)))
    assert (
        "On the replicates that they share, firth has the least MSE. Larger: ml by 23%, crashes by a factor of 4.94."
        in said
    )
    failed = round(run.summary().query("method == 'ml' and measure == 'failure_rate'")["estimate"].sum() * 400)
    assert f"ml (target value) in {failed} of 800" in said


def test_a_measure_of_ones_own(run, x):
    measures = {
        "own_mse": lambda rows: ((rows.estimate - rows.truth) ** 2).mean(),
        "own_coverage": lambda rows: rows.truth.between(rows.lower, rows.upper).mean(),
        "with_others": lambda rows: rows.converged.mean() * rows.scale.iloc[0],
    }
    scores = run.score(measures=measures)
    rows = scores.summary().query("scale == 1").set_index(["method", "target", "measure"]).sort_index()
    for name in ("mse", "coverage"):
        ours, theirs = (rows.loc[[("firth", "value", measure)]] for measure in (f"own_{name}", name))
        np.testing.assert_allclose(ours[["level", "estimate"]], theirs[["level", "estimate"]])
        # From 200 resamples, a standard error has an error of 5%.
        np.testing.assert_allclose(ours["mcse"], theirs["mcse"], rtol=3.5 * 0.05)
    applied = set(rows.query("measure in @measures").index)
    assert ("ml", "converged", "own_mse") not in applied
    assert {key[:2] for key in applied if key[2] == "with_others"} == {("ml", "value"), ("ml", "converged")}
    paired = scores.compare("ml", "firth", measures=["mse", "own_mse"]).query("scale == 1")
    assert paired["difference"].tolist() == pytest.approx([0.19 * np.mean(x[abs(x) < 1.5] ** 2)] * 2)
    assert paired["mcse"].iloc[1] == pytest.approx(paired["mcse"].iloc[0], rel=3.5 * 0.05)


def test_another_null_computes_nothing_and_tells_size_from_power(client):
    study = experiment(methods=firth, levels=0.95, replicates=30, truth=lambda scale: scale - 1, null=None)
    assert "null_holds" not in client.submit(study).wait().summary()
    run = client.submit(study.model_copy(update={"null": 0})).wait()
    assert run.status()["replicates_computed"] == 0
    assert run.summary().query("measure == 'rejection_rate'")["null_holds"].tolist() == [1, 0]
    assert run.score(null=1).summary().query("measure == 'rejection_rate'")["null_holds"].tolist() == [0, 1]


def nan_alone(x):
    return cl.Estimate(x if x > 0 else np.nan)


def test_failures_that_an_earlier_release_stored_for_a_nan_run_again_once(client):
    study = experiment(methods=[nan_alone, crashes], generate=cl.vary(draw, scale=[1]), replicates=30)
    failures = client.submit(study).wait().failures().query("method == 'nan_alone'")
    assert set(failures["message"]) == {"the estimate of 'value' is nan, so no output is left"}
    assert client.submit(study).wait().status()["replicates_computed"] == 0
    with client._backend.database.writing() as connection:
        message = sa.func.replace(tables.failure.c.message, ", so no output is left", "")
        connection.execute(tables.failure.update().values(message=message))
    assert [client.submit(study).wait().status()["replicates_computed"] for _ in range(2)] == [len(failures), 0]


def stored(result, truth=None, levels=1):
    names = outputs.measures(result, truth, levels)
    return {f"{name.partition('.')[0]} {outputs.target_of(name)}": number for name, number in names.items()}


def test_an_estimate_with_entries_gives_a_target_for_each():
    b = pd.Series({"const": 1.0, "x": 2.0})
    se = pd.Series({"x": 0.2, "const": np.nan})
    assert stored(cl.Estimate(b, se=se, df=9), {"x": 3}) == {
        "missing const": 1,
        "estimate x": 2,
        "se x": 0.2,
        "df x": 9,
        "truth x": 3,
    }
    arrays = {"b": cl.Estimate(np.array([1, 2]), lower=[[0, -1], [1, 0]], upper=5)}
    found = stored(arrays, {"b": np.array([7, 8])}, levels=2)
    assert [found[f"{name} b[1]"] for name in ("estimate", "lower0", "lower1", "upper1", "truth")] == [2, 1, 0, 5, 8]
    single = cl.Estimate(b[:1], se=np.array([0.5]), lower=[0, -1], upper=np.array([[2, 3]]))
    assert stored(single, levels=2).keys() == {
        f"{name} value" for name in ["estimate", "se", "lower0", "lower1", "upper0", "upper1"]
    }
    assert stored({"a": np.inf, "b": cl.Estimate(p_value=b / 4)}) == {
        "missing a": 1,
        "p_value b[const]": 0.25,
        "p_value b[x]": 0.5,
    }


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (cl.Estimate([1, 2], se=[1, 2, 3]), r"se of 'value' has the shape \(3,\), and its estimate \(2,\)"),
        (cl.Estimate(pd.Series([1, 2]), se=pd.Series([1, 2], ["a", "b"])), "has other labels"),
        (cl.Estimate(1.0, se=np.ones(2)), "the se of 'value' is not a number"),
        (cl.Estimate(pd.Series([1, 2], ["a", "a"])), "two outputs are named 'a'"),
        (cl.Estimate(p_value=[0.1, 0.2], lower=0, upper=1), "no estimates for its limits"),
        ({"a": np.nan, "b": cl.Estimate(1, se=np.nan)}, "the output 'a' is nan, so no output is left"),
    ],
)
def test_entries_that_do_not_fit_are_named(result, message):
    with pytest.raises(cl.CoverlabError, match=message):
        stored(result)
