"""Users' SQL, which may only read."""

from typing import Any

import pandas as pd
import sqlalchemy as sa

from coverlab.catalogue.database import Database, Parameters, QueryError
from coverlab_workers.errors import InputError, choices


def query(
    database: Database, sql: str, parameters: Parameters = (), seconds: float | None = None, most: int | None = None
) -> pd.DataFrame:
    try:
        names, rows = database.select(sql, parameters, seconds, most)
    except QueryError as error:
        raise InputError(_explain(error, database, seconds)) from None
    if not names:
        raise InputError("the query is empty. Try: select * from results")
    return _frame(names, rows)


def _explain(error: QueryError, database: Database, seconds: float | None) -> str:
    if error.kind == "write":
        return "the catalogue is read-only here: a query can only SELECT."
    if error.kind == "time":
        return f"the query ran past its time limit of {seconds:g} s. Narrow it, or raise the timeout."
    if error.kind == "other":
        return f"the query failed: {error.subject.rstrip('.')}."
    with database.reading() as connection:
        schema, name = sa.inspect(connection), error.subject
        views = sorted(schema.get_view_names())
        if error.kind == "view":
            return f"there is no view {name!r}. {choices(name, views)}"
        columns = dict.fromkeys(column["name"] for view in views for column in schema.get_columns(view))
    return f"there is no column {name!r} there. {choices(name.rpartition('.')[2], columns)}"


def _frame(names: list[str], rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    """Whole numbers stay whole beside a NULL, and a column of NULLs alone is NaN."""
    columns = {}
    for position, values in enumerate(zip(*rows, strict=True)):
        kinds = set(map(type, values))
        dtype = "Int64" if kinds == {int, type(None)} else float if kinds == {type(None)} else None
        columns[position] = pd.Series(values, dtype=dtype)
    return pd.DataFrame(columns, columns=range(len(names))).set_axis(names, axis=1)
