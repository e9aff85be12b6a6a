"""Every kind of study is reproduced from its bundle, however it was written and submitted."""

import functools
import json
import os
import shutil
import sys
import tarfile
import tomllib
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from coverlab.bundles import outputs
from coverlab_workers import limits
from tests.bundles.helpers import PROJECT, assert_no_absolute_path, assert_reproduces, contents, edited, reproduce
from tests.helpers import ROOT, coverlab, python, study, synthetic_grid, write
from tests.kinds.test_contract import take_over
from tests.saved import mine

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")]
NAIVE = {"methods": "seasonal-naive", "horizons": 2}


def bundled(run, **options):
    path = run.wait().bundle("paper.zip", **{"check": False} | options)
    assert_no_absolute_path(path)
    return path


def tables(path):
    return tomllib.loads(contents(path)["study.toml"].decode())


def table():
    values = np.random.default_rng(0).normal(size=(60, 2)).cumsum(axis=0)
    values[57, 0] = np.nan
    return pd.DataFrame(values, pd.date_range("2000", periods=60, freq="MS", name="month"), ["sales", "price"])


def long_table():
    return table().reset_index().melt("month", var_name="shop").iloc[5:]


def grid_with_empty_cells():
    grid = synthetic_grid(lats=[10.0, 20.0])
    grid["cloud"][:, 0] = np.nan
    return grid


def in_file(name, data):
    Path(name).parent.mkdir(exist_ok=True)
    data.to_csv(name) if name.endswith(".csv") else data.to_netcdf(name)
    return name


def in_parts():
    grid = synthetic_grid()
    in_file("parts/a.nc", grid.isel(time=slice(30)))
    in_file("parts/b.nc", grid.isel(time=slice(30, None)))
    return str(Path("parts/*.nc").resolve())


def with_index():
    step = cl.steps.RegressOut(path=in_file("indices/nino.csv", table()[["price"]]))
    return cl.Analysis(name="a", data=in_parts(), steps=["anomaly", step, "trend"])


STUDIES = {
    "coverage": lambda: study(
        processes=cl.vary(cl.processes.Arima(), ar=[0.5, [0.5, 0.2]], errors=["normal", "chi2"]),
        methods=[cl.vary(cl.methods.Sieve(), resamples=[49, 99]), "oracle"],
        replicates=8,
    ),
    "a precision": lambda: study(methods="oracle", replicates=5000, target_mcse=0.003),
    "inference": lambda: cl.InferenceStudy(
        name="i", processes="arima", methods=cl.inference.Bootstrap(resamples=99), n=[30, 40], replicates=8
    ),
    "backtest of a file": lambda: cl.BacktestStudy(name="b", data=in_file("in/x.csv", table()), origins=5, **NAIVE),
    "backtest of a frame": lambda: cl.BacktestStudy(name="b", data=table(), origins=5, methods="sieve"),
    "backtest of a series": lambda: cl.BacktestStudy(
        name="b", data=pd.Series(table()["price"].values), methods="sieve"
    ),
    "backtest of a grid": lambda: cl.BacktestStudy(name="b", data=grid_with_empty_cells(), origins=2, **NAIVE),
    "backtest of a mean": lambda: cl.BacktestStudy(
        name="b", data=cl.Data(values=synthetic_grid(), reduce="mean"), origins=4, methods="sieve"
    ),
    "forecast of a long frame": lambda: cl.ForecastStudy(
        name="f", data=cl.Data(values=long_table(), series="shop", until="2004-06"), methods="sieve"
    ),
    "forecast of an example": lambda: cl.ForecastStudy(name="f", data={"example": "elnino"}, **NAIVE),
    "analysis of an object": lambda: cl.Analysis(name="a", data=grid_with_empty_cells(), steps=["anomaly", "trend"]),
    "analysis of files": with_index,
    "analysis with own steps": lambda: cl.Analysis(
        name="a", data=in_parts(), steps=[lambda series: series * 2, lambda series: series + 1, "trend"], streams=1
    ),
}


@pytest.mark.parametrize("case", STUDIES)
def test_a_kind_is_reproduced(case, client, dask_client):
    path = bundled(client.submit(STUDIES[case]()))
    for folder in ("in", "parts", "indices"):
        shutil.rmtree(folder, ignore_errors=True)
    assert "They agree to the last bit" in assert_reproduces(path, dask_client, "--replicates", "2")
    assert "Computed all" in assert_reproduces(path, dask_client)


def test_replicates_are_written_and_read_in_parts(client, dask_client, monkeypatch):
    monkeypatch.setattr(outputs, "_VALUES_AT_ONCE", 400)
    path = bundled(client.submit(study(methods=["sieve", "oracle"])))
    assert "Computed 50 of the 120" in assert_reproduces(path, dask_client, "--replicates", "25")


@pytest.mark.parametrize("form", ["grid", "isccp"])
def test_an_ingestion_and_the_studies_of_its_cube(form, client, dask_client):
    if form == "grid":
        in_parts()
        client.ingest("parts/a.nc", name="c").wait()
        run = client.ingest("parts/b.nc", name="c")
    else:
        cl.isccp.sample("archive", months=26)
        run = client.ingest("archive", name="c", variables="total.amount", box=[10, 15, 10, 15])
    path = bundled(run)
    assert "compared every value of 1 variable" in assert_reproduces(path, dask_client)
    other = {"bundle.json": lambda text: json.dumps(json.loads(text) | {"cube": {"x": "0"}}).encode()}
    assert reproduce(edited(path, other, relisted=False), dask_client).returncode == 1

    client.submit(cl.Analysis(name="anomalies", data={"cube": "c"}, steps="anomaly")).wait()
    path = bundled(client.submit(cl.BacktestStudy(name="b", data={"cube": "anomalies"}, **NAIVE)))
    assert {"input-1.toml", "input-2.toml"} <= contents(path).keys()
    assert_reproduces(path, dask_client)


def test_large_data_are_named_by_checksum(client, dask_client, monkeypatch):
    monkeypatch.setattr(limits, "BUNDLED_DATA_BYTES", 100)
    run = client.submit(STUDIES["backtest of a file"]()).wait()
    with pytest.warns(UserWarning, match="named there by checksum: data/x.csv"):
        path = run.bundle("paper.zip", check=False)
    assert "data/x.csv" not in contents(path)
    assert f"at {Path('data/x.csv').resolve()}." in reproduce(path, dask_client).stderr
    write("data/x.csv", Path("in/x.csv").read_text().replace("1", "2"))
    assert "is not the file that the study read" in reproduce(path, dask_client).stderr
    shutil.copy("in/x.csv", "data")
    assert_reproduces(path, dask_client)

    shutil.copy(write("data/x.csv", Path("in/x.csv").read_text().replace("1", "2")), "in")
    with pytest.raises(cl.InputError, match="x.csv has changed since study b read it"):
        run.bundle("paper.zip")


def test_the_queue_keeps_the_code_and_the_files(catalogue, dask_client):
    Path("coverlab-data").mkdir()
    client = cl.Client("coverlab-data", scheduler=dask_client)
    for name, text in PROJECT.items():
        write(f"project/{name}", text)
    with chdir("project"):
        run = client.submit("means.toml", detach=True)
    with pytest.raises(cl.InputError, match="its state is queued, with 0 of 120 replicates. Wait"):
        run.bundle()
    with client:
        take_over(client)
    shutil.rmtree("project")
    assert coverlab("bundle", "means", "-o", "paper.zip").returncode == 0
    assert_no_absolute_path("paper.zip")
    assert_reproduces("paper.zip", dask_client)


@pytest.mark.parametrize("case", ["coverage", "backtest of a grid", "analysis of an object", "forecast of an example"])
def test_results_from_postgresql_agree_with_those_of_the_fresh_home(case, postgres, dask_client):
    with cl.Client(catalogue=postgres, scheduler=dask_client) as client:
        assert_reproduces(bundled(client.submit(STUDIES[case]())), dask_client)


SCRIPT = """
import sys
import numpy as np
import pandas as pd
from scipy import stats
import coverlab as cl
import settings

TOKEN = "not for readers"
SLOPE = float(sys.argv[1]) if sys.argv[1:] and sys.argv[1][0].isdigit() else 0.25
settings.NOISE = 3

def laplace(size, random_state):
    return random_state.laplace(size=size)

def regress(rng, n, errors, lags=None):
    x = rng.normal(size=n)
    draw = getattr(errors, "rvs", errors)
    return x, SLOPE * x + settings.NOISE * draw(size=n, random_state=rng) + len(lags or ())

def shrunk(by):
    def slope(data):
        return cl.Estimate(np.polyfit(*data, 1)[0] * by, se=1)
    return cl.vary(slope)[0].model_copy(update={"label": f"by {by}"})

generate = cl.vary(regress, n=[10, 20], errors=[stats.t(3), laplace], lags=[None, (1, 2)])
design = pd.DataFrame({"n": [10, 20, 40], "errors": [laplace, laplace, stats.norm()]})
methods = [shrunk(1), shrunk(0.5), lambda data: np.median(data[1])]
common = {"methods": methods, "truth": lambda n: SLOPE + 1 / n, "replicates": 6}
with cl.Client() as client:
    client.submit(cl.Experiment(name="lists", generate=generate, **common)).wait().bundle()
    client.submit(cl.Experiment(name="design", generate=regress, design=design, **common)).wait()
"""


def in_notebook(text):
    """Run each paragraph as a cell of IPython."""
    cells = f"from IPython import InteractiveShell\nfor cell in {text.split(chr(10) * 2)!r}:\n"
    return python("-c", cells + "    InteractiveShell.instance().run_cell(cell, store_history=True).raise_error()")


@pytest.mark.parametrize("form", ["script", "notebook"])
def test_a_script_or_a_notebook(form, on_cluster, dask_client, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(Path("ipython").resolve()))
    write("project/settings.py", "NOISE = 1\n")
    with chdir("project"):
        ended = python(write("paper.py", SCRIPT), "0.5") if form == "script" else in_notebook(SCRIPT)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    assert "tried" not in ended.stderr
    assert [list(table["vary"]) for table in tables("project/lists.zip")["process"]] == [["n", "errors", "lags"]]
    assert_no_absolute_path("project/lists.zip")

    Path("project").rename("moved")
    assert coverlab("bundle", "design", "--home", "moved/coverlab-data").returncode == 0
    assert [row["n"] for row in tables("design.zip")["design"]] == [10, 20, 40]
    assert not any(b"not for readers" in content for content in contents("design.zip").values())
    assert_reproduces("design.zip", dask_client)


def test_a_librarys_model_and_functions_of_a_module(client, dask_client):
    from statsmodels.tsa.ar_model import AutoReg

    model = cl.methods.Adapter(function=AutoReg, arguments={"lags": 2})
    path = bundled(client.submit(study(methods=[model, functools.partial(mine.by_name)], replicates=4)))
    assert_reproduces(path, dask_client)


def test_code_with_no_text_is_refused_with_the_cure(client):
    run = client.submit(cl.Experiment(name="e", generate=eval("lambda rng: rng.random(3)"), methods=np.mean)).wait()
    with pytest.raises(cl.InputError, match="has not kept its text. Define that at the top of a module"):
        run.bundle()


def project(client, **changes):
    for name, text in (PROJECT | changes).items():
        write(name, text)
    return client.submit("means.toml").wait()


def test_a_file_that_is_not_in_depends_is_found_by_the_trial(client):
    run = project(client, **{"means.toml": PROJECT["means.toml"].replace("depends", "# depends")})
    with pytest.raises(cl.RunError, match="(?s)failed with FileNotFoundError.*Nothing was written"):
        run.bundle("paper.zip")
    assert not list(Path().glob("*.zip"))


def test_files_above_the_working_directory_and_with_the_bundles_names(client, dask_client):
    module = PROJECT["means.py"].replace("tables/offset.txt", "../results.csv")
    file = PROJECT["means.toml"].replace("tables/*.txt", "../results.csv")
    write("results.csv", "0.5")
    Path("inner").mkdir()
    with chdir("inner"):
        run = project(client, **{"means.py": module, "means.toml": file})
    assert_reproduces(bundled(run), dask_client)
    write("results.csv", "0.6")
    with pytest.raises(cl.InputError, match="results.csv has been changed or removed"):
        run.bundle()


@pytest.mark.parametrize(
    ("output", "code", "said"),
    [
        ('"seconds": time.perf_counter()', 0, "Left out as run times, which differ between two runs here too"),
        ('"noise": np.random.default_rng().random()', 1, "noise was"),
    ],
)
def test_only_a_run_time_may_differ(client, dask_client, output, code, said):
    run = project(client, **{"means.py": PROJECT["means.py"].replace('{"Mean": cl', f'{{{output}, "Mean": cl')})
    ended = reproduce(bundled(run), dask_client)
    assert (ended.returncode, said in ended.stdout) == (code, True)


def test_an_estimate_that_is_called_a_time_is_compared(client, dask_client):
    run = project(client, **{"means.py": PROJECT["means.py"].replace('{"Mean": cl', '{"time": data[1], "Mean": cl')})
    changed = edited(bundled(run), {"means.py": lambda text: text.replace(b"data[1]", b"data[2]")})
    assert reproduce(changed, dask_client).returncode == 1


@pytest.mark.parametrize(("limit", "code"), [("data.size < 9", 0), ("True", 1)])
def test_conditions_with_only_failures(client, dask_client, limit, code):
    with pytest.raises(cl.RunError, match="every replicate"):
        project(client, **{"means.py": PROJECT["means.py"].replace("data[0] < 0.5", limit)})
    ended = reproduce(client.run("means").bundle(check=False), dask_client, "--replicates", "3")
    assert (ended.returncode, "No replicate gave a number" in ended.stdout) == (code, bool(code))


@pytest.mark.parametrize("archive", sorted((ROOT / "tests/saved").glob("*.tar.gz")), ids=lambda path: path.name)
def test_homes_of_earlier_releases(archive, dask_client, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    with tarfile.open(archive) as saved:
        saved.extractall("saved", filter="data")
    wanted = {"simulated", "backtest", "own", "own-experiment", "own-process"}
    with cl.Client("saved/coverlab-data") as client:
        for name in sorted(wanted.intersection(client.query("select name from studies")["name"])):
            path = client.run(name).bundle("paper.zip", check=False)
            assert_no_absolute_path(path)
            assert "streams" in tables(path)
            assert_reproduces(path, dask_client)


def test_without_a_kept_text_only_an_edit_that_changes_the_code_is_refused(client):
    run = project(client)
    with client._backend.database.writing() as connection:  # as an earlier release has left it
        connection.exec_driver_sql("update _study set options = json_remove(options, '$.provenance')")
    write("shifts.py", "SHIFT = 1  # a remark\n")
    assert b"a remark" in contents(bundled(run))["shifts.py"]
    write("shifts.py", "SHIFT = 2\n")
    with pytest.raises(cl.InputError, match="means:draw has been edited since study means ran"):
        run.bundle()


def test_another_patch_release_of_numpy(client):
    """COVERLAB_TEST_NUMPY names a folder that `pip install --no-deps --target` has given one."""
    if not (folder := os.environ.get("COVERLAB_TEST_NUMPY")):
        pytest.skip("set COVERLAB_TEST_NUMPY to a folder with another patch release of NumPy")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([folder, *sys.path[1:]])}
    Path("reader").mkdir()
    for streams in (1, 2):
        bundled(project(client, **{"means.toml": f"streams = {streams}\n{PROJECT['means.toml']}"}))
        ended = python("-m", "coverlab", "reproduce", "../paper.zip", "--yes", cwd="reader", env=environment)
        assert ended.returncode == 0, ended.stdout + ended.stderr
        assert (
            f"Versions differ: numpy was {np.__version__}, and is {np.__version__.rpartition('.')[0]}." in ended.stdout
        )
