"""What may be removed from the store, and when."""

from collections.abc import Collection

import sqlalchemy as sa

from coverlab.catalogue import leases
from coverlab.catalogue.tables import leftover, upload

# An upload on another machine is taken for dead after this long.
_UPLOAD_SECONDS = 86_400


def add(connection: sa.Connection, study: str, folders: Collection[str]) -> None:
    known = connection.scalars(sa.select(leftover.c.folder).where(leftover.c.study == study))
    if new := set(folders) - set(known):
        connection.execute(leftover.insert(), [{"study": study, "folder": folder} for folder in new])


def of_all_but(connection: sa.Connection, studies: Collection[str]) -> set[str]:
    return {row.folder for row in connection.execute(leftover.select()) if row.study not in studies}


def forget(connection: sa.Connection, folders: Collection[str], except_of: Collection[str] = ()) -> None:
    rows = [
        row for row in connection.execute(leftover.select()) if row.folder in folders and row.study not in except_of
    ]
    if rows:
        this = (leftover.c.study == sa.bindparam("whose")) & (leftover.c.folder == sa.bindparam("which"))
        connection.execute(leftover.delete().where(this), [{"whose": row.study, "which": row.folder} for row in rows])


def begin_upload(connection: sa.Connection, token: str) -> None:
    end_upload(connection, token)
    connection.execute(upload.insert().values(token=token, **leases.holder(_UPLOAD_SECONDS)))


def end_upload(connection: sa.Connection, token: str) -> None:
    connection.execute(upload.delete().where((upload.c.token == token) | (upload.c.lease < leases.Clock())))


def is_uploading(connection: sa.Connection, but_for: str | None = None) -> bool:
    """Whether a submission or a copy is under way, whose data would look unused."""
    rows = connection.execute(upload.select().where(upload.c.lease > leases.Clock()))
    return any(row.token != but_for and not leases.is_dead(row) for row in rows)
