import io
import logging
import os
import subprocess
import sys
import threading
import time
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import coverlab as cl
from coverlab.cli.main import main

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = ROOT / "tests" / "reference"
COVERLAB = [sys.executable, "-m", "coverlab"]
# Labels that HTML, LaTeX, Matplotlib, Excel or Markdown would act on.
HOSTILE = ['</script><script>alert("x")</script>', r"\input{x} & 5% #1", r"$x^ \bad{$", "=1+1", "_a|*b*[c](d) λñ"]

SMALL = """
name = "small"
seed = 3
replicates = 60
futures = 50
n = [30]
horizons = [1, 3]
levels = [0.8, 0.95]

[[process]]
type = "arima"
ar = [0.6]

[[method]]
type = "sieve"
resamples = 99
"""


def study(**changes):
    """`SMALL`, in Python."""
    given = {
        "name": "small",
        "seed": 3,
        "replicates": 60,
        "futures": 50,
        "n": [30],
        "horizons": [1, 3],
        "levels": [0.8, 0.95],
        "processes": [cl.processes.Arima(ar=[0.6])],
        "methods": [cl.methods.Sieve(resamples=99)],
    }
    return cl.CoverageStudy(**given | changes)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    return name


def coverlab(*arguments):
    """The command, in this process, which saves the seconds that its imports take."""
    out, err = io.StringIO(), io.StringIO()
    with (
        mock.patch("sys.argv", ["coverlab", *arguments]),
        mock.patch("signal.signal"),
        redirect_stdout(out),
        redirect_stderr(err),
        pytest.raises(SystemExit) as ended,
    ):
        main()
    return subprocess.CompletedProcess(arguments, ended.value.code, out.getvalue(), err.getvalue())


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, timeout=300, **options)


def serve_on_loopback(app):
    """A WSGI application in a thread. The server has a `port`, and needs a `shutdown`."""
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    running = make_server("127.0.0.1", 0, app, threaded=True)
    threading.Thread(target=running.serve_forever, daemon=True).start()
    return running


def until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def bits(run):
    """All that a study stored and reported, to compare with `==`."""
    arrays = {name: values.values.tobytes() for name, values in run.replicates().compute().items()}
    return run.summary().to_csv(), run.failures().drop(columns=["traceback", "cause"]).to_csv(), arrays


def naive(series, horizon, levels, rng):
    half = np.outer(np.sqrt(np.arange(1, horizon + 1)), 2 * levels * np.diff(series).std())
    return series[-1] - half, series[-1] + half


def slow_naive(series, horizon, levels, rng):
    time.sleep(0.01)
    return naive(series + rng.normal(), horizon, levels, rng)


def counted(path):
    """`naive`, leaving its process id in a file at each call."""

    def method(series, horizon, levels, rng):
        with open(path, "a") as file:
            file.write(f"{os.getpid()}\n")
        return naive(series, horizon, levels, rng)

    return method


def calls(path):
    return Path(path).read_text().split() if Path(path).exists() else []


def synthetic_grid(months=60, lats=(10.0, 40.0, 70.0), lons=(350.0, 0.0, 10.0, 20.0), seed=0):
    rng = np.random.default_rng(seed)
    season = 3 * np.sin(np.arange(months) * np.pi / 6)[:, None, None]
    values = 50 + season + rng.normal(size=(months, len(lats), len(lons)))
    times = pd.date_range("2000-01-01", periods=months, freq="MS") + pd.Timedelta(days=14)
    return xr.Dataset({"cloud": (("time", "lat", "lon"), values)}, {"time": times, "lat": [*lats], "lon": [*lons]})


def slow_on(kind):
    """Both kinds of catalogue, for a long test that the quick suite runs on only the other."""
    return [pytest.param(each, marks=[pytest.mark.slow] * (each == kind)) for each in ("sqlite", "postgresql")]


def simulated_coverage(process, method, n, replicates, horizons=(1,)):
    """Coverage at 95% by horizon, and its standard error, by the engine's own replicates but with no cluster."""
    given = {"processes": process, "methods": method, "n": n, "horizons": list(horizons), "futures": 200}
    (scenario,) = cl.CoverageStudy(name="s", **given)._scenarios()
    found = np.array([scenario.condition.evaluate(r, None)["coverage"][:, 0] for r in range(replicates)])
    return found.mean(axis=0), found.std(axis=0, ddof=1) / np.sqrt(replicates)
