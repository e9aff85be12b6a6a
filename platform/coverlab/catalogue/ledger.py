"""The ledger: which blocks the store holds, and which of their replicates failed."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import versions, warning_flags
from coverlab.catalogue.causes import cause_of
from coverlab.catalogue.leases import Clock
from coverlab.catalogue.tables import block, condition, failure, scenario, service, setting, study
from coverlab_workers.storage.rows import LedgerEntry

DAMAGED = ""  # in place of a checksum
_KEYS_AT_ONCE = 500
_FAILURE_DEFAULTS = {**dict.fromkeys(("series", "latitude", "longitude", "origin")), "machine_dependent": False}


@dataclass(frozen=True)
class StoredBlocks:
    """What is recorded of one condition. `blocks` has the entry of each block, by its start.

    `first_computed` is the time of its first block, or 0 if that is not known. `data` is the digest that all its
    blocks share, if they do.
    """

    chunk: int | None
    blocks: dict[int, LedgerEntry]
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


@dataclass(frozen=True)
class StoredFailures:
    """The failures among a scenario's replicates.

    Attributes
    ----------
    count : int
    are_hopeless : bool
        Whether the first few replicates have all failed.
    are_outdated : bool
        Whether some failed by a rule that has been corrected since.
    """

    count: int = 0
    are_hopeless: bool = False
    are_outdated: bool = False


def stored_blocks(connection: sa.Connection, key: str) -> StoredBlocks:
    return stored_blocks_of(connection, [key])[key]


def stored_blocks_of(connection: sa.Connection, keys: Iterable[str]) -> dict[str, StoredBlocks]:
    """Read what is recorded of each of those conditions."""
    stored: dict[str, StoredBlocks] = {}
    for some in _in_batches(keys):
        stored |= dict.fromkeys(some, StoredBlocks(None, {}, 0.0))
        blocks = defaultdict(list)
        for row in connection.execute(block.select().where(block.c.condition.in_(some)).order_by(block.c.start)):
            blocks[row.condition].append(row)
        known = condition.select().where(condition.c.key.in_(some), condition.c.chunk.is_not(None))
        for row in connection.execute(known):
            digests = {each.data for each in blocks[row.key]}
            stored[row.key] = StoredBlocks(
                chunk=row.chunk,
                blocks={each.start: LedgerEntry(each.stop, each.checksum) for each in blocks[row.key]},
                seconds=sum(each.seconds for each in blocks[row.key]),
                first_computed=row.first_computed or 0.0,
                versions=row.versions or {},
                data=digests.pop() if len(digests) == 1 else None,
            )
    return stored


def stored_failures(
    connection: sa.Connection, wanted: Sequence[tuple[str, int]], trial: int, outdated: Mapping[str, tuple[str, ...]]
) -> list[StoredFailures]:
    """Count the failures of each condition among that many replicates.

    `trial` is how many make the first few. `outdated` has the patterns of messages, by the type of error.
    """
    failed = set[str]()
    for some in _in_batches(key for key, _ in wanted):
        failed.update(
            connection.scalars(sa.select(failure.c.condition).where(failure.c.condition.in_(some)).distinct())
        )
    counts = []
    for key, replicates in wanted:
        count = count_failures(connection, key, replicates) if key in failed else 0
        are_hopeless = count >= trial and count_failures(connection, key, trial) == trial
        are_outdated = bool(count and outdated) and _has_failed_with(connection, key, replicates, outdated)
        counts.append(StoredFailures(count, are_hopeless, are_outdated))
    return counts


def _has_failed_with(
    connection: sa.Connection, key: str, replicates: int, messages: Mapping[str, tuple[str, ...]]
) -> bool:
    matches = [
        (failure.c.error == error) & failure.c.message.like(pattern)
        for error, patterns in messages.items()
        for pattern in patterns
    ]
    among = (failure.c.condition == key) & (failure.c.replicate < replicates)
    return bool(connection.scalar(sa.select(sa.exists().where(among, sa.or_(*matches)))))


def _in_batches(keys: Iterable[str]) -> Iterator[list[str]]:
    """Give the keys in order, as many at a time as one statement may name."""
    ordered = sorted(set(keys))
    for first in range(0, len(ordered), _KEYS_AT_ONCE):
        yield ordered[first : first + _KEYS_AT_ONCE]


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
    for some in _in_batches(keys):
        among = condition.c.key.in_(some)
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
    for some in _in_batches(keys):
        if new := set(some) - set(connection.scalars(sa.select(condition.c.key).where(condition.c.key.in_(some)))):
            connection.execute(condition.insert(), [{"key": key} for key in new])


def mark_damaged(connection: sa.Connection, key: str, start: int, checksum: str) -> bool:
    """Mark a block, unless a run has rewritten it since that checksum was read. Its failures and results stay."""
    this = (block.c.condition == key) & (block.c.start == start) & (block.c.checksum == checksum)
    return bool(connection.execute(block.update().where(this).values(checksum=DAMAGED)).rowcount)


@dataclass(frozen=True)
class NewBlock:
    """A block of a `condition` whose blocks have the size `chunk`.

    `computed` lists the replicates that have just run, of which these are the failures and the warnings.
    """

    condition: str
    chunk: int
    start: int
    entry: LedgerEntry
    seconds: float
    computed: list[int]
    failures: list[dict[str, Any]]
    warnings: Sequence[tuple[int, str, str]]
    versions: Mapping[str, str] = field(default_factory=dict)
    data: str | None = None


def record(connection: sa.Connection, blocks: list[NewBlock]) -> dict[str, int]:
    """Record blocks that are in the store, in this order. Recording one again, or a shorter one, changes nothing.

    Returns, for each condition that has one, the first replicate that has ceased to be a failure or has become one.
    """
    _lock_conditions(connection, blocks)
    known = _entries(connection, blocks)
    fresh, again = [], []
    for new in blocks:
        place = new.condition, new.start
        if place not in known:
            fresh.append(new)
        elif known[place] != new.entry or new.failures:
            again.append(new)
        known[place] = new.entry
    _insert(connection, fresh)
    changed: defaultdict[str, set[int]] = defaultdict(set)
    for new in again:
        changed[new.condition] |= _replace(connection, new)
    return {key: min(replicates) for key, replicates in changed.items() if replicates}


def _lock_conditions(connection: sa.Connection, blocks: list[NewBlock]) -> None:
    """Lock the rows of their conditions, and bring those up to date.

    That is done in the order of the keys, so that two transactions cannot each wait for the other.
    """
    by_key = defaultdict(list)
    for new in blocks:
        by_key[new.condition].append(new)
    begun, continued = [], []
    for some in _in_batches(by_key):
        rows = condition.select().where(condition.c.key.in_(some)).order_by(condition.c.key)
        for row in connection.execute(rows.with_for_update(key_share=True)):
            theirs = by_key[row.key]
            computed_with = versions.merged([row.versions or {}, *(new.versions for new in theirs)]) or None
            if row.chunk is None:
                begun.append({"which": row.key, "versions": computed_with, "chunk": theirs[0].chunk})
            elif computed_with != row.versions:
                continued.append({"which": row.key, "versions": computed_with})
    change = condition.update().where(condition.c.key == sa.bindparam("which"))
    if begun:
        connection.execute(change.values(first_computed=Clock()), begun)
    if continued:
        connection.execute(change, continued)


def _entries(connection: sa.Connection, blocks: list[NewBlock]) -> dict[tuple[str, int], LedgerEntry]:
    """Read the entries that these blocks have so far, by condition and start. Some others may come with them."""
    entries = {}
    for first in range(0, len(blocks), _KEYS_AT_ONCE):
        some = blocks[first : first + _KEYS_AT_ONCE]
        among = block.c.condition.in_({new.condition for new in some}) & block.c.start.in_({new.start for new in some})
        for row in connection.execute(block.select().where(among)):
            entries[row.condition, row.start] = LedgerEntry(row.stop, row.checksum)
    return entries


def _insert(connection: sa.Connection, blocks: list[NewBlock]) -> None:
    rows = [
        {"condition": new.condition, "start": new.start, "seconds": new.seconds, "data": new.data} | new.entry._asdict()
        for new in blocks
    ]
    failed = [
        _FAILURE_DEFAULTS | each | {"condition": new.condition, "cause": cause_of(each["message"], each["traceback"])}
        for new in blocks
        for each in new.failures
    ]
    for table, added in ((block, rows), (failure, failed)):
        if added:
            connection.execute(table.insert(), added)
    for new in blocks:
        if new.warnings:
            warning_flags.replace(connection, new.condition, new.start, new.computed, new.warnings)


def _replace(connection: sa.Connection, new: NewBlock) -> set[int]:
    """Record a block that the ledger has in another form. Returns the replicates whose outcome that changes."""
    this = (block.c.condition == new.condition) & (block.c.start == new.start)
    known = connection.execute(block.select().where(this)).one()
    if known.stop > new.entry.stop:
        return set()
    again = {replicate for replicate in new.computed if replicate < known.stop}
    had_failed = {each["replicate"] for each in failures(connection, new.condition, new.start, known.stop)}
    _delete_failures(connection, new.condition, again & had_failed)
    if new.computed and not new.warnings:
        warning_flags.replace(connection, new.condition, new.start, new.computed, [])
    connection.execute(block.delete().where(this))
    seconds = known.seconds + new.seconds if known.stop < new.entry.stop else known.seconds
    _insert(connection, [replace(new, seconds=seconds, data=new.data if known.data == new.data else None)])
    return again & (had_failed ^ {each["replicate"] for each in new.failures})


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
