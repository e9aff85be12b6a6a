"""What the tests of R share."""

import functools
import shutil
import subprocess
from importlib.util import find_spec

import numpy as np
import pytest

import coverlab as cl

NO_R = "needs R, and the extra `r`"
HAS_R = bool(shutil.which("Rscript") and find_spec("rpy2"))
needs_r = pytest.mark.skipif(not HAS_R, reason=NO_R)


@functools.cache
def has_package(name):
    test = f'quit(status = !nzchar(system.file(package = "{name}")))'
    return HAS_R and not subprocess.run(["Rscript", "-e", test]).returncode


def require_package(name):
    if not has_package(name):
        pytest.skip(f"needs the R package {name}" if HAS_R else NO_R)


def experiment(generate, methods, **changes):
    return cl.Experiment(**{"name": "r", "generate": generate, "methods": methods, "replicates": 12} | changes)


def values(run, method=None, target="value", column="estimate", source=None):
    rows = run.estimates()
    for name, wanted in (("method", method), ("target", target), ("source", source)):
        rows = rows if wanted is None else rows[rows[name] == wanted]
    return np.array(rows[column], float)


def messages(table, method):
    return " | ".join(table[table["method"] == method]["message"].unique())
