"""Searches on the engine, with their results, their report and their upkeep."""

import html
import math
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import coverlab as cl
from coverlab.report import design, search_charts
from coverlab.report.base import Report
from coverlab.results.searches import findings
from tests.bundles.helpers import assert_reproduces
from tests.helpers import coverlab, write
from tests.searches import code

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
COLUMNS = "study source method measure factor value lower upper estimate mcse replicates message"
POWER = cl.Search(over={"n": (2, 200)}, measure="rejection_rate", find=0.8)


def power_study(**changes):
    given = {"name": "power", "generate": cl.vary(code.mean, effect=[0.5, 0.01]), "methods": code.z_test}
    return cl.Experiment(**given | {"replicates": 2000, "search": POWER} | changes)


def assert_near(row, exact):
    """Within four standard errors, which is about the width of the limits."""
    assert abs(row["value"] - exact) < row["upper"] - row["lower"] < 0.5 * exact


@pytest.fixture(scope="module")
def searched(tmp_path_factory, dask_client):
    with cl.Client(tmp_path_factory.mktemp("searched"), scheduler=dask_client) as client:
        yield client, client.submit(power_study(methods=lambda data, n: code.z_test(data, n))).wait()


def test_each_source_gets_an_answer_or_a_reason(searched):
    client, run = searched
    found = run.found()
    view = client.query("SELECT * FROM search_results WHERE study = 'power'")
    assert list(view) == COLUMNS.split() == ["study", *found]
    assert found["source"].tolist() == ["mean[effect=0.5]", "mean[effect=0.01]"]
    assert_near(found.iloc[0], code.size_for(0.8))
    assert found["message"][0] is None
    assert found.iloc[1][["value", "lower", "upper", "estimate"]].isna().all()
    assert "not reached in the range" in found["message"][1]
    spent = run.summary().query("measure == 'rejection_rate'").groupby("effect", sort=False)["replicates"].sum()
    assert spent.tolist() == found["replicates"].tolist()
    assert spent.max() == 2000
    assert run.status()["replicates_computed"] == spent.sum()


def test_the_visited_conditions_are_ordinary_ones(searched):
    client, run = searched
    rows = run.summary().query("measure == 'mean' and effect == 0.5")
    assert rows["n"].is_unique
    row = rows.iloc[-1]  # from a later stage
    estimates = run.estimates().query(f"source == '{row['source']}'")
    assert run.replay(3, source=row["source"])["estimate"].item() == estimates["estimate"].iloc[3]
    assert run.data(3, source=row["source"]) == estimates["estimate"].iloc[3]
    listed = {"generate": cl.vary(code.mean, effect=[0.5], n=[int(row["n"])]), "replicates": int(row["replicates"])}
    plain = client.submit(
        power_study(name="plain", methods=lambda data, n: code.z_test(data, n), search=None, **listed)
    )
    assert plain.wait().status()["replicates_computed"] == 0
    assert plain.summary().iloc[0][["source", "estimate"]].tolist() == [row["source"], row["estimate"]]
    with pytest.raises(cl.InputError, match="has no `search`"):
        plain.found()


def test_the_report_and_the_export_have_the_answer(searched):
    _, run = searched
    row = run.found().iloc[0]
    value, lower, upper = (math.ceil(row[name]) for name in ("value", "lower", "upper"))
    page = html.unescape(run.report().read_text())
    assert f"mean[effect=0.5]: the rejection rate rises to 80% at n = {value} (95% limits {lower} to {upper})." in page
    assert "mean[effect=0.01]: no answer. The rejection rate is below 0.8" in page
    assert re.findall("<h3>(.*?)</h3>", page) == ["Rejection rate by n", "Near the crossing", "Found", "Points visited"]
    assert cl.load_study(write("again.toml", design.study_file(Report.of(run._results)))).search == POWER
    run.export("found.csv", "found")
    assert pd.read_csv("found.csv", float_precision="round_trip")["value"][0] == row["value"]


def test_a_coverage_study_from_a_file(on_cluster):
    """The oracle's interval two steps ahead is longest where |ar| is largest, and past 1 there is no such process."""
    text = 'name = "c"\nn = 10\nreplicates = 400\nfutures = 10\nhorizons = 2\n[[process]]\ntype = "arima"\n'
    text += '[[method]]\ntype = "oracle"\n[search]\nover = { ar = [-0.3, 1.2] }\nmeasure = "length"\nfind = "highest"\n'
    path = write("c.toml", text + "horizon = 2")
    assert "1 search, 0 of a budget of 400 replicates done" in coverlab("run", path, "--dry-run").stderr
    done = coverlab("run", path)
    said = re.match(
        r"oracle on arima: the highest length at horizon 2 found is (\S+) \(MCSE (\S+)\), at ar = (\S+)\. ", done.stdout
    )
    assert said, done.stderr
    length, error, ar = map(float, said.groups())
    assert 0.75 < ar < 1
    assert abs(length - 2 * 1.96 * math.hypot(1, ar)) < 5 * error
    assert "Part of the range was left out: 1 of the first 5 points are not valid. At ar = 1.2" in done.stdout
    assert "1 search, 400 of a budget of 400 replicates done" in coverlab("run", path, "--dry-run").stderr
    assert coverlab("run", path, "--format", "csv").stdout.startswith("source,method,measure,factor,value")


@pytest.mark.slow
def test_several_targets_and_levels(client):
    search = {"over": {"n": (2, 500)}, "measure": "length", "find": 0.5, "level": 0.9}
    given = {"generate": code.mean, "methods": code.two_targets, "levels": [0.9, 0.95], "replicates": 1000}
    for wrong, said in (
        ({}, "say which `target`.*narrow, wide"),
        ({"target": "wid"}, "Did you mean 'wide'"),
        ({"measure": "bias"}, "give no bias"),
    ):
        with pytest.raises(cl.InputError, match=said):
            client.submit(power_study(**given, search=cl.Search(**search | wrong))).wait()
    assert "no bias" in client.run("power").report().read_text()
    run = client.submit(power_study(**given, search=cl.Search(**search, target="wide"))).wait()
    assert run.found()["value"][0] == pytest.approx((8 * 1.644854) ** 2, rel=0.01)
    assert "the length of wide (level 90%) falls to 0.5 at n = 174" in findings(run._results)[0].text


@pytest.mark.slow
def test_a_factor_of_the_method_alone(client):
    """The MSE of weight x mean is least at effect^2 / (effect^2 + 1/n)."""
    search = cl.Search(over={"weight": (0.0, 1.0)}, measure="mse", find="lowest")
    given = {"generate": cl.vary(code.mean, n=[4]), "methods": code.shrunk, "truth": 0.5, "replicates": 8000}
    run = client.submit(power_study(**given, search=search)).wait()
    (row,) = run.found().itertuples()
    assert (row.source, row.method, row.value) == ("mean[n=4]", "shrunk", pytest.approx(0.5, abs=0.1))
    assert abs(row.estimate - (row.value**2 + (1 - row.value) ** 2) / 4) < 4 * row.mcse
    assert set(run.summary()["source"]) == {"mean[n=4]", "mean[n=4,fresh=true]"}
    assert run.data(0, source="mean[n=4]") != run.data(0, source="mean[n=4,fresh=true]")


@pytest.mark.slow
def test_a_truth_that_follows_the_factor_is_as_it_was_at_submission(client):
    shift = [0.0]
    search = cl.Search(over={"effect": (0.0, 1.0)}, measure="bias", find="lowest")
    given = {"generate": cl.vary(code.mean, n=[10_000]), "methods": code.biased, "search": search}
    run = client.submit(power_study(**given, truth=lambda effect: effect + shift[0]))
    shift[0] = 5.0
    assert run.wait().found()["value"][0] == pytest.approx(0.3, abs=0.02)
    rows = run.summary().query("measure == 'bias'")
    assert (abs(rows["estimate"] - (rows["effect"] - 0.3) ** 2) < 5 * 0.01 / rows["replicates"] ** 0.5).all()
    with pytest.raises(cl.InputError, match=r"truth of mean\[n=10000,effect=0\]: ZeroDivisionError.*Narrow"):
        client.submit(power_study(**given, truth=lambda effect: 1 / effect))
    with pytest.raises(cl.InputError, match="truth .* must be importable"):
        client.submit(power_study(**given, truth=lambda effect: effect), detach=True)


@pytest.mark.slow
def test_a_search_with_a_null_and_a_truth_by_factor_can_be_bundled(client, dask_client):
    shutil.copy(code.__file__, "mine.py")
    text = 'name = "b"\nkind = "experiment"\nreplicates = 200\ntruth = "mine:effect"\nnull = "mine:effect"\n'
    text += 'search = { over = { effect = [0.0, 1.0] }, measure = "rejection_rate", find = "highest" }\n'
    text += 'process = [{ type = "python", function = "mine:mean", vary = { n = [9] } }]\n'
    text += 'method = [{ type = "python", function = "mine:two_targets" }]\n'
    run = client.submit(write("b.toml", text.replace("find =", 'target = "narrow", find ='))).wait()
    assert run.summary().query("measure == 'rejection_rate'")["null_holds"].all()
    assert run.found()["estimate"][0] < 0.2
    path = run.bundle("b.zip", check=False)
    assert_reproduces(path, dask_client, "--replicates", "3")
    assert_reproduces(path, dask_client)


@pytest.mark.slow
def test_common_random_numbers(client):
    run = client.submit(power_study(generate=code.mean, common="n", replicates=5000)).wait()
    assert_near(run.found().iloc[0], code.size_for(0.8))
    assert run.data(0, n=2) - 0.5 == pytest.approx(10 * (run.data(0, n=200) - 0.5))


@pytest.mark.slow
def test_failures_are_told_and_end_a_study_only_if_there_is_nothing_else(client):
    run = client.submit(power_study(generate=code.mean, methods=code.fragile, replicates=4000)).wait()
    assert re.match("Failures were common near the answer.*such as n = 2, every", run.found()["message"][0])
    with pytest.raises(cl.RunError, match="every replicate of fragile .* too little"):
        client.submit(power_study(generate=cl.vary(code.mean, effect=[-9]), methods=code.fragile)).wait()
    assert "At no point did enough replicates" in run.found()["message"][0]


@pytest.mark.slow
def test_the_maps_of_several_searches_share_one_scale(client):
    search = cl.Search(over={"n": (2, 50), "effect": (0.1, 1.0)}, measure="mean", find="highest")
    methods = cl.vary(code.shrunk, weight=[1, 10])
    run = client.submit(power_study(generate=code.mean, methods=methods, search=search, replicates=600)).wait()
    figure = search_charts.maps(Report.of(run._results)).figure()
    [scale] = {axes.collections[0].get_clim() for axes in figure.axes if axes.get_title(loc="left")}
    assert scale[0] < 1 < 5 < scale[1]


@pytest.mark.slow
def test_the_factors_of_a_coverage_study(client):
    """The oracle's interval is 2 x 1.96 x sigma long, whatever n."""
    given = {"name": "c", "processes": "arima", "methods": "oracle", "futures": 10, "replicates": 600}
    search = cl.Search(over={"sigma": (0.1, 3.0)}, measure="length", find=4)
    found = client.submit(cl.CoverageStudy(**given, n=[5, 9], search=search)).wait().found()
    assert found["source"].tolist() == ["arima[n=5]", "arima[n=9]"]
    assert found["value"].tolist() == pytest.approx([4 / 3.92] * 2, abs=0.02)

    search = cl.Search(over={"n": (20, 200), "resamples": (39, 200)}, measure="coverage", find="lowest")
    run = client.submit(cl.CoverageStudy(**given | {"methods": "sieve"}, search=search)).wait()
    assert run.found()["factor"].tolist() == ["n", "resamples"]
    assert "<h3>Coverage by n and resamples</h3>" in run.report().read_text()
    row = run.summary().iloc[-2]
    listed = {"name": "plain", "methods": cl.methods.Sieve(resamples=int(row["resamples"])), "n": int(row["n"])}
    plain = client.submit(cl.CoverageStudy(**given | listed | {"replicates": int(row["replicates"])})).wait()
    assert (plain.status()["replicates_computed"], plain.summary()["coverage"][0]) == (0, row["coverage"])

    search = cl.Search(over={"constant": (-2.0, 2.0)}, measure="brier", find="highest")
    found = client.submit(cl.CoverageStudy(**given, n=5, threshold=0.5, search=search)).wait().found()
    assert found["value"][0] == pytest.approx(0.5, abs=0.4)


@pytest.mark.slow
def test_upkeep(catalogue, client, on_cluster):
    run = client.submit(power_study()).wait()
    found, summary = run.found(), run.summary()

    def assert_same(run):
        pd.testing.assert_frame_equal(run.found(), found, check_exact=True)
        pd.testing.assert_frame_equal(run.summary(), summary, check_exact=True)

    assert client.submit(power_study()).wait().status()["replicates_computed"] == 0
    assert_same(run)
    with cl.Client("backup", catalogue="backup/catalogue.sqlite") as backup:
        client.copy(backup)
        assert backup.verify().empty
        assert_same(backup.run("power"))

    key = client.query("SELECT condition FROM experiment_results ORDER BY replicates DESC")["condition"][0]
    for chunk in Path(f"coverlab-data/store.zarr/conditions/{key}/status").glob("[c0]*"):
        chunk.write_bytes(b"damaged")
    assert set(client.verify()["studies"]) == {"power"}
    assert 0 < client.submit(power_study()).wait().status()["replicates_computed"] < 2000
    assert_same(run)

    larger = client.submit(power_study(replicates=4000)).wait()
    assert larger.found()["replicates"][0] == 4000
    assert larger.status()["replicates_computed"] < larger.found()["replicates"].sum()
    assert client.submit(power_study()).wait().status()["replicates_computed"] == 0
    assert_same(run)

    client.submit(power_study(generate=cl.vary(code.mean, effect=[0.5], n=[2]), search=None)).wait()
    assert client.query("SELECT * FROM search_results").empty
    client.submit(power_study()).wait()
    client.delete("power")
    assert client.query("SELECT * FROM _search_result").empty
    assert list(Path("coverlab-data/store.zarr").glob("*/*/zarr.json")) == []
