"""The catalogue on a PostgreSQL server."""

import importlib.util
import re
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue.database import CatalogueError, Database, Mode, NoCatalogue, Parameters, QueryError
from coverlab_workers.errors import InputError, redact

# So that a network which drops packets in silence gives an error, where it would hang.
_CONNECTION_OPTIONS = {
    "connect_timeout": "10",
    "keepalives_idle": "15",
    "keepalives_interval": "5",
    "keepalives_count": "3",
    "tcp_user_timeout": "30000",
    "application_name": "coverlab",
    "client_encoding": "utf8",
}
# The server ends a writer that stalls within a transaction, which would otherwise hold up all the others.
_LOCK = "SELECT set_config('idle_in_transaction_session_timeout', '20s', true), pg_advisory_xact_lock{}(1668249202)"
_BEGIN = {
    "read": "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY",
    "record": _LOCK.format("_shared"),
    "write": _LOCK.format(""),
}
# Strings, quoted names, comments and casts are matched only to be passed over.
_PLACEHOLDERS = re.compile(
    r"""\b[eE]'(?:\\.|[^'\\])*'|'[^']*'|"[^"]*"|--[^\n]*|/\*.*?\*/|\$(\w*)\$.*?\$\1\$|::|(?P<place>\?|:[A-Za-z_]\w*)""",
    re.DOTALL,
)
_PREAMBLE = re.compile(r"(?:\s|;|--[^\n]*|/\*.*?\*/)*", re.DOTALL)
_COMMANDS = (
    "alter analyze begin call checkpoint cluster comment commit copy create delete discard do drop end grant insert "
    "lock merge refresh reindex reset revoke rollback set truncate update vacuum"
)


class PostgreSQL(Database):
    def __init__(self, location: str, read_only: bool = False) -> None:
        self._name = redact(location)
        if importlib.util.find_spec("psycopg") is None:
            raise InputError(f"the catalogue {self} needs psycopg. Install coverlab's extra postgresql.")
        try:
            # Where a password has a bare @, its end would be taken for the host, and be shown in errors.
            if location.count("@") > 1:
                raise ValueError
            url = sa.make_url(location).set(drivername="postgresql+psycopg")
            if not url.database:  # the tables would be made in whichever one the server chose
                raise ValueError
        except (ValueError, sa.exc.ArgumentError):
            raise InputError(
                f"the catalogue {self} is not of the form postgresql://user:password@host:port/database. "
                "Write an @ in the password as %40, or put the password in PGPASSWORD."
            ) from None
        url = url.set(query={**_CONNECTION_OPTIONS, **url.query})
        # A pooler such as PgBouncer gives each transaction another session, which lacks any prepared statement.
        options: Any = {"pool_pre_ping": True, "connect_args": {"prepare_threshold": None}}
        super().__init__(sa.create_engine(url, isolation_level="READ COMMITTED", **options), read_only)

    def __str__(self) -> str:
        return self._name

    def select(
        self, sql: str, parameters: Parameters, seconds: float | None, most: int | None = None
    ) -> tuple[list[str], list[Any]]:
        """It runs as a cursor, which allows only one query, in a read-only transaction on a connection of its own."""
        import psycopg
        from psycopg.types.numeric import FloatLoader
        from psycopg.types.string import TextLoader

        sql, values = _number_placeholders(_PREAMBLE.sub("", sql, count=1), parameters)
        if not sql:
            return [], []
        options: Any = self._engine.dialect.create_connect_args(self._engine.url)[1]
        try:
            with closing(psycopg.connect(**options | {"context": None})) as connection:
                connection.read_only = True
                # JSON comes back as text and decimals as floats, as they do from SQLite.
                for kind, loader in (("json", TextLoader), ("jsonb", TextLoader), ("numeric", FloatLoader)):
                    connection.adapters.register_loader(kind, loader)
                connection.execute(
                    "SELECT set_config('statement_timeout', %s, true), set_config('cursor_tuple_fraction', '1', true)",
                    [str(round(1000 * (seconds or 0)))],
                )
                with psycopg.RawServerCursor(connection, "query") as cursor:
                    cursor.execute(sql.encode(), values)
                    rows = cursor.fetchmany(most) if most else cursor.fetchall()
                    return [column.name for column in cursor.description or ()], rows
        except psycopg.errors.QueryCanceled as error:
            raise (QueryError("time") if "timeout" in str(error) else QueryError("other", str(error))) from None
        except psycopg.OperationalError as error:
            raise CatalogueError(self, error) from None
        except (psycopg.Error, ValueError) as error:
            raise _query_error(error) from None

    def _migrate(self) -> None:
        if self._read_only:
            with self.reading() as connection:
                if self._schema(connection) is None:
                    raise NoCatalogue(self)
            raise InputError(f"the catalogue {self} is of an older coverlab. To upgrade it, run: coverlab status")
        super()._migrate()

    def _begin(self, connection: sa.Connection, mode: Mode) -> None:
        connection.exec_driver_sql(_BEGIN[mode])


def _number_placeholders(sql: str, parameters: Parameters) -> tuple[str, list[Any]]:
    """Turn `?` and `:name` into $1, $2 and so on. Without parameters they stay, since ? is also an operator."""
    values: list[Any] = []
    left = iter(parameters)

    def number(found: re.Match[str]) -> str:
        if not (place := found["place"]) or (place != "?") != isinstance(parameters, Mapping):
            return found[0]
        try:
            values.append(parameters[place[1:]] if isinstance(parameters, Mapping) else next(left))
        except (KeyError, StopIteration):
            raise QueryError("other", f"no value is given for a {place}") from None
        return f"${len(values)}"

    numbered = _PLACEHOLDERS.sub(number, sql) if parameters else sql
    if not isinstance(parameters, Mapping) and len(values) < len(parameters):
        raise QueryError("other", f"it has {len(values)} places for {len(parameters)} values")
    return numbered, values


def _query_error(error: Exception) -> QueryError:
    state, cause = getattr(error, "sqlstate", None), str(error).partition("\n")[0]
    quoted = re.search(r'(?:column|relation|near) "?([^" ]+)', cause)
    name = quoted[1] if quoted else ""
    if "multiple commands" in cause:
        return QueryError("other", "it can have only one statement")
    is_command = state == "42601" and name.lower() in _COMMANDS.split()
    if state == "25006" or is_command or re.search("DECLARE CURSOR|INTO is not", cause):
        return QueryError("write")
    if state in ("42P01", "42703") and name:
        return QueryError("view" if state == "42P01" else "column", name)
    return QueryError("other", cause)
