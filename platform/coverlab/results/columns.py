"""The columns of a printed table."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from coverlab.names import tidy
from coverlab.results import rounding
from coverlab.results.text import printable
from coverlab_workers.experiments.scores import SHARES

_EXACT = ("level", "latitude", "longitude", "threshold", "truth")
_HEADS = {"empirical_se": "empirical SE", "model_se": "model SE", "relative_se_error": "error of model SE (%)"}
_HEADS |= {"bias_eliminated_coverage": "bias-eliminated coverage"}
_HEADS |= {name: name.upper() for name in ("mse", "mae", "rmse", "mase")}
# The measures that are shares, with the column that counts their trials. A mean is one if it is of flags.
_TRIALS = dict.fromkeys((*SHARES, "path_coverage", "mean"), "replicates")
_TRIALS |= {"episode_coverage": "episodes", "hit_rate": "episodes", "calm_coverage": "calm", "false_alarm_rate": "calm"}
BOUNDS = "A share of 0 or 1 has its 95% bound instead."


def heading(name: str) -> str:
    return _HEADS.get(name, name.replace("_", " "))


@dataclass(frozen=True)
class Column:
    """A column of a printed table.

    Attributes
    ----------
    errors : list of float, optional
        They decide how the values are rounded, and are printed if `show_errors`. Labels and counts have none.
    groups : tuple of str
        The heads that span it, from the top down.
    title : str, optional
        Its head, if that is the user's own text.
    unanimous : dict
        For each row whose share is 0 or 1, the number of trials.
    """

    name: str
    values: list[Any]
    errors: list[float] | None = None
    show_errors: bool = False
    groups: tuple[str, ...] = ()
    title: str | None = None
    unanimous: dict[int, int] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str, groups: tuple[str, ...] = ()) -> "Column":
        values = frame[name].astype(object).where(frame[name].notna(), None).tolist()
        if frame[name].dtype.kind != "f" or name in _EXACT:
            return cls(name, tidy(values) if name in ("source", "method") else values, groups=groups)
        if f"{name}_mcse" in frame:
            errors = frame[f"{name}_mcse"].astype(float).tolist()
            return cls(name, values, errors, show_errors=True, groups=groups, unanimous=unanimous(frame, name))
        if name in ("point", "lower", "upper"):  # a forecast is shown to a hundredth of its interval
            lengths = (frame["upper"] - frame["lower"]).astype(float)
            return cls(name, values, (lengths / 100).tolist(), groups=groups)
        return cls(name, values, [math.nan] * len(values), groups=groups)

    @property
    def head(self) -> str:
        return heading(self.name) if self.title is None else self.title

    @cached_property
    def is_text(self) -> bool:
        return any(isinstance(value, str) for value in self.values)

    def texts(self) -> list[str]:
        if self.errors is None:
            return list(map(exact, self.values))
        show = rounding.with_error if self.show_errors else rounding.rounded
        pairs = zip(self.values, self.errors, strict=True)
        texts = ["" if value is None else show(value, error) for value, error in pairs]
        for row, trials in self.unanimous.items():
            texts[row] = "{} ({})".format(*rounding.share_bound(self.values[row], trials))
        return texts


def columns(frame: pd.DataFrame) -> list[Column]:
    """Give the columns that hold anything, each with its standard error."""
    names = [name for name in frame if not name.endswith(("_mcse", "_replicates"))]
    return [Column.of(frame, name) for name in names if frame.empty or frame[name].notna().any()]


def unanimous(frame: pd.DataFrame, name: str) -> dict[int, int]:
    """Give the number of trials in each row where that measure is a share of 0 or 1."""
    counts = frame.filter([f"{name}_replicates", _TRIALS[name]] if name in _TRIALS else [])
    if counts.shape[1] == 0:
        return {}
    trials = counts.iloc[:, 0].to_numpy(float, na_value=0)
    rows = np.flatnonzero(frame[name].isin([0, 1]) & (frame[f"{name}_mcse"] == 0) & (trials > 0))
    return {int(row): int(trials[row]) for row in rows}


def exact(value: Any) -> str:
    """Write a label or a count."""
    if value is None:
        return ""
    return f"{value:g}" if isinstance(value, float) else printable(str(value))
