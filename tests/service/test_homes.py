"""Homes on disks that are read-only, full, on a network or shared by a group."""

import errno
import fcntl
import os
import re
import shutil
import sqlite3
import stat
import subprocess
import tarfile
import tempfile
import threading
import time
from contextlib import closing, suppress
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
import sqlalchemy as sa

import coverlab as cl
from coverlab.settings import Settings
from coverlab.web import app
from coverlab_workers.storage.locks import lock
from coverlab_workers.storage.paths import StorePath
from tests.helpers import ROOT, SMALL, bits, coverlab, python, study, synthetic_grid, until, write
from tests.service.rig import free_port, is_listening, undisturbed


def unpack_release():
    with tarfile.open(ROOT / "tests/saved/catalogue-1-store-1.tar.gz") as saved:
        saved.extractall(filter="data")


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def journal():
    with closing(sqlite3.connect("coverlab-data/catalogue.sqlite")) as connection:
        return connection.execute("pragma journal_mode").fetchone()[0]


@pytest.fixture
def mount(tmp_path):
    mounted = []

    def run(*arguments):
        if not shutil.which("mount") or subprocess.run(["mount", *arguments], capture_output=True).returncode:
            pytest.skip("this user may not mount a disk")
        mounted.append(tmp_path / arguments[-1])

    yield run
    for folder in mounted:
        subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.mark.slow
def test_a_read_only_home_of_the_release_is_queried_checked_and_copied(mount):
    unpack_release()
    before = contents("coverlab-data")
    mount("--bind", "-o", "ro", "coverlab-data", "coverlab-data")
    with cl.Client(owner="coverlab") as archive, cl.Client("mine") as mine:
        assert archive.verify("simulated").empty
        archive.copy(mine, "simulated")
        assert bits(mine.run("simulated")) == bits(archive.run("simulated"))
        assert archive.gc(dry_run=True).empty
        for change in (lambda: archive.delete("simulated"), lambda: archive.submit(study()), archive.gc):
            with pytest.raises(cl.InputError, match="is read-only for you.*coverlab copy"):
                change()
    page = app.create(Settings.resolve(None, None, None, None, None)).test_client()
    assert ("simulated" in page.get("/").text, "<figure>" in page.get("/study?name=simulated").text) == (True, True)
    assert contents("coverlab-data") == before


@pytest.mark.parametrize("is_open", [True, False])
def test_a_read_only_view_of_a_home_in_use_is_current(mount, client, is_open):
    client.submit(study(), detach=True)
    if not is_open:
        client.close()
    Path("view").mkdir()
    mount("--bind", "-o", "ro", "coverlab-data", "view")
    with cl.Client("view") as reader:
        assert reader.run("small").status()["state"] == "queued"
        client.run("small").cancel()
        assert reader.query("select state from studies")["state"].tolist() == ["cancelled"]


def fill_the_disk():
    with suppress(OSError), open("coverlab-data/filler", "ab", buffering=0) as file:
        while file.write(bytes(4096)):
            pass


@pytest.mark.slow
def test_a_disk_that_fills_is_named_as_the_cause_and_the_study_can_be_deleted(mount, on_cluster):
    Path("coverlab-data").mkdir()
    mount("-t", "tmpfs", "-o", "size=8m", "tmpfs", "coverlab-data")
    write("s.toml", SMALL.replace("= 60", "= 100_000").replace("[1, 3]", "200").replace("sieve", "oracle")[:-15])
    impatient = "import coverlab.catalogue.database as d, coverlab.cli.main as m; d.TIMEOUT = 1; m.main()"
    done = python("-c", impatient, "run", "s.toml", "--block-size", "20")
    assert done.returncode == 1
    assert re.search("No space left|disk is full", done.stderr), done.stderr
    fill_the_disk()
    done = coverlab("delete", "small", "--yes")
    assert done.returncode == 0, done.stderr
    assert shutil.disk_usage("coverlab-data").free > 5e6


def test_a_study_with_no_files_is_deleted_from_a_disk_with_no_free_byte(mount):
    Path("coverlab-data").mkdir()
    mount("-t", "tmpfs", "-o", "size=8m", "tmpfs", "coverlab-data")
    assert coverlab("submit", write("s.toml", SMALL)).returncode == 0
    fill_the_disk()
    done = coverlab("delete", "small", "--yes")
    assert done.returncode == 0, done.stderr
    assert "small" not in coverlab("status").stdout


@pytest.mark.slow
@pytest.mark.parametrize("stays_open", [False, True])
def test_on_a_full_disk_results_are_read_and_a_study_is_deleted(mount, on_cluster, stays_open):
    Path("coverlab-data").mkdir()
    mount("-t", "tmpfs", "-o", "size=8m", "tmpfs", "coverlab-data")
    with cl.Client() as client:
        client.submit(study(methods=["oracle", "seasonal-naive"], n=[30, 40, 50], replicates=20)).wait()
        kept = bits(client.submit(study(name="kept", methods="oracle", replicates=20)).wait())
        if stays_open:
            with closing(sqlite3.connect("coverlab-data/catalogue.sqlite")) as connection:
                connection.execute("pragma wal_checkpoint(truncate)")
        else:
            client.close()
        fill_the_disk()
        assert "small" in coverlab("status").stdout
        done = coverlab("delete", "small", "--yes")
        assert done.returncode == 0, done.stderr
    with cl.Client() as client:
        assert (bits(client.run("kept")), len(client.query("select * from studies"))) == (kept, 1)


def on_disk_of(monkeypatch, kind, options):
    disk = SimpleNamespace(mountpoint=str(Path.cwd()), fstype=kind, opts=options)
    others = psutil.disk_partitions(all=True)
    monkeypatch.setattr("psutil.disk_partitions", lambda all: [*others, disk])


@pytest.mark.parametrize(("kind", "options"), [("nfs4", "rw,local_lock=none"), ("lustre", "rw,flock")])
def test_on_a_network_disk_the_catalogue_has_no_write_ahead_log(on_cluster, dask_client, monkeypatch, kind, options):
    with cl.Client() as client:
        client.submit(study(replicates=10)).wait()
    assert journal() == "wal"
    on_disk_of(monkeypatch, kind, options)
    with cl.Client() as client:
        found = bits(client.submit(study(), block_size=10).wait())
    assert (journal(), found) == ("delete", undisturbed(dask_client, study()))


@pytest.mark.parametrize(("kind", "options"), [("lustre", "rw,localflock"), ("nfs", "rw,nolock"), ("fuse.sshfs", "rw")])
def test_a_disk_without_shared_locks_is_read_but_not_written(monkeypatch, kind, options):
    with cl.Client() as client:
        client.submit(study(), detach=True)
    on_disk_of(monkeypatch, kind, options)
    assert "small" in coverlab("status").stdout
    for done in (coverlab("cancel", "small"), coverlab("submit", write("s.toml", SMALL), "--home", "new")):
        assert (done.returncode, "on a local disk or on PostgreSQL" in done.stderr) == (2, True)


def test_without_flock_a_dead_holder_is_outwaited_and_a_living_one_is_not(tmp_path, monkeypatch):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr("coverlab_workers.storage.locks.LOCK_SECONDS", 0.6)
    locks, order = StorePath(str(tmp_path)) / "locks", []

    def enter():
        with lock(locks, "layout", "a"):
            order.append("second")

    with lock(locks, "layout", "a"):
        (held,) = Path("locks").glob("layout-" + "?" * 32)
        (second := threading.Thread(target=enter)).start()
        time.sleep(1.5)
        order.append("first")
    second.join()
    held.write_text("a holder that has died")
    enter()
    assert (order, held.exists()) == (["first", "second", "second"], False)


def test_a_home_with_two_colons(dask_client):
    with cl.Client("a::b", scheduler=dask_client) as client:
        given = cl.BacktestStudy(name="b", data=synthetic_grid(lats=[10.0]), methods="seasonal-naive")
        assert bits(client.submit(given, block_size=2).wait()) == undisturbed(dask_client, given)
        assert (client.verify().empty, client.delete("b")) == (True, (1, 0))
    assert sorted(os.listdir()) == ["a::b", "undisturbed"]


@pytest.mark.parametrize(("mode", "is_open"), [(0o770, True), (0o755, False), (0o1777, False)])
def test_what_is_made_in_a_groups_folder_is_open_to_the_group(dask_client, mode, is_open):
    Path("group").mkdir()
    Path("group").chmod(mode)
    if Path("group").stat().st_uid == 0:
        os.chown("group", -1, 1234)
    before = os.umask(0o022), dask_client.run(os.umask, 0o022)
    try:
        with cl.Client("group/home", scheduler=dask_client) as client:
            client.submit(cl.BacktestStudy(name="b", data=synthetic_grid(lats=[10.0]), methods="seasonal-naive")).wait()
            made = [each.stat() for each in Path("group").rglob("*")]
    finally:
        os.umask(before[0])
        dask_client.run(os.umask, next(iter(before[1].values())))
    assert {bool(each.st_mode & stat.S_IWGRP) for each in made} == {is_open}
    assert not is_open or {each.st_gid for each in made} == {Path("group").stat().st_gid}


KILLED_IN_MIGRATION = """
import os, coverlab as cl
from coverlab.catalogue import database
database._missing_parts = lambda _: os._exit(9)  # after the migrations, and before their commit
cl.Client().query("select 1")
"""


@pytest.mark.slow
def test_a_migration_that_is_killed_loses_nothing():
    unpack_release()
    shutil.copytree("coverlab-data", "twin")
    assert python("-c", KILLED_IN_MIGRATION).returncode == 9
    with closing(sqlite3.connect("coverlab-data/catalogue.sqlite")) as connection:
        assert connection.execute("select version_num from alembic_version").fetchall() == [("1",)]
    with cl.Client() as client, cl.Client("twin") as twin:
        assert bits(client.run("simulated")) == bits(twin.run("simulated"))
        assert client.verify().empty


@pytest.mark.slow
def test_a_catalogue_behind_pgbouncer_in_transaction_mode(postgres, processes, dask_client):
    if not (program := shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip("pgbouncer is not installed")
    url, port = sa.make_url(postgres), free_port()
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)
        Path(folder, "ini").write_text(
            f"[databases]\npooled = host={url.host} port={url.port} dbname={url.database} user={url.username}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n"
            "pool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n"
        )
        processes.start(program, *(["-u", "nobody"] if os.geteuid() == 0 else []), f"{folder}/ini")
        until(lambda: is_listening(port))
        with cl.Client(catalogue=f"postgresql://anyone@127.0.0.1:{port}/pooled", scheduler=dask_client) as client:
            assert bits(client.submit(study(), block_size=2).wait()) == undisturbed(dask_client, study())
