import hashlib
import io
import json
import os
import zipfile
from contextlib import chdir
from pathlib import Path

import pyarrow.parquet as pq

from tests.helpers import ROOT, coverlab

MODULE = """
import time
from pathlib import Path

import numpy as np

import coverlab as cl
from shifts import SHIFT


def draw(rng, n, scale):
    return rng.normal(size=n) * scale + SHIFT + float(Path("tables/offset.txt").read_text())


def mean(data):
    if data[0] < 0.5:
        raise ValueError(f"too low for {__file__}")
    return {"Mean": cl.Estimate(data.mean(), se=data.std(ddof=1) / np.sqrt(data.size))}


def truth():
    return {"Mean": 1.5}
"""
STUDY = """
kind = "experiment"
name = "means"
replicates = 30
truth = "means:truth"
depends = ["tables/*.txt"]

[[process]]
type = "python"
function = "means:draw"
vary = { n = [5, 20], scale = [1, 2.5] }

[[method]]
type = "python"
function = "means:mean"
"""
PROJECT = {"means.py": MODULE, "shifts.py": "SHIFT = 1\n", "tables/offset.txt": "0.5", "means.toml": STUDY}


def contents(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def edited(path, changes, *, relisted=True):
    """A copy of a bundle with other files. If they are `relisted`, their checksums do not give them away."""
    files = contents(path)
    manifest = json.loads(files["bundle.json"])
    for name, change in changes.items():
        new = change(files[name]) if callable(change) else change
        assert new != files.get(name)
        files[name] = new
        if relisted:
            manifest["files"][name] = {"size": len(new), "sha256": hashlib.sha256(new).hexdigest()}
    files["bundle.json"] = files["bundle.json"] if "bundle.json" in changes else json.dumps(manifest)
    with zipfile.ZipFile("edited.zip", "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return "edited.zip"


def reproduce(path, dask_client, *options):
    """The command, from a folder that has nothing of the study's."""
    path = os.path.abspath(path)
    os.makedirs("elsewhere", exist_ok=True)
    with chdir("elsewhere"):
        return coverlab("reproduce", path, "--yes", "--scheduler", dask_client.scheduler.address, *options)


def assert_reproduces(path, dask_client, *options):
    ended = reproduce(path, dask_client, *options)
    assert ended.returncode == 0, ended.stdout + ended.stderr
    return ended.stdout


def assert_no_absolute_path(path, *folders):
    for name, content in contents(path).items():
        if name.endswith(".parquet"):
            content = str(pq.read_table(io.BytesIO(content)).to_pydict()).encode()
        for folder in (*folders, Path.cwd().parent, ROOT, os.path.dirname(pq.__file__).rpartition("/lib/")[0]):
            assert str(folder).encode() not in content, name
