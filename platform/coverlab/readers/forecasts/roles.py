"""The roles that a user gives to columns, with the option `columns`."""

import re
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from coverlab.readers.forecasts import names
from coverlab_workers.errors import InputError, choices

# Beside a value at risk, it matters whether what was observed is a loss or a return.
OBSERVED = ("observed", "loss", "return")
ROLES = (*names.OF_ROLE, "loss", "return", "scenario", "ignore")
_OF_TRUTH = (*OBSERVED, "time", "origin", "horizon", "series", "as_of", "ignore")
# Several columns of one table may have one of these roles.
_SHARED = ("series", "scenario", "ignore")


class Pair(NamedTuple):
    """`role` is one of `ROLES`, a limit such as lower_90, or another name for a column of labels, such as target."""

    role: str
    column: str

    def __str__(self) -> str:
        return f"{self.role}={self.column}"


@dataclass(frozen=True)
class Roles:
    """What was given. It holds for the forecasts and the truth alike, each of which takes the columns that it has."""

    pairs: tuple[Pair, ...] = ()

    def of(self, column: str) -> str | None:
        return next((pair.role for pair in self.pairs if _same(pair.column, column)), None)

    def holds_values(self, column: str) -> bool:
        """Whether a column holds forecasts or what happened, by its role or else by its name."""
        return names.holds_values(self.of(column) or column)

    def assign(self, forecasts: list[str], truths: list[list[str]]) -> list[dict[str, str]]:
        """For the forecasts and then for each truth, the role of each column that was given one."""
        in_truths = [column for truth in truths for column in truth]
        for pair in self.pairs:
            if not _find(pair.column, [*forecasts, *in_truths]):
                hint = choices(pair.column, dict.fromkeys([*forecasts, *in_truths]), 40)
                if pair.role not in ROLES and _role(pair.column) in ROLES:
                    hint = f"The role comes first, as in {pair.column}={pair.role}."
                raise InputError(f"columns: there is no column {pair.column!r}. {hint}")
            is_named = pair.role in (*ROLES, *names.DATE_PARTS, *forecasts)
            if not (is_named or _is_value(pair.role) or _is_series(pair.role)):
                raise InputError(
                    f"columns: {pair.role!r} is no role. {choices(pair.role, ROLES)} A limit or a quantile is named as "
                    "in lower_90 or q0.05."
                )
        # A hub has `value` in both tables, and only that of the truth is what was observed.
        own = [pair for pair in self.pairs if pair.role not in OBSERVED or not _find(pair.column, in_truths)]
        shared = [pair for pair in self.pairs if pair.role in _OF_TRUTH or is_other_name(pair.role)]
        tables = [_taken(own, forecasts), *(_taken(shared, truth) for truth in truths)]
        for pair in self.pairs:
            if not any(pair in table for table in tables):
                raise InputError(
                    f"columns: {pair} cannot be used. A table takes one column for that role, and the truth takes only "
                    f"these roles: {', '.join(_OF_TRUTH)}."
                )
        return [dict(table.values()) for table in tables]


def parse(given: Any) -> Roles:
    """From a dict of roles to columns, or from text such as "observed=arrivals,model=team", or a list of such."""
    written = []
    if isinstance(given, Mapping):
        for role, columns in given.items():
            written += [(role, column) for column in (columns if isinstance(columns, list | tuple) else [columns])]
    elif given is not None:
        for text in given if isinstance(given, list | tuple) else [given]:
            # A comma may also be in a column's name.
            written += [part.partition("=")[::2] for part in re.split(r",(?=[^,=]*=)", str(text))]
    pairs = []
    for role, column in written:
        if not (str(role).strip() and str(column).strip()):
            raise InputError(f"columns takes ROLE=COLUMN, as in observed=arrivals, not {given!r:.60}.")
        pairs.append(Pair(_role(str(role).strip()), str(column).strip()))
    roles = Roles(tuple(dict.fromkeys(pairs)))
    for pair in roles.pairs:
        if (first := roles.of(pair.column)) != pair.role:
            raise InputError(f"columns: {pair.column!r} is given two roles, {first} and {pair.role}. Choose one.")
    return roles


def advice(**columns: str) -> str:
    """How to give those roles, for a message."""
    pairs = ",".join(f"{role}={column}" for role, column in columns.items())
    return f"--columns {shlex.quote(pairs)} (in Python: columns={columns})"


def is_other_name(role: str) -> bool:
    """Whether it gives a column of labels the name by which it is matched, as in location=fips."""
    return role not in ROLES and not _is_value(role)


def _role(written: str) -> str:
    """Any name that stands for a role in a file stands for it here."""
    if names.plain(written) in (*ROLES, *names.DATE_PARTS):
        return names.plain(written)
    if _is_value(written) or _is_series(written):
        return written
    return next((role for role, known in names.OF_ROLE.items() if names.find(known, [written])), written)


def _is_value(role: str) -> bool:
    return names.limit(role) is not None or names.median_of(role) is not None


def _is_series(role: str) -> bool:
    return names.find(names.SERIES, [role]) is not None


def _taken(pairs: list[Pair], columns: list[str]) -> dict[Pair, tuple[str, str]]:
    """The column and role for each pair that a table takes. Of several for one role, it takes the first that it has."""
    taken: dict[Pair, tuple[str, str]] = {}
    for pair in pairs:
        if column := _find(pair.column, columns):
            if pair.role in _SHARED or all(pair.role != other.role for other in taken):
                taken[pair] = (column, pair.role)
            elif pair.role == "origin":
                taken[pair] = (column, "scenario")
    return taken


def _find(wanted: str, columns: Iterable[str]) -> str | None:
    alike = [column for column in columns if _same(wanted, column)]
    return wanted if wanted in alike else next(iter(alike), None)


def _same(one: str, other: str) -> bool:
    return one.casefold().split() == other.casefold().split()
