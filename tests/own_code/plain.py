"""What programs give in plain Python, with the manual's recipe and no coverlab: python plain.py

It reads the names of modules, and writes a line of JSON for each. Each replicate of each method runs in a process that
imports the program for that alone.
"""

import importlib
import inspect
import itertools
import json
import os
import sys
import warnings

SEED, REPLICATES = 5, 9
HEAD = """
import collections, dataclasses, enum, functools, itertools, os, random, typing, warnings
import numpy as np
import pandas as pd
from scipy import stats
FACTORS = {}
def generate(rng):
    return rng.normal(size=10)
def method(data):
    return data.mean()
"""


def call(function, first, offered):
    names = list(inspect.signature(function).parameters)
    return function(*first, **{name: offered[name] for name in names[len(first) :] if name in offered})


def label(value):
    try:
        json.dumps(value, allow_nan=False)
    except TypeError:
        return getattr(value, "__name__", None) or str(value)
    return value


def design(program):
    rows = itertools.product(*program.FACTORS.values())
    return [dict(zip(program.FACTORS, row, strict=True)) for row in rows]


def methods(program):
    return getattr(program, "METHODS", [program.method])


def shape(name):
    program = importlib.import_module(name)
    return len(design(program)), len(methods(program))


def replicate(name, row, method, number):
    import numpy as np
    from recipe import stream

    program = importlib.import_module(name)
    factors = design(program)[row]
    labels = {key: label(value) for key, value in factors.items()}
    try:
        data = call(program.generate, [], factors | {"rng": stream(SEED, labels, "data", number)})
        offered = factors | {"rng": stream(SEED, labels, "method", number), "levels": np.array([0.95])}
        return float(call(methods(program)[method], [data], offered)).hex()
    except Exception as error:
        return type(error).__name__


def apart(function, *arguments):
    ours, theirs = os.pipe()
    if not (pid := os.fork()):
        os.write(theirs, json.dumps(function(*arguments)).encode())
        os._exit(0)
    os.close(theirs)
    with os.fdopen(ours) as pipe:
        answer = pipe.read()
    os.waitpid(pid, 0)
    return json.loads(answer)


if __name__ == "__main__":
    sys.path.insert(0, os.getcwd())
    warnings.simplefilter("ignore")
    # Importing these anew for each replicate would take most of the time. No program has run yet.
    for library in ("numba", "pandas", "scipy.stats", "sklearn.ensemble", "statsmodels.formula.api", "xarray"):
        importlib.import_module(library)
    for name in sys.stdin:
        rows, count = apart(shape, name.strip())
        steps = itertools.product(range(rows), range(count), range(REPLICATES))
        print(json.dumps([apart(replicate, name.strip(), *step) for step in steps]), flush=True)
