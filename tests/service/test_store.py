"""Compaction, and mending whichever file of the store is lost."""

import itertools
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import coverlab as cl
from coverlab.catalogue import ledger
from coverlab.maintenance.layouts import StoredLayout
from coverlab_workers.storage.compaction import compact
from coverlab_workers.storage.paths import StorePath
from tests.helpers import ROOT, bits, study, synthetic_grid
from tests.service.rig import stop, undisturbed

STORE = Path("coverlab-data/store.zarr")


class Killed(BaseException):
    pass


def cheap(**changes):
    return study(**{"methods": "seasonal-naive", "futures": 10} | changes)


def assert_compact(run):
    (folder,) = STORE.glob("conditions/*/")
    assert len(list(folder.rglob("*"))) <= 3 * len(list(folder.glob("*/"))) + 1
    assert not list(STORE.glob("blocks/*/"))
    plain = xr.open_zarr(folder, consolidated=False)
    for name, values in run.replicates().squeeze(["source", "n", "method"]).items():
        np.testing.assert_array_equal(plain[name], values)


@pytest.mark.slow
def test_a_finished_condition_has_three_inodes_an_array_and_can_be_extended(client, dask_client):
    for count in (40, 47, 120):
        run = client.submit(cheap(replicates=count), block_size=3).wait()
        assert_compact(run)
    assert (run.status()["replicates_computed"], bits(run)) == (73, undisturbed(dask_client, cheap(replicates=120)))


def stopped_before_compacting(client, monkeypatch, given):
    with monkeypatch.context() as patch:
        patch.setattr("coverlab.scheduling.schedule.CompactionTask", stop)
        with pytest.raises(cl.RunError, match="interrupted"):
            client.submit(given).wait()


@pytest.mark.slow
@pytest.mark.parametrize("of_the_release", [False, True])
def test_compaction_can_be_killed_before_any_change(client, monkeypatch, of_the_release):
    if of_the_release:
        with tarfile.open(ROOT / "tests/saved/catalogue-1-store-1.tar.gz") as saved:
            saved.extractall(filter="data")
        key = client.query("select condition from results where study = 'simulated'")["condition"][0]
    else:
        client.submit(cheap(replicates=25), block_size=10).wait()
        stopped_before_compacting(client, monkeypatch, cheap(replicates=45))
        key = client.query("select condition from results")["condition"][0]
    with client._backend.database.reading() as connection:
        recorded = ledger.stored_blocks(connection, key)
    store, parts = client._backend.store, [f"{group}/{key}" for group in ("conditions", "blocks")]
    shutil.copytree(STORE, "before")
    for survived in itertools.count():
        for part in parts:
            shutil.rmtree(STORE / part, ignore_errors=True)
            if Path("before", part).exists():
                shutil.copytree(Path("before", part), STORE / part)
        layout, left = StoredLayout(store.condition(key)), itertools.count(survived, -1)
        with monkeypatch.context() as patch:
            for name in ("write", "remove", "remove_files"):
                patch.setattr(StorePath, name, dying(getattr(StorePath, name), left))
            try:
                compact(store.condition(key), layout, recorded.chunk, recorded.blocks)
                break
            except Killed:
                pass
        for _ in ("killed", "resumed"):
            stored = store.condition(key)
            assert all(stored.read(start, *entry) for start, entry in recorded.blocks.items()), survived
            compact(stored, layout, recorded.chunk, recorded.blocks)
        folder = STORE / parts[0]
        assert not [
            each
            for each in folder.glob("*/")
            if "replicate" in (each / "zarr.json").read_text() and len(list(each.rglob("*"))) > 2
        ]
    assert survived > 15


def dying(function, left):
    def change(*arguments, **options):
        if next(left) <= 0:
            raise Killed
        return function(*arguments, **options)

    return change


def test_every_reader_notices_a_lost_chunk(client):
    run = client.submit(study(methods=["seasonal-naive", "sieve"], replicates=12), block_size=5).wait()
    for file in STORE.glob("conditions/*/interval_score/*0"):
        file.unlink()
    for read in (
        lambda: run.compare("sieve", "seasonal-naive"),
        lambda: run.export("all.csv", "replicates"),
        lambda: run.export("all.nc", "replicates"),
        lambda: run.replicates()["interval_score"].values,
        run.details,
        lambda: client.copy(cl.Client("backup")),
    ):
        with pytest.raises(cl.RunError, match="damaged.*coverlab verify"):
            read()
    assert not list(Path().glob("all.*"))


def harm(file, how):
    if how == "lost":
        shutil.rmtree(file) if file.is_dir() else file.unlink()
    else:
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


SOME = [
    ("zarr.json", "lost"),
    ("data/zarr.json", "lost"),
    ("conditions/*/zarr.json", "cut"),
    ("conditions/*/horizon", "lost"),
    ("conditions/*/level/c*", "lost"),
    ("conditions/*/lower/zarr.json", "lost"),
    ("conditions/*/lower/*0", "cut"),
    ("conditions/*/", "lost"),
    ("data/*/values/c/0", "lost"),
]


@pytest.mark.parametrize("cure", ["rerun", pytest.param("restore", marks=pytest.mark.slow)])
@pytest.mark.parametrize("every", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_whichever_file_is_lost_is_noticed_and_mended(client, cure, every):
    given = cl.BacktestStudy(
        name="b", data=synthetic_grid(lats=[10.0]), methods="seasonal-naive", origins=3, horizons=2
    )
    expected = bits(run := client.submit(given, block_size=5).wait())
    (folder,) = STORE.glob("conditions/*/")
    plain = xr.open_zarr(folder, consolidated=False).load()
    cases = [(next(STORE.glob(pattern)), how) for pattern, how in SOME]
    if every:
        cases = [
            (file, how)
            for file in STORE.rglob("*")
            if file.is_file() and file.stat().st_size and not file.match("firsts/c/0")  # which holds only zeros
            for how in ("lost", "cut")
        ]
    with cl.Client("backup") as backup:
        client.copy(backup)
        for file, how in cases:
            harm(file, how)
            assert file.name == "zarr.json" or len(client.verify()), file
            client.submit(given).wait() if cure == "rerun" else backup.copy(client)
            assert (file.exists(), client.verify().empty, run.status()["state"]) == (True, True, "done"), file
            xr.testing.assert_identical(xr.open_zarr(folder, consolidated=False).load(), plain)
            if cure == "rerun" and file.name == "zarr.json":
                assert run.status()["replicates_computed"] == 0, file
    assert bits(run) == expected


def test_a_lost_block_of_a_stopped_study_is_noticed_and_gc_compacts_the_rest(client, dask_client, monkeypatch):
    client.submit(cheap(replicates=5), block_size=10).wait()
    stopped_before_compacting(client, monkeypatch, cheap())
    lost = next(STORE.glob("blocks/*/20-*"))
    lost.rename(lost.with_name("60-70-unrecorded.rows"))
    with pytest.raises(cl.RunError, match="damaged"):
        bits(client.run("small"))
    assert client.gc()[["what", "files"]].values.tolist() == [["blocks", 1]]
    run = client.submit(cheap()).wait()
    assert (run.status()["replicates_computed"], bits(run)) == (10, undisturbed(dask_client, cheap()))
    assert_compact(run)


@pytest.mark.slow
@pytest.mark.parametrize("cure", ["rerun", "restore"])
def test_whichever_file_of_an_analysis_is_lost_is_mended(client, cure):
    given = cl.Analysis(name="a", data=synthetic_grid(lats=[0.0], lons=[0.0]), steps="anomaly")
    expected = client.submit(given).wait().dataset().load()
    with cl.Client("backup") as backup:
        client.copy(backup)
        for file in [file for file in STORE.glob("data/*/**/*") if file.is_file()]:
            file.unlink()
            client.submit(given).wait() if cure == "rerun" else backup.copy(client)
            assert (file.exists(), client.verify().empty) == (True, True), file
    xr.testing.assert_equal(client.run("a").dataset().load(), expected)
