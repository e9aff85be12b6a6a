"""The ledger: which blocks the store holds, and which of their replicates failed."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sqlalchemy as sa

from coverlab.catalogue import versions, warning_flags
from coverlab.catalogue.leases import Clock
from coverlab.catalogue.tables import block, condition, failure, scenario, service, setting, study

DAMAGED = ""  # in place of a checksum
_FAILURE_DEFAULTS = {**dict.fromkeys(("series", "latitude", "longitude", "origin")), "machine_dependent": False}


@dataclass(frozen=True)
class StoredBlocks:
    """What is recorded of one condition. `blocks` maps each start to the block's stop and checksum.

    `first_computed` is the time of its first block, or 0 if that is not known. `data` is the digest that all its
    blocks share, if they do.
    """

    chunk: int | None
    blocks: dict[int, tuple[int, str]]
    seconds: float
    first_computed: float = field(default=0.0, compare=False)
    versions: dict[str, str] = field(default_factory=dict)
    data: str | None = None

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
    known = connection.execute(condition.select().where(condition.c.key == key)).first()
    if known is None or known.chunk is None:
        return StoredBlocks(None, {}, 0.0)
    rows = connection.execute(sa.select(block).where(block.c.condition == key).order_by(block.c.start)).all()
    digests = {row.data for row in rows}
    return StoredBlocks(
        chunk=known.chunk,
        blocks={row.start: (row.stop, row.checksum) for row in rows},
        seconds=sum(row.seconds for row in rows),
        first_computed=known.first_computed or 0.0,
        versions=known.versions or {},
        data=digests.pop() if len(digests) == 1 else None,
    )


def count_failures(connection: sa.Connection, key: str, replicates: int) -> int:
    among = (failure.c.condition == key) & (failure.c.replicate < replicates)
    return connection.execute(sa.select(sa.func.count()).where(among)).scalar_one()


def first_failure(connection: sa.Connection, key: str) -> sa.Row[Any]:
    first = sa.select(failure).where(failure.c.condition == key).order_by(failure.c.replicate).limit(1)
    return connection.execute(first).one()


def last_own_failure(connection: sa.Connection, key: str, replicates: int) -> dict[int, str]:
    """Give the replicate and the error of the last failure whose cause did not lie in the machine, if there is one."""
    among = (failure.c.condition == key) & (failure.c.replicate < replicates) & ~failure.c.machine_dependent
    last = sa.select(failure).where(among).order_by(failure.c.replicate.desc()).limit(1)
    return {row.replicate: row.error for row in connection.execute(last)}


def with_identical_data(connection: sa.Connection, name: str) -> list[sa.Row[Any]]:
    """Give the `source` and `n` of each of a study's scenarios in whose replicates the data are all the same."""
    joined = scenario.join(block, (block.c.condition == scenario.c.condition) & (block.c.start < scenario.c.replicates))
    digests = block.c.data
    alike = (sa.func.count() == sa.func.count(digests)) & (sa.func.min(digests) == sa.func.max(digests))
    rows = sa.select(*scenario.c["source", "n"]).select_from(joined)
    rows = rows.where(scenario.c.study == name, scenario.c.summarised - scenario.c.failures > 1)
    return list(connection.execute(rows.group_by(scenario.c.id).having(alike).order_by(scenario.c.position)))


def has_any(connection: sa.Connection, keys: list[str]) -> bool:
    """Tell whether any of these conditions has blocks, or is part of a study."""
    is_used = condition.c.chunk.is_not(None) | sa.exists().where(scenario.c.condition == condition.c.key)
    for first in range(0, len(keys), 500):
        among = condition.c.key.in_(keys[first : first + 500])
        if connection.scalar(sa.select(sa.func.count()).select_from(condition).where(among, is_used)):
            return True
    return False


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
    versions: Mapping[str, str] = {}
    data: str | None = None


def record(connection: sa.Connection, key: str, chunk: int, blocks: list[NewBlock]) -> int | None:
    """Record blocks that are in the store. Recording one again, or a shorter one, changes nothing.

    Returns the first replicate that has ceased to be a failure, or become one, if any has.
    """
    ours = condition.c.key == key
    before = connection.execute(condition.select().where(ours).with_for_update(key_share=True)).one()
    computed_with = versions.merged([before.versions or {}, *(new.versions for new in blocks)]) or None
    if before.chunk is None:
        connection.execute(
            condition.update().where(ours).values(chunk=chunk, first_computed=Clock(), versions=computed_with)
        )
    elif computed_with != before.versions:
        connection.execute(condition.update().where(ours).values(versions=computed_with))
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
            had_failed = {each["replicate"] for each in failures(connection, key, new.start, known.stop)}
            changed |= again & (had_failed ^ {each["replicate"] for each in new.failures})
            _delete_failures(connection, key, again & had_failed)
        data = new.data if not known or known.data == new.data else None
        rows.append({"start": new.start, "stop": new.stop, "checksum": new.checksum, "seconds": seconds, "data": data})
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
