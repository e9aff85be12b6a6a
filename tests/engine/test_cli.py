import io
import json
import os
import pty
import shlex
import socket
import subprocess
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

import coverlab as cl
from tests.helpers import COVERLAB, SMALL, coverlab, python, write

FLAKY = """
def flaky(series, horizon, levels, rng):
    if series[0] > {threshold}:
        raise OverflowError("too high")
    print("chatter")
    return series.min() * levels[None] - 1, series.max() * levels[None] + 1
"""
WITH_FLAKY = SMALL + '[[method]]\ntype = "python"\nfunction = "mine:flaky"\n'


@pytest.mark.slow
def test_run_is_quiet_and_every_format_has_the_same_numbers():
    write("s.toml", SMALL + "vary = { refit = [true] }")
    done = python("-m", "coverlab", "run", "s.toml", "--workers", "1", "--format", "csv")
    assert (done.returncode, done.stderr) == (0, "")
    table = pd.read_csv(io.StringIO(done.stdout), float_precision="round_trip")
    rows = json.loads(coverlab("query", "select * from results", "--format", "json").stdout)
    assert [row["coverage"] for row in rows] == table["coverage"].tolist()
    assert rows[0]["scaled_interval_score"] is None
    shown = coverlab("run", "s.toml").stdout.splitlines()
    assert shown[1].split()[:5] == ["arima", "30", "sieve[refit=true]", "1", "0.80"]
    assert float(shown[1].split()[7]) == round(table["coverage"][0], 4)
    assert coverlab("export", "s.toml", "-o", "out.parquet").returncode == 0
    assert pd.read_parquet("out.parquet")["coverage"].equals(table["coverage"])


def test_a_dry_run_stores_nothing_and_knows_what_is_done(client):
    write("s.toml", SMALL.replace("= 60", "= 5000"))
    done = coverlab("run", "s.toml", "--dry-run", "--format", "json")
    (row,) = json.loads(done.stdout)
    assert (row["done"], row["missing"], row["seconds"] > 0, row["megabytes"] > 0) == (0, 5000, True, True)
    assert "Estimated time" in done.stderr
    assert not Path("coverlab-data/store.zarr").exists()
    assert client.query("select * from studies").empty
    client.submit(write("less.toml", SMALL)).wait()
    assert client.plan("s.toml").loc[0, ["done", "missing"]].tolist() == [60, 4940]


def test_failures_are_reported_with_a_command_that_replays_them(on_cluster):
    write("study/mine.py", FLAKY.format(threshold=1))
    done = coverlab("run", write("study/s.toml", WITH_FLAKY), "--home", "my results")
    assert done.returncode == 0
    status = coverlab("status", "small", "--home", "my results", "--format", "json")
    assert json.loads(status.stdout)[0]["state"] == "done"
    assert "OverflowError: too high" in status.stderr
    assert status.stderr == done.stderr

    hint = done.stderr.splitlines()[-1].strip()
    again = coverlab(*shlex.split(hint)[1:])
    assert again.returncode == 1
    assert 'mine.py", line 4, in flaky' in again.stderr
    with cl.Client("my results") as client:
        stored = client.run("small").replicates(method="flaky").squeeze()
    number = int(stored["status"].values.argmin())
    options = ["replay", "small", "--home", "my results", "--method", "flaky", "--replicate", str(number)]
    rows = json.loads(coverlab(*options, "--format", "json").stdout)
    assert [row["upper"] for row in rows] == stored["upper"][number].values.ravel().tolist()
    write("study/mine.py", FLAKY.format(threshold=2))
    edited = coverlab(*options)
    assert (edited.returncode, "has changed" in edited.stderr) == (2, True)


def test_a_condition_with_only_failures_is_exit_1_with_the_cause(on_cluster):
    write("mine.py", FLAKY.format(threshold=-99))
    done = coverlab("run", write("s.toml", WITH_FLAKY))
    assert done.returncode == 1
    assert "sieve" in done.stdout
    assert done.stderr.splitlines()[-1].endswith("failed. OverflowError: too high")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "gone.toml"], "there is no file gone.toml"),
        (["run", "bad.toml"], "Did you mean 0.95"),
        (["run", "bad.toml", "--workers", "0"], "workers: must be"),
        (["query", "drop view results"], "read-only"),
        (["status", "nothing"], "no study 'nothing'"),
    ],
)
def test_bad_input_is_exit_2_and_one_line(arguments, message):
    write("bad.toml", SMALL.replace("0.95", "95"))
    done = coverlab(*arguments)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr("coverlab.scheduling.cluster._CONNECT_SECONDS", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        with cl.Client(scheduler=address) as client, pytest.raises(cl.InputError, match="no Dask scheduler answers"):
            client.submit(write("s.toml", SMALL)).wait()


@pytest.mark.slow
def test_a_terminal_gets_a_bar_with_the_time_left(on_cluster):
    write("mine.py", "import time\n" + FLAKY.format(threshold=99).replace('print("chatter")', "time.sleep(0.05)"))
    ours, theirs = pty.openpty()
    command = [*COVERLAB, "run", write("s.toml", WITH_FLAKY), "--block-size", "10"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs, env=os.environ | {"TERM": "xterm"}):
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert b"/120 replicates, 0:00:" in shown
    assert b"computed 120 of 120" in shown


@pytest.mark.parametrize("group", [[], ["isccp"]])
def test_the_list_of_commands_cuts_no_sentence_short(group, monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    commands = coverlab(*group, "--help").stdout.partition("Commands:")[2]
    assert "ingest" in commands
    assert "..." not in commands


@pytest.mark.parametrize("arguments", [["--help"], ["query", "select * from results"], ["status"]])
def test_light_commands_load_neither_numba_nor_dask(arguments):
    done = python("-X", "importtime", "-m", "coverlab", *arguments)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "typer" in loaded
    assert not loaded & {"numba", "dask", "distributed", "zarr"}
