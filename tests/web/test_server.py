"""What the server answers, and whom."""

import html
import io
import re
import shlex
import sys
import urllib.request
from pathlib import Path

import pandas as pd
import pytest

import coverlab as cl
from coverlab.web import console
from tests.helpers import COVERLAB, HOSTILE, ROOT, SMALL, coverlab, study, synthetic_grid, until, write
from tests.isccp.archives import d2
from tests.web.rig import names, visitor, words

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")


def tiny(name, **changes):
    return study(name=name, **{"methods": "oracle", "replicates": 4} | changes)


def test_an_empty_home_says_how_to_begin_and_stays_empty(catalogue, dask_client):
    page = visitor()
    for path in ("/", "/cubes", "/sql", "/study?name=a"):
        assert "coverlab init experiment" in words(page.get(path))
    assert not list(Path.cwd().iterdir())
    with cl.Client(scheduler=dask_client) as client:
        client.submit(tiny("first")).wait()
    assert names(page.get("/")) == ["first"]


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Host": "localhost:9000", "Sec-Fetch-Site": "same-origin", "Referer": "http://localhost:9000/sql"}, 200),
        ({"Host": "[::1]:8765"}, 200),
        ({"Host": "example.org"}, 400),
        ({"Host": "localhost.example.org"}, 400),
        ({"Host": "192.0.2.1"}, 400),
        ({"Sec-Fetch-Site": "cross-site"}, 403),
        ({"Sec-Fetch-Site": "same-site"}, 403),
        ({"Origin": "http://example.org"}, 403),
        ({"Origin": "null"}, 403),
        ({"Referer": "http://localhost:1/"}, 403),
    ],
)
def test_only_its_own_host_and_site_are_answered(headers, status):
    response = visitor().get("/", headers=headers)
    assert response.status_code == status
    policy = response.headers["Content-Security-Policy"]
    assert policy.startswith("default-src 'none'")
    assert "unsafe" not in policy


def test_another_address_needs_the_token(monkeypatch):
    monkeypatch.delenv("COVERLAB_TOKEN", raising=False)
    refused = coverlab("ui", "--host", "0.0.0.0")
    assert (refused.returncode, "COVERLAB_TOKEN" in refused.stderr, "ssh -L" in refused.stderr) == (2, True, True)
    page = visitor("0.0.0.0", "sésame")
    for path in ("/", "/sql", "/static/ui.js", "/missing", "/?token=sésame"):
        assert page.get(path).status_code == page.get(path, auth=("ana", "wrong")).status_code == 401
    assert page.get("/", auth=("ana", "sésame"), headers={"Host": "192.0.2.1:8765"}).status_code == 200
    assert page.get("/", auth=("ana", "sésame"), headers={"Host": "example.org"}).status_code == 400
    assert page.post("/", auth=("ana", "sésame")).status_code == 405


@pytest.mark.slow
def test_the_command_serves_and_says_when_its_port_is_taken(processes):
    server = processes.start(*COVERLAB, "ui", "--port", "0", COVERLAB_TOKEN="secret")
    address, port = until(lambda: re.search(r"http://127.0.0.1:(\d+)/", server.said())).group(0, 1)
    with urllib.request.urlopen(urllib.request.Request(address, headers={"Authorization": "Bearer secret"})) as answer:
        assert b"No studies yet" in answer.read()
    second = processes.start(*COVERLAB, "ui", "--port", port)
    assert (second.wait(), "another --port" in second.said()) == (2, True)
    server.terminate()
    assert server.wait() == 0


def test_the_list_is_searched_sorted_and_paged_and_says_why_a_study_waits(catalogue, client):
    client.submit(tiny("done")).wait()
    for k in range(21):
        client.submit(tiny(f"q{k:02}", seed=k + 10), detach=True)
    page = visitor()
    assert "no service is up" in words(page.get("/"))
    assert names(page.get("/?sort=name")) == ["done", *(f"q{k:02}" for k in range(19))]
    assert names(page.get("/?sort=name&page=99")) == ["q19", "q20"]
    assert names(page.get("/?sort=-progress&page=x"))[0] == "done"
    assert names(page.get("/?search=QUEUED+q2")) == ["q20"]
    assert names(page.get("/?search=%25&sort=;drop")) == []
    assert "no service is up" in words(page.get("/study?name=q03"))
    assert "no study 'other'" in words(page.get("/study?name=other"), 404)


def test_a_forecast_study_that_waits_has_no_map_yet_and_no_error(client):
    client.submit(cl.ForecastStudy(name="f", data=synthetic_grid(), methods="sieve"), detach=True)
    shown = visitor().get("/study?name=f")
    assert ("No forecast has been made" in words(shown), 'id="map"' in shown.text) == (True, False)


def test_a_service_is_shown_with_its_workers(on_cluster, processes):
    processes.service()
    page = visitor()
    assert until(lambda: re.search(r"A service is up on \S+, with (\d+) workers", words(page.get("/"))))[1] == "2"


@pytest.mark.slow
def test_filters_reach_the_report_and_its_downloads(catalogue, client):
    processes = cl.vary(cl.processes.Arima(), ar=[[0.2], [0.7]])
    run = client.submit(study(processes=processes, methods=["oracle", "box-jenkins"], n=[30, 40], replicates=8)).wait()
    page, chosen = visitor(), {"name": "small", "by.method": "box-jenkins", "by.n": "40"}
    shown, whole = page.get("/study", query_string=chosen), page.get("/study?name=small")
    assert re.findall(r'<select name="by\.(.*?)"', shown.text) == ["method", "source", "n", "ar"]
    assert "oracle" not in shown.text.partition('id="tables"')[2].partition("</section>")[0]
    said = [re.findall(r'<li class="(?:keeps|short|unclear)".*?</li>', each.text, re.DOTALL) for each in (shown, whole)]
    assert said[0] == said[1] != []
    table = pd.read_csv(io.StringIO(page.get("/study/table", query_string=chosen).text))
    expected = run.summary().query("method == 'box-jenkins' and n == 40")
    assert table["coverage"].tolist() == pytest.approx(expected["coverage"].tolist(), abs=1e-12)
    links = [html.unescape(each) for each in re.findall(r'href="(/study/[^"]*)"', shown.text)]
    for form, start in {"=png": b"\x89PNG", "=pdf": b"%PDF", "=xlsx": b"PK", "report?": b"<!doctype"}.items():
        assert page.get(next(each for each in links if form in each)).data.lstrip().startswith(start)
    assert "No condition has" in words(page.get("/study?name=small&by.n=7"))


_FAILING = """
import os, warnings
open({marks!r}, "a").write(f"{{os.getpid()}}\\n")
SECRET, TEXT = "hunter" + "2", {text!r}
def moody(series, horizon, levels, rng):
    if series[2] > 0:
        warnings.warn("careful")
    if series[0] > 0:
        raise ValueError(f"{{series[0]}} at postgresql://ana:" + "{{0}}@2@db?password={{0}} ".format(SECRET) + TEXT)
    if series[1] > 0:
        raise KeyError("other")
    return -levels[None].repeat(horizon, 0), levels[None].repeat(horizon, 0)
"""


def test_failures_are_grouped_as_text_with_their_replay_and_no_code_is_imported(client, on_cluster):
    write("moods.py", _FAILING.format(marks=str(Path("imports").resolve()), text=HOSTILE[0]))
    write("s.toml", SMALL.replace("= 60", "= 20") + '[[method]]\ntype = "python"\nfunction = "moods:moody"\n')
    counts = client.submit("s.toml").wait().failures()["error"].value_counts()
    sys.modules.pop("moods", None)
    imports, page = Path("imports").read_text(), visitor()
    warned = client.run("small").warnings()["count"].sum()
    assert f'"failures">{counts.sum()}</td>\n<td data-head="warnings">{warned}<' in page.get("/").text
    assert warned > 0
    shown = page.get("/study?name=small")
    assert {kind: int(n) for n, kind in re.findall(r"(\d+) × (\w+Error)", shown.text)} == counts.to_dict()
    assert ("<script>alert" in shown.text, HOSTILE[0] in words(shown), "in moody" in shown.text) == (False, True, True)
    for path in ("/study?name=small", "/study/table?name=small&what=failures", "/sql?sql=select * from failures"):
        assert ("hunter2" in page.get(path).text, "ana:***@db" in page.get(path).text) == (False, True)
    listed = {method: page.get(f"/study/report?name=small&by.method={method}").text for method in ("moody", "sieve")}
    assert {method: text.count("coverlab replay") for method, text in listed.items()} == {
        "moody": counts.sum(),
        "sieve": 0,
    }
    assert Path("imports").read_text() == imports
    replay = html.unescape(re.search(r'<pre class="command">coverlab (.*?)</pre>', shown.text)[1])
    again = coverlab(*shlex.split(replay))
    assert counts.index[0] in again.stdout + again.stderr


def test_the_console_only_reads_and_has_limits(catalogue, client, monkeypatch):
    client.submit(tiny("a")).wait()
    page = visitor()

    def ask(sql, **more):
        return page.get("/sql", query_string={"sql": sql, **more})

    numbers = "with recursive t(k) as (select 1 union all select k + 1 from t {}) select {} from t"
    assert "first 1,000 rows" in words(ask(numbers.format("", "k")))
    assert ask(numbers.format("where k < 2000", "k"), format="csv").text.split() == ["k", *map(str, range(1, 2001))]
    assert "over 100,000 rows" in words(ask(numbers.format("", "k"), format="csv"), 400)
    for sql in ("delete from _study", "select 1; drop view results", "attach 'x' as x", "select pg_read_file('x')"):
        assert ask(sql).status_code == 400
    for sql in console.COOKBOOK.values():
        assert ask(sql).status_code == 200
    monkeypatch.setattr(console, "SECONDS", 0.2)
    assert "time limit of 0.2 s" in words(ask(numbers.format("", "count(*)")), 400)
    assert (names(page.get("/")), Path("x").exists()) == (["a"], False)


def test_the_console_has_the_queries_of_the_manual():
    text = (ROOT / "docs/guides/sql.md").read_text()
    assert dict(re.findall(r"## ([^\n]*\?)\n.*?```sql\n(.*?)```", text, re.DOTALL)) == console.COOKBOOK


def test_a_cube_shows_its_gaps_and_failed_files(client):
    for month in (1, 4, 5):
        last = d2("in", 2000, month)
    Path(last).write_bytes(b"cut short")
    client.ingest("in", name="c", variables="total.amount").wait()
    page = visitor()
    assert names(page.get("/cubes")) == ["c"]
    shown = page.get("/cube?name=c")
    assert re.search(r"all hours : no file for 2 of the times: 2000-02\S* to 2000-03", words(shown))
    assert Path(last).name in words(shown).partition("Failed files")[2].partition(" Files ")[0]
    assert "cannot be made" not in words(page.get(re.search(r'href="(/study[^"]*)"', shown.text)[1]))


_OWN = """
import os
open({marks!r}, "a").write(f"{{os.getpid()}}\\n")
def draw(rng): return rng.normal(size=5)
def mean(data): return data.mean()
def doubled(series): return 2 * series
def wide(series, horizon, levels, rng): return series[-horizon:] - 9, series[-horizon:] + 9
"""
_GRID = 'data = {{ path = "grid.nc" }}\n{} = [{{ type = "python", function = "own:{}" }}{}]'
_KINDS = {
    "experiment": 'replicates = 5\ntruth = 0\nprocess = [{ type = "python", function = "own:draw" }]\n'
    'method = [{ type = "python", function = "own:mean" }]',
    "analysis": _GRID.format("step", "doubled", ', { type = "trend" }'),
    "backtest": _GRID.format("method", "wide", ""),
    "forecast": _GRID.format("method", "wide", ""),
}


@pytest.mark.parametrize("kind", _KINDS)
def test_each_kind_shows_with_its_tables_and_none_of_its_code_runs(kind, client):
    write("own.py", _OWN.format(marks=str(Path("imports").resolve())))
    synthetic_grid().to_netcdf("grid.nc")
    client.submit(write("s.toml", f'name = "s"\nkind = "{kind}"\n{_KINDS[kind]}')).wait()
    imports, page = Path("imports").read_text(), visitor()
    shown = page.get("/study?name=s&latitude=40&longitude=10")
    assert "cannot be made" not in words(shown)
    assert ("at 40N 10E" in shown.text) == (kind != "experiment")
    links = [html.unescape(each) for each in re.findall(r'href="(/study/table[^"]*)"', shown.text)]
    assert {page.get(each).status_code for each in links} == {200}
    assert Path("imports").read_text() == imports
