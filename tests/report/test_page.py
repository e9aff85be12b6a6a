"""Reports, as a browser shows them."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from tests.browser import chromium, shown
from tests.helpers import HOSTILE, coverlab, naive, study, synthetic_grid, write


@pytest.fixture
def browse():
    """Opens a run's report."""
    with chromium() as open_page:
        yield lambda run: open_page(run.report().resolve().as_uri())


def said(page, tone):
    return " ".join(page.locator(f"#answer li.{tone}").all_inner_texts())


def titles(page):
    return set(page.locator("figure h3").all_inner_texts())


def assert_rounded(texts, values):
    for text, value in zip(texts, values, strict=True):
        assert text == f"{value:.{len(text.partition('.')[2])}f}"


def normal(share):
    """An interval that covers that share of standard normal noise, whatever it claims."""
    from scipy.stats import norm

    half = float(norm.ppf(0.5 + share / 2))
    return lambda series, horizon, levels, rng: (np.full(horizon, -half), np.full(horizon, half))


def broken(series, horizon, levels, rng):
    raise ValueError("<b>no</b> good")


@pytest.mark.slow
def test_verdicts_numbers_sorting_and_filtering(client, browse):
    shares = {"exact": 0.95, "wide": 0.99, "narrow": 0.9}
    methods = [cl.methods.Python(function=normal(share), label=label) for label, share in shares.items()]
    noise = study(processes=["arima"], methods=[*methods, "oracle"], levels=0.95, horizons=7, futures=1000)
    page = browse(run := client.submit(noise).wait())
    assert re.findall(r"Keeps its level\s+(\w+)", said(page, "keeps")) == ["exact", "wide"]
    assert "narrow falls short in all 7 settings" in said(page, "short")
    assert float(re.search(r"([\d.]+) points short", said(page, "short"))[1]) == pytest.approx(5, abs=0.5)
    assert "exact has the shortest intervals. Longer: wide by 31%" in said(page, "note")  # 2.576 over 1.960
    assert {"Coverage by horizon", "Misses below and above", "Length against coverage", "Zip plots"} <= titles(page)

    first = shown(page, "results")
    page.click("#results button:text('Next')")
    table = pd.concat([first, shown(page, "results")]).astype({"horizon": int}).set_index(["method", "horizon"])
    truth = client.query("select * from results").set_index(["method", "horizon"]).loc[table.index]
    assert (len(first), len(table)) == (25, 28)
    for name in ("coverage", "below", "above", "interval_score"):
        cells = table[name.replace("_", " ")].str.extract(r"(.*) \((.*)\)")
        assert_rounded(cells[0], truth[name])
        assert_rounded(cells[1], truth[f"{name}_mcse"])

    for sign in (1, -1):
        page.click("#results th button:text-is('coverage')")
        values = sign * shown(page, "results")["coverage"].str.split().str[0].astype(float)
        assert values.is_monotonic_increasing
        assert values[0] == pytest.approx((sign * truth["coverage"]).min(), abs=0.001)
    page.select_option("#results select[aria-label=horizon]", "3")
    assert shown(page, "results")["horizon"].tolist() == ["3"] * 4
    page.fill("#results input", "NARR")
    assert shown(page, "results")[["method", "verdict"]].values.tolist() == [["narrow", "short"]]
    assert run.summary()["failures"].sum() == page.locator("#failures").count() == 0


def test_one_small_condition_is_too_small_to_tell_and_its_file_repeats_it(client, browse):
    one = study(methods=["calibrated-sieve"], horizons=1, levels=0.95, replicates=8)
    page = browse(client.submit(one).wait())
    assert "Too small to tell" in said(page, "unclear")
    assert "Morris, White and Crowther (2019)" in page.inner_text("#design")
    assert f"numpy\xa0{np.__version__}" in page.inner_text("#repeat")
    again = client.submit(write("again.toml", page.text_content("#study-file"))).wait()
    assert (again.status()["replicates_done"], again.status()["replicates_computed"]) == (8, 0)


def test_the_answer_counts_the_settings_that_lack_a_standard_error(client):
    """From ten origins in a row, the forecasts of one step do not overlap, and those of three steps do."""
    data = cl.Data(example="elnino")
    few = cl.BacktestStudy(name="few", data=data, methods="seasonal-naive", horizons=[1, 3], origins=10)
    run = client.submit(few)
    assert run.wait().summary()["coverage_mcse"].isna().tolist() == [False, True]
    assert "in both settings there is no verdict. In 1 of them there are too few" in run.report().read_text()


def test_labels_stay_text(client, browse):
    methods = [cl.methods.SeasonalNaive(label=label) for label in HOSTILE]
    hostile = study(processes=[cl.processes.Arima(label=HOSTILE[0])], methods=methods, horizons=1, levels=0.9)
    page = browse(client.submit(hostile).wait())
    assert shown(page, "results")["method"].tolist() == HOSTILE
    assert (page.locator("script").count(), page.locator("img:not([src^='data:'])").count()) == (1, 0)
    assert [
        method.name for method in cl.load_study(write("s.toml", page.text_content("#study-file"))).methods
    ] == HOSTILE


def test_only_failures_with_commands_that_replay_them(client, browse):
    run = client.submit(study(methods=[cl.methods.Python(function=f"{__name__}:broken", label="it's")], replicates=3))
    with pytest.raises(cl.RunError):
        run.wait()
    page = browse(run)
    assert "nothing to judge" in said(page, "unclear")
    assert "it's in 3 of 3" in said(page, "short")
    failures = shown(page, "failed")
    assert failures["message"].tolist() == ["<b>no</b> good"] * 3
    done = coverlab(*shlex.split(failures["replay"][2])[1:])
    assert (done.returncode, "<b>no</b> good" in done.stderr) == (1, True)


def test_a_study_with_no_finished_block(browse):
    with cl.Client() as client:
        page = browse(client.submit(study(), detach=True))
    assert "queued, and 0 of 60 replicates" in said(page, "unclear")
    assert titles(page) == set()
    assert 'type = "sieve"' in page.text_content("#study-file")


@pytest.mark.slow
def test_a_running_study(client, browse, held):
    write(held.path, Path(held.path).read_text().replace("[1, 3]", "1").replace("0.8, ", ""))
    run = client.submit(held.path, block_size=10)
    held.await_stall(client)
    page = browse(run)
    assert "state is running" in said(page, "unclear")
    assert 0 < int(shown(page, "results").set_index("method").loc["held", "replicates"]) < 200


@pytest.mark.slow
def test_a_gridded_backtest_with_episodes_and_a_forecast(client, browse):
    given = {"data": synthetic_grid(lats=(10.0, 20.0)), "horizons": 1, "levels": 0.9}
    backtest = cl.BacktestStudy(name="b", methods=["seasonal-naive", naive], origins=12, threshold=52, **given)
    page = browse(client.submit(backtest).wait())
    assert {"Maps of coverage", "Maps of length", "The best method in each cell", "An episode"} <= titles(page)
    cells = client.query("select * from series_results").set_index(["method", "series"])
    table = shown(page, "series").set_index(["method", "series"])
    assert len(table) == 16
    assert_rounded(table["length"], cells.loc[table.index, "length"])

    page = browse(client.submit(cl.ForecastStudy(name="f", methods=["seasonal-naive"], **given)).wait())
    assert titles(page) == {"Maps of the forecasts", "Maps of length", "Forecasts"}
    table = shown(page, "forecasts").set_index("series")
    assert_rounded(
        table["upper"], client.query("select * from forecasts").set_index("series").loc[table.index, "upper"]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:ignored, as not named")
def test_an_inference_study_and_an_ingestion(client, browse):
    methods = [cl.inference.Bootstrap(resamples=99), cl.inference.SpecificationTest(resamples=49)]
    mixed = cl.InferenceStudy(name="i", processes=["arima"], methods=methods, n=40, replicates=30)
    page = browse(client.submit(mixed).wait())
    assert {"Coverage by method", "Rejections by method", "Zip plots"} <= titles(page)
    rate = client.query("select estimate from inference_results where measure = 'rejection_rate'")["estimate"]
    assert_rounded(shown(page, "results")["rejection rate"].str.split().str[0].dropna(), rate)

    cl.isccp.sample("archive", months=1)
    page = browse(client.ingest("archive", name="c", variables=["cirrus.amount"]).wait())
    assert "synthetic" in said(page, "note")
    assert sorted(shown(page, "files")["name"]) == sorted(client.query("select name from files")["name"])


@pytest.mark.slow
def test_two_thousand_conditions(client, browse):
    processes = cl.vary(cl.processes.Arima(), ar=[i / 100 for i in range(50)])
    methods = cl.vary(cl.methods.SeasonalNaive(), period=list(range(1, 11)))
    run = client.submit(study(processes=processes, methods=methods, n=[30, 40, 50, 60], replicates=5)).wait()
    page = browse(run)
    assert page.inner_text("#results [role=status]") == "Rows 1 to 25 of 8000"
    assert page.locator("#answer li").count() < 15
    assert Path("small.html").stat().st_size < 10e6


def test_a_bad_place_is_refused_and_loses_nothing(client):
    client.submit(study(replicates=2)).wait()
    write("mine.txt", "mine")
    for place, cure in (("mine.txt", ".html"), ("nowhere/r.html", "nowhere")):
        done = coverlab("report", "small", "-o", place)
        assert (done.returncode, cure in done.stderr) == (2, True), done.stderr
    assert Path("mine.txt").read_text() == "mine"
