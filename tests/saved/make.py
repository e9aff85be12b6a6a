"""Saves a small catalogue and store of today's format, with what they show: python -m tests.saved.make

Run it once for each new format. Archives that are here already are never made again.
"""

import json
import os
import shutil
import sqlite3
import sys
import tarfile
import tempfile
from contextlib import chdir, closing
from pathlib import Path

import coverlab as cl
from coverlab.catalogue.database import SCHEMA
from coverlab_workers.store import FORMAT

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
)


def studies():
    real = {"data": {"example": "elnino"}, "methods": "seasonal-naive", "horizons": 2}
    simulated = {"processes": cl.vary(cl.processes.Arima(ar=0.5), errors=["chi2"]), "futures": 20, "horizons": [1, 3]}
    logs = cl.methods.SeasonalNaive(transform="log")
    return [
        cl.CoverageStudy(name="simulated", methods=["sieve", logs], n=30, replicates=12, **simulated),
        cl.BacktestStudy(name="backtest", origins=9, step=12, threshold=22.5, **real),
        cl.InferenceStudy(name="inference", processes=simulated["processes"], methods="bootstrap", n=30, replicates=12),
        cl.ForecastStudy(name="forecast", **real),
        cl.CoverageStudy(name="queued", methods="sieve", n=30, replicates=20, **simulated),
    ]


def shown(client):
    """All that a user can read, as JSON's values."""
    frames = {view: client.query(f"select * from {view}") for view in VIEWS} | {"cube": client.series("synthetic")}
    found = {name: frame.astype(object).where(frame.notna(), None).to_dict("list") for name, frame in frames.items()}
    for name in ("simulated", "backtest", "forecast", "inference"):
        found[name] = {key: each.values.tobytes().hex() for key, each in client.run(name).replicates().items()}
    return json.loads(json.dumps(found, default=str))


def _fill(home):
    cl.isccp.sample("in", months=2)
    with cl.Client(home, owner="coverlab") as client:
        client.ingest("in", name="synthetic", variables="total.amount", box=[10, 15, 10, 15]).wait()
        for study in studies():
            run = client.submit(study, block_size=8, detach=study.name == "queued")
            while run.status()["state"] == "running":
                run._dispatcher.ended.wait()
    # Nothing of the machine that made it stays.
    with closing(sqlite3.connect(home / "catalogue.sqlite", isolation_level=None)) as connection:
        connection.execute("update _study set host = 'localhost', machine = '', pid = 0")
        connection.execute("update _setting set value = 'store.zarr' where name = 'store_place'")
        for table, column in (("_failure", "traceback"), ("_file", "path"), ("_study", "specification")):
            for folder in (Path.cwd(), Path(cl.__file__).parents[2]):
                connection.execute(f"update {table} set {column} = replace({column}, ?, '')", [f"{folder}{os.sep}"])
        connection.execute("vacuum")
    for lock in home.glob("store.zarr/locks/*-*"):
        lock.unlink()
    with cl.Client(home) as client:
        (home / "shown.json").write_text(json.dumps(shown(client)))


if __name__ == "__main__":
    archive = Path(__file__).resolve().with_name(f"catalogue-{SCHEMA}-store-{FORMAT}.tar.gz")
    if archive.exists():
        sys.exit(f"{archive.name} is here already.")
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        _fill(Path("coverlab-data"))
        with tarfile.open("saved.tar.gz", "w:gz") as saved:
            saved.add("coverlab-data", filter=lambda each: each.replace(uid=0, gid=0, uname="", gname="", deep=False))
        shutil.move("saved.tar.gz", archive)
