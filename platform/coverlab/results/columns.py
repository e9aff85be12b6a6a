"""The columns of a printed table."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from coverlab.results import rounding
from coverlab.results.text import printable

_EXACT = ("level", "latitude", "longitude", "threshold", "truth")
_HEADS = {"empirical_se": "empirical SE", "model_se": "model SE", "relative_se_error": "error of model SE (%)"}
_HEADS |= {name: name.upper() for name in ("mse", "mae", "rmse", "mase")}


def heading(name: str) -> str:
    return _HEADS.get(name, name.replace("_", " "))


@dataclass(frozen=True)
class Column:
    """`errors` decide how the values are rounded, and are printed if `show_errors`. Labels and counts have none."""

    name: str
    values: list[Any]
    errors: list[float] | None = None
    show_errors: bool = False
    group: str = ""

    @classmethod
    def of(cls, frame: pd.DataFrame, name: str, group: str = "") -> "Column":
        values = frame[name].astype(object).where(frame[name].notna(), None).tolist()
        if frame[name].dtype.kind != "f" or name in _EXACT:
            return cls(name, values, group=group)
        if f"{name}_mcse" in frame:
            return cls(name, values, frame[f"{name}_mcse"].astype(float).tolist(), show_errors=True, group=group)
        if name in ("point", "lower", "upper"):  # a forecast is shown to a hundredth of its interval
            lengths = (frame["upper"] - frame["lower"]).astype(float)
            return cls(name, values, (lengths / 100).tolist(), group=group)
        return cls(name, values, [math.nan] * len(values), group=group)

    @property
    def head(self) -> str:
        return heading(self.name)

    @cached_property
    def is_text(self) -> bool:
        return any(isinstance(value, str) for value in self.values)

    def texts(self) -> list[str]:
        if self.errors is None:
            return list(map(_exact, self.values))
        show = rounding.with_error if self.show_errors else rounding.rounded
        pairs = zip(self.values, self.errors, strict=True)
        return ["" if value is None else show(value, error) for value, error in pairs]


def columns(frame: pd.DataFrame) -> list[Column]:
    """Give the columns that hold anything, each with its standard error."""
    names = [name for name in frame if not name.endswith("_mcse") and (frame.empty or frame[name].notna().any())]
    return [Column.of(frame, name) for name in names]


def _exact(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:g}" if isinstance(value, float) else printable(str(value))
