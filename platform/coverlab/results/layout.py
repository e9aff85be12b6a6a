"""Which keys and factors go down the side of a table, and which across its top."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pandas as pd

from coverlab.results.base import Results
from coverlab.results.factors import Factor, stems
from coverlab_workers.errors import InputError, choices

Names = str | Sequence[str] | None
_KEYS = ("source", "n", "target", "series", "time", "horizon", "level", "method")
_MAX_COLUMNS = 6


@dataclass(frozen=True)
class Layout:
    """The `keys` have a column for all that tells one row of results from another.

    Those on the `side` and on `top` are in their order. Those that are `fixed` have one value, which the note gives.
    `factors` names those that are the study's own factors.
    """

    keys: pd.DataFrame
    side: list[str]
    top: list[str]
    fixed: list[str]
    factors: list[str] = field(default_factory=list)


def choose(results: Results, frame: pd.DataFrame, down: Names, across: Names, measures: int) -> Layout:
    """Lay out the rows of results as is asked. Whatever else tells them apart goes down the side, so none is pooled."""
    keys = frame[[key for key in _KEYS if key in frame and frame[key].notna().any()]]
    factors = {factor.name: factor for factor in results.factors(frame)}
    side = _names("down", down, [*keys, *factors])
    top = [] if across == "none" else _names("across", across, [*keys, *factors, "none"])
    for name in side:
        if name in top:
            raise InputError(f"{name!r} cannot go both down and across. Remove it from one.")
    split = {factors[name].role for name in (*side, *top) if name not in keys}
    keys = _with_factors(results, keys, [factor for factor in factors.values() if factor.role in split])

    always = ("method", "time") if "method" not in split else ("time",)
    fixed = [key for key in keys if key not in (*always, *side, *top) and keys[key].nunique() <= 1]
    fixed = [key for key in fixed if key in _KEYS or keys[key].nunique(dropna=False) == 1]
    rest = [key for key in keys if key not in (*fixed, *side, *top)]
    if "time" in rest and "horizon" in rest:  # they say the same
        rest.remove("horizon")
    if across is None:
        top = _usual_across(keys, rest, bool(side), measures)
    rest = [key for key in rest if key not in top and (key, top) != ("time", ["horizon"])]
    if split or side:
        rest = _needed(keys, [*side, *top], rest)
    return Layout(keys, [*side, *rest], top, fixed, [name for name in factors if name in keys])


def numbered(keys: pd.DataFrame, names: list[str]) -> pd.Series:
    """Number the combinations of those keys, so that all with the same first key come together, and so on."""
    numbers = pd.Series(0, keys.index)
    for name in names:
        within = keys.groupby([numbers, keys[name]], sort=False, dropna=False).ngroup()
        numbers = pd.concat([numbers, within], axis=1, keys=["outer", "inner"]).groupby(["outer", "inner"]).ngroup()
    return numbers


def _names(argument: str, given: Names, known: list[str]) -> list[str]:
    names = list(given) if isinstance(given, list | tuple) else [] if given is None else [given]
    for name in names:
        if name not in known or name == "none":
            raise InputError(f"{argument}: the study has no {name!r}. {choices(name, known)}")
    return list(dict.fromkeys(map(str, names)))


def _with_factors(results: Results, keys: pd.DataFrame, factors: list[Factor]) -> pd.DataFrame:
    """Split labels into their stems and these factors."""
    columns = {}
    for key, column in keys.items():
        own = [factor for factor in factors if factor.role == key]
        columns[key] = column.map(stems(results.scenarios(), key)) if own else column
        columns |= {factor.name: factor.shown(keys) for factor in own}
    return pd.DataFrame(columns)


def _usual_across(keys: pd.DataFrame, free: list[str], has_side: bool, measures: int) -> list[str]:
    """Choose a key whose values fit across a page."""
    for key in ("method", "horizon", "n"):
        if key in free and (has_side or len(free) > 1) and 1 < keys[key].nunique() <= _MAX_COLUMNS // measures:
            return [key]
    return []


def _needed(keys: pd.DataFrame, placed: list[str], others: list[str]) -> list[str]:
    """Keep those of the others that tell more rows apart. A single method is named too."""
    needed: list[str] = []
    for key in others:
        before = len(keys[[*placed, *needed]].drop_duplicates())
        if len(keys[[*placed, *needed, key]].drop_duplicates()) > before or key == "method":
            needed.append(key)
    return needed
