"""Users' SQL, which may only read."""

import sqlite3
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import pandas as pd

from coverlab.catalogue.database import Database
from coverlab_workers.errors import InputError, choices

_READS = {sqlite3.SQLITE_SELECT, sqlite3.SQLITE_READ, sqlite3.SQLITE_FUNCTION, sqlite3.SQLITE_RECURSIVE}
_VIEWS = "SELECT name FROM sqlite_master WHERE type = 'view'"


def query(database: Database, sql: str, parameters: Mapping[str, Any] | Sequence[Any] = ()) -> pd.DataFrame:
    """A read-only file still lets ATTACH and VACUUM INTO create others, so each action is vetted too."""
    with closing(sqlite3.connect(f"{database.path.as_uri()}?mode=ro", uri=True, timeout=60)) as connection:
        connection.set_authorizer(_vet)
        connection.set_progress_handler(lambda: 0, 100_000)  # gives Ctrl-C a chance in a long query
        try:
            cursor = connection.execute(sql, parameters)
            rows = cursor.fetchall()
        except (sqlite3.Error, ValueError) as error:
            if str(error) == "interrupted":
                raise KeyboardInterrupt from None
            raise InputError(_explain(str(error), connection)) from None
        if cursor.description is None:
            raise InputError("the query is empty. Try: select * from results")
    return _frame([column[0] for column in cursor.description], rows)


def _vet(action: int, subject: str | None, *_: str | None) -> int:
    describes = action == sqlite3.SQLITE_PRAGMA and subject == "table_info"
    # SQLite asks for this to set up json_each and its kin; a real update of it fails on the read-only file.
    virtual = action == sqlite3.SQLITE_UPDATE and subject == "sqlite_master"
    return sqlite3.SQLITE_OK if action in _READS or describes or virtual else sqlite3.SQLITE_DENY


def _explain(cause: str, connection: sqlite3.Connection) -> str:
    if any(word in cause for word in ("authoriz", "readonly", "cannot modify", "may not be")):
        return "the catalogue is read-only here: a query can only SELECT."
    views = [name for (name,) in connection.execute(_VIEWS)]
    kind, _, name = cause.partition(": ")
    if kind == "no such table":
        return f"there is no view {name!r}. {choices(name, views)}"
    if kind == "no such column":
        columns = (row[1] for view in views for row in connection.execute(f'PRAGMA table_info("{view}")'))
        return f"there is no column {name!r} there. {choices(name.rpartition('.')[2], dict.fromkeys(columns))}"
    return f"the query failed: {cause.rstrip('.')}."


def _frame(names: list[str], rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    """Whole numbers stay whole beside a NULL, and a column of NULLs alone is NaN."""
    columns = {}
    for position, values in enumerate(zip(*rows, strict=True)):
        kinds = set(map(type, values))
        dtype = "Int64" if kinds == {int, type(None)} else float if kinds == {type(None)} else None
        columns[position] = pd.Series(values, dtype=dtype)
    return pd.DataFrame(columns, columns=range(len(names))).set_axis(names, axis=1)
