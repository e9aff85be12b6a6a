"""One experiment's bundle: what it has, and what `reproduce` makes of it when it has been meddled with."""

import io
import json
import shutil
import stat
import sys
import tomllib
import warnings
import zipfile
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import coverlab as cl
from coverlab_workers.errors import Note
from tests.bundles.helpers import PROJECT, assert_no_absolute_path, assert_reproduces, contents, edited, reproduce
from tests.helpers import coverlab, write

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")


@pytest.fixture(scope="module")
def made(tmp_path_factory, dask_client):
    """A study is run, and its code is edited. Another client, in another folder, then makes the bundle."""
    folder = tmp_path_factory.mktemp("author")
    for name, text in PROJECT.items():
        write(folder / "project" / name, text)
    with chdir(folder / "project"), cl.Client(folder / "home", scheduler=dask_client) as client:
        client.submit("means.toml").wait()
    write(folder / "project/shifts.py", "SHIFT = 2\n")
    with chdir(folder), cl.Client("home") as client, warnings.catch_warnings(record=True, action="always") as notes:
        run = client.run("means")
        run.bundle("paper.zip")
        tables = run.summary(), run.estimates()
    shutil.rmtree(folder / "project")
    return folder / "paper.zip", [str(note.message) for note in notes if note.category is Note], *tables


@pytest.fixture
def bundle(made):
    return made[0]


def test_it_has_the_study_with_its_factors_and_the_code_that_ran(made):
    path, notes, _, _ = made
    files = contents(path)
    own = {"README.md", "bundle.json", "failures.csv", "replicates.parquet", "report.html", "requirements.txt"}
    assert files.keys() == own | {"results.csv", "study.toml", *PROJECT} - {"means.toml"}
    assert {name: files[name].decode() for name in PROJECT.keys() & files.keys()}.items() <= PROJECT.items()
    assert "shifts.py. The bundle has the code that ran" in notes[0]
    assert "not been tried, since that would run code from the catalogue" in notes[1]
    study = tomllib.loads(files["study.toml"].decode())
    assert study["process"] == [{"type": "python", "function": "means:draw", "vary": {"n": [5, 20], "scale": [1, 2.5]}}]
    assert (study["streams"], study["depends"]) == (2, ["tables/offset.txt"])
    assert f"\nnumpy=={np.__version__}\n" in files["requirements.txt"].decode()
    assert b"\n# coverlab==" in files["requirements.txt"]  # pip must not look for it in an index
    assert b"too low for means.py" in files["failures.csv"]
    assert_no_absolute_path(path, path.parent)


def test_it_has_the_results_and_every_replicate(made):
    path, _, summary, estimates = made
    files = contents(path)
    results = pd.read_csv(io.BytesIO(files["results.csv"]), float_precision="round_trip")
    np.testing.assert_array_equal(results["estimate"], summary["estimate"])
    replicates = pd.read_parquet(io.BytesIO(files["replicates.parquet"]))
    assert len(replicates) == 120
    assert set(replicates["error"].dropna()) == {"ValueError"}
    np.testing.assert_array_equal(replicates["estimate.Mean"].dropna(), estimates["estimate"])


def test_it_is_reproduced_in_a_fresh_home(bundle, dask_client, monkeypatch):
    monkeypatch.setenv("COVERLAB_CATALOGUE", str(Path("mine.sqlite").resolve()))
    said = assert_reproduces(bundle, dask_client)
    assert "Computed all 120 replicates again, in 4 conditions" in said
    assert "failures with the same error.\nThey agree to the last bit." in said
    assert [path.name for path in Path().rglob("*")] == ["elsewhere"]


def with_column(name, change):
    def edit(content):
        table = pq.read_table(io.BytesIO(content))
        table = table.set_column(table.column_names.index(name), name, pa.array(change(table[name].to_numpy())))
        pq.write_table(table, written := io.BytesIO())
        return written.getvalue()

    return edit


def with_other_bias(content):
    results = pd.read_csv(io.BytesIO(content), dtype=str)
    results.loc[results.index[results["measure"] == "bias"][-1], "estimate"] = "0.001"
    return results.to_csv(index=False).encode()


def replaced(old, new):
    return lambda content: content.replace(old.encode(), new.encode())


MEDDLING = {
    "results": ({"results.csv": with_other_bias}, "estimate is 0.001, but the bundle's replicates give"),
    "code": ({"shifts.py": b"SHIFT = 1.0001\n"}, "Replicates differ in 4 of 4 conditions"),
    "depends": ({"tables/offset.txt": b"0.5001"}, "estimate.Mean was"),
    "error": (
        {"means.py": replaced("ValueError", "KeyError")},
        "failed with ValueError then, and failed with KeyError",
    ),
    "truth": ({"means.py": replaced('"Mean": 1.5', '"Mean": 1.6')}, "of results.csv"),
    "seed": ({"study.toml": replaced("seed = 0", "seed = 1")}, "Replicates differ"),
    "count": ({"study.toml": replaced("replicates = 30", "replicates = 29")}, "asks for other replicates"),
    "factor": ({"study.toml": replaced("[5, 20]", "[5]")}, "does not make the bundle's condition"),
    "more factors": ({"study.toml": replaced("[5, 20]", "[5, 20, 6]")}, "has no replicates of"),
    "late replicates": (
        {"replicates.parquet": with_column("se.Mean", lambda x: np.where(np.arange(120) % 30 > 25, 2 * x, x))},
        "of results.csv",
    ),
    "order": ({"replicates.parquet": with_column("replicate", lambda x: x[::-1])}, "not in their place"),
}


@pytest.mark.parametrize("case", [pytest.param(x, marks=[pytest.mark.slow] * (x != "results")) for x in MEDDLING])
def test_a_change_is_found_even_if_the_checksums_are_renewed(bundle, dask_client, case):
    changes, expected = MEDDLING[case]
    ended = reproduce(edited(bundle, changes), dask_client, "--replicates", "5")
    assert ended.returncode == 1
    assert expected in ended.stdout + ended.stderr


@pytest.mark.parametrize("name", ["results.csv", "means.py", "study.toml", "report.html", "numpy.py"])
def test_a_changed_or_added_file_is_found_before_anything_runs(bundle, name):
    change = (lambda content: content.swapcase()) if name in contents(bundle) else b"1 / 0"
    ended = coverlab("reproduce", edited(bundle, {name: change}, relisted=False), "--yes")
    assert ended.returncode == 1
    assert f"since the bundle was made: {name}. Nothing was run" in ended.stderr


def test_a_bundle_with_no_replicates_does_not_pass(bundle):
    empty = {"bundle.json": lambda content: json.dumps(json.loads(content) | {"conditions": []}).encode()}
    ended = coverlab("reproduce", edited(bundle, empty, relisted=False), "--yes")
    assert (ended.returncode, "nothing to compare" in ended.stdout) == (1, True)
    assert coverlab("reproduce", str(bundle), "--yes", "--replicates", "0").returncode == 2


@pytest.mark.parametrize(("is_terminal", "answer", "code"), [(False, "y\n", 2), (True, "n\n", 1), (True, "", 1)])
def test_its_code_runs_only_with_consent(bundle, monkeypatch, is_terminal, answer, code):
    marking = f"open({str(Path('ran').resolve())!r}, 'w')\nSHIFT = 1\n".encode()
    monkeypatch.setattr(sys, "stdin", io.StringIO(answer))
    sys.stdin.isatty = lambda: is_terminal
    ended = coverlab("reproduce", edited(bundle, {"shifts.py": marking}))
    assert (ended.returncode, Path("ran").exists()) == (code, False)
    assert "means.py, shifts.py" in ended.stderr


@pytest.mark.parametrize("name", ["../out.txt", "tables/../../out.txt", "{here}/out.txt", "..\\out.txt", "C:out.txt"])
def test_a_file_outside_its_folder_is_refused(bundle, name):
    ended = coverlab("reproduce", edited(bundle, {name.format(here=Path.cwd()): b"x"}), "--yes")
    assert (ended.returncode, "leaves the bundle's folder" in ended.stderr) == (2, True)
    assert not Path("out.txt").exists()


def test_a_link_is_refused(bundle):
    with zipfile.ZipFile(shutil.copy(bundle, "linked.zip"), "a") as archive:
        link = zipfile.ZipInfo("tables/link")
        link.external_attr = (stat.S_IFLNK | 0o777) << 16
        archive.writestr(link, "../..")
    ended = coverlab("reproduce", "linked.zip", "--yes")
    assert (ended.returncode, "is a link" in ended.stderr) == (2, True)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"tables/offset.txt"', '"../*"'),
        ('"tables/offset.txt"', '"~/notes.txt"'),
        ('function = "means:mean"', 'function = "means:mean"\ndirectory = "{here}"'),
        ("streams = 2", 'data = {{ path = ["a.csv", "{here}/b.csv"] }}'),
        ("streams = 2", 'data = {{ cube = "a", beside = {{ name = {{ path = "{here}/*" }} }} }}'),
        ("streams = 2", 'step = [{{ on = ["a", {{ anything = "../b.data" }}] }}]'),
        ("streams = 2", 'design = [{{ f = {{ python = "a:b", directory = ".." }} }}]'),
    ],
)
def test_a_path_in_the_study_file_that_leaves_the_folder_is_refused(bundle, old, new):
    ended = coverlab("reproduce", edited(bundle, {"study.toml": replaced(old, new.format(here=Path.cwd()))}), "--yes")
    assert (ended.returncode, "study.toml has the path" in ended.stderr) == (2, True)


def test_what_is_no_bundle_is_refused(bundle):
    Path("cut.zip").write_bytes(bundle.read_bytes()[:5000])
    with zipfile.ZipFile("other.zip", "w") as archive:
        archive.writestr("notes.txt", "x")
    for name, expected in {"cut.zip": "damaged", "other.zip": "no bundle", "none.zip": "no file"}.items():
        ended = coverlab("reproduce", name)
        assert (ended.returncode, expected in ended.stderr) == (2, True)
