"""Cubes in the catalogue: each one's current version, and the files that were offered to it."""

from typing import TYPE_CHECKING, Any

import sqlalchemy as sa

from coverlab.catalogue.studies import Record, names, now
from coverlab.kinds.ingest.tables import cube, file
from coverlab_workers.errors import InputError, choices
from coverlab_workers.hashing import digest

if TYPE_CHECKING:
    from coverlab_workers.storage.paths import StorePath
    from coverlab_workers.storage.store import Store

# The study that fills a cube is called this, and then the cube's name.
PREFIX = "ingest/"


def find(connection: sa.Connection, name: str) -> sa.Row[Any] | None:
    return connection.execute(sa.select(cube).where(cube.c.name == name)).one_or_none()


def require(connection: sa.Connection, name: str) -> sa.Row[Any]:
    if (found := find(connection, name)) is None:
        known = connection.scalars(sa.select(cube.c.name).order_by(cube.c.name)).all()
        empty = "It has none yet: run `coverlab ingest`, or check COVERLAB_HOME."
        raise InputError(f"the catalogue has no cube {name!r}. {choices(name, known) if known else empty}")
    return found


def files_of(connection: sa.Connection, name: str) -> list[Record]:
    columns = (column for column in file.c if column.name not in ("id", "cube"))
    return [dict(row) for row in connection.execute(sa.select(*columns).where(file.c.cube == name)).mappings()]


def set_files(connection: sa.Connection, name: str, rows: list[Record]) -> None:
    connection.execute(file.delete().where(file.c.cube == name))
    if rows:
        connection.execute(file.insert().values(cube=name), rows)


def switch(connection: sa.Connection, name: str, version: Record) -> None:
    """Make this the cube's version."""
    connection.execute(cube.delete().where(cube.c.name == name))
    connection.execute(cube.insert().values({"name": name, "updated": now(), **version}))


def drop(connection: sa.Connection, name: str) -> None:
    connection.execute(file.delete().where(file.c.cube == name))
    connection.execute(cube.delete().where(cube.c.name == name))


def without_study(connection: sa.Connection) -> list[str]:
    """Name the cubes that have only a list of failed files, since their first ingestion was refused."""
    listed = connection.scalars(sa.select(file.c.cube).distinct().order_by(file.c.cube)).all()
    studies = set(names(connection))
    return [name for name in listed if PREFIX + name not in studies]


def folders(store: "Store", kind: str, cube: str) -> "list[StorePath]":
    """A cube's folders of "pieces", or its versions in "cubes"."""
    return [store.path / kind / name for name in (store.path / kind).names() if name.startswith(f"{digest(cube)}-")]
