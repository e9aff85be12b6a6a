"""One series from a file."""

import os
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coverlab.studies.data import Data
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError, Note, listed
from coverlab_workers.methods.series import as_dates, from_first_value, understand
from coverlab_workers.timeaxis import TimeAxis, regularise

_STEPS = {
    "month": {12: "year", 3: "quarter", 1: "month"},
    "second": {604_800: "week", 86_400: "day", 3600: "hour", 60: "minute", 1: "second"},
    "business day": {1: "business day"},
    "number": {1: "step"},
}


def read(path: str | os.PathLike[str], column: str | None = None, **options: Any) -> pd.Series:
    """One series of a file, at a regular step, from its first value to its last, with NaN for gaps.

    What was assumed is given in warnings.

    Parameters
    ----------
    path : str or path
    column : str, optional
        Needed if the file holds several series.
    **options
        Those of `Data`, such as `every="month"` or `dates="dmy"`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import coverlab as cl
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rain.csv")
    ...     _ = path.write_text("mes;lluvia\\nene-2020;1,5\\nfeb-2020;0,7\\nabr-2020;2\\n")
    ...     cl.read(path).tolist()
    [1.5, 0.7, nan, 2.0]
    """
    if "variables" in options:
        raise InputError("`read` gives one series. Name it with `column`.")
    panels = Data(path=path, variables=None if column is None else (column,), **options)._panels(single=True)
    (name, panel), *others = panels.items()
    if others:
        raise InputError(f"{path} holds several series. Choose one with --column: {listed(list(panels), 40)}.")
    if len(panel.names) > 1:
        raise InputError(
            f'{path} holds {len(panel.names):,} series of {name}. Choose with `where`, or reduce = "mean".'
        )
    if not (present := np.flatnonzero(~np.isnan(panel.values))).size:
        raise InputError(f"{path}: {name!r} has no values{' in whole periods' * ('every' in options)}.")
    positions = np.arange(present[0], present[-1] + 1)
    values, positions = panel.values[positions], positions + panel.firsts[0]
    span = f"{panel.axis.label(positions[0])} to {panel.axis.label(positions[-1])}"
    gaps = f"{values.size - present.size:,} of them missing" if present.size < values.size else "none missing"
    warnings.warn(f"{name!r} has {values.size:,} values, {_step(panel.axis)}, from {span}; {gaps}.", Note, stacklevel=2)
    return pd.Series(values, pd.Index(panel.axis.times(positions), name="time"), name=name)


def _step(axis: TimeAxis) -> str:
    size, name = next((size, name) for size, name in _STEPS[axis.unit].items() if axis.step % size == 0)
    return f"one every {name}" if axis.step == size else f"one every {axis.step // size} {name}s"


@dataclass(frozen=True)
class Subject:
    """A series from its first value on, with its times and those of the horizon: dates, or else numbers."""

    name: str
    values: Floats
    period: int
    times: pd.Index
    ahead: pd.Index

    @classmethod
    def of(cls, series: Any, horizon: int) -> "Subject":
        if isinstance(series, str | os.PathLike):
            series = read(series)
        whole, period, ahead = understand(series, horizon)
        values = from_first_value(whole)
        index = series.to_index() if hasattr(series, "to_index") else getattr(series, "index", None)
        if ahead is not None:
            axis = regularise(dated := as_dates(index))[0]
            times = dated.sort_values() if dated.size == whole.size else pd.Index(axis.times(np.arange(whole.size)))
        else:
            even = isinstance(index, pd.Index) and index.dtype.kind == "i" and np.unique(np.diff(index)).size == 1
            first, step = (int(index[0]), int(index[1] - index[0])) if even else (1, 1)  # type: ignore[index]
            every = pd.Index(first + step * np.arange(whole.size + horizon))
            times, ahead = every[: whole.size], every[whole.size :]
        name = getattr(series, "name", None)
        return cls("value" if name is None else str(name), values, period, times[-values.size :], ahead)
