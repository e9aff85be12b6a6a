"""How users' code reaches the workers: its modules are imported there, and the rest goes by value, once."""

import importlib
import os
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import coverlab as cl
from coverlab_workers.errors import Note
from tests.helpers import python, write

MINE = """
import numpy as np
N = 3
def draw(rng):
    return rng.normal(size=N)
def size(data):
    return len(data)
"""


@pytest.fixture
def imported(monkeypatch):
    """Write a module and import it, as a user would."""
    monkeypatch.syspath_prepend(os.getcwd())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def imported(text, name="mine"):
        write(f"{name}.py", text)
        importlib.invalidate_caches()
        return importlib.import_module(name)

    yield imported
    for name in ("mine", "helper"):
        sys.modules.pop(name, None)


def experiment(mine, **changes):
    return cl.Experiment(**{"name": "e", "generate": mine.draw, "methods": mine.size, "replicates": 6} | changes)


def outputs(client, given):
    return set(client.submit(given, block_size=2).wait().estimates()["estimate"])


def test_a_global_that_she_has_set_travels_and_the_queue_refuses_it(client, imported):
    mine = imported(MINE)
    mine.N = 50
    assert outputs(client, experiment(mine)) == {50}
    with pytest.raises(cl.InputError, match=r"does not give `mine.N` as this process has it"):
        client.submit(experiment(mine), detach=True)


def test_so_does_a_random_draw_at_the_top_level(client, imported):
    mine = imported(MINE + "X = np.random.default_rng().normal(size=4)\ndef size(data): return X[0]")
    assert outputs(client, experiment(mine)) == {mine.X[0]}
    with pytest.raises(cl.InputError, match=r"`mine.X`"):
        client.submit(experiment(mine), detach=True)


@pytest.mark.parametrize(
    "keeper",
    ["@functools.cache", pytest.param("@numba.njit('f8()')", marks=pytest.mark.slow)],
    ids=["cached", "compiled"],
)
def test_a_function_does_not_remember_the_workers_own_draw(client, imported, keeper):
    text = f"import functools, numba\nX = np.random.rand()\n{keeper}\ndef kept(): return X\nkept()\n"
    mine = imported(MINE + text + "def size(data): return kept()")
    assert outputs(client, experiment(mine)) == {mine.X}


def test_a_package_finds_its_data(client):
    write(
        "mine/__init__.py",
        MINE + "from importlib import resources\nN = int((resources.files('mine') / 'n').read_text())",
    )
    write("mine/n", "7")
    draw, size = ({"type": "python", "function": f"mine:{name}"} for name in ("draw", "size"))
    with warnings.catch_warnings(action="error"):
        assert outputs(client, cl.Experiment(name="e", generate=draw, methods=size, replicates=2)) == {7}


def test_named_code_shares_one_such_draw_with_its_truth(client):
    text = "import coverlab as cl, random\nB = random.random()\ndef draw(rng): return B, rng.random()\n"
    write("mine.py", text + "def fit(data): return cl.Estimate(2 * data[0] - B)\ndef truth(): return B")
    draw, fit = ({"type": "python", "function": f"mine:{name}"} for name in ("draw", "fit"))
    run = client.submit(cl.Experiment(name="e", generate=draw, methods=fit, truth="mine:truth", replicates=4)).wait()
    assert run.summary().query("measure == 'bias'")["estimate"].item() == 0
    with pytest.raises(cl.InputError, match="`mine.B`"):
        client.submit(cl.Experiment(name="e", generate=draw, methods=fit), detach=True)


def test_a_global_that_only_a_worker_would_import_otherwise_is_as_she_has_it(client, imported):
    mine = imported(MINE + "import os\nHERE = np.array([os.getpid()])\ndef size(data): return HERE[0]")
    assert outputs(client, experiment(mine)) == {os.getpid()}


def test_a_module_that_was_edited_after_its_import_runs_as_it_was_imported(client, imported):
    text = MINE + "class Sizer:\n    k = 1\nSIZER = Sizer()\ndef size(data): return SIZER.k + isinstance(SIZER, Sizer)"
    mine = imported(text)
    write("mine.py", text.replace("k = 1", "k = 7").replace("SIZER.k +", "SIZER.k -"))
    assert outputs(client, experiment(mine)) == {2}


def test_a_module_that_can_no_longer_be_imported_travels_by_value_with_a_note(client, imported):
    mine = imported(MINE)
    write("mine.py", "1 / 0")
    with pytest.warns(Note, match="importing 'mine' failed: ZeroDivisionError.*its top level does not run there"):
        assert outputs(client, experiment(mine)) == {3}


def test_a_module_may_keep_what_cannot_be_pickled(client, imported):
    mine = imported(
        MINE + "import sqlite3\nBASE = sqlite3.connect(':memory:')\ndef size(data): return BASE.total_changes"
    )
    method = {"type": "python", "function": mine.size, "version": "1"}
    assert outputs(client, experiment(mine, methods=method)) == {0}


@pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
@pytest.mark.slow
def test_an_open_file_is_read_from_its_start_in_every_replicate(client, imported):
    write("lines.txt", "".join(f"{k}\n" for k in range(5, 99)))
    mine = imported(MINE + "FILE = open('lines.txt', 'rb', buffering=0)\ndef size(data): return int(FILE.readline())")
    with mine.FILE, warnings.catch_warnings(action="ignore"):
        assert outputs(client, experiment(mine, methods={"type": "python", "function": mine.size, "version": "1"})) == {
            5
        }


def test_two_folders_may_each_have_a_module_of_one_name(client):
    methods = []
    for width in (1, 2):
        write(f"v{width}/helper.py", f"WIDTH = {width}")
        write(f"v{width}/mine.py", "import helper\ndef size(data): return helper.WIDTH")
        methods.append({"type": "python", "function": "mine:size", "directory": f"v{width}", "label": f"v{width}"})
    run = client.submit(cl.Experiment(name="e", generate=lambda rng: rng.random(), methods=methods, replicates=2))
    assert run.wait().estimates().groupby("method")["estimate"].mean().to_dict() == {"v1": 1, "v2": 2}


def test_an_option_at_the_top_of_a_named_module_holds_in_a_replay_and_not_after(client):
    import pandas as pd

    option = "future.no_silent_downcasting"
    write(
        "mine.py",
        f"{MINE}import pandas as pd\npd.set_option({option!r}, True)\ndef size(x): return pd.options.{option}",
    )
    draw, size = ({"type": "python", "function": f"mine:{name}"} for name in ("draw", "size"))
    assert outputs(client, cl.Experiment(name="e", generate=draw, methods=size, replicates=2)) == {1}
    assert (client.run("e").replay(1)["estimate"].item(), pd.get_option(option)) == (1, False)
    assert "mine" not in sys.modules


@pytest.mark.slow
def test_a_module_may_submit_its_own_study_as_it_is_imported(on_cluster):
    submit = "import coverlab as cl\nstudy = cl.Experiment(name='e', generate=draw, methods=size, replicates=4)\n"
    write("mine.py", MINE + submit + "print(cl.Client().submit(study).wait().estimates()['estimate'].mean())")
    ran = python("-c", "import mine; mine.cl.Client().submit(mine.study).wait()")
    assert (ran.returncode, ran.stdout) == (0, "3.0\n"), ran.stderr
    assert "mine submits a study as it is imported" in ran.stderr


def test_a_large_constant_is_sent_to_each_worker_once(client, dask_client, monkeypatch):
    table = np.arange(1e6)
    sent, run = [], dask_client.run
    monkeypatch.setattr(dask_client, "run", lambda *a, **k: sent.append((a, k.get("workers"))) or run(*a, **k))

    def draw(rng, n, table):
        return table, rng.integers(n, table.size)

    generate = cl.vary(draw, n=range(6), table=[table])
    given = cl.Experiment(name="e", generate=generate, methods=[lambda data: data[0][data[1]] - data[1], len])
    assert max(len(pickle.dumps(each.condition)) for each in given.sealed()._scenarios()) < 10_000
    assert set(client.submit(given, block_size=250).wait().estimates()["estimate"]) == {0, 2}
    parcels = [(len(pickle.dumps(arguments)), *workers) for arguments, workers in sent if workers]
    assert 0 < len(parcels) == len({worker for _, worker in parcels})
    assert all(size < 1.1 * table.nbytes for size, _ in parcels)
    assert not any(b"cloudpickle" in file.read_bytes() for file in Path().rglob("*") if file.is_file())
