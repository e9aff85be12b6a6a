"""R code in the queue, in bundles, and on machines that lack something."""

import os
import shutil
import subprocess
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest

import coverlab as cl
from tests.helpers import bits, calls, coverlab, python, until, write
from tests.r.rig import experiment, needs_r, values

STUDY = """
name = "r"
kind = "experiment"
replicates = 12
truth = 1

[[process]]
type = "r"
function = "R/main.R:Generate"
fixed_objects = { mean = 1 }
vary = { n = [5, 8] }

[[method]]
type = "r"
function = "R/main.R:fit"
trim = 0.2
"""
MAIN = """
for (file in list.files("lib", full.names = TRUE)) source(file)
Generate <- function(condition, fixed_objects) rnorm(condition$n, fixed_objects$mean)
fit <- function(x, trim) { source("beside.R", local = TRUE); c(estimate = mean(x, trim), se = spread(x) * factor) }
"""


def write_project():
    write("laptop/study.toml", STUDY)
    write("laptop/R/main.R", MAIN)
    write("laptop/R/beside.R", "factor <- 1.1")
    write("laptop/lib/spread.R", "spread <- function(x) sd(x) / sqrt(length(x))")


@needs_r
@pytest.mark.slow
def test_the_queue_keeps_the_files(on_cluster, processes, monkeypatch):
    write_project()
    home = Path("home").resolve()
    monkeypatch.setenv("COVERLAB_HOME", str(home))
    with cl.Client() as client, cl.Client(home.with_name("direct")) as direct, warnings.catch_warnings(action="ignore"):
        os.chdir("laptop")
        expected = bits(direct.submit("study.toml").wait())
        client.submit("study.toml", detach=True)
        generate = cl.vary(cl.R("R/main.R", "Generate", fixed_objects={"mean": np.ones(2)}), n=[4])
        with pytest.raises(cl.InputError, match="a queue holds only numbers"):
            client.submit(experiment(generate, cl.vary(cl.R("R/main.R", "fit"), trim=[0]), name="b"), detach=True)
        os.chdir("..")
        shutil.rmtree("laptop")
        processes.service()
        assert bits(client.run("r").wait(timeout=200)) == expected
    with cl.Client() as client:
        run = client.run("r")
        replayed = run.replay(2, source="Generate[n=5]", run_stored_code=True)
        assert replayed["estimate"].item() == values(run)[2]


@needs_r
@pytest.mark.slow
def test_the_queue_takes_a_script_with_both_languages(on_cluster, processes, monkeypatch):
    monkeypatch.setenv("COVERLAB_HOME", str(Path("home").resolve()))
    write("m.R", "draw <- function() rnorm(3)\nfit <- function(x) 2 * sum(x)")
    script = """
import coverlab as cl

scale = 2
methods = {"r": cl.R("m.R", "fit"), "python": lambda data: scale * data.sum()}
with cl.Client() as client:
    client.submit(cl.Experiment(name="r", generate=cl.R("m.R", "draw"), methods=methods, replicates=6), detach=True)
"""
    done = python(write("script.py", script))
    assert done.returncode == 0, done.stderr
    os.remove("script.py")
    write("m.R", "stop('edited')")
    processes.service()
    with cl.Client() as client:
        run = client.run("r").wait(timeout=200)
        assert len(set(values(run, "r"))) == 6
        np.testing.assert_allclose(values(run, "r"), values(run, "python"))


@needs_r
@pytest.mark.slow
def test_a_bundle_has_the_code_that_ran_and_its_versions(on_cluster, monkeypatch):
    write_project()
    monkeypatch.chdir("laptop")
    with cl.Client() as client:
        run = client.submit("study.toml").wait()
        write("lib/spread.R", "spread <- function(x) 1")
        with pytest.warns(UserWarning, match="edited or removed since study r ran: spread.R"):
            path = run.bundle("../paper.zip").resolve()
    monkeypatch.chdir("..")
    shutil.rmtree("laptop")
    with zipfile.ZipFile(path) as bundle:
        assert {"R/main.R", "R/beside.R", "lib/spread.R"} <= set(bundle.namelist())
        assert "# R 4." in bundle.read("requirements.txt").decode()
        assert ", and R 4." in bundle.read("README.md").decode()
    done = coverlab("reproduce", str(path), "--yes")
    assert done.returncode == 0, done.stderr
    assert "have the versions that computed" in done.stdout


@needs_r
@pytest.mark.slow
def test_a_bundle_of_a_script_with_arrays():
    write("m.R", "draw <- function(mu, fixed_objects) rnorm(2, mu) %*% fixed_objects\nfit <- function(x) sum(x)")
    script = """
import numpy as np, coverlab as cl

def total(data):
    return data.sum()

if __name__ == "__main__":
    draw = cl.vary(cl.R("m.R", "draw", fixed_objects=np.eye(2)), mu=[np.zeros(2), np.ones(2)])
    study = cl.Experiment(name="r", generate=draw, methods=[cl.R("m.R", "fit"), total], replicates=6)
    with cl.Client(workers=1) as client:
        client.submit(study).wait().bundle("paper.zip")
"""
    done = python(write("script.py", script))
    assert done.returncode == 0, done.stderr
    assert "has not been tried" not in done.stderr


@needs_r
@pytest.mark.slow
def test_the_same_bits_after_a_kill_and_an_edit_changes_no_running_study(dask_client):
    code = """
    draw <- function() rnorm(1)
    fit <- function(x) { cat("1 ", file = "calls", append = TRUE); Sys.sleep(0.01); x + runif(1) }
    """
    write("m.R", code)
    tables = '[[process]]\ntype = "r"\nfunction = "m.R:draw"\n[[method]]\ntype = "r"\nfunction = "m.R:fit"\n'
    write("s.toml", f'name = "r"\nkind = "experiment"\nreplicates = 600\n{tables}')
    command = [sys.executable, "-m", "coverlab", "run", "s.toml", "--home", "killed", "--block-size", "20"]
    with subprocess.Popen([*command, "--workers", "1"], start_new_session=True) as first:
        try:
            until(lambda: len(calls("calls")) > 150, 300)
        finally:
            os.killpg(first.pid, 9)
    before = len(calls("calls"))
    with cl.Client("edited", scheduler=dask_client) as other:
        running = other.submit("s.toml", block_size=20)
        until(lambda: len(calls("calls")) > before + 50)
        write("m.R", "stop('edited')")
        expected = bits(running.wait())
    write("m.R", code)
    with cl.Client("killed", workers=2) as again:
        assert bits(again.submit("s.toml").wait()) == expected


def install_package(library):
    write(
        "tiny/DESCRIPTION",
        "Package: tiny\nVersion: 0.3-1\n",
    )
    write("tiny/NAMESPACE", "export(one)\n")
    loads = Path("loads").resolve()
    write(
        "tiny/R/one.R",
        "one <- function() 1\n"
        f'.onLoad <- function(...) {{ options(tiny = 1); cat("1 ", file = "{loads}", append = TRUE) }}',
    )
    os.mkdir(library)
    subprocess.run(["R", "CMD", "INSTALL", "--no-test-load", "-l", library, "tiny"], check=True, capture_output=True)
    loads.unlink(missing_ok=True)
    return str(Path(library).resolve())


@needs_r
@pytest.mark.slow
def test_a_package_is_loaded_once_and_a_worker_that_lacks_it_is_named(client, monkeypatch):
    monkeypatch.setenv("R_LIBS", install_package("library"))  # the shared workers have started without it
    write(
        "m.R",
        'fit <- function(x) { cat("1 ", file = "calls", append = TRUE); tiny::one() }\n'
        'late <- function(x) getExportedValue(paste0("ti", "ny"), "one")()',
    )
    study = experiment(lambda rng: rng.normal(), cl.R("m.R", "fit"), replicates=60)
    with pytest.raises(cl.RunError, match=r'worker tcp://127.0.0.1:\d+.* tiny is not installed.*packages\("tiny"\)'):
        client.submit(study).wait()
    assert calls("calls") == []
    with cl.Client("local", workers=1) as local:
        run = local.submit(study, block_size=5).wait()
        assert (len(calls("loads")), run.warnings().empty) == (1, True)
        assert '"R:tiny": "0.3-1"' in local.query("SELECT versions FROM studies").iloc[0, 0]
        late = local.submit(study.model_copy(update={"methods": (cl.R("m.R", "late"),)}), block_size=5).wait()
        assert (len(calls("loads")), late.warnings().empty) == (3, True)


@needs_r
@pytest.mark.slow
def test_a_worker_without_r_is_named():
    import distributed

    write("m.R", "fit <- function(x) x")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "env": {"PATH": "", "R_HOME": ""}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        cl.Client(scheduler=cluster.scheduler_address) as client,
        pytest.raises(cl.RunError, match=r"worker tcp://127.0.0.1:\d+ .*R is not installed.*r-base-core"),
    ):
        client.submit(experiment(lambda rng: rng.normal(), cl.R("m.R", "fit"))).wait()


def test_without_r_the_message_says_what_to_install(monkeypatch):
    write("m.R", "fit <- function(x) x")
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("R_HOME", raising=False)
    with pytest.raises(cl.InputError, match=r"method fit: on this machine, .* R is not installed.*r-base-core"):
        experiment(lambda rng: rng.normal(), cl.R("m.R", "fit")).sealed()
