"""Writing the rows of the kinds' tables, for many scenarios at once."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sqlalchemy as sa

from coverlab.catalogue.tables import scenario

# SQLite takes no more than 32,766.
_VALUES_PER_STATEMENT = 8000


class Update(NamedTuple):
    """Rows of a kind's table that replace a scenario's old ones: all of those, or the ones at some `positions`.

    A row is a dict, with NULL for any column that it lacks. Very many are quicker as tuples, of all the columns after
    the scenario's. Those need not be a list, so long as they can be gone through again.
    """

    table: sa.Table
    rows: Any
    positions: Sequence[int] | None = None


@dataclass(frozen=True)
class ScenarioChange:
    """New values for the row of the scenario with that `id`, and updates that are made in their order."""

    id: int
    counts: Mapping[str, Any]
    updates: list[Update]


def write(connection: sa.Connection, changes: list[ScenarioChange]) -> None:
    """Make the changes. The updates that one scenario has for a table must not share a position."""
    by_columns = defaultdict(list)
    by_table: defaultdict[sa.Table, dict[int, list[Update]]] = defaultdict(dict)
    for change in changes:
        by_columns[tuple(change.counts)].append({**change.counts, "which": change.id})
        for update in change.updates:
            earlier = [] if update.positions is None else by_table[update.table].get(change.id, [])
            by_table[update.table][change.id] = [*earlier, update]
    for rows in by_columns.values():
        connection.execute(scenario.update().where(scenario.c.id == sa.bindparam("which")), rows)
    for table, by_scenario in by_table.items():
        updates = [(which, update) for which, some in by_scenario.items() for update in some]
        _delete(connection, table, updates)
        _insert(connection, table, updates)


def _delete(connection: sa.Connection, table: sa.Table, updates: list[tuple[int, Update]]) -> None:
    stale = table.delete().where(table.c.scenario == sa.bindparam("which"))
    whole = [{"which": which} for which, update in updates if update.positions is None]
    if whole:
        connection.execute(stale, whole)
    runs = [
        {"which": which, "low": run.start, "high": run.stop}
        for which, update in updates
        for run in _runs(update.positions or ())
    ]
    if runs:
        among = (table.c.position >= sa.bindparam("low")) & (table.c.position < sa.bindparam("high"))
        connection.execute(stale.where(among), runs)


def _runs(positions: Sequence[int]) -> Iterable[range]:
    return [positions] if isinstance(positions, range) else (range(position, position + 1) for position in positions)


def _insert(connection: sa.Connection, table: sa.Table, updates: list[tuple[int, Update]]) -> None:
    """Insert many rows with each statement, which takes a third of the time."""
    keys = table.c.keys()[1:]
    names = ", ".join(connection.dialect.identifier_preparer.quote(column.name) for column in table.c)
    marks = (", ?" if connection.dialect.paramstyle == "qmark" else ", %s") * len(keys)
    pending = itertools.chain.from_iterable(
        zip(itertools.repeat(f"({which:d}{marks})"), _as_tuples(update.rows, keys)) for which, update in updates
    )
    while batch := list(itertools.islice(pending, _VALUES_PER_STATEMENT // len(keys))):
        places, rows = zip(*batch, strict=True)
        statement = f"INSERT INTO {table.name} ({names}) VALUES {', '.join(places)}"
        connection.exec_driver_sql(statement, tuple(itertools.chain.from_iterable(rows)))


def _as_tuples(rows: Iterable[Any], keys: list[str]) -> Iterable[Any]:
    is_named = isinstance(rows, list) and rows and isinstance(rows[0], dict)
    return (tuple(map(row.get, keys)) for row in rows) if is_named else rows
