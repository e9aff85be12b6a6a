"""A replicate gives what the same calls give in plain Python, wherever the code is written and however it is run."""

import json
import os
import re
import string
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from coverlab_workers.usercode import settings
from tests.helpers import ROOT, python, synthetic_grid
from tests.own_code.plain import HEAD, REPLICATES, SEED

HERE = Path(__file__).parent
# Each program takes seconds, since its processes import their libraries anew. The others are slow tests.
QUICK = {"enum_factor", "spawned_generators", "cache_of_random_numbers"}

GUARD = 'if __name__ == "__main__":'
# What a user would write below her functions. It leaves what came of it in a file.
SUBMIT = f"""
def submit(program, home, scheduler, **options):
    import warnings, coverlab as cl

    methods = program.get("METHODS", [program["method"]])
    generate = cl.vary(program["generate"], **program["FACTORS"])
    study = cl.Experiment(name="program", generate=generate, methods=methods, replicates={REPLICATES}, seed={SEED})
    with cl.Client(home, scheduler=scheduler) as client, warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        try:
            run = client.submit(study, **options).wait(timeout=250)
        except cl.CoverlabError as error:
            return {{"refusal": str(error)}}
        outputs = {{(x.source, x.method, x.replicate): float(x.estimate).hex() for x in run.estimates().itertuples()}}
        outputs |= {{(x.source, x.method, x.replicate): x.error for x in run.failures().itertuples()}}
        steps = [(g.name, m.name, r) for g in study.generate for m in study.methods for r in range({REPLICATES})]
        run.replay(0, source=steps[0][0], method=steps[0][1]) if outputs[steps[0]].count("0x") else None
    return {{"outputs": [outputs[step] for step in steps], "notes": [str(note.message) for note in notes]}}
"""


@dataclass(frozen=True)
class Program:
    name: str
    text: str
    keeps: str | None
    refused: str | None
    unqueued: bool


def programs():
    for file in sorted((HERE / "programs").glob("*.txt")):
        for head, body in re.findall(r"(?ms)^# --- (.*?)\n(.*?)(?=^# --- |\Z)", file.read_text()):
            name, *words = head.split()
            keeps, refused = (words[words.index(key) + 1] if key in words else None for key in ("keeps", "refused"))
            yield Program(f"program_{name}", HEAD + body, keeps, refused, "unqueued" in words)


PROGRAMS = list(programs())


def each(quick=()):
    marks = {False: [pytest.mark.slow], True: []}
    cases = [pytest.param(p, id=p.name[8:], marks=marks[p.name[8:] in quick]) for p in PROGRAMS]
    return pytest.mark.parametrize("program", cases)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("programs")
    manual = (ROOT / "docs/explanation/random-streams.md").read_text()
    (folder / "recipe.py").write_text(re.search(r"(?s)# file: recipe.py\n(.*?)```", manual)[1])
    synthetic_grid().to_netcdf(folder / "field.nc")
    for program in PROGRAMS:
        (folder / f"{program.name}.py").write_text(program.text)
    return folder


@pytest.fixture(autouse=True)
def _in_the_folder(_own_folder, folder, monkeypatch):
    monkeypatch.chdir(folder)


@pytest.fixture(scope="module")
def plainly(folder):
    known = {}
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": folder}
    with subprocess.Popen(
        [sys.executable, HERE / "plain.py"], env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, **options
    ) as loop:

        def outputs(program):
            if program.name not in known:
                print(program.name, file=loop.stdin, flush=True)
                known[program.name] = json.loads(loop.stdout.readline())
            return known[program.name]

        yield outputs


@pytest.fixture
def check(program, plainly):
    def check(outcome):
        if program.refused:
            assert re.search(f"`{program.refused}` holds a random generator.*`rng`", outcome.get("refusal", ""))
            return
        assert outcome.get("refusal") is None
        assert outcome["outputs"] == plainly(program)
        assert any(output.count("0x") for output in outcome["outputs"])
        isolations = [note for note in outcome["notes"] if "fresh import" in note]
        assert bool(isolations) == bool(program.keeps), isolations
        assert all(program.keeps in note for note in isolations)
        assert not [note for note in outcome["notes"] if "replay differs" in note or "not reproducible" in note]

    return check


def as_a_module(program, home, scheduler, **options):
    namespace = {}
    exec(SUBMIT, namespace)
    with settings.preserved():
        sys.path.insert(0, os.getcwd())
        try:
            return namespace["submit"](vars(__import__(program.name)), home, scheduler, **options)
        finally:
            sys.path.remove(os.getcwd())
            sys.modules.pop(program.name, None)
            vars(string).pop("calls", None)  # replaying `state_in_a_library` has left this in our process


def ending(tmp_path, dask_client, **options):
    call = f"submit(globals(), {str(tmp_path / 'home')!r}, {dask_client.scheduler.address!r}, **{options})"
    return f"{SUBMIT}\nimport json, pathlib\npathlib.Path({str(tmp_path / 'out')!r}).write_text(json.dumps({call}))"


def test_there_are_enough_programs():
    assert len({program.name for program in PROGRAMS}) == len(PROGRAMS) >= 60
    assert {program.name[8:] for program in PROGRAMS} >= QUICK


@each(QUICK)
def test_in_a_module(program, check, tmp_path, dask_client):
    check(as_a_module(program, tmp_path, dask_client))


@each()
def test_in_small_blocks(program, check, tmp_path, dask_client):
    check(as_a_module(program, tmp_path, dask_client, block_size=2))


@each({"shared_memory"})
def test_in_a_script(program, check, tmp_path, dask_client):
    (script := tmp_path / "script.py").write_text(program.text + ending(tmp_path, dask_client))
    ran = python(script)
    assert ran.returncode == 0, ran.stderr
    check(json.loads((tmp_path / "out").read_text()))


@each({"nested_enum"})
def test_in_a_notebook(program, check, tmp_path, dask_client, monkeypatch):
    from jupyter_client.manager import run_kernel

    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    with run_kernel(kernel_name="python3") as kernel:
        for cell in (program.text, ending(tmp_path, dask_client, block_size=4)):
            reply = kernel.execute_interactive(cell, timeout=280)["content"]
            assert reply["status"] == "ok", reply
    check(json.loads((tmp_path / "out").read_text()))


@pytest.fixture(scope="module")
def served_home(dask_client, tmp_path_factory):
    home = tmp_path_factory.mktemp("served")
    command = ["serve", "--home", home, "--scheduler", dask_client.scheduler.address]
    with subprocess.Popen([sys.executable, "-m", "coverlab", *command], cwd=home) as service:
        yield home
        service.terminate()


@each()
def test_in_the_queue(program, check, served_home):
    outcome = as_a_module(program, served_home, None, detach=True)
    if program.unqueued:
        assert re.search("importable on the workers|a queue holds only", outcome["refusal"])
    else:
        check(outcome)


@each()
def test_in_the_queue_from_a_script(program, check, served_home, tmp_path):
    call = f"print(json.dumps(submit(globals(), {str(served_home)!r}, None, detach=True)))"
    (script := tmp_path / "script.py").write_text(f"{program.text}{SUBMIT}\n{GUARD}\n    import json\n    {call}")
    ran = python(script)
    assert ran.returncode == 0, ran.stderr
    check(json.loads(ran.stdout.splitlines()[-1]))
