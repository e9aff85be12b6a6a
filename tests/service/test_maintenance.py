"""Verifying, deleting and copying."""

import io
import json
import shutil
import time
from pathlib import Path

import pandas as pd
import pytest

import coverlab as cl
from coverlab.scheduling import stages
from tests.helpers import bits, coverlab, naive, slow_naive, slow_on, study, synthetic_grid, until
from tests.isccp.archives import d2
from tests.service.rig import stop, undisturbed

STORE = Path("coverlab-data/store.zarr")
VIEWS = ("results", "series_results", "forecasts", "failures", "studies", "cubes", "files")


def flaky(series, horizon, levels, rng):
    return naive(series, horizon, levels, rng) if rng.random() < 0.9 else 1 / 0


def backtest(**changes):
    return cl.BacktestStudy(
        **{"name": "back", "data": synthetic_grid(lats=[10.0]), "methods": "seasonal-naive"} | changes
    )


def folders(kind):
    return sorted(path.name for path in (STORE / kind).glob("*/"))


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("catalogue", slow_on("sqlite"), indirect=True)
def test_verify_marks_each_kind_of_damage_and_a_run_mends_it(catalogue, client, monkeypatch):
    given = study(methods=flaky, replicates=100)
    with monkeypatch.context() as patch:  # compacted here, in chunks of one block
        patch.setattr("coverlab.scheduling.schedule.CompactionTask", stop)
        with pytest.raises(cl.RunError, match="interrupted"):
            client.submit(given, block_size=20).wait()
    monkeypatch.setattr("coverlab_workers.storage.compaction.PAGE_VALUES", 1)
    run = client.submit(given).wait()
    short, expected = client.submit(study(name="short", methods=flaky, replicates=15)).wait(), bits(run)
    assert (coverlab("verify").returncode, coverlab("verify").stderr) == (0, "The store is sound.\n")
    (folder,) = STORE.glob("conditions/*/")
    flip(folder / "lower/1.0.0")
    (folder / "status/2").unlink()
    shutil.copy(folder / "upper/0.0.0", folder / "upper/4.0.0")
    for _ in range(2):
        done = coverlab("verify", "--format", "json")
        assert done.returncode == 1
        assert [(row["start"], row["studies"]) for row in json.loads(done.stdout)] == [
            (n, "small") for n in (20, 40, 80)
        ]
        status = run.status()
        assert (status["state"], status["replicates_done"], status["blocks_done"]) == ("interrupted", 40, 2)
    assert (short.status()["state"], int((run.replicates()["status"] == 0).sum())) == ("done", 60)
    assert client.plan(given)["missing"].tolist() == [60]
    assert (bits(client.submit(given).wait()), run.status()["replicates_computed"]) == (expected, 60)
    assert client.verify().empty


def test_verify_reads_the_data_and_the_cubes_too(client):
    d2("in", 2000, 1)
    client.ingest("in", name="c", variables="total.amount").wait()
    client.submit(backtest()).wait()
    client.submit(backtest(name="queued", seed=1), detach=True)
    next(STORE.glob("data/*/values/c/0")).unlink()
    flip(next(STORE.glob("cubes/*/total.amount/c/0/0/0")))
    assert client.verify()[["what", "studies"]].values.tolist() == [["data", "back, queued"], ["cube", "ingest/c"]]
    client.submit(backtest()).wait()
    assert client.verify("back").empty


@pytest.mark.parametrize("catalogue", slow_on("postgresql"), indirect=True)
def test_delete_asks_first_and_keeps_what_is_shared(catalogue, client, monkeypatch):
    d2("in", 2000, 1)
    given = [study(methods=["oracle", flaky]), study(name="other", methods="oracle", replicates=20)]
    runs = [client.submit(each) for each in [*given, backtest(), backtest(name="twin", horizons=2)]]
    _, other, _, twin = (run.wait() for run in runs)
    client.ingest("in", name="c", variables="total.amount").wait()
    before, held = (bits(other), bits(twin)), folders("conditions")
    for answer, code in [("", 2), ("\n", 1), ("n\n", 1), ("y\n", 0)]:
        assert folders("conditions") == held
        monkeypatch.setattr("sys.stdin", io.StringIO(answer))
        done = coverlab("delete", "small")
        assert (done.returncode, "Delete small, with its 120 replicates" in done.stderr) == (code, True)
    assert "Conditions removed: 1. Kept for other studies: 1." in done.stderr
    assert coverlab("delete", "back", "--yes").returncode == 0
    assert (bits(other), bits(twin), len(folders("conditions"))) == (*before, len(held) - 2)
    assert client.verify().empty
    for name in ("other", "twin", "ingest/c"):
        client.delete(name)
    assert [folders(kind) for kind in ("conditions", "data", "cubes")] == [[], [], []]
    assert all(client.query(f"select * from {name}").empty for name in (*VIEWS, "_block", "_failure", "_condition"))
    assert bits(client.submit(given[1]).wait()) == before[0]


def test_a_running_study_is_not_deleted_and_a_deletion_can_be_interrupted(client, dask_client, monkeypatch):
    run = client.submit(study(methods=slow_naive, replicates=100_000), block_size=5)
    until(lambda: run.status()["replicates_done"])
    with pytest.raises(cl.InputError, match="Cancel it first"):
        client.delete("small")
    run.cancel()
    client.submit(study(name="kept")).wait()
    with monkeypatch.context() as patch:
        patch.setattr("coverlab_workers.storage.paths.StorePath.remove", lambda _: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            client.delete("kept")
    assert bits(client.submit(study(), block_size=7).wait()) == undisturbed(dask_client, study())


@pytest.mark.slow
def test_a_laptops_results_go_to_the_group_whole(catalogue, dask_client):
    d2("in", 2000, 1)
    mine = {"catalogue": "laptop/catalogue.sqlite", "store": "laptop/store.zarr"}
    ahead = cl.ForecastStudy(name="ahead", data=backtest().data, methods="seasonal-naive")
    given = [study(methods=flaky), backtest(origins=3), ahead]
    with cl.Client(**mine, scheduler=dask_client) as laptop, cl.Client(scheduler="not even an address://") as group:
        runs = [laptop.submit(each, block_size=25) for each in given]
        for run in [*runs, laptop.ingest("in", name="c", variables="total.amount")]:
            run.wait()
        options = [f"--{key}={value}" for key, value in mine.items()]
        done = coverlab("copy", *options, f"--to-catalogue={catalogue}", f"--to-store={STORE}")
        assert (done.returncode, done.stderr) == (0, "Copied: ahead, back, ingest/c, small.\n")
        for view in VIEWS:
            pd.testing.assert_frame_equal(*(each.query(f"select * from {view}") for each in (laptop, group)))
        assert laptop.series("c").equals(group.series("c"))
        shutil.rmtree("laptop/store.zarr/data")
        assert group.verify().empty
        assert bits(group.run("small")) == bits(runs[0])
        for each in given:
            assert group.submit(each).wait().status()["replicates_computed"] == 0

        written = {path: path.stat().st_mtime_ns for path in STORE.glob("conditions/**/*")}
        assert laptop.copy(group, "small") == ["small"]
        assert written == {path: path.stat().st_mtime_ns for path in STORE.glob("conditions/**/*")}
        assert coverlab("copy", "small", "--to", "backup").returncode == 0
    with cl.Client(catalogue="backup/catalogue.sqlite", store="backup/store.zarr") as backup:
        assert bits(backup.run("small")) == undisturbed(dask_client, given[0])


@pytest.mark.slow
def test_a_copy_joins_chunks_of_another_size_and_harms_nothing_there(client, dask_client):
    ours = client.submit(study(methods=flaky), block_size=25).wait()
    with cl.Client("group", scheduler=dask_client, owner="ben") as group:
        theirs = group.submit(study(name="bens", methods=flaky, replicates=20), block_size=16).wait()
        before = bits(theirs)
        client.copy(group)
        assert (bits(group.run("small")), bits(theirs), group.verify().empty) == (bits(ours), before, True)
        longer = study(name="bens", methods=flaky, replicates=70)
        assert bits(group.submit(longer).wait()) == undisturbed(dask_client, longer)
        assert theirs.status()["replicates_computed"] == 10

        client.submit(study(name="bens", methods=flaky)).wait()
        with pytest.raises(cl.InputError, match="has a study bens of ben"):
            client.copy(group)
    with pytest.raises(cl.InputError, match="this very store"):
        client.copy(client)
    flip(next(STORE.glob("conditions/*/lower/c.*")))
    with cl.Client("backup") as backup:
        with pytest.raises(cl.RunError, match="is damaged where study small needs it"):
            client.copy(backup, "small")
        assert backup.query("select * from studies").empty


@pytest.mark.slow
def test_a_copy_does_not_mix_numbers_that_differ(client, dask_client, tmp_path):
    def by_machine(series, horizon, levels, rng):
        return naive(series + (tmp_path / "elsewhere").exists(), horizon, levels, rng)

    client.submit(study(methods=by_machine)).wait()
    Path("elsewhere").touch()
    with cl.Client("group", scheduler=dask_client) as group:
        before = bits(theirs := group.submit(study(name="theirs", methods=by_machine, replicates=9)).wait())
        with pytest.raises(cl.RunError, match="has other numbers for by_machine"):
            client.copy(group)
        assert (bits(theirs), len(group.query("select * from studies"))) == (before, 1)


@pytest.mark.slow
def test_deleting_takes_earlier_definitions_too_and_gc_takes_everyones(catalogue, client):
    for name in ("back", "kept"):
        for seed in (1, 2):
            client.submit(
                backtest(name=name, data=synthetic_grid(lats=[10.0 + len(name) + (name == "kept")], seed=seed))
            ).wait()
    assert (len(folders("conditions")), len(folders("data"))) == (4, 4)
    client.delete("back")
    assert (len(folders("conditions")), len(folders("data"))) == (2, 2)
    before, files = bits(client.run("kept")), sorted(STORE.rglob("*"))
    done = coverlab("gc", "--dry-run", "--format", "json")
    assert ([row["what"] for row in json.loads(done.stdout)], sorted(STORE.rglob("*"))) == (
        ["condition", "data"],
        files,
    )
    assert coverlab("gc").stderr.startswith("Removed ")
    assert (len(folders("conditions")), len(folders("data")), bits(client.run("kept"))) == (1, 1, before)
    assert (coverlab("gc").stderr, client.verify().empty) == ("There is nothing to remove.\n", True)
    assert client.query("select * from _leftover").empty


@pytest.mark.parametrize("finish", ["gc", "delete"])
def test_an_interrupted_deletion_is_finished(client, monkeypatch, finish):
    d2("in", 2000, 1)
    client.ingest("in", name="c", variables="total.amount").wait()
    for given in (backtest(), backtest(name="last", seed=1)):
        client.submit(given).wait()
    for name in ("back", "ingest/c", *(["last"] if finish == "gc" else [])):
        with monkeypatch.context() as patch:
            patch.setattr("coverlab_workers.storage.paths.StorePath.remove", lambda _: 1 / 0)
            with pytest.raises(ZeroDivisionError):
                client.delete(name)
    client.gc() if finish == "gc" else client.delete("last")
    assert [folders(kind) for kind in ("conditions", "blocks", "data", "cubes", "pieces")] == [[]] * 5


def test_gc_spares_cubes_uploads_and_other_catalogues(client, dask_client, monkeypatch):
    d2("in", 2000, 1)
    client.ingest("in", name="c", variables="total.amount").wait()
    register = stages.plan

    def collect_meanwhile(*arguments):
        with cl.Client() as other, pytest.warns(UserWarning, match="being submitted"):
            assert other.gc().empty
        return register(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(stages, "plan", collect_meanwhile)
        client.submit(backtest()).wait()
    assert (client.gc().empty, client.verify().empty) == (True, True)
    with cl.Client(catalogue="other.sqlite", scheduler=dask_client) as other:
        with pytest.raises(cl.InputError, match="has never used the store"):
            other.gc()
        other.submit(study()).wait()
        for each in (client, other):
            with pytest.warns(UserWarning, match="another catalogue"):
                assert each.gc().empty
        assert client.verify().empty
        assert other.verify().empty


@pytest.mark.slow
def test_retrying_updates_the_figures_of_other_studies(catalogue, client, dask_client, tmp_path, monkeypatch):
    def moody(series, horizon, levels, rng):
        return naive(series, horizon, levels, rng) if rng.random() < 0.7 or (tmp_path / "well").exists() else 1 / 0

    given = [study(name=name, methods=moody, replicates=count) for name, count in (("a", 60), ("b", 45), ("c", 80))]
    runs = [client.submit(each, block_size=25).wait() for each in given]
    Path("well").touch()
    # Long enough for the lease's heartbeat to see that the study has ended.
    monkeypatch.setattr("coverlab.scheduling.job.Job.clean_up", lambda _: time.sleep(0.7))
    client.submit(given[0], retry_failed=True).wait()
    assert bits(runs[1]) == undisturbed(dask_client, given[1])
    assert [run.status()["state"] for run in runs] == ["done"] * 3
    assert set(runs[2].summary()["failures"]) == {len(runs[2].failures())} != {0}
    assert runs[2].failures()["replicate"].min() >= 60
    assert (client.verify().empty, folders("blocks")) == (True, [])


@pytest.mark.slow
def test_retrying_updates_a_study_that_is_running_meanwhile(client, dask_client, tmp_path, monkeypatch):
    def moody(series, horizon, levels, rng):
        return naive(series, horizon, levels, rng) if rng.random() < 0.7 or (tmp_path / "well").exists() else 1 / 0

    def retry_first(job, done):
        if job.name == "small":
            Path("well").touch()
            client.submit(study(name="other", methods=moody), retry_failed=True).wait()
        return []

    monkeypatch.setattr("coverlab.kinds.coverage.job.CoverageJob.next_stage", retry_first)
    run = client.submit(study(methods=moody)).wait()
    assert (run.status()["state"], set(run.summary()["failures"])) == ("done", {0})
