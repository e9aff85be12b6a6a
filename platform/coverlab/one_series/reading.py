"""One series from a file."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coverlab.readers.tables.series import several
from coverlab.studies.data import Data
from coverlab_workers.arrays import Floats
from coverlab_workers.data.panel import Panel
from coverlab_workers.data.timeaxis import TimeAxis, regularise
from coverlab_workers.errors import InputError, Note, listed, note
from coverlab_workers.methods.series import as_columns, as_dates, as_pandas, from_first_value, understand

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
    return read_one(path, column, options).values


@dataclass(frozen=True)
class FileSeries:
    """A series as `read` gives it, with the axis on which its next times lie, from the position `end`."""

    values: pd.Series
    axis: TimeAxis
    end: int


def read_one(path: str | os.PathLike[str], column: str | None, options: dict[str, Any]) -> FileSeries:
    panels = _panels(path, column, options)
    (name, panel), *others = panels.items()
    if others and options.get("series"):
        raise InputError(f"{path} holds {len(panels):,} series. Choose one with `where`.")
    if others:
        raise InputError(f"{path}: {several(list(panels))}")
    if len(panel.names) > 1:
        raise InputError(
            f"{path} holds {len(panel.names):,} cells of {name}. Take their mean with --reduce mean (in Python: "
            'reduce="mean"), choose one with --box, or take them all with --series.'
        )
    if (found := _trimmed(name, panel, 0)) is None:
        raise InputError(f"{path}: {name!r} has no values{' in whole periods' * ('every' in options)}.")
    size, gaps = found.values.size, int(found.values.isna().sum())
    span = f"{found.axis.label(found.end - size)} to {found.axis.label(found.end - 1)}"
    missing = f"{gaps:,} of them missing" if gaps else "none missing"
    held = f"{size:,} values, {_step(found.axis)}, from {span}; {missing}" if size > 1 else "one value"
    warnings.warn(f"{name!r} has {held}.", Note, stacklevel=3)
    return found


def read_beside(
    path: str | os.PathLike[str], series: FileSeries, columns: Sequence[str], horizon: int, options: dict[str, Any]
) -> pd.DataFrame:
    """Other columns of its file, with a row for each time of the series and for `horizon` more."""
    times, found = pd.Index(series.axis.times(np.arange(series.end - series.values.size, series.end + horizon))), {}
    for column in columns:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* values, one every |.*left out|columns that are not read", Note)
            other = read_one(path, column, {key: value for key, value in options.items() if key != "until"}).values
        if other.name == series.values.name:
            raise InputError(f"{other.name} cannot be its own input. Name another column.")
        found[column] = other.reindex(times).to_numpy()
    return pd.DataFrame(found)


def read_all(path: str | os.PathLike[str], column: str | None, options: dict[str, Any]) -> dict[str, FileSeries]:
    """Every series or cell that has any values, by name."""
    panels, found = _panels(path, column, options), {}
    for variable, panel in panels.items():
        for index, own in enumerate(panel.names):
            name = own if len(panels) == 1 or own == variable else f"{variable} {own}"
            found[name] = _trimmed(name, panel, index)
    if empty := [name for name, each in found.items() if each is None]:
        if len(empty) == len(found):
            raise InputError(f"{path}: no series has any values.")
        note(f"these series have no values, and are left out: {listed(empty, 8)}.")
    kept = {name: each for name, each in found.items() if each is not None}
    steps = listed(list(dict.fromkeys(_step(each.axis) for each in kept.values())), 3)
    note(f"there {'are' if len(kept) > 1 else 'is'} {len(kept):,} series, with values {steps}.")
    return kept


def _panels(path: str | os.PathLike[str], column: str | None, options: dict[str, Any]) -> dict[str, Panel]:
    if "variables" in options:
        raise InputError("`read` gives one series. Name it with `column`.")
    return Data(path=path, variables=None if column is None else (column,), **options)._panels(single=True)


def _trimmed(name: str, panel: Panel, index: int) -> FileSeries | None:
    values = panel.values[panel.offsets[index] : panel.offsets[index + 1]]
    if not (present := np.flatnonzero(~np.isnan(values))).size:
        return None
    positions = np.arange(present[0], present[-1] + 1)
    times = pd.Index(panel.axis.times(positions + panel.firsts[index]), name="time")
    end = int(panel.firsts[index] + present[-1] + 1)
    return FileSeries(pd.Series(values[positions], times, name=name), panel.axis, end)


def _step(axis: TimeAxis) -> str:
    if axis.slots:
        cycle = "year" if axis.unit == "month" else "day" if 1 < axis.period < len(axis.slots) else "week"
        return f"{axis.period if cycle == 'day' else len(axis.slots):,} a {cycle} (the other times never occur)"
    size, name = next((size, name) for size, name in _STEPS[axis.unit].items() if axis.step % size == 0)
    return f"one every {name}" if axis.step == size else f"one every {axis.step // size} {name}s"


@dataclass(frozen=True)
class DatedSeries:
    """A series from its first value on, with its times and those of the horizon: dates, or else numbers."""

    name: str
    values: Floats
    period: int
    times: pd.Index
    ahead: pd.Index

    @classmethod
    def of(cls, series: Any, horizon: int) -> "DatedSeries":
        if isinstance(series, str | os.PathLike):
            series = read_one(series, None, {})
        if isinstance(series, FileSeries):
            past, axis = series.values, series.axis
            following = pd.Index(axis.times(series.end + np.arange(horizon)))
            return cls(str(past.name), past.to_numpy(), axis.period, past.index, following)
        whole, period, ahead = understand(series, horizon)
        values = from_first_value(whole)
        index = getattr(as_pandas(series), "index", None)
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

    @property
    def past(self) -> pd.Series:
        return pd.Series(self.values, self.times, name=self.name)

    def beside(self, series: Any, role: str, given: Any, names: Sequence[str], horizon: int) -> dict[str, Floats]:
        """Inputs at its times, and `horizon` more. Without dates, their rows count from the first of `series`."""
        if isinstance(series, str | os.PathLike | FileSeries):
            series = pd.Series(self.values, self.times)
        size = understand(series, 1)[0].size
        found = as_columns(role, given, names, series, size, horizon)
        return {name: values[size - self.values.size :] for name, values in found.items()}
