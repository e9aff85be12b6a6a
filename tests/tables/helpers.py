import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from tests.helpers import coverlab

QUIET = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")


def read(content, column=None, **options):
    Path("a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return cl.read("a.csv", column, **options)


def expect(series, first, frequency, values):
    np.testing.assert_array_equal(series, values)
    assert list(series.index) == list(pd.date_range(first, periods=len(values), freq=frequency))


def rising(count):
    """Values that show any mistake in their order."""
    return np.round(100 + 10 * np.arange(count) + np.sin(np.arange(count)), 1)


def table(header, times, *, newest_first=False):
    """Rising values beside these cells, with semicolons."""
    rows = [f"{time};{value}" for time, value in zip(times, rising(len(times)), strict=True)]
    return "\n".join([f"{header};sales", *(rows[::-1] if newest_first else rows)]) + "\n"


def command(content, name, *options):
    """What a command prints, as a frame, and its notes."""
    Path("a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    done = coverlab(name, "a.csv", *options)
    assert done.returncode == 0, done.stderr
    return pd.read_csv(io.StringIO(done.stdout), dtype={"series": str}), done.stderr


def cures(content, *options):
    """The message of a refusal, and the flags of each cure that it offers."""
    Path("a.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    done = coverlab("read", "a.csv", *options)
    assert done.returncode == 2, done.stdout
    message = done.stderr.rpartition("error: ")[2]
    runs = re.findall(r"(?:--\w+ (?:'[^']*'|[^\s']*[^\s',.]|[,.](?= )) ?)+", message)
    return message, [shlex.split(run) for run in runs]
