"""What an R method returns, as the outputs that a method in Python would."""

from typing import Any

import numpy as np

from coverlab_workers.experiments import entries
from coverlab_workers.experiments.outputs import UNNAMED, Estimate, InvalidOutput, outputs_of
from coverlab_workers.usercode.r.function import Named

_PARTS = ("estimate", "se", "df", "lower", "upper", "p_value")
_CURE = "Return a number, or a list or vector with a name for each entry"


def from_r(result: Any) -> dict[str, Any]:
    """Give a number or an `Estimate` for each target.

    >>> from_r(Named(["estimate", "se", "steps"], [0.5, 0.1, 7]))
    {'value': Estimate(estimate=0.5, se=0.1, df=None, lower=None, upper=None, p_value=None), 'steps': 7}
    """
    outputs: dict[str, Any] = {}
    _add(outputs, None, result)
    return outputs


def _add(outputs: dict[str, Any], key: str | None, value: Any) -> None:
    """Add the targets of a value. Its `key` is None unless it is an entry of a list or a vector."""
    if not (isinstance(value, Named) or entries.has_labels(value)):
        _put(outputs, key or UNNAMED, _number(value, key))
        return
    named = _by_name(value, key)
    if parts := _parts(named):
        estimate = Estimate(**{part: _part(named.pop(part)) for part in parts})
        for target, output in outputs_of(estimate if key is None else {key: estimate}).items():
            _put(outputs, target, output)
    elif key is not None and len(named) == 1 and _is_number(only := next(iter(named.values()))):
        # R keeps the name of an entry that is taken from a vector, as in list(slope = coef(fit)[2]).
        _put(outputs, key, _number(only, key))
        return
    for name, item in named.items():
        _add(outputs, entries.target_name(key, name), item)


def _put(outputs: dict[str, Any], target: str, output: Any) -> None:
    if target in outputs:
        raise InvalidOutput(f"two outputs are named {target!r}. Give each a name of its own")
    outputs[target] = output


def _by_name(value: Any, key: str | None) -> dict[str, Any]:
    """Give the entries of a list or a vector, or the columns of a data frame."""
    if not isinstance(value, Named):
        return {name: _column(column) for name, column in value.items()}
    if not all(value.names):
        raise InvalidOutput(f"an entry of {repr(key) if key else 'the result'} has no name. {_CURE}")
    named: dict[str, Any] = {}
    for name, item in zip(value.names, value.values, strict=True):
        _put(named, name, item)
    return named


def _column(column: Any) -> Any:
    values = column.to_numpy(object, na_value=np.nan).tolist()
    return values[0] if len(values) == 1 else Named(list(map(str, column.index)), values)


def _parts(named: dict[str, Any]) -> list[str]:
    """Name the entries that make an `Estimate`. An `se` with no estimate is a target, and so is a `df` with no `se`."""
    parts = [part for part in _PARTS if part in named]
    if "estimate" not in parts and "se" in parts:
        parts.remove("se")
    if "se" not in parts and "df" in parts:
        parts.remove("df")
    return parts


def _part(value: Any) -> Any:
    if isinstance(value, Named) and len(value.values) > 1:
        import pandas as pd

        return pd.Series(value.values, index=value.names)
    value = value.values[0] if isinstance(value, Named) and value.values else value
    return float(value) if _is_number(value) else value


def _is_number(value: Any) -> bool:
    return isinstance(value, float | int | np.integer | np.bool_)


def _number(value: Any, key: str | None) -> Any:
    if _is_number(value):
        return value if isinstance(value, float | int) else float(value)
    if isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "bif":
        return float(value.item())
    if value is None:
        what = "NULL, or a text that is NA"
    elif isinstance(value, np.ndarray | list):
        what = f"{np.size(value) if isinstance(value, np.ndarray) else len(value):,} entries with no names"
    else:
        what = f"{value!r:.60}"
    raise InvalidOutput(f"{f'the output {key!r}' if key else 'the result'} is not a number, but {what}. {_CURE}")
