"""Submitting, serving, and taking turns."""

import io
import json
import shutil
import signal
import sys
from pathlib import Path

import pytest

import coverlab as cl
from coverlab.catalogue import queue
from coverlab.scheduling.fair_share import FairShare
from coverlab.studies import recipes
from coverlab_workers.engine.conditions import in_this_process
from tests.engine.test_identity import CASES
from tests.helpers import (
    ROOT,
    SMALL,
    bits,
    calls,
    coverlab,
    naive,
    study,
    synthetic_grid,
    until,
    write,
)
from tests.service.rig import undisturbed

pytestmark = pytest.mark.filterwarnings("ignore:no worker could be asked")

SLOW = """
import time
def slow(series, horizon, levels, rng):
    with open({log!r}, "a") as file:
        file.write(f"{{series.size}}\\n")
    time.sleep(0.02)
    return series.min() * levels[None] - 1, series.max() * levels[None] + 1
"""


def state(client, name="small"):
    return client.run(name).status()["state"]


@pytest.mark.slow
def test_queued_studies_wait_for_a_service_and_give_the_same_bits(catalogue, processes, dask_client, on_cluster):
    real = {"data": synthetic_grid(lats=[10.0]), "methods": [cl.methods.Sieve(resamples=99), naive], "horizons": 2}
    given = [
        study(name="mixed", methods=[cl.vary(cl.methods.BoxJenkins(), order=[(1, 0, 0)]), "oracle", naive]),
        study(name="precise", replicates=2000, target_mcse=0.01),
        cl.BacktestStudy(name="back", origins=3, **real),
        cl.ForecastStudy(name="ahead", **real),
    ]
    done = coverlab("submit", write("s.toml", SMALL))
    assert (done.returncode, done.stdout, "no service is up" in done.stderr) == (0, "", True)
    assert not Path("coverlab-data/store.zarr").exists()
    with cl.Client() as client:
        for each in [*given, study(name="dropped", seed=9)]:
            assert client.submit(each, detach=True).status()["state"] == "queued"
    assert coverlab("cancel", "dropped").stderr.startswith("dropped is cancelled")
    assert coverlab("serve", "--check").returncode == 1

    service = processes.service()
    watched = coverlab("status", "--watch", "--format", "json")
    states = {row["name"]: row["state"] for row in json.loads(watched.stdout)}
    assert (states.pop("dropped"), set(states.values())) == ("cancelled", {"done"})
    assert "small: queued, 0% of 60 replicates." in watched.stderr
    assert [coverlab("status", name, "--watch").returncode for name in ("small", "dropped")] == [0, 1]
    assert coverlab("serve", "--check").returncode == 0
    with cl.Client() as client:
        for each in [*given, study()]:
            assert bits(client.run(each.name).wait()) == undisturbed(dask_client, each)
        assert client.run("dropped").status()["replicates_done"] == 0
    assert f"dashboard: {dask_client.dashboard_link}" in service.said()
    assert not any(b"cloudpickle" in file.read_bytes() for file in Path("coverlab-data").rglob("*") if file.is_file())


@pytest.mark.slow
def test_turns_priorities_and_a_service_that_is_stopped(processes, on_cluster):
    write("mine.py", SLOW.format(log=str(Path("calls").resolve())))

    def submit(name, n, replicates, owner="ana", priority=0):
        with cl.Client(owner=owner) as client:
            given = study(name=name, methods={"type": "python", "function": "mine:slow"}, n=n, replicates=replicates)
            client.submit(given, detach=True, priority=priority, block_size=5)

    def share(n):
        """Of the calls between its first and its last."""
        made = calls("calls")
        span = made[made.index(str(n)) : len(made) - made[::-1].index(str(n))]
        return span.count(str(n)) / len(span)

    for n in range(10, 16):
        submit(f"huge {n}", n, 1_000_000)
    service = processes.service()
    with cl.Client() as client:
        until(lambda: len(set(calls("calls"))) == 4)
        for name, n, options in [("own", 20, {}), ("other", 21, {"owner": "ben"}), ("urgent", 22, {"priority": 1})]:
            submit(name, n, 20 if name == "own" else 200, **options)
            client.run(name).wait(timeout=120)
        # A window of its own would give each study a fifth.
        assert 0.27 < share(21) < share(22)
        assert share(22) > 0.7
        assert len(set(calls("calls"))) == 7

        assert client.run("huge 10").cancel()
        until(lambda: "14" in calls("calls"))
        service.send_signal(signal.SIGTERM)
        assert service.wait(60) == 0
        left = client.query("select state, count(*) as n from studies group by state order by state")
    assert left.values.tolist() == [["cancelled", 1], ["done", 3], ["queued", 5]]
    assert "Traceback" not in service.said()


def test_a_queued_ingestion_with_nothing_new_has_no_replicates_left(on_cluster):
    synthetic_grid().to_netcdf("grid.nc")
    with cl.Client() as client:
        client.ingest("grid.nc", name="c").wait()
        client.ingest("grid.nc", name="c", detach=True)
        client.submit(study(methods=["oracle"], n=30, replicates=7), detach=True)
        with client._backend.database.reading() as connection:
            assert {row.name: row.left for row in queue.waiting(connection)} == {"ingest/c": 0, "small": 7}


def test_a_party_shares_one_window_and_leaves_none_of_it_idle():
    turns, ana, big, small, other = FairShare(), ("ana", 0), [0] * 4, [], []
    with turns.joined(ana, big), turns.joined(ana, small), turns.joined(("ben", 0), other):
        assert turns.has_room(ana, big, threads=2)
        big.append(0)
        assert (turns.has_room(ana, big, 2), turns.has_room(ana, small, 2)) == (False, True)
        small += [0] * 3
        other += [0] * 4
        assert (turns.has_room(ana, small, 2), turns.has_room(("ben", 0), other, 2)) == (False, True)


def test_a_study_is_replaced_or_deleted_only_by_its_owner(catalogue, on_cluster, monkeypatch):
    monkeypatch.setenv("COVERLAB_OWNER", "ana")
    assert coverlab("run", write("s.toml", SMALL)).returncode == 0
    before = coverlab("query", "select * from results join studies on name = study", "--format", "csv").stdout
    write("s.toml", SMALL.replace("seed = 3", "seed = 4"))
    for command in (["run", "s.toml"], ["submit", "s.toml"], ["delete", "small", "--yes"]):
        done = coverlab(*command, "--owner", "ben")
        assert (done.returncode, "belongs to ana, and you are ben" in done.stderr) == (2, True)
    assert coverlab("query", "select * from results join studies on name = study", "--format", "csv").stdout == before
    assert coverlab("submit", "s.toml").returncode == 0


def test_every_kind_of_condition_survives_the_queue():
    adapter = cl.methods.Adapter(function="statsmodels.tsa.ar_model:AutoReg", arguments={"lags": 1})
    own = study(processes=walk, methods=[adapter, cl.methods.Python(function=naive, version="2")])
    shipped = [cl.load_study(ROOT / f"studies/{name}.toml") for name in ("local-stationary", "caribbean-simulated")]
    for given in [own, *shipped, *CASES.values()]:
        for scenario in given.sealed()._scenarios():
            recipe = json.loads(json.dumps(recipes.recipe(scenario.condition)))
            assert recipes.condition(type(given), recipe, None).key == scenario.condition.key
            if given is own:
                queued = recipes.condition(type(given), recipe, None)
                with in_this_process(queued, queued.program) as opened:
                    found = opened.evaluate(1, None)["upper"]
                assert found.tobytes() == scenario.condition.evaluate(1, None)["upper"].tobytes()


def walk(n, horizon, rng):
    series = rng.normal(size=n).cumsum()
    return series, lambda count, rng: series[-1] + rng.normal(size=(count, horizon)).cumsum(axis=1)


class Wide:
    def predict(self, series, horizon, levels, rng):
        return naive(series, horizon, levels, rng)


@pytest.mark.slow
def test_code_that_cannot_be_imported_is_refused_at_submission():
    with cl.Client() as client:
        for method, message in [
            (lambda series, horizon, levels, rng: 0, "inside a function"),
            (Wide(), "is not what importing .*:Wide gives"),
        ]:
            with pytest.raises(cl.InputError, match=f"{message}.*must be importable on the workers"):
                client.submit(study(methods=method), detach=True)
        assert client.query("select * from studies").empty


LAPTOP = {
    "mine.py": "import os, numpy\nfrom tools.widths import half\nif os.environ.get('NEVER'): import unused\n"
    "def wide(series, horizon, levels, rng):\n    return series[-1] - half(levels), series[-1] + half(levels)\n",
    "tools/widths.py": "# -*- coding: utf-8 -*-\nfrom . import año\n"
    "def half(levels):\n    return año.SCALE * levels[None].repeat(3, 0)\n",
    "tools/año.py": "SCALE = 3\n",
    "unused.py": "PRIVATE = 1\n",
    "notes.txt": "PRIVATE",
}


def from_a_laptop(module="mine"):
    for name, text in LAPTOP.items():
        write(f"laptop/{name}", text)
    return write("laptop/s.toml", SMALL + f'[[method]]\ntype = "python"\nfunction = "{module}:wide"\n')


@pytest.mark.slow
def test_queued_code_is_stored_so_that_it_can_be_edited_and_replayed(processes, dask_client, on_cluster, monkeypatch):
    expected = undisturbed(dask_client, path := from_a_laptop())
    assert coverlab("submit", path).returncode == 0
    (folder,) = Path("coverlab-data/store.zarr/data").glob("*/")
    assert {file.name for file in folder.glob("*.py")} == {"mine.py", "tools.py", "tools.widths.py", "tools.año.py"}
    assert (folder / "mine.py").read_text() == LAPTOP["mine.py"]
    write("laptop/tools/año.py", "SCALE = 4\n")
    processes.service()
    with cl.Client() as client, cl.Client("backup") as backup:
        assert bits(client.run("small").wait(timeout=120)) == expected
        assert (client.gc().empty, client.copy(backup)) == (True, ["small"])
        with pytest.raises(cl.InputError, match="run_stored_code=True"):
            client.run("small").replay(3, method="wide")
        shutil.rmtree("laptop")
        run = backup.run("small")
        again = run.replay(3, method="wide", run_stored_code=True)
        assert "tools" not in sys.modules
        assert (again["upper"] == run.replicates(method="wide")["upper"].sel(replicate=3)).all()
        for answer, code in [("", 2), ("n\n", 2), ("y\n", 0)]:
            monkeypatch.setattr("sys.stdin", io.StringIO(answer))
            done = coverlab("replay", "small", "--method", "wide")
            assert (done.returncode, "Run it here? [y/N]" in done.stderr) == (code, True)
        (folder / "mine.py").write_text("raise SystemExit('other text')")
        assert client.verify()["what"].tolist() == ["data"]
        client.delete("small")
    assert not folder.exists()


@pytest.mark.slow
def test_without_the_store_the_workers_import_the_code_as_before(postgres, processes, dask_client, on_cluster):
    path = from_a_laptop()
    done = coverlab("submit", path, "--catalogue", postgres)
    assert (done.returncode, "must be able to import mine:wide" in done.stderr) == (0, True)
    assert not Path("coverlab-data").exists()
    processes.service("--catalogue", postgres, "--store", "group")
    with cl.Client(catalogue=postgres, store="group") as client:
        assert bits(client.run("small").wait(timeout=120)) == undisturbed(dask_client, path)


@pytest.mark.slow
def test_a_module_that_the_workers_lack_is_named(processes, dask_client, tmp_path, monkeypatch):
    """One from outside the folder of her own is not stored."""
    path, address = from_a_laptop("outer"), dask_client.scheduler.address
    write("laptop/outer.py", "import only_here\nfrom mine import wide\n")
    write("elsewhere/only_here.py", "")
    monkeypatch.syspath_prepend(tmp_path / "elsewhere")
    done = coverlab("submit", path, "--scheduler", address)
    assert (done.returncode, "No module named 'only_here'" in done.stderr) == (2, True)
    assert all(worker in done.stderr for worker in dask_client.nthreads())
    processes.service("--scheduler", address)
    with cl.Client() as client:
        until(lambda: client._is_served())
        with pytest.raises(cl.InputError, match="outer:wide cannot be imported"):
            client.submit(path, detach=True)
        assert state(client) == "failed"
    del sys.modules["only_here"]
