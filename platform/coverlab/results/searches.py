"""What a study's searches have found, as a table and in words."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from coverlab.catalogue import searches, studies
from coverlab.results import rounding
from coverlab.results.base import Results
from coverlab.searches.space import Factor, Space
from coverlab_workers.errors import InputError

_NUMBERS = ("value", "lower", "upper", "estimate", "mcse")
_PERCENTAGES = ("coverage", "below", "above", "unbounded", "_coverage", "_rate")


@dataclass(frozen=True)
class Finding:
    """One search's answer in a `sentence`, and any `message` that goes with it."""

    sentence: str
    message: str | None
    has_answer: bool

    @property
    def text(self) -> str:
        return f"{self.sentence} {self.message}" if self.message else self.sentence


def search_of(results: Results) -> dict[str, Any] | None:
    """Give the study's search as its specification has it, if it has one."""
    with results.database.reading() as connection:
        studies.status(connection, results.name)  # says so if it has been deleted
        return studies.specification(connection, results.name).get("search")


def found(results: Results) -> pd.DataFrame:
    if not search_of(results):
        raise InputError(f"study {results.name} has no `search`. Read its `summary`, or give it one and run it again.")
    rows = Results(results.name, results.backend).view("search_results")
    messages = rows["message"].astype(object).where(rows["message"].notna(), None)
    return rows.astype(dict.fromkeys(_NUMBERS, float)).assign(message=messages)


def findings(results: Results) -> list[Finding]:
    """Give a finding for each search, once the study has ended."""
    search = search_of(results)
    with results.database.reading() as connection:
        rows = searches.rows_of(connection, results.name)
    by_search = itertools.groupby(rows, lambda row: (row.source, row.method))
    return [_finding(search, list(some)) for _, some in by_search] if search else []


def measure_name(search: dict[str, Any]) -> str:
    """Name the measure in words, with whatever was given to choose its row."""
    name = search["measure"].replace("_", " ")
    name += f" of {search['target']}" if "target" in search else ""
    name += f" at horizon {search['horizon']}" if "horizon" in search else ""
    return name + (f" (level {100 * search['level']:.6g}%)" if "level" in search else "")


def _finding(search: dict[str, Any], rows: list[Any]) -> Finding:
    first = rows[0]
    space = Space.of(search["over"])
    scale, unit = (100, "%") if search["measure"].endswith(_PERCENTAGES) else (1, "")
    measure = measure_name(search)
    if first.value is None:
        said = "no answer"
    elif isinstance(search["find"], str):
        value, _, error = rounding.with_error(scale * first.estimate, scale * first.mcse).partition(" (")
        place = space.shown(tuple(row.value for row in rows))
        said = f"the {search['find']} {measure} found is {value}{unit} (MCSE {error[:-1]}{unit}), at {place}"
    else:
        factor = space.factors[0]
        value, lower, upper = _crossing(factor, first.value, first.lower, first.upper)
        said = (
            f"the {measure} {'rises' if first.rises else 'falls'} to {scale * search['find']:.6g}{unit} at "
            f"{factor.name} = {value} (95% limits {lower} to {upper})"
        )
    return Finding(f"{first.method} on {first.source}: {said}.", first.message, first.value is not None)


def _crossing(factor: Factor, value: float, lower: float, upper: float) -> tuple[str, ...]:
    """Round a crossing and its limits. A whole factor gets the first whole number past each."""
    if factor.is_whole:
        # A limit that was visited may have come back from its logarithm a little off.
        value, lower, upper = (round(x, 6) for x in (value, lower, upper))
        past = math.ceil(value)
        return tuple(map(factor.shown, (past, min(math.floor(lower) + 1, past), math.ceil(upper))))
    decimals = rounding.places(value, (upper - lower) / 4)
    return tuple(rounding.fixed(x, decimals) for x in (value, lower, upper))
