"""The ledger: which blocks the store holds, and which of their replicates failed."""

from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue.tables import block, condition, failure, setting

_PLACE = dict.fromkeys(("series", "latitude", "longitude", "origin"))


@dataclass(frozen=True)
class Stock:
    """What is recorded of one condition. `blocks` maps each start to the block's stop and checksum."""

    chunk: int | None
    blocks: dict[int, tuple[int, str]]
    seconds: float

    def spans(self, replicates: int) -> list[tuple[int, int]]:
        """The recorded ranges among the first `replicates`."""
        return [(start, min(stop, replicates)) for start, (stop, _) in self.blocks.items() if start < replicates]

    def done(self, replicates: int) -> int:
        return sum(stop - start for start, stop in self.spans(replicates))

    def seconds_each(self) -> float | None:
        held = sum(stop - start for start, (stop, _) in self.blocks.items())
        return self.seconds / held if held else None


def stock(connection: sa.Connection, key: str) -> Stock:
    chunk = connection.scalar(sa.select(condition.c.chunk).where(condition.c.key == key))
    if chunk is None:
        return Stock(None, {}, 0.0)
    rows = connection.execute(sa.select(block).where(block.c.condition == key).order_by(block.c.start)).all()
    return Stock(chunk, {row.start: (row.stop, row.checksum) for row in rows}, sum(row.seconds for row in rows))


def count_failures(connection: sa.Connection, key: str, replicates: int) -> int:
    among = (failure.c.condition == key) & (failure.c.replicate < replicates)
    return connection.execute(sa.select(sa.func.count()).where(among)).scalar_one()


def first_failure(connection: sa.Connection, key: str) -> sa.Row[Any]:
    first = sa.select(failure).where(failure.c.condition == key).order_by(failure.c.replicate).limit(1)
    return connection.execute(first).one()


def enter_conditions(connection: sa.Connection, definitions: dict[str, dict[str, Any]]) -> None:
    """Known conditions get the new definition, since a user's function may have moved without changing."""
    known = definitions.keys() & set(connection.scalars(sa.select(condition.c.key)))
    if known:
        renew = condition.update().where(condition.c.key == sa.bindparam("which"))
        connection.execute(renew, [{"which": key, "definition": definitions[key]} for key in known])
    if new := [{"key": key, "definition": each} for key, each in definitions.items() if key not in known]:
        connection.execute(condition.insert(), new)


def record(
    connection: sa.Connection,
    key: str,
    *,
    chunk: int,
    start: int,
    stop: int,
    checksum: str,
    seconds: float,
    computed: list[int],
    failures: list[dict[str, Any]],
) -> None:
    """Enter a block that is in the store. Entering it again, or a shorter one, changes nothing."""
    this = (block.c.condition == key) & (block.c.start == start)
    known = connection.execute(sa.select(block).where(this)).one_or_none()
    if known and (known.stop > stop or (known.checksum == checksum and not failures)):
        return
    connection.execute(
        condition.update().where(condition.c.key == key, condition.c.chunk.is_(None)).values(chunk=chunk)
    )
    if known:
        connection.execute(block.delete().where(this))
        seconds = known.seconds + seconds if known.stop < stop else known.seconds
        if again := [{"number": replicate} for replicate in computed if replicate < known.stop]:
            outdated = (failure.c.condition == key) & (failure.c.replicate == sa.bindparam("number"))
            connection.execute(failure.delete().where(outdated), again)
    connection.execute(block.insert().values(condition=key, start=start, stop=stop, checksum=checksum, seconds=seconds))
    if failures:
        connection.execute(failure.insert(), [{"condition": key, **_PLACE, **each} for each in failures])


def store_identity(connection: sa.Connection) -> str | None:
    """The store that the recorded blocks are in; None while there are none."""
    if connection.scalar(sa.select(block.c.start).limit(1)) is None:
        return None
    return connection.scalar(sa.select(setting.c.value).where(setting.c.name == "store"))


def adopt_store(connection: sa.Connection, identity: str) -> None:
    connection.execute(setting.delete().where(setting.c.name == "store"))
    connection.execute(setting.insert().values(name="store", value=identity))
