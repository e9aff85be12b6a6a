"""What an experiment's functions return, and the numbers that are stored of it.

Each number has an array, named for its field and its target: `se.slope`. The limits have one for each level.
"""

import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from coverlab_workers.errors import CoverlabError

# The largest output. The square of its square must be finite, for the standard error of a mean squared error.
LARGEST = 1e75
UNNAMED = "value"
FIELDS = ("value", "estimate", "se", "df", "p_value", "truth")
_MAX_TARGETS, _MAX_NAME_BYTES = 1000, 80


class InvalidOutput(CoverlabError, ValueError):
    """A function of an experiment returned something that cannot be scored."""


@dataclass(slots=True)
class Estimate:
    """What a method found for one target: an estimate, an interval, a test, or any of them together.

    Parameters
    ----------
    estimate : float, optional
    se : float, optional
        Its standard error. With no limits, they are the normal ones around the estimate.
    df : float, optional
        Degrees of freedom, which make those limits Student's.
    lower, upper : float or list of float, optional
        A number, or one for each level. A limit may be infinite.
    p_value : float, optional

    Examples
    --------
    >>> import coverlab as cl
    >>> def student(data):
    ...     return cl.Estimate(data.mean(), se=data.std(ddof=1) / len(data) ** 0.5, df=len(data) - 1)
    """

    estimate: Any = None
    _: KW_ONLY
    se: Any = None
    df: Any = None
    lower: Any = None
    upper: Any = None
    p_value: Any = None


@dataclass(slots=True)
class Sample:
    """A generator's data, with their true values.

    Parameters
    ----------
    data : any object
    truth : float or dict
        A number for all targets, or one for each by name. It may differ from replicate to replicate.

    Examples
    --------
    >>> import coverlab as cl
    >>> def generate(rng, n):
    ...     mean = rng.normal()
    ...     return cl.Sample(mean + rng.normal(size=n), truth=mean)
    """

    data: Any
    truth: Any = None


@lru_cache(maxsize=4 * _MAX_TARGETS)
def array_names(target: Any, levels: int) -> tuple[str, ...]:
    """For `FIELDS`, then each level's lower limit, then each upper. They are safe as the names of folders."""
    if (
        not isinstance(target, str)
        or not target.strip()
        or len(target.encode(errors="replace")) > _MAX_NAME_BYTES
        or not target.isprintable()
    ):
        raise InvalidOutput(f"the name of an output must be text of up to {_MAX_NAME_BYTES} bytes, not {target!r:.60}")
    safe = re.sub(rb"[^a-z0-9_]", lambda found: b"-%02x" % found[0][0], target.encode()).decode()
    fields = (*FIELDS, *(f"{end}{j}" for end in ("lower", "upper") for j in range(levels)))
    return tuple(f"{field}.{safe}" for field in fields)


def target_of(name: str) -> str:
    safe = name.partition(".")[2].encode()
    return re.sub(rb"-(..)", lambda found: bytes.fromhex(found[1].decode()), safe).decode()


def measures(result: Any, truth: Any, levels: int) -> dict[str, float]:
    """The numbers to store of a method's result. `truth` is that of its `Sample`."""
    found: dict[str, float] = {}
    if type(result) is Estimate or isinstance(result, float) or not hasattr(result, "items"):
        result = {UNNAMED: result}
    elif not 0 < len(result) <= _MAX_TARGETS:
        raise InvalidOutput(f"a method must return 1 to {_MAX_TARGETS:,} outputs, not {len(result):,}")
    for target, output in result.items():
        names = array_names(target, levels)
        if type(output) is not Estimate:
            found[names[0]] = _number(output, target, "")
            continue
        before = len(found)
        if output.estimate is not None:
            found[names[1]] = _number(output.estimate, target, "estimate")
        if output.se is not None:
            found[names[2]] = _number(output.se, target, "se", 0)
            if output.estimate is None:
                raise InvalidOutput(f"{target!r} has an se and no estimate. Give the estimate too")
        if output.df is not None:
            found[names[3]] = _number(output.df, target, "df", 1e-3, math.inf)
            if output.se is None:
                raise InvalidOutput(f"{target!r} has df and no se, which the df would belong to")
        if output.p_value is not None:
            found[names[4]] = min(_number(output.p_value, target, "p_value", 0, 1 + 1e-12), 1.0)
        if output.lower is not None or output.upper is not None:
            found.update(zip(names[len(FIELDS) :], _limits(output, target, levels), strict=True))
        if len(found) == before:
            raise InvalidOutput(f"{target!r} is an Estimate with nothing in it")
        if truth is not None and (own := truth.get(target) if isinstance(truth, Mapping) else truth) is not None:
            found[names[5]] = _number(own, target, "truth")
    return found


def _limits(output: Estimate, target: str, levels: int) -> list[float]:
    limits = []
    for name, given in (("lower", output.lower), ("upper", output.upper)):
        if given is None:
            raise InvalidOutput(f"{target!r} has no {name} limit. For a one-sided interval, make it infinite")
        values = [given] if isinstance(given, float | str) or not np.ndim(given) else list(given)
        if len(values) not in (1, levels):
            raise InvalidOutput(
                f"{target!r} has {len(values)} {name} limits. Give one, or one for each of the {levels} levels"
            )
        values = [_number(each, target, f"{name} limit", -math.inf, math.inf) for each in values]
        limits += values * (levels // len(values))
    for lower, upper in zip(limits[:levels], limits[levels:], strict=True):
        if lower > upper or (lower == upper and math.isinf(lower)):
            raise InvalidOutput(f"{target!r} has the limits {lower:g} and {upper:g}, which enclose no number")
    return limits


def _number(value: Any, target: str, field: str, least: float = -LARGEST, most: float = LARGEST) -> float:
    if isinstance(value, float) and least <= value <= most:
        return value
    what = f"the {field} of {target!r}" if field else f"the output {target!r}"
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if not isinstance(value, numbers.Real | np.bool_):
        cure = "" if field else " Return a number, a bool or a cl.Estimate; for several, a dict of those"
        raise InvalidOutput(f"{what} is not a number, but the {type(value).__name__} {value!r:.60}.{cure}")
    if not least <= (value := float(value)) <= most:
        raise InvalidOutput(
            f"{what} is {value:g}" + ("" if value != value else f", and must be from {least:g} to {most:g}")
        )
    return value
