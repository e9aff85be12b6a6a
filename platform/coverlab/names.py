"""Names that several layers must spell alike."""

import json
import re
from typing import Any

# The label of estimates that were made elsewhere, before their factors.
UNNAMED_SOURCE = "data"
# A factor from np.arange or np.linspace misses its value by no more than this part of itself.
_ROUNDING = 1e-12
# One that should be zero is left with a few bits of the steps that led to it.
_NEAR_ZERO = 1e-14
_LONG_NUMBER = re.compile(r"(?<![\w.])-?\d+\.\d{11,}(e-?\d+)?")


def scenario_name(method: str, source: str, n: int | None) -> str:
    return f"{method} on {source}" + (f" with n = {n}" if n else "")


def tidy(value: Any) -> Any:
    """Give a factor's value, or a label, without the errors of floating-point arithmetic.

    >>> tidy(0.12000000000000001), tidy(1 / 3), tidy(0.1 + 0.2 - 0.3), tidy(1e-20), tidy("f[p=0.30000000000000004]")
    (0.12, 0.3333333333333333, 0.0, 1e-20, 'f[p=0.3]')
    """
    if isinstance(value, str):
        return _LONG_NUMBER.sub(lambda number: _written(tidy(float(number[0]))), value)
    if isinstance(value, list | tuple):
        return type(value)(map(tidy, value))
    if isinstance(value, dict):
        return {key: tidy(item) for key, item in value.items()}
    if not isinstance(value, float):
        return value
    short = float(f"{value:.9g}")
    if abs(short - value) <= _ROUNDING * abs(value):
        return short
    return 0.0 if abs(value) < _NEAR_ZERO and (value * 2**60).is_integer() else value


def label_suffix(varied: dict[str, Any], *, exact: bool = False) -> str:
    """Give what follows the name of a copy with those values, as in "[n=25,errors=chi2]"."""
    pairs = [f"{key}={_written(value if exact else tidy(value))}" for key, value in varied.items()]
    return f"[{','.join(pairs)}]" if pairs else ""


def stem(label: str, varied: dict[str, Any]) -> str:
    """Give a label without the values that were varied."""
    return tidy(label).removesuffix(label_suffix(varied))


def _written(value: Any) -> str:
    if isinstance(value, list):
        return f"[{','.join(map(_written, value))}]"
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")
