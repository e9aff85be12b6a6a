"""Users' SQL, which may only read."""

import re
from typing import Any

import pandas as pd
import sqlalchemy as sa

from coverlab.catalogue.database import Database, Parameters, QueryError
from coverlab.catalogue.tables import scenario
from coverlab_workers.errors import InputError, choices, listed, note

_JSON_COLUMNS = ("factors", "source_params", "method_params")
_JSON_KEY = re.compile(rf"\b({'|'.join(_JSON_COLUMNS)})\s*->>?\s*'([^'$]+)'", re.IGNORECASE)
_QUOTED = re.compile(r'"(\w+)"')


def query(
    database: Database, sql: str, parameters: Parameters = (), seconds: float | None = None, most: int | None = None
) -> pd.DataFrame:
    try:
        names, rows = database.select(sql, parameters, seconds, most)
    except QueryError as error:
        raise InputError(_explain(error, database, sql, seconds)) from None
    if not names:
        raise InputError("the query is empty. Try: select * from results")
    for column, key in dict.fromkeys(_JSON_KEY.findall(sql)):
        _note_if_unknown(database, column.lower(), key)
    for word in dict.fromkeys(_QUOTED.findall(sql)):
        _note_if_taken_for_text(database, sql, word)
    return _frame(names, rows)


def _note_if_unknown(database: Database, column: str, key: str) -> None:
    """A key that the JSON lacks gives NULL, by which a query would pool all its rows."""
    with database.reading() as connection:
        if not _has_key(connection, column, key):
            keys = dict.fromkeys(name for names in _some_of(connection, column) for name in names)
            note(f"no study has {key!r} in {column}, so that is NULL in every row. {choices(key, keys)}")


def _note_if_taken_for_text(database: Database, sql: str, word: str) -> None:
    """SQLite takes a name in double quotes for text if no column has it, which pools the rows too."""
    with database.reading() as connection:
        is_alias = re.search(rf'\bas\s+"?{word}\b', sql, re.IGNORECASE)
        if not is_alias and _has_key(connection, "factors", word) and word not in _columns(connection, sql):
            note(f"""there is no column {word!r}, so "{word}" is taken for text. For the factor, write ->> '{word}'.""")


def _views(connection: sa.Connection, sql: str) -> list[str]:
    """List the views that a query names."""
    words = set(re.findall(r"\w+", sql.lower()))
    return sorted(words.intersection(sa.inspect(connection).get_view_names()))


def _columns(connection: sa.Connection, sql: str) -> list[str]:
    """List the columns of the views that a query names."""
    schema = sa.inspect(connection)
    return list(
        dict.fromkeys(column["name"] for view in _views(connection, sql) for column in schema.get_columns(view))
    )


def _has_key(connection: sa.Connection, column: str, key: str) -> bool:
    return bool(connection.scalar(sa.select(sa.exists().where(scenario.c[column][key].as_string().is_not(None)))))


def _some_of(connection: sa.Connection, column: str) -> list[dict[str, Any]]:
    """Give that JSON of each study's first scenario."""
    return list(connection.scalars(sa.select(scenario.c[column]).where(scenario.c.position == 0)))


def _explain(error: QueryError, database: Database, sql: str, seconds: float | None) -> str:
    if error.kind == "write":
        return "the catalogue is read-only here: a query can only SELECT."
    if error.kind == "time":
        return f"the query ran past its time limit of {seconds:g} s. Narrow it, or raise the timeout."
    if error.kind == "other":
        return f"the query failed: {error.subject.rstrip('.')}."
    with database.reading() as connection:
        views = sorted(sa.inspect(connection).get_view_names())
        if error.kind == "view":
            return f"there is no view {error.subject!r}. {choices(error.subject, views)}"
        used = _views(connection, sql)
        columns = _columns(connection, sql)
        name = error.subject.rpartition(".")[2]
        holders = [column for column in _JSON_COLUMNS if column in columns and _has_key(connection, column, name)]
    if not used:
        return f"there is no column {error.subject!r}, since the query reads no view. {choices('', views)}"
    if name in columns:
        return (
            f"there is no column {error.subject!r} in that part of the query. Check which of {listed(used, 8)} it is "
            "taken from, and that any inner query selects it."
        )
    missing = f"there is no column {error.subject!r} in {' or '.join(used)}."
    if holders:
        return f"{missing} It is a factor, so write {holders[0]} ->> '{name}'. {choices('', columns, most=60)}"
    return f"{missing} {choices(name, columns, most=60)}"


def _frame(names: list[str], rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    """Whole numbers stay whole beside a NULL, and a column of NULLs alone is NaN."""
    columns = {}
    for position, values in enumerate(zip(*rows, strict=True)):
        kinds = set(map(type, values))
        dtype = "Int64" if kinds == {int, type(None)} else float if kinds == {type(None)} else None
        columns[position] = pd.Series(values, dtype=dtype)
    return pd.DataFrame(columns, columns=range(len(names))).set_axis(names, axis=1)
