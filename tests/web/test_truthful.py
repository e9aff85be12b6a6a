"""Filters, states, gaps and failures are shown as they are."""

import io
import math
import re
import shlex
import subprocess
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import xarray as xr

import coverlab as cl
from coverlab.catalogue.causes import cause_of
from coverlab.settings import Settings
from tests.browser import shown
from tests.helpers import SMALL, coverlab, slow_on, study, write
from tests.isccp.archives import d2
from tests.r.rig import needs_r
from tests.web.rig import choose, cloud_grid, csv_of, downloaded, links, names, visitor, words

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")


def draw(rng, n):
    return rng.normal(size=n)


def around_mean(data, width):
    return cl.Estimate(data.mean(), se=width / len(data) ** 0.5)


def never(data):
    raise RuntimeError("no")


def two_faults(data, unused):
    inverse = 1 / int(data[0] < 0)
    return inverse / int(data[1] < 0.5)


def two_methods(kind):
    if kind == "experiment":
        methods = cl.vary(around_mean, width=[0.5, 1])
        return cl.Experiment(name="s", generate=cl.vary(draw, n=[5, 9]), methods=methods, truth=0, replicates=20)
    methods = cl.vary(cl.methods.Sieve(), resamples=[99, 199])
    if kind == "coverage":
        return study(name="s", methods=methods, horizons=1, levels=0.95, replicates=4)
    real = cl.BacktestStudy if kind == "backtest" else cl.ForecastStudy
    return real(name="s", data=cloud_grid(lats=[10, 20], lons=[0, 10]), methods=methods, horizons=1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["experiment", "coverage", "backtest", "forecast"])
def test_a_filter_keeps_colours_and_every_download_states_it(kind, client, visit):
    second = client.submit(two_methods(kind)).wait().summary()["method"].unique()[1]
    page = visit("/study?name=s")

    def colours():
        marks = page.locator("#figures .legend li", has_text=second).locator("text")
        return set(marks.evaluate_all("marks => marks.map(mark => mark.getAttribute('fill'))"))

    def drawn():
        address = page.locator("#figures a[href$=svg]").last.get_attribute("href")
        return set(re.findall("#0072b2|#d55e00", visitor().get(address).text))

    choose(page, "by.method", second)
    assert (drawn() if kind == "forecast" else colours()) == {"#d55e00"}
    said = f"to method = {second}"
    assert said in page.inner_text("h1 + #selection")
    assert said in re.search("</h1>(.*?)</p>", downloaded(page, "text=report.html").path().read_text(), re.DOTALL)[1]

    server = visitor()
    addresses = links(
        server.get("/study", query_string={"name": "s", "by.method": second, "latitude": 10, "longitude": 0})
    )
    by_form = {
        re.sub(r"title=[^&]*|/study/|&.*&", "", address): address for address in addresses if "title=" in address
    }
    for address in [*by_form.values(), *(address for address in addresses if "title=" not in address)]:
        answer = server.get(address)
        assert "method" in answer.headers["Content-Disposition"]
        if address.endswith("csv"):
            assert set(csv_of(answer)["filter"]) == {f"method = {second}"}
        elif address.endswith("xlsx"):
            assert said in list(openpyxl.load_workbook(io.BytesIO(answer.data)).active.values)[-1][0]
        elif address.endswith("pdf"):
            assert (
                said in subprocess.run(["pdftotext", "-", "-"], input=answer.data, capture_output=True).stdout.decode()
            )
        elif not address.endswith("png"):
            assert "Filtered to method" in answer.text
    if kind == "forecast":
        Path("a.nc").write_bytes(
            server.get("/study/table", query_string={"name": "s", "by.method": second, "format": "nc"}).data
        )
        assert said in xr.load_dataset("a.nc").attrs["title"]


@pytest.mark.slow
def test_a_search_has_its_answer_and_an_experiment_its_scorecard(catalogue, client, visit):
    search = cl.Search(over={"n": (2, 200)}, measure="empirical_se", find=0.2)
    method = cl.vary(around_mean, width=[1])
    run = client.submit(cl.Experiment(name="n", generate=draw, methods=method, truth=0, replicates=1500, search=search))
    value = run.wait().found()["value"].item()
    page = visit("/study?name=n")
    assert f"at n = {math.ceil(value)} " in page.inner_text("#answer")
    assert pd.read_csv(downloaded(page, "#get-found-csv").path())["value"].item() == pytest.approx(value)
    methods = client.submit(two_methods("experiment")).wait().summary()["method"].unique().tolist()
    assert shown(visit("/study?name=s&by.n=9"), "scorecard")["method"].tolist() == methods


def test_search_is_blind_to_case_accents_and_forms(catalogue, client):
    for seed, name in enumerate(["Étude", "Straße", "ΟΔΟΣ", "Опыт"]):
        client.submit(study(name=name, seed=seed), detach=True)
    page = visitor()
    wanted = {
        "Étude": "Étude",
        "e\u0301TUDE": "Étude",
        "etu": "Étude",
        "STRASSE": "Straße",
        "οδος": "ΟΔΟΣ",
        "ОПЫ": "Опыт",
    }
    assert "No study matches" in words(page.get("/?search=other"))
    assert {word: " ".join(names(page.get("/", query_string={"search": word}))) for word in wanted} == wanted


@pytest.mark.slow
def test_studies_with_no_results_show_no_full_bar_and_offer_nothing_that_fails(catalogue, client, visit):
    with pytest.raises(cl.RunError):
        client.submit(cl.Experiment(name="lost", generate=cl.vary(draw, n=[5]), methods=never, replicates=5000)).wait()
    queued = [two_methods(kind).model_copy(update={"name": kind}) for kind in ("coverage", "backtest", "forecast")]
    for each in (*queued, cl.Analysis(name="analysis", data=cloud_grid(), steps=["anomaly"])):
        client.submit(each, detach=True)
    cloud_grid().to_netcdf("a.nc")
    client.ingest("a.nc", name="c", detach=True)
    assert visit("/").locator("#study-lost progress").count() == 0
    assert "20 of 20 replicates" not in visit("/study?name=lost").inner_text("body")
    server = visitor()
    for name in names(server.get("/")):
        answer = server.get("/study", query_string={"name": name})
        assert "cannot be" not in words(answer)
        assert {server.get(address).status_code for address in links(answer)} == {200}, name


def test_a_cube_has_gaps_by_variable_and_lists_every_file_that_failed(catalogue, client):
    grid = cloud_grid().assign(heat=lambda grid: grid["cloud"] + 1)
    for name in grid:
        for year in range(2000, 2005):
            grid[[name]].sel(time=str(year)).to_netcdf(f"{name}_{year}.nc")
    Path("heat_2001.nc").unlink()
    whole = Path("cloud_2003.nc").read_bytes()
    Path("cloud_2003.nc").write_bytes(whole[:-200])
    Path("heat_2004.nc").write_bytes(b"")
    for name in ("c", "mistake"):
        with pytest.raises(cl.InputError) as refusal:
            client.ingest("*.nc", name=name)
        assert sorted(re.findall(r"\w+\.nc", str(refusal.value))) == ["cloud_2003.nc", "heat_2004.nc"]
    page = visitor()
    assert "2 files could not be read" in words(page.get("/cubes"))
    for name in ("cloud_2003.nc", "heat_2004.nc"):
        Path(name).unlink()
    client.ingest("*.nc", name="c").wait()
    for dry_run in (True, False):
        assert "mistake has not been made" in words(page.get("/cubes"))
        assert client.gc(dry_run=dry_run)["path"].tolist().count("ingest/mistake") == 1
    assert "mistake" not in words(page.get("/cubes"))
    gaps, _, failed = words(page.get("/cube?name=c")).partition("Gaps")[2].partition("Failed files")
    assert re.findall(r"(\w+) : no file for (\d+)", gaps) == [("cloud", "12"), ("heat", "24")]
    assert re.findall(r"(\d{4})-01\S* to (\d{4})-12", gaps) == [(year, year) for year in ("2003", "2001", "2004")]
    assert re.findall(r"(\w+\.nc) this cannot be read", failed) == ["cloud_2003.nc", "heat_2004.nc"]
    assert client.cube("c")["heat"].isnull().all("cell").sum() == 24
    assert client.query("select gaps, failed_files from cubes").values.tolist() == [[36, 2]]
    Path("cloud_2003.nc").write_bytes(whole)
    client.ingest("*.nc", name="c").wait()
    assert client.query("select gaps, failed_files from cubes").values.tolist() == [[24, 1]]


@pytest.mark.slow
def test_a_cube_of_isccp_has_gaps_by_hour(catalogue, client, visit):
    for month, hour in ((1, 0), (2, 0), (3, 0), (1, 12), (3, 12)):
        d2("in", 2000, month, hour)
    client.ingest("in", name="c", variables="total.amount", box=[10, 15, 10, 15]).wait()
    assert visit("/cubes").inner_text("[data-head=gaps]") == "1"
    assert visit("/cube?name=c").locator("dd p").all_inner_texts() == ["12 UTC: no file for 1 of the times: 2000-02-01"]


_PYTHON = """import numpy as np
def draw(rng): return rng.normal(size=2)
def fit(data):
    if data[0] > 0.8: 1 / 0
    if data[0] > 0.2: 1 / 0
    if data[0] > -0.4: raise ValueError(f"{'up' if data[1] > 0 else 'down'} by {data[1]}")
    return np.linalg.inv([[float(data[0] < -0.9)]])[0, 0]
"""
_R = """# The same in R
draw <- function() rnorm(2)
fit <- function(data) {
    if (data[1] > 0.8) stop("zero")
    if (data[1] > 0.2) stop("zero")
    if (data[1] > -0.4) stop(if (data[2] > 0) "up" else "down", " by ", data[2])
    if (data[1] > -0.9) log("text")
    data[1]
}
"""


def failing(language):
    write("faulty.py", _PYTHON)
    write("faulty.R", _R)
    file = "faulty.R" if language == "r" else "faulty"
    table = f'[{{ type = "{language}", function = "{file}:%s" }}]'
    keys = f"replicates = 60\nprocess = {table % 'draw'}\nmethod = {table % 'fit'}"
    return write("s.toml", f'name = "s"\nkind = "experiment"\n{keys}')


@pytest.mark.parametrize("catalogue", slow_on("postgresql"), indirect=True)
@pytest.mark.parametrize("language", ["python", pytest.param("r", marks=[needs_r, pytest.mark.slow])])
def test_causes_go_by_the_line_that_raised_everywhere(language, catalogue, client):
    counts = client.submit(failing(language)).wait().failures()["cause"].value_counts()
    file = "faulty.R" if language == "r" else "faulty.py"
    assert sorted(cause.partition(", through")[0] for cause in counts.index) == [
        f"{file}, line {k}" for k in range(4, 8)
    ]
    printed = re.findall(r"(\d+) failed for .*, at (.*?)\. The first", coverlab("status", "s").stderr)
    assert {cause: int(count) for count, cause in printed} == counts.to_dict()
    for path in ("/study", "/study/report"):
        listed = re.findall(r"(\d+) × \w+ in fit, at (.*?): ", words(visitor().get(f"{path}?name=s")))
        assert listed == printed


@pytest.mark.slow
def test_the_command_line_has_room_for_every_cause_of_many_conditions(client):
    methods = cl.vary(two_faults, unused=list(range(8)))
    run = client.submit(cl.Experiment(name="s", generate=cl.vary(draw, n=[5]), methods=methods, replicates=40)).wait()
    printed = re.findall(r"(\d+) failed for .* in 8 conditions, at (.*?)\. The first", coverlab("status", "s").stderr)
    assert {cause: int(count) for count, cause in printed} == run.failures()["cause"].value_counts().to_dict()
    assert len(printed) == 2


def test_a_failure_with_no_line_goes_by_its_message_without_numbers():
    older_in_r = '  File "session.py", line 9, in _checked\nRError: x\nR\'s calls, the last one innermost:\nfit(data)'
    for traceback in ("", older_in_r, '  File "mine.py", line 3 in slow'):
        causes = {cause_of(f"it is {number}.", traceback) for number in (-1.5, 2e-09, 7, "nan", "-inf")}
        assert len(causes) == 1
        assert cause_of("it is singular.", traceback) not in causes


@pytest.mark.slow
def test_the_replay_command_works_in_another_folder(catalogue, on_cluster, monkeypatch, visit):
    assert coverlab("run", failing("python")).returncode == 0
    command = visit("/study?name=s").locator("pre.command").first.inner_text()
    assert command in coverlab("status", "s").stderr
    Path("else where").mkdir()
    monkeypatch.chdir("else where")
    monkeypatch.delenv("COVERLAB_CATALOGUE")
    again = coverlab(*shlex.split(command)[1:])
    assert (again.returncode, "in fit" in again.stderr, list(Path.cwd().iterdir())) == (1, True, [])


def test_commands_name_any_home_but_no_password(monkeypatch):
    assert Settings.resolve("my results", None, None, None, None).flags() == {"home": str(Path("my results").resolve())}
    for url in ("postgresql://ana:p%40ss@db:5/x?sslmode=require", "postgresql://ana@db:5/x?password=p&sslmode=require"):
        monkeypatch.setenv("COVERLAB_CATALOGUE", url)
        flags = Settings.resolve(None, None, "s3://bucket/a", None, None).flags()
        assert flags == {"catalogue": "postgresql://ana@db:5/x?sslmode=require", "store": "s3://bucket/a"}
        assert Settings.resolve(None, flags["catalogue"], None, None, None).catalogue == url


@pytest.mark.parametrize("catalogue", slow_on("postgresql"), indirect=True)
def test_commands_that_add_nothing_make_no_home(catalogue):
    write("s.toml", SMALL.replace('"sieve"\nresamples = 99', '"oracle"'))
    refused = ["replay s", "report s", "export s -o a.csv", "bundle s", "cancel s", "delete s -y", "verify", "status s"]
    exits = dict.fromkeys([*refused, "isccp series c", "copy s --to b"], 2) | {"serve --check": 1}
    exits |= dict.fromkeys(["status", "query 'select * from results'", "gc", "gc --dry-run", "run s.toml --dry-run"], 0)
    for line, code in exits.items():
        done = coverlab(*shlex.split(line))
        assert (done.returncode, [path.name for path in Path.cwd().iterdir()]) == (code, ["s.toml"]), (
            line,
            done.stderr,
        )
    assert "No studies yet" in words(visitor().get("/cubes"))
