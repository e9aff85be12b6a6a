"""A scenario's factors as one flat object, for SQL that reads across the kinds of study."""

from typing import Any

from coverlab.names import tidy

Record = dict[str, Any]
_ROLES = ("source", "method")


def with_factors(rows: list[Record]) -> list[Record]:
    """Add `factors` to the rows of a study's scenarios. A name that both roles have begins with its role."""
    by_role = [{role: _factors(row, role) for role in _ROLES} for row in rows]
    sources, methods = ({name for factors in by_role for name in factors[role]} for role in _ROLES)
    has_n = any(row["n"] is not None for row in rows)
    clashing = (sources & methods) | ({"n"} if has_n else set())
    return [row | {"factors": _flat(factors, row["n"], clashing)} for row, factors in zip(rows, by_role, strict=True)]


def _factors(row: Record, role: str) -> Record:
    """Give what was varied, and the other arguments that an experiment gives its function."""
    return row[f"{role}_params"].get("arguments", {}) | row["varied"][role]


def _flat(by_role: dict[str, Record], n: int | None, clashing: set[str]) -> Record:
    flat: Record = {} if n is None else {"n": n}
    for role, factors in by_role.items():
        flat |= {f"{role}_{name}" if name in clashing else name: tidy(value) for name, value in factors.items()}
    return flat
