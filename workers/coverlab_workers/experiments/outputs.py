"""What an experiment's functions return, and the numbers that are stored of it.

Each number has an array, named for its field and its target: `se.slope`. The limits have one for each level. A target
that came with a NaN in it is missing, and all that is stored of it is a 1 in an array such as `missing.slope`.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np

from coverlab_workers.errors import CoverlabError
from coverlab_workers.experiments import entries

# The largest output. The square of its square must be finite, for the standard error of a mean squared error.
LARGEST = 1e75
UNNAMED = "value"
FIELDS = ("value", "estimate", "se", "df", "p_value", "truth")
# Earlier releases failed a whole replicate for one such number, with a message like these. No message ends so now.
OUTDATED_FAILURES = ("the % is nan", "the % is %inf, and must be from %", "the % is %e+%, and must be from %")
_MAX_TARGETS = 1000
_MAX_NAME_BYTES = 80
_PARTS = ("estimate", "se", "df", "p_value")


class InvalidOutput(CoverlabError, ValueError):
    """A function of an experiment returned something that cannot be scored."""


class _NoNumber(Exception):
    """A part of an output is NaN, or too large to score."""


@dataclass(slots=True)
class Estimate:
    """What a method found for one target: an estimate, an interval, a test, or any of them together.

    A NaN in any part makes that target missing in this replicate.

    Parameters
    ----------
    estimate : float, pandas.Series or array, optional
        With several entries, each is a target, and the other parts have one number for all or an entry for each.
    se : float, optional
        Its standard error. With no limits, they are the normal ones around the estimate.
    df : float, optional
        Degrees of freedom, which make those limits Student's.
    lower, upper : float or list of float, optional
        A number, or one for each level. A limit may be infinite. With several targets, they have a row for each.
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
    truth : float, dict, pandas.Series or array
        A number for all targets, or one for each. It may differ from replicate to replicate.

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


def missing_name(target: str) -> str:
    """Name the array that marks the replicates in which the target came with a NaN."""
    return "missing." + array_names(target, 0)[0].partition(".")[2]


def target_of(name: str) -> str:
    safe = name.partition(".")[2].encode()
    return re.sub(rb"-(..)", lambda found: bytes.fromhex(found[1].decode()), safe).decode()


def measures(result: Any, truth: Any, levels: int) -> dict[str, float]:
    """Give the numbers to store of a method's result. `truth` is that of its `Sample`."""
    outputs = _outputs(result)
    truth = truth if truth is None else entries.by_target(truth)
    stored: dict[str, float] = {}
    causes = []
    for target, output in outputs.items():
        try:
            stored |= _numbers(output, target, truth, levels)
        except _NoNumber as cause:
            stored[missing_name(target)] = 1.0
            causes.append(str(cause))
    if len(causes) == len(outputs):
        raise InvalidOutput(f"{causes[0]}, so no output is left")
    return stored


def _outputs(result: Any) -> dict[str, Any]:
    """Give a number or an `Estimate` of numbers for each target."""
    is_dict = not (type(result) is Estimate or isinstance(result, float)) and hasattr(result, "items")
    outputs = {}
    for key, output in result.items() if is_dict else [(UNNAMED, result)]:
        array_names(key, 0)  # refuses a key that cannot be a name
        by_entry = type(output) is Estimate and entries.is_vector(_lead(output))
        for target, single in _split(output, key if is_dict else None) if by_entry else [(key, output)]:
            if target in outputs:
                raise InvalidOutput(f"two outputs are named {target!r}. Give each a name of its own")
            outputs[target] = single
    if not 0 < len(outputs) <= _MAX_TARGETS:
        raise InvalidOutput(f"a method must return 1 to {_MAX_TARGETS:,} outputs, not {len(outputs):,}")
    return outputs


def _lead(output: Estimate) -> Any:
    """Give the part that decides whether there are several targets."""
    return output.p_value if output.estimate is None else output.estimate


def _split(output: Estimate, key: str | None) -> Iterator[tuple[str, Estimate]]:
    """Give the target and the `Estimate` of each entry."""
    lead = _lead(output)
    name = repr(key or UNNAMED)
    if hasattr(lead, "columns"):
        raise InvalidOutput(f"{name} is a data frame. Give one of its columns, or a Series such as frame.stack()")
    if output.estimate is None and (output.lower is not None or output.upper is not None):
        raise InvalidOutput(f"{name} has several p-values, but no estimates for its limits to go with. Give those too")
    parts = {part: _aligned(getattr(output, part), lead, part, name) for part in (*_PARTS, "lower", "upper")}
    for position, label in enumerate(entries.labels_of(lead)):
        yield entries.target_name(key, label), Estimate(**{part: values[position] for part, values in parts.items()})


def _aligned(values: Any, lead: Any, part: str, name: str) -> list[Any]:
    """Give a part's value for each entry of the `lead`. Series are matched by their labels, and arrays by position."""
    shape = np.shape(lead)
    if not entries.is_vector(values):
        return [values] * math.prod(shape)
    if entries.has_labels(values) and entries.has_labels(lead) and not values.index.equals(lead.index):
        if set(values.index) != set(lead.index):
            raise InvalidOutput(f"the {part} of {name} has other labels than its estimate. Give it the same index")
        values = values.loc[lead.index]
    array = np.asarray(values)
    if array.shape[: len(shape)] != shape or array.ndim > len(shape) + (part not in _PARTS):
        wanted = "an entry" if part in _PARTS else "a row"
        raise InvalidOutput(
            f"the {part} of {name} has the shape {array.shape}, and its estimate {shape}. Give one number, or {wanted} "
            "for each entry of the estimate"
        )
    return array.reshape(math.prod(shape), *array.shape[len(shape) :]).tolist()


def _numbers(output: Any, target: str, truth: Any, levels: int) -> dict[str, float]:
    """Give the numbers of one target, by the names of their arrays. Raises `_NoNumber` if it is missing."""
    names = array_names(target, levels)
    if type(output) is not Estimate:
        return {names[0]: _number(output, target, "")}
    if output.se is not None and output.estimate is None:
        raise InvalidOutput(f"{target!r} has an se and no estimate. Give the estimate too")
    if output.df is not None and output.se is None:
        raise InvalidOutput(f"{target!r} has df and no se, which the df would belong to")
    numbers: dict[str, float] = {}
    if output.estimate is not None:
        numbers[names[1]] = _number(output.estimate, target, "estimate")
    if output.se is not None:
        numbers[names[2]] = _number(output.se, target, "se", 0)
    if output.df is not None:
        numbers[names[3]] = _number(output.df, target, "df", 1e-3, math.inf)
    if output.p_value is not None:
        numbers[names[4]] = min(_number(output.p_value, target, "p_value", 0, 1 + 1e-12), 1.0)
    if output.lower is not None or output.upper is not None:
        numbers.update(zip(names[len(FIELDS) :], _limits(output, target, levels), strict=True))
    if not numbers:
        raise InvalidOutput(f"{target!r} is an Estimate with nothing in it")
    if (true := entries.for_target(truth, target)) is not None:
        try:
            numbers[names[5]] = _number(true, target, "truth")
        except _NoNumber as cause:
            raise InvalidOutput(f"{cause}. The generator must give a finite number") from None
    return numbers


def _limits(output: Estimate, target: str, levels: int) -> list[float]:
    limits = []
    for name, given in (("lower", output.lower), ("upper", output.upper)):
        if given is None:
            raise InvalidOutput(f"{target!r} has no {name} limit. For a one-sided interval, make it infinite")
        values = [given] if isinstance(given, float | str) or not np.ndim(given) else np.ravel(given).tolist()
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
    if getattr(value, "size", 0) == 1 or (field and isinstance(value, list | tuple) and len(value) == 1):
        value = math.nan if np.ma.is_masked(value) else np.asarray(value).item()
    if not isinstance(value, Real):
        cure = "" if field else " Return a number, a bool or a cl.Estimate; for several, a dict of those"
        raise InvalidOutput(f"{what} is not a number, but the {type(value).__name__} {value!r:.60}.{cure}")
    number = float(value)
    if least <= number <= most:
        return number
    if not abs(number) <= LARGEST:
        raise _NoNumber(f"{what} is {number:g}")
    shown = f"{number:g}".replace("e+", "e")  # or it would be one of the outdated failures
    raise InvalidOutput(f"{what} is {shown}, and must be from {least:g} to {most:g}")
