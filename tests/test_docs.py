"""The examples of the manual, the shipped studies, and the built package all run."""

import os
import re
import shutil
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import coverlab as cl
from tests.helpers import ROOT, python, study, synthetic_grid, write
from tests.manual import EXAMPLE, matches, rewritten, run_page
from tests.r.rig import require_package

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# Their examples take long, and run with the slow tests.
LONG = {"sources.md", "isccp.md", "simulations.md", "station-forecast.md", "experiments.md", "bundles.md"}
LONG |= {"paper.md", "scoring.md", "clouds.md", "searches.md", "r.md", "clusters.md"}
REAL_FILES = {"clouds.md": ["isccp/dataexpo2006_nasa.nc", "messy/nina34.data"]}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in LONG))
        for page in PAGES
        if EXAMPLE.search(page.read_text())
    ],
)
def test_examples(page, on_cluster, request):
    """tests/manual.py says what is run and compared, and how to regenerate the output."""
    if page.name == "r.md":
        require_package("forecast")
    shutil.copytree(ROOT / "studies", "studies")
    for name in REAL_FILES.get(page.name, ()):
        shutil.copy(request.getfixturevalue("real_data") / name, ".")
    run_page(page, update=os.environ.get("COVERLAB_UPDATE_DOCS") == "1")


@pytest.mark.parametrize(
    ("shown", "accepted"),
    [
        ("method coverage n|sieve 0.9313 50|id 0123456789abcdef took 0:00:09", True),
        ("method coverage n|...", True),
        ("...|sieve ... 50|...", True),
        ("method length n|...", False),
        ("...|sieve 0.9352 50|...", False),
        ("...|sieve 0.9312 51|...", False),
        ("method coverage n|sieve 0.9312 50", False),
    ],
)
def test_only_a_wrong_output_is_refused_and_rewriting_mends_it(shown, accepted):
    actual = ["method  coverage   n", "sieve     0.9312  50", "id fedcba9876543210 took 0:00:01"]
    assert matches(shown.split("|"), actual) == accepted
    mended = rewritten(shown.split("|"), actual)
    assert matches(mended, actual)
    assert mended.count("...") == shown.split("|").count("...")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
def test_the_tutorial_on_clouds_runs_on_a_synthetic_archive(client):
    cl.isccp.sample("archive", months=84)
    names = {"cloudlow": "total.amount", "surftemp": "total.top_temperature", '"pressure"]': '"total.top_pressure"]'}
    client.ingest(
        "archive", name="clouds", variables=["total.amount", "total.top_temperature", "total.top_pressure"]
    ).wait()
    index = np.random.default_rng(0).normal(27, 1, (8, 12)).round(2)
    write("nina34.data", "".join(f"{1997 + year} {' '.join(map(str, row))}\n" for year, row in enumerate(index)))
    page = (ROOT / "docs/tutorials/clouds.md").read_text()
    measures = []
    for text in re.findall(r"```toml\n(.*?)```", page, re.DOTALL):
        text = text.replace('path = "dataexpo2006_nasa.nc"', 'cube = "clouds", box = [0, 10, -90, -70]')
        for old, new in names.items():
            text = text.replace(old, new)
        rows = client.submit(write("study.toml", text)).wait().summary()
        measures.append(set(rows.dropna(subset="value")["measure"]))
    assert [found & {"trend", "nino"} for found in measures] == [{"trend"}, {"nino"}, {"trend"}]


def test_the_readmes_links():
    """MkDocs checks those of the manual."""
    targets = re.findall(r"\]\(([\w/.-]+)(?:#[\w-]+)?\)", PAGES[0].read_text())
    assert [target for target in targets if not (ROOT / target).exists()] == []


def test_every_recipe_of_the_sql_cookbook_finds_rows(catalogue, client):
    skewed = cl.vary(cl.processes.Arima(ar=0.9), errors=["chi2"])
    client.submit(study(processes=skewed, methods=["sieve", "oracle"])).wait()
    grid = synthetic_grid()
    grid["cloud"][30, 0, 0] = float("nan")
    client.submit(cl.BacktestStudy(name="grid", data=grid, methods=["sieve"])).wait()
    recipes = re.findall(r"```sql\n(.*?)```", (ROOT / "docs/guides/sql.md").read_text(), re.DOTALL)
    assert {client.query(recipe).empty for recipe in recipes} == {False}


# A study of a cube is run by the page that makes that cube, and the others here by tests of their own.
RUN_ELSEWHERE = re.compile(r'^(cube =|kind = "(experiment|analysis)"|type = "(chronos|r)"|\[search\])', re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [path for path in sorted(ROOT.glob("studies/*.toml")) if not RUN_ELSEWHERE.search(path.read_text())],
    ids=lambda path: path.name,
)
def test_shipped_studies_run_at_a_small_size(path, client):
    study = cl.load_study(path)
    smaller = {"replicates": 3, "n": (50,), "methods": study.methods[:3], "origins": 1}
    smaller = {key: value for key, value in smaller.items() if hasattr(study, key)}
    if study.kind == "backtest" and study.data.path:
        inputs = [name for each in smaller["methods"] for name in (*each.regressor_names(), *each.covariate_names())]
        names = dict.fromkeys([*study.data.variables, *inputs])
        grids = {name: synthetic_grid(120, [10.0], [0.0, 10.0], seed)["cloud"] for seed, name in enumerate(names)}
        smaller["data"] = cl.Data(values=xr.Dataset(grids), variables=study.data.variables, joint=study.data.joint)
    run = client.submit(study.model_copy(update=smaller)).wait()
    scores = (
        run.episodes()["brier"]
        if "probability" in path.name
        else run.summary().filter(["upper", "estimate", "coverage"])
    )
    assert scores.size
    assert scores.notna().to_numpy().all()
    assert run.failures().empty


@pytest.mark.slow
def test_the_wheel_runs_a_study_outside_the_checkout():
    built = python("-m", "build", "--no-isolation", "--outdir", "dist", str(ROOT))
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        wheel.extractall("installed")
    shutil.rmtree("dist")
    script = """
import coverlab, coverlab_workers
assert "installed" in coverlab.__file__ and "installed" in coverlab_workers.__file__
with coverlab.Client(workers=1) as client:
    run = client.submit("s.toml").wait()
print(run.summary()["replicates"][0], run.report().exists())
coverlab.forecast([3, 1, 4, 1, 5, 9, 2, 6, 5.5], 1)
from coverlab.settings import Settings
from coverlab.web import app
page = app.create(Settings.resolve(None, None, None, None, None)).test_client()
assert {page.get(path).status_code for path in (f"/study?name={run.name}", "/sql", "/static/ui.js")} == {200}
"""
    alone = {"PYTHONPATH": f"{Path('installed').resolve()}", "PATH": str(Path(sys.executable).parent)}
    assert python("-m", "coverlab", "init", "own-method", env=alone).returncode == 0
    head = Path("own-method.toml").read_text().partition('[[method]]\ntype = "sieve"')[0]
    write("s.toml", head.replace("= 500", "= 6").replace("[50, 200]", "50").replace("[1, 3]", "1"))
    done = python("-", input=script, env=alone)
    assert done.stdout == "6 True\n", done.stderr
    assert Path("installed/coverlab/readers/coast.npz").exists()
