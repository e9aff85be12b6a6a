"""Stored replicates of users' code are computed again, a few of them, before they are used."""

import json
import shutil
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pytest

import coverlab as cl
from tests.helpers import bits, calls, coverlab, slow_on, study, synthetic_grid, until, write

QUIET = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")


def normal(rng, n=3):
    return rng.normal(size=n)


def scale():
    return float(Path("scale.txt").read_text())


def scaled(data):
    return scale() * data[0]


def experiment(**changes):
    return cl.Experiment(**{"name": "e", "generate": normal, "methods": scaled, "replicates": 20} | changes)


def values(run):
    return run.estimates()["estimate"].to_numpy()


@pytest.mark.parametrize("catalogue", slow_on("postgresql"), indirect=True)
def test_a_changed_result_stops_the_study_until_she_chooses(catalogue, client):
    write("scale.txt", "1")
    old = values(client.submit(experiment()).wait())
    client.submit(experiment(name="other")).wait()
    write("scale.txt", "2")
    for changes in ({}, {"replicates": 30}, {"name": "new"}):
        run = client.submit(experiment(**changes))
        with pytest.raises(cl.InputError, match=r"of scaled on normal, its value was .*afresh=True.*keep_stored=True"):
            run.wait()
        assert (run.status()["state"], run.status()["replicates_computed"]) == ("failed", 0)
    assert run.summary().empty

    kept = client.submit(experiment(), keep_stored=True).wait()
    assert (kept.status()["replicates_computed"], values(kept).tolist()) == (0, old.tolist())
    assert values(client.submit(experiment(), afresh=True).wait()).tolist() == (2 * old).tolist()
    later = client.submit(experiment(replicates=25)).wait()
    assert (later.status()["replicates_computed"], values(later)[:20].tolist()) == (5, (2 * old).tolist())
    assert client.run("e").replay(3)["estimate"].item() == 2 * old[3]
    assert values(client.run("other")).tolist() == old.tolist()
    assert client.verify().empty


@QUIET
def test_computing_afresh_keeps_the_data_of_the_first_streams(client):
    write("scale.txt", "1")
    old = values(client.submit(experiment(streams=1)).wait())
    write("scale.txt", "2")
    assert values(client.submit(experiment(), afresh=True).wait()).tolist() == (2 * old).tolist()
    assert client.submit(experiment()).wait().status()["replicates_computed"] == 0


@pytest.mark.slow
def test_on_the_command_line_with_no_cluster(dask_client):
    write("mine.py", "def draw(rng):\n    return rng.normal()\ndef scaled(x):\n    return x * float(open('k').read())")
    text = 'name = "e"\nkind = "experiment"\nreplicates = 9\n[[process]]\ntype = "python"\nfunction = "mine:draw"\n'
    path = write("s.toml", text + '[[method]]\ntype = "python"\nfunction = "mine:scaled"\n')
    cluster = "--scheduler", dask_client.scheduler.address
    write("k", "1")
    before = coverlab("run", path, *cluster).stdout
    write("k", "2")
    stopped = coverlab("run", path, "--scheduler", "not an address://")
    assert (stopped.returncode, stopped.stdout, "--afresh" in stopped.stderr) == (2, "", True)
    assert coverlab("run", path, "--keep-stored").stdout == before
    assert coverlab("run", path, "--keep-stored", "--afresh").returncode == 2
    assert coverlab("run", path, "--afresh", *cluster).stdout not in ("", before)


@QUIET
@pytest.mark.slow
def test_rounding_and_run_times_are_no_change(client):
    def timed(data):
        return {"scaled": scaled(data), "clock": time.perf_counter(), "coin": np.random.default_rng().random() < 0.5}

    write("scale.txt", "1")
    client.submit(experiment(methods=timed)).wait()
    write("scale.txt", "1.000000000001")
    with pytest.warns(UserWarning, match="not reproducible"):
        assert client.submit(experiment(methods=timed)).wait().status()["replicates_computed"] == 0
    write("scale.txt", "1.00001")
    with pytest.raises(cl.InputError, match="the value of 'scaled' was"):
        client.submit(experiment(methods=timed)).wait()


@pytest.mark.slow
def test_few_are_computed_again_but_each_function_and_named_level_is(client, tmp_path):
    def draw(rng, n, law):
        with open(tmp_path / "calls", "a") as file:
            file.write("1 ")
        return rng.normal(size=n) * (scale() if law == "scaled" else 1)

    given = {"generate": cl.vary(draw, law=["plain", "scaled"], n=range(1, 11)), "methods": [np.mean, np.max]}
    write("scale.txt", "1")
    client.submit(experiment(**given)).wait()
    Path("calls").unlink()
    assert client.submit(experiment(**given)).wait().status()["replicates_computed"] == 0
    assert 0 < len(calls("calls")) <= 15  # of 800 replicates in 40 conditions
    write("scale.txt", "2")
    with pytest.raises(cl.InputError, match="law=scaled"):
        client.submit(experiment(**given)).wait()


@pytest.mark.slow
def test_conditions_from_before_an_edit_are_found_among_newer_ones(client):
    write("scale.txt", "1")
    client.submit(experiment(generate=cl.vary(normal, n=[2]))).wait()
    write("scale.txt", "2")
    client.submit(experiment(generate=cl.vary(normal, n=[1, 3]))).wait()
    with pytest.raises(cl.InputError, match=r"normal\[n=2\]"):
        client.submit(experiment(generate=cl.vary(normal, n=[1, 2, 3]))).wait()


def test_a_failure_that_no_longer_happens_is_a_change(client):
    def fragile(data):
        return data[0] / (scale() if data[0] > 0 else 1.0) + 1 / (scale() if data[0] > 0 else 1.0)

    write("scale.txt", "0")
    with warnings.catch_warnings(action="ignore"):
        failed = len(client.submit(experiment(methods=fragile)).wait().failures())
        write("scale.txt", "1")
        with pytest.raises(
            cl.InputError, match="failed with ZeroDivisionError then, and has succeeded.*--retry-failed"
        ):
            client.submit(experiment(methods=fragile)).wait()
        assert (
            client.submit(experiment(methods=fragile), retry_failed=True).wait().status()["replicates_computed"]
            == failed
        )


@pytest.mark.slow
def test_the_other_kinds_are_checked_too(client):
    def method(series, horizon, levels, rng):
        return -scale() * levels[None], levels[None]

    def step(series):
        return scale() * series

    grid = synthetic_grid(lats=[10.0])
    grid["cloud"][:, :, 1:] = np.nan
    for given in (study(methods=method, replicates=5), cl.Analysis(name="a", data=grid, steps=[step, "regional-mean"])):
        write("scale.txt", "1")
        before = client.submit(given).wait().summary()
        write("scale.txt", "2")
        with pytest.raises(cl.InputError, match="no longer gives what is stored"):
            client.submit(given).wait()
        assert not client.submit(given, afresh=True).wait().summary().equals(before)


def test_an_edit_to_a_file_in_depends_makes_new_conditions_on_the_same_data(client):
    runs = []
    for text in ("1", "2", "1"):
        write("scale.txt", text)
        run = client.submit(experiment(depends=Path("scale.txt"))).wait()
        runs.append((run.status()["replicates_computed"], (values(run) / float(text)).tolist()))
    assert runs == [(20, runs[0][1]), (20, runs[0][1]), (0, runs[0][1])]


def test_a_file_that_is_edited_during_the_study_is_read_as_it_was_submitted(client, tmp_path):
    def edits(data):
        if not (tmp_path / "edited").exists():
            (tmp_path / "edited").touch()
            (tmp_path / "scale.txt").write_text("3.0")
        return scale()

    write("scale.txt", "1")
    assert set(values(client.submit(experiment(methods=edits, depends="*.txt"), block_size=5).wait())) == {1}


READS = """
from pathlib import Path
TABLE = Path(__file__).parent / "data" / "a.csv"
OFFSET = float(TABLE.read_text())
def draw(rng):
    return rng.normal()
def relative(x):
    return float(open("laptop/data/b.csv").read()) + OFFSET + float(TABLE.read_text())
def absolute(x):
    return float(open({path!r}).read())
"""


@pytest.mark.slow
def test_files_travel_with_a_queued_study(on_cluster, processes, tmp_path):
    write("laptop/mine.py", READS.format(path=str(tmp_path / "laptop/data/b.csv")))
    write("laptop/data/a.csv", "1")
    write("laptop/data/b.csv", "10")
    draw, *methods = (
        {"type": "python", "function": f"mine:{name}", "directory": "laptop"}
        for name in ("draw", "relative", "absolute")
    )
    with cl.Client() as client, cl.Client("backup") as backup, warnings.catch_warnings(action="ignore"):
        for method in methods:
            given = experiment(name=method["function"][5:], generate=draw, methods=method, depends="laptop/data")
            client.submit(given, detach=True)
        shutil.rmtree("laptop")
        write("laptop/data/b.csv", "20")
        processes.service()
        assert set(values(client.run("relative").wait(timeout=120))) == {12}
        with pytest.raises(cl.RunError, match="b.csv is missing, or has changed.*relative to the working directory"):
            client.run("absolute").wait(timeout=120)
        assert (client.gc().empty, client.verify().empty) == (True, True)
        client.copy(backup, "relative")
        assert backup.run("relative").replay(1, run_stored_code=True)["estimate"].item() == 12


@pytest.mark.slow
def test_the_queue_checks_too(on_cluster, processes):
    processes.service()
    with cl.Client() as client, warnings.catch_warnings(action="ignore"):
        until(client._is_served)
        write("scale.txt", "1")
        old = values(client.submit(experiment(), detach=True).wait(timeout=120))
        write("scale.txt", "2")
        with pytest.raises(cl.CoverlabError, match="no longer gives what is stored"):
            client.submit(experiment(), detach=True).wait(timeout=120)
        assert (values(client.submit(experiment(), detach=True, afresh=True).wait(timeout=120)) == 2 * old).all()


def install(name, version, text):
    for old in Path("site-packages").glob(f"{name}_package-*"):
        shutil.rmtree(old)
    write(f"site-packages/{name}.py", text)
    write(f"site-packages/{name}_package-{version}.dist-info/METADATA", f"Name: {name}-package\nVersion: {version}\n")
    write(f"site-packages/{name}_package-{version}.dist-info/RECORD", f"{name}.py,,\n")


def versions(client, view="studies", column="name"):
    return [json.loads(text) for text in client.query(f"select versions from {view} where {column} = 'e'")["versions"]]


@pytest.mark.parametrize("catalogue", ["sqlite", "postgresql"], indirect=True)
@pytest.mark.slow
def test_conditions_record_the_versions_that_computed_them(catalogue, client, monkeypatch):
    def uses(data):
        import outer

        return outer.width() * data[0]

    install("outer", "1.0", "def width():\n    import inner\n    return inner.WIDTH")
    install("inner", "1.0", "WIDTH = 1")
    monkeypatch.syspath_prepend(Path("site-packages").resolve())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    expected = bits(client.submit(experiment(methods=uses)).wait())
    (recorded,) = versions(client)
    assert recorded.items() >= {"outer-package": "1.0", "inner-package": "1.0", "numpy": np.__version__}.items()

    install("inner", "1.1", "WIDTH = 1.0")
    assert bits(client.submit(experiment(methods=uses)).wait()) == expected
    assert versions(client) == versions(client, "versions", "study") == [recorded]

    client.submit(experiment(methods=uses, generate=[normal, *cl.vary(normal, n=[1])], replicates=30)).wait()
    assert [each["inner-package"] for each in versions(client, "versions", "study")] == ["1.0, 1.1", "1.1"]
    with cl.Client(catalogue="b/c.sqlite", store="b/s.zarr") as backup:
        client.copy(backup)
        assert versions(backup, "versions", "study") == versions(client, "versions", "study")

    install("inner", "2.0", "WIDTH = 2.00")
    with pytest.raises(cl.InputError, match="no longer gives what is stored"):
        client.submit(experiment(methods=uses)).wait()
    del sys.modules["outer"]
