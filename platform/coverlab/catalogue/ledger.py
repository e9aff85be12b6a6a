"""The ledger: which blocks the store holds, and which of their replicates failed."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import sqlalchemy as sa

from coverlab.catalogue import warning_flags
from coverlab.catalogue.leases import Clock
from coverlab.catalogue.tables import block, condition, failure, service, setting, study

DAMAGED = ""  # in place of a checksum
_FAILURE_DEFAULTS = {**dict.fromkeys(("series", "latitude", "longitude", "origin")), "machine_dependent": False}


@dataclass(frozen=True)
class StoredBlocks:
    """What is recorded of one condition. `blocks` maps each start to the block's stop and checksum."""

    chunk: int | None
    blocks: dict[int, tuple[int, str]]
    seconds: float

    def spans(self, replicates: int) -> list[tuple[int, int]]:
        """The (start, stop) of each intact block, cut to the first `replicates`."""
        intact = ((start, stop) for start, (stop, checksum) in self.blocks.items() if checksum != DAMAGED)
        return [(start, min(stop, replicates)) for start, stop in intact if start < replicates]

    def stop(self, start: int) -> int:
        """Where that block's intact rows end: at its start, if it is missing or damaged."""
        stop, checksum = self.blocks.get(start, (start, DAMAGED))
        return start if checksum == DAMAGED else stop

    def done(self, replicates: int) -> int:
        return sum(stop - start for start, stop in self.spans(replicates))

    def seconds_each(self) -> float | None:
        held = sum(stop - start for start, (stop, _) in self.blocks.items())
        return self.seconds / held if held else None


def stored_blocks(connection: sa.Connection, key: str) -> StoredBlocks:
    chunk = connection.scalar(sa.select(condition.c.chunk).where(condition.c.key == key))
    if chunk is None:
        return StoredBlocks(None, {}, 0.0)
    rows = connection.execute(sa.select(block).where(block.c.condition == key).order_by(block.c.start)).all()
    return StoredBlocks(chunk, {row.start: (row.stop, row.checksum) for row in rows}, sum(row.seconds for row in rows))


def count_failures(connection: sa.Connection, key: str, replicates: int) -> int:
    among = (failure.c.condition == key) & (failure.c.replicate < replicates)
    return connection.execute(sa.select(sa.func.count()).where(among)).scalar_one()


def first_failure(connection: sa.Connection, key: str) -> sa.Row[Any]:
    first = sa.select(failure).where(failure.c.condition == key).order_by(failure.c.replicate).limit(1)
    return connection.execute(first).one()


def failures(connection: sa.Connection, key: str, start: int, stop: int) -> list[dict[str, Any]]:
    among = (failure.c.condition == key) & (failure.c.replicate >= start) & (failure.c.replicate < stop)
    return [dict(row) for row in connection.execute(failure.select().where(among)).mappings()]


def forget_failures(connection: sa.Connection, key: str, chosen: Callable[[int], bool]) -> None:
    """Delete the failures whose replicate is `chosen`."""
    recorded = connection.scalars(sa.select(failure.c.replicate).where(failure.c.condition == key)).all()
    _delete_failures(connection, key, filter(chosen, recorded))


def _delete_failures(connection: sa.Connection, key: str, replicates: Iterable[int]) -> None:
    if numbers := [{"number": replicate} for replicate in replicates]:
        among = (failure.c.condition == key) & (failure.c.replicate == sa.bindparam("number"))
        connection.execute(failure.delete().where(among), numbers)


def add_conditions(connection: sa.Connection, keys: Iterable[str]) -> None:
    wanted = sorted(set(keys))
    for first in range(0, len(wanted), 500):
        some = wanted[first : first + 500]
        if new := set(some) - set(connection.scalars(sa.select(condition.c.key).where(condition.c.key.in_(some)))):
            connection.execute(condition.insert(), [{"key": key} for key in new])


def mark_damaged(connection: sa.Connection, key: str, start: int, checksum: str) -> bool:
    """Mark a block, unless a run has rewritten it since that checksum was read. Its failures and results stay."""
    this = (block.c.condition == key) & (block.c.start == start) & (block.c.checksum == checksum)
    return bool(connection.execute(block.update().where(this).values(checksum=DAMAGED)).rowcount)


class NewBlock(NamedTuple):
    """`computed` lists the replicates that have just run, of which these are the failures and the warnings."""

    start: int
    stop: int
    checksum: str
    seconds: float
    computed: list[int]
    failures: list[dict[str, Any]]
    warnings: list[tuple[int, str, str]]


def record(connection: sa.Connection, key: str, chunk: int, blocks: list[NewBlock]) -> int | None:
    """Record blocks that are in the store. Recording one again, or a shorter one, changes nothing.

    Returns the first replicate that has ceased to be a failure, or become one, if any has.
    """
    ours = condition.c.key == key
    if connection.scalar(sa.select(condition.c.chunk).where(ours).with_for_update(key_share=True)) is None:
        connection.execute(condition.update().where(ours).values(chunk=chunk))
    among = block.select().where(block.c.condition == key, block.c.start.in_([each.start for each in blocks]))
    entries = {row.start: row for row in connection.execute(among)}
    rows, failed, changed = [], [], set()
    for new in blocks:
        known, seconds = entries.get(new.start), new.seconds
        if known and (known.stop > new.stop or (known.checksum == new.checksum and not new.failures)):
            continue
        if known:
            connection.execute(block.delete().where(block.c.condition == key, block.c.start == new.start))
            seconds = known.seconds + seconds if known.stop < new.stop else known.seconds
            again = {replicate for replicate in new.computed if replicate < known.stop}
            before = {each["replicate"] for each in failures(connection, key, new.start, known.stop)}
            changed |= again & (before ^ {each["replicate"] for each in new.failures})
            _delete_failures(connection, key, again & before)
        rows.append({"start": new.start, "stop": new.stop, "checksum": new.checksum, "seconds": seconds})
        if new.warnings or (known and new.computed):
            warning_flags.replace(connection, key, new.start, new.computed, new.warnings)
        failed += [_FAILURE_DEFAULTS | each for each in new.failures]
    for table, added in ((block, rows), (failure, failed)):
        if added:
            connection.execute(table.insert(), [{**each, "condition": key} for each in added])
    return min(changed, default=None)


def known_store(connection: sa.Connection) -> tuple[str, str] | None:
    """The identity of the catalogue's store, and where it was last seen. None while nothing depends on it."""
    users = (block.select(), study.select().where(study.c.detached), service.select().where(service.c.lease > Clock()))
    if not any(connection.scalar(sa.select(each.exists())) for each in users):
        return None
    return bound_store(connection)


def bound_store(connection: sa.Connection) -> tuple[str, str] | None:
    """The same of the store that it last used, whether or not anything depends on it."""
    found = {row.name: row.value for row in connection.execute(setting.select())}
    return (found["store"], found["store_place"]) if "store" in found else None


def bind_store(connection: sa.Connection, identity: str, place: str) -> None:
    rows = [{"name": "store", "value": identity}, {"name": "store_place", "value": place}]
    connection.execute(setting.delete().where(setting.c.name.in_([row["name"] for row in rows])))
    connection.execute(setting.insert(), rows)
