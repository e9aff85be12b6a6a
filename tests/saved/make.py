"""Saves a small catalogue and store of today's format, with what they show: python -m tests.saved.make [COMMIT]

Run it once for each new format, and with its commit for a release whose format has an archive with fewer studies.
Archives that are here already are never made again.
"""

import json
import os
import shutil
import sqlite3
import sys
import tarfile
import tempfile
from contextlib import chdir, closing
from importlib.metadata import version
from pathlib import Path
from unittest import mock

from llvmlite.binding import get_host_cpu_name

import coverlab as cl
from coverlab.catalogue.database import SCHEMA
from coverlab.scheduling.holding import Stopped
from coverlab_workers.storage.sources import StoredSource
from coverlab_workers.storage.store import FORMAT
from coverlab_workers.usercode.modules import Module
from tests.helpers import synthetic_grid

VIEWS = (
    "results",
    "episode_results",
    "inference_results",
    "series_results",
    "forecasts",
    "failures",
    "studies",
    "cubes",
    "files",
    "experiment_results",
    "warnings",
    "analysis_results",
    "region_results",
    "versions",
    "search_results",
    "all_coverage",
)


def _mine(*names, module="mine"):
    # With this directory, no folder of the machine is stored, and the module is found on Python's path.
    return [{"type": "python", "function": f"tests.saved.{module}:{name}", "directory": "/"} for name in names]


def studies(client=None):
    """All of them, or those that the client's home has."""
    real = {"data": {"example": "elnino"}, "methods": "seasonal-naive", "horizons": 2}
    simulated = {"processes": cl.vary(cl.processes.Arima(ar=0.5), errors=["chi2"]), "futures": 20, "horizons": [1, 3]}
    logs = cl.methods.SeasonalNaive(transform="log")
    own = {"processes": _mine("process"), "n": 30, "replicates": 4, "futures": 20, "horizons": 2}
    ways = ("attribute", "name", "import", "module", "instance", "object")
    generate, mean = _mine("generate", "mean", module="experiment")
    smaller = cl.Search(over={"n": (2, 100)}, measure="empirical_se", target="Mean", find=0.25)
    worst = cl.Search(over={"ar": (-0.5, 0.5)}, measure="coverage", find="lowest")
    naive = {"processes": "arima", "methods": "seasonal-naive", "n": 30, "futures": 20}
    regression = cl.steps.Regression(trend=True, shifts=["2001-06"], resamples=199)
    regions = cl.steps.RegionalMean(regions={"west": [10, 20, -80, -70], "east": [10, 20, -70, -60]})
    ocean = {"example": "synthetic-clouds", "box": [10, 20, -80, -60], "mask": "ocean"}
    every = [
        cl.CoverageStudy(name="simulated", methods=["sieve", logs], n=30, replicates=12, **simulated),
        cl.BacktestStudy(name="backtest", origins=9, step=12, threshold=22.5, **real),
        cl.InferenceStudy(name="inference", processes=simulated["processes"], methods="bootstrap", n=30, replicates=12),
        cl.ForecastStudy(name="forecast", **real),
        cl.CoverageStudy(name="queued", methods="sieve", n=30, replicates=20, **simulated),
        cl.BacktestStudy(name="cube", data={"cube": "synthetic"}, methods="seasonal-naive", origins=1),
        cl.CoverageStudy(name="own", methods=_mine(*(f"by_{way}" for way in ways)), **own),
        cl.CoverageStudy(name="own-subclass", methods=_mine("by_subclass"), **own),
        cl.InferenceStudy(
            name="own-inference", processes=_mine("process"), methods=_mine("p_value"), n=30, replicates=4
        ),
        cl.CoverageStudy(name="queued-own", methods=_mine("by_attribute", "by_name"), seed=1, **own),
        cl.Experiment(name="own-experiment", generate=generate | {"n": 4}, methods=mean, replicates=12),
        cl.CoverageStudy(name="regions", processes="var", methods="var-sieve", n=30, replicates=4, futures=20),
        cl.BacktestStudy(name="probability", origins=3, threshold=22.5, **real | {"methods": "exceedance"}),
        cl.Analysis(name="trends", data={"cube": "grid"}, steps=["anomaly", "trend"]),
        cl.Analysis(name="anomalies", data={"example": "synthetic-clouds", "box": [10, 15, -80, -70]}, steps="anomaly"),
        cl.Analysis(name="own-step", data={"cube": "grid"}, steps=[*_mine("jitter", module="step"), "trend"]),
        cl.Experiment(name="queued-own-experiment", generate=generate | {"n": 5}, methods=mean, replicates=8),
        cl.BacktestStudy(name="own-backtest", origins=3, **real | {"methods": _mine("by_attribute")}),
        cl.ForecastStudy(name="own-forecast", **real | {"methods": _mine("by_attribute")}),
        cl.CoverageStudy(name="own-process", methods=["sieve", "oracle"], **own),
        cl.Experiment(
            name="own-search", generate=generate, methods=mean, null=0, seed=1, replicates=200, search=smaller
        ),
        cl.CoverageStudy(name="search", replicates=100, search=worst, **naive),
        cl.Analysis(name="regression", data={"cube": "grid"}, steps=["anomaly", regression]),
        cl.Analysis(name="regional", data=ocean, steps=[cl.steps.Regrid(degrees=2.5), regions, "statistics"]),
    ]
    return [each for each in every if not client or each.name in set(client.query("select name from studies")["name"])]


def machine():
    """What must be the same for a replicate to have the same bits."""
    return [get_host_cpu_name(), *map(version, ("numpy", "scipy", "numba"))]


def libraries():
    """What must be the same for the user's code to have the same keys. Only her subclass depends on pydantic."""
    return {"python": sys.version_info.minor, "pydantic": version("pydantic")}


def arrays(run):
    return {key: each.values.tobytes().hex() for key, each in run.replicates().items()}


def scores_of(run):
    summary = run.summary()
    if "measure" in summary:  # older homes were saved before there were these
        summary = summary[~summary["measure"].isin(["failure_rate", "rmse", "relative_bias"])]
    return summary["interval_score" if "interval_score" in summary else "estimate"].tolist()


def shown(client):
    """All that a user can read, as JSON's values."""
    frames = {view: client.query(f"select * from {view}") for view in VIEWS} | {"cube": client.series("synthetic")}
    found = {name: frame.astype(object).where(frame.notna(), None).to_dict("list") for name, frame in frames.items()}
    found |= {each.name: arrays(client.run(each.name)) for each in studies(client) if "queued" not in each.name}
    return json.loads(json.dumps(found, default=str))


def _unusual(name):
    """One study keeps the files of its blocks. Stored modules lose this machine's folder."""
    if name == "inference":
        return mock.patch("coverlab.scheduling.schedule.CompactionTask", side_effect=Stopped)
    put, root = StoredSource.put, str(Path(__file__).parents[2])

    def put_elsewhere(store, modules):
        moved = {
            key: Module(text, *(x and x.removeprefix(root) for x in rest)) for key, (text, *rest) in modules.items()
        }
        return put(store, moved)

    return mock.patch.object(StoredSource, "put", put_elsewhere)


def _fill(home):
    cl.isccp.sample("in", months=15)
    with cl.Client(home, owner="coverlab") as client:
        client.ingest("in", name="synthetic", variables="total.amount", box=[10, 15, 10, 15]).wait()
        synthetic_grid(months=36, lats=[10.0]).to_netcdf("grid.nc")
        client.ingest("grid.nc", name="grid").wait()
        for study in studies():
            with _unusual(study.name):
                run = client.submit(study, block_size=8, detach="queued" in study.name)
                while run.status()["state"] == "running":
                    run._runner.ended.wait()
    # Nothing of the machine that made it stays.
    with closing(sqlite3.connect(home / "catalogue.sqlite", isolation_level=None)) as connection:
        connection.execute("update _study set host = 'localhost', machine = '', pid = 0")
        connection.execute("update _setting set value = 'store.zarr' where name = 'store_place'")
        connection.execute("update _claim set definition = replace(definition, ?, '\"/\"')", [f'"{Path.cwd()}"'])
        connection.execute(
            "update _claim set definition = replace(definition, ?, '')", [str(Path(__file__).parents[2])]
        )
        for table, column in (("_failure", "traceback"), ("_file", "path"), ("_study", "specification")):
            for folder in (Path.cwd(), Path(cl.__file__).parents[2], Path(__file__).parents[2]):
                connection.execute(f"update {table} set {column} = replace({column}, ?, '')", [f"{folder}{os.sep}"])
        # The provenance of a study names its folders.
        for folder in (Path.cwd(), Path(__file__).parents[2]):
            connection.execute("update _study set options = replace(options, ?, '/saved')", [str(folder)])
        connection.execute("vacuum")
    for lock in home.glob("store.zarr/locks/*-*"):
        lock.unlink()
    with cl.Client(home) as client:
        (home / "shown.json").write_text(json.dumps(shown(client)))
    with cl.Client("elsewhere") as client:
        queued = {each.name: client.submit(each).wait() for each in studies() if "queued" in each.name}
        scores = {name: scores_of(run) for name, run in queued.items()}
    (home / "made.json").write_text(json.dumps({"machine": machine(), "scores": scores, **libraries()}))


if __name__ == "__main__":
    name = "-".join([f"catalogue-{SCHEMA}-store-{FORMAT}", *sys.argv[1:]])
    archive = Path(__file__).resolve().with_name(f"{name}.tar.gz")
    if archive.exists():
        sys.exit(f"{archive.name} is here already.")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        _fill(Path("coverlab-data"))
        Path("coverlab-data/catalogue.sqlite-reserve").unlink()
        with tarfile.open("saved.tar.gz", "w:gz") as saved:
            saved.add("coverlab-data", filter=lambda each: each.replace(uid=0, gid=0, uname="", gname="", deep=False))
        shutil.move("saved.tar.gz", archive)
