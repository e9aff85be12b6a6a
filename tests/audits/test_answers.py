"""An audit's numbers, against closed forms, statsmodels and scoringutils."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import coverlab as cl
from coverlab.audits.scores import pit_histogram
from tests.audits.helpers import by_hand, long_table, wide_table
from tests.helpers import coverlab

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")

LONG = long_table()
# Of scoringutils' example, by independent code: the weighted interval score, and the coverage at 50% and 95%.
HUB = {
    ("EuroCOVIDhub-baseline", "Cases"): (28483.57465353261, 0.328125, 0.8515625),
    ("EuroCOVIDhub-baseline", "Deaths"): (159.40386888586957, 0.6640625, 1.0),
    ("EuroCOVIDhub-ensemble", "Cases"): (17943.82383152174, 0.390625, 0.8828125),
    ("EuroCOVIDhub-ensemble", "Deaths"): (41.42249320652174, 0.875, 1.0),
    ("UMass-MechBayes", "Deaths"): (52.65194633152174, 0.4609375, 0.953125),
    ("epiforecasts-EpiNow2", "Cases"): (20831.556616847825, 0.46875, 0.8046875),
    ("epiforecasts-EpiNow2", "Deaths"): (66.64282060650348, 0.42016806722689076, 0.9495798319327731),
}


@pytest.mark.parametrize("seed", range(3))
def test_the_scores_are_the_textbooks(seed):
    expected = by_hand(long := long_table(seed))
    found = cl.audit(long).summary().query("level == 0.9").set_index("model")
    pd.testing.assert_frame_equal(found[list(expected)], expected, check_dtype=False)
    np.testing.assert_allclose(2 * cl.audit(long).quantiles().groupby("model")["pinball"].mean(), expected["wis"])
    np.testing.assert_allclose(found["relative_skill"], (expected["wis"] / expected["wis"].to_numpy()[::-1]) ** 0.5)


def test_the_real_hub(real_data):
    path = real_data / "forecasts/european_covid_hub_2021.csv.gz"
    table = cl.audit(path, by="target_type").summary().set_index(["model", "target_type", "level"])
    for key, expected in HUB.items():
        assert (table["wis"][*key, 0.5], *(table["coverage"][*key, x] for x in (0.5, 0.95))) == pytest.approx(expected)
    assert cl.audit(path).verdict.startswith("Best model. EuroCOVIDhub-ensemble has the best")


def test_models_are_compared_on_the_forecasts_and_quantiles_that_they_share():
    lacking = (LONG["model"] == "narrow") & (LONG["quantile_level"].isin([0.25, 0.75]) | (LONG["horizon"] == 3))
    shared = LONG[~LONG["quantile_level"].isin([0.25, 0.75]) & (LONG["horizon"] < 3)]
    found, expected = (cl.audit(each).compare("good", "narrow") for each in (LONG[~lacking], shared))
    pd.testing.assert_frame_equal(found, expected)
    assert found["pairs"].tolist() == [180, 180]


@pytest.mark.parametrize("horizon", [1, 4])
def test_diebold_and_mariano_with_the_correction_for_small_samples(horizon):
    long = long_table(origins=80, horizon=horizon, ids=["a"]).query("horizon == @horizon")
    excess = long["predicted"] - long["observed"]
    loss = 2 * np.maximum((1 - long["quantile_level"]) * excess, -long["quantile_level"] * excess)
    d = np.subtract(*loss.groupby([long["model"], long["forecast_date"]]).mean().to_numpy().reshape(2, -1))
    n, centred = d.size, d - d.mean()
    variance = (centred @ centred + 2 * sum(centred[k:] @ centred[:-k] for k in range(1, horizon))) / n**2
    statistic = d.mean() / np.sqrt(variance) * np.sqrt((n + 1 - 2 * horizon + horizon * (horizon - 1) / n) / n)
    found = cl.audit(long).compare("good", "narrow").iloc[0]
    assert (found["difference"], found["statistic"]) == pytest.approx((d.mean(), statistic))
    textbook = 2 * stats.t.sf(abs(statistic), n - 1)
    assert found["p_value"] == pytest.approx(textbook) if horizon == 1 else found["p_value"] > textbook


def test_copies_of_one_series_add_no_information():
    one = long_table(ids=["a"])
    many = pd.concat([one.assign(location=str(k)) for k in range(20)])
    np.testing.assert_allclose(*(cl.audit(each).summary()["coverage_mcse"] for each in (one, many)))


def test_kupiec_and_christoffersen_are_likelihood_ratios():
    missed = np.random.default_rng(0).random(400) < 0.08
    missed[100:104] = True
    frame = pd.DataFrame({"time": range(400), "y": 2.0 * missed, "lower_95": -1.0, "upper_95": 1.0})
    found = cl.audit(frame.sample(frac=1, random_state=0)).tests().set_index("test")
    kupiec = stats.power_divergence([missed.sum(), (~missed).sum()], [20, 380], lambda_=0)
    independence = stats.chi2_contingency(pd.crosstab(missed[:-1], missed[1:]), correction=False, lambda_=0)
    both = kupiec[0] + independence[0]
    expected = [kupiec[:2], independence[:2], (both, stats.chi2.sf(both, 2))]
    np.testing.assert_allclose(found[["statistic", "p_value"]], expected)
    assert set(cl.audit(LONG).tests()["horizon"]) == {1}


@pytest.mark.parametrize("layout", ["long", "wide", "numbered throughout"])
def test_samples(layout):
    rng = np.random.default_rng(0)
    samples, y = rng.normal(size=(600, 39)), rng.normal(size=600)
    frame = pd.DataFrame(samples).add_prefix("sample_").assign(time=range(600), observed=y)
    if layout != "wide":
        frame = frame.melt(["time", "observed"], var_name="sample_id", value_name="predicted")
    if layout == "numbered throughout":
        frame["sample_id"] = range(len(frame))
    found = cl.audit(frame).summary().set_index("level")
    crps = np.abs(samples - y[:, None]).mean() - np.abs(samples[:, None] - samples[..., None]).mean() / 2
    assert found["crps"][0.95] == pytest.approx(crps)
    assert found["coverage"][0.95] == np.mean((samples.min(axis=1) <= y) & (y <= samples.max(axis=1)))
    assert 0.98 not in found.index


def test_the_pit_histogram_spreads_a_value_over_the_quantiles_that_it_equals():
    frame = pd.DataFrame({"y": [0, 0, 0.5, 7], "q25": 0, "q50": 0, "q75": 1})
    edges, density = pit_histogram(cl.audit(frame)._found)
    assert edges.tolist() == [0, 0.25, 0.5, 0.75, 1]
    assert density.tolist() == pytest.approx([2 / 3, 2 / 3, 2 / 3 + 1, 1])


def test_the_verdicts():
    found = cl.audit(long_table(origins=2000, horizon=1, widths={"good": 1.0, "narrow": 0.7, "wide": 1.6}))
    assert found.summary().query("level == 0.9")["verdict"].tolist() == ["keeps", "short", "keeps"]
    for words in ("Best model. good ", "Keeps its level. good", "Too narrow. narrow", "wider than they need be"):
        assert words in found.verdict
    assert "hold for these dates alone" in cl.audit(long_table(origins=1, ids=list("abcdefghij"))).verdict


def test_scores_that_differ_by_a_constant_have_an_infinite_statistic_and_plain_ratios():
    widths = {"a": 1.0, "b": 2.0, "c": 99.8, "d": 1.998}
    rows = [(model, time, -width, width, 0.0) for model, width in widths.items() for time in range(64)]
    found = cl.audit(pd.DataFrame(rows, columns=["model", "time", "lower_50", "upper_50", "observed"]))
    assert "d is 100% worse; b scores 2 times as badly; c scores 100 times as badly" in found.verdict
    assert "<td>-inf<td>0</tr>" in found.report().read_text()


def test_recalibrated_limits_cover_and_can_be_audited():
    long = long_table(origins=400)
    long.loc[long["location"] == "1", ["predicted", "observed"]] *= 1000
    effect = cl.audit(long).recalibrate("new.csv").set_index(["model", "level"])
    assert (abs(effect["coverage"] - effect.index.get_level_values("level")) < 3 * effect["coverage_mcse"] + 0.01).all()
    assert effect["widening"]["narrow", 0.9] == pytest.approx(2 * effect["widening"]["good", 0.9], rel=1e-3)
    again = cl.audit("new.csv").summary().set_index(["model", "level"])
    np.testing.assert_allclose(again[["forecasts", "coverage", "length"]], effect[["forecasts", "coverage", "length"]])


@pytest.mark.parametrize("dropped", [[], ["forecast_date"], ["target_end_date"]])
def test_new_limits_use_only_what_was_known_at_their_origin(dropped):
    origin = LONG["forecast_date"].unique()[20]
    changed = LONG.assign(observed=LONG["observed"].where(LONG["target_end_date"] <= origin, np.nan))
    for name, table in (("a", LONG), ("b", changed)):
        cl.audit(table.drop(columns=dropped).assign(made=table["forecast_date"] <= origin)).recalibrate(
            f"{name}.parquet"
        )
    a, b = (pd.read_parquet(f"{name}.parquet") for name in "ab")
    assert (early := a["made"] == "True").any() & a["upper"][early].notna().any()
    assert a["upper"][early].equals(b["upper"][early])
    assert not a["upper"][~early].equals(b["upper"][~early])


def test_one_conformal_limit_by_hand():
    y = np.random.default_rng(0).normal(size=40)
    frame = pd.DataFrame({"time": range(40), "y": y, "lower_80": -0.5, "upper_80": 0.5})
    cl.audit(frame).recalibrate("new.csv")
    new = pd.read_csv("new.csv")
    assert new["upper"][:4].isna().all()
    assert new["upper"][39] == pytest.approx(np.sort(np.abs(y[:39]))[31])


@pytest.mark.slow
def test_the_command_and_its_report():
    LONG.assign(model=LONG["model"].replace({"good": "<b>$x^</b>"})).to_csv("f.csv", index=False)
    done = coverlab(
        "audit", "f.csv", "--by", "horizon,location", "--format", "csv", "-o", "r.html", "--recalibrate", "n.csv"
    )
    table = pd.read_csv(io.StringIO(done.stdout))
    assert list(table)[:6] == ["model", "horizon", "location", "level", "forecasts", "coverage"]
    assert (len(table), "Best model." in done.stderr) == (36, True)
    page = Path("r.html").read_text()
    assert ("<b>$x" in page, "&lt;b&gt;$x" in page, page.count("<figure>")) == (False, True, 5)
    assert len(json.loads(coverlab("audit", "f.csv", "--table", "comparisons", "--format", "json").stdout)) == 1
    assert "would be overwritten" in coverlab("audit", "f.csv", "--recalibrate", "f.csv").stderr


def test_stored_forecasts_in_a_backtest_score_as_in_an_audit(client):
    LONG.to_csv("f.csv", index=False)
    truth = LONG[["location", "target_end_date", "observed"]].drop_duplicates()

    def study(data=truth, method=None, **options):
        methods = [{"type": "stored", "path": "f.csv", "model": "narrow"} | (method or {}), "seasonal-naive"]
        given = {"horizons": 3, "levels": [0.5, 0.9], "origins": 10, "step": 2} | options
        return cl.BacktestStudy(
            name="b", data=cl.Data(values=data, series="location", period=1), methods=methods, **given
        )

    run = client.submit(study()).wait()
    used = LONG[(LONG["model"] == "narrow") & LONG["forecast_date"].isin(LONG["forecast_date"].unique()[:-20:-2])]
    expected, columns = cl.audit(used, by="horizon").summary(), ["horizon", "level", "coverage", "interval_score"]
    np.testing.assert_allclose(run.summary().query("method == 'narrow'")[columns], expected[columns])
    assert run.compare("narrow", "seasonal-naive")["pairs"].max() == 30

    LONG.rename(columns={"model": "who"}).to_csv("renamed.csv", index=False)
    renamed = client.submit(study(method={"path": "renamed.csv", "columns": {"model": "who"}})).wait()
    assert renamed.status()["replicates_computed"] == 0

    Path("f.csv").rename("moved.csv")
    assert run.replay(0, method="narrow")["point"][0] == wide_table(used).query("location == '01'")[0.5].iloc[-1]
    LONG[LONG["forecast_date"] < LONG["forecast_date"].max()].to_csv("f.csv", index=False)
    assert (
        client.submit(study()).wait().failures()["message"].tolist()
        == ["the file has no forecast from this origin"] * 3
    )
    for wrong, cause in (
        (study(levels=0.95), "no interval of level 0.95"),
        (study(method={"model": None}), "several models"),
        (study(origins=1), "no forecast from the study's origins"),
        (study(truth.assign(observed=truth["observed"] + 1)), "observed values differ"),
    ):
        with pytest.raises(cl.InputError, match=cause):
            client.submit(wrong)


@pytest.mark.parametrize("seed", range(12))
def test_absurdly_low_coverage_is_short_however_the_forecasts_overlap(seed):
    rng = np.random.default_rng(seed)
    origins, horizon, series = rng.choice([1, 3, 36]), rng.choice([24, 60]), rng.choice([1, 4, 20])
    level, coverage = [(50, 0), (80, 0.05), (90, 0.2), (95, 0.3)][seed % 4]
    origin, step, which = np.mgrid[:origins, 1 : horizon + 1, :series].reshape(3, -1)
    frame = pd.DataFrame({"unique_id": which, "cutoff": origin, "ds": origin + step})
    # All the series move as one, and the misses come in one burst.
    frame["y"] = 1.01 * (frame["ds"].rank(method="max", pct=True) > coverage)
    found = cl.audit(frame.assign(**{f"m-lo-{level}": -1, f"m-hi-{level}": 1}))
    assert found.summary()["verdict"].tolist() == ["short"]
    assert found.verdict.startswith("Too narrow. m")
