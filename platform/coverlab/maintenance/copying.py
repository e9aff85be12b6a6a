"""Copying studies to another catalogue and store. As in a run, a block is written and then recorded."""

from typing import Any

import numpy as np
import sqlalchemy as sa

from coverlab.catalogue import ledger, leftovers, maintenance, studies, warning_flags
from coverlab.holdings import Holdings
from coverlab.maintenance.layouts import StoredLayout
from coverlab.scheduling.backend import Backend
from coverlab.studies import recipes
from coverlab_workers.errors import InputError, RunError, StoreError
from coverlab_workers.storage import copies
from coverlab_workers.storage.compaction import compact
from coverlab_workers.storage.rows import LATER_SCORES, STATUS, LedgerEntry, Rows, checksum
from coverlab_workers.storage.store import Store


def copy(source: Backend, target: Backend, names: list[str]) -> list[str]:
    """Each study is copied as it was at one moment, so the source can go on working."""
    studies.mark_abandoned(target.database)
    source.check_store()
    with source.database.reading() as ours, target.database.reading() as theirs:
        for name in (names := names or studies.names(ours)):
            studies.require_study(ours, name)
            _require_replaceable(ours, theirs, Holdings.of(ours, name, source))
    if (identity := source.store.identity()) and identity == target.store.identity():
        raise InputError(
            f"{target.store} is this very store, or a copy of its files. Give the copy a store of its own."
        )
    with target.uploading():
        target.open_store()
        for name in names:
            with source.database.reading() as ours:
                _copy_study(ours, Holdings.of(ours, name, source), target)
    return names


def _require_replaceable(ours: sa.Connection, theirs: sa.Connection, holdings: Holdings) -> None:
    """A study at the destination may be replaced only by one of the same owner."""
    if (name := holdings.name) not in studies.names(theirs):
        return
    there, owner = studies.status(theirs, name), studies.status(ours, name)["owner"]
    cure = "Name the other studies alone, or delete that one first."
    if there["owner"] != owner:
        raise InputError(f"the destination has a study {name} of {there['owner']}, and this is {owner}'s. {cure}")
    if there["state"] in studies.UNFINISHED:
        raise InputError(f"at the destination, study {name} is {there['state']}. Wait for it, or cancel it.")
    holdings.require_replaceable(ours, theirs)


def _copy_study(ours: sa.Connection, holdings: Holdings, target: Backend) -> None:
    name, store = holdings.name, holdings.backend.store
    scenarios = studies.scenarios_of(ours, name)
    for key in {key for scenario in scenarios for key in recipes.data_keys(scenario.definition)}:
        if not copies.is_intact(store.data(key)):
            raise _damaged(name, store)
        if not copies.is_intact(target.store.data(key)):
            copies.copy(store.data(key), target.store.data(key))
    for scenario in scenarios:
        if (stored_blocks := ledger.stored_blocks(ours, scenario.condition)).spans(scenario.replicates):
            _copy_blocks(ours, _Blocks(store, scenario.condition, stored_blocks, name), scenario, target)
    holdings.copy_files(ours, target.store)
    with target.database.writing() as theirs:
        _require_replaceable(ours, theirs, holdings)
        leftovers.add(theirs, name, recipes.folders(studies.scenarios_of(theirs, name)) - recipes.folders(scenarios))
        maintenance.copy_study(ours, theirs, name)
        holdings.copy_rows(ours, theirs)


def _copy_blocks(ours: sa.Connection, held: "_Blocks", scenario: Any, target: Backend) -> None:
    """The destination may have the condition already, in blocks of another size. What it has lost is written again."""
    key, stored = scenario.condition, target.store.condition(scenario.condition)
    try:
        layout = StoredLayout(held.stored)
    except StoreError:
        raise
    except RunError:
        raise _damaged(held.study, held.store) from None
    with target.database.writing() as theirs:
        ledger.add_conditions(theirs, [key])
        there = ledger.stored_blocks(theirs, key)
    chunk = stored.describe(layout, there.chunk or held.recorded.chunk or 1)
    for start in range(0, scenario.replicates, chunk):
        end, expected = there.blocks.get(start, (start, ledger.DAMAGED))
        present = stored.read(start, end, expected) if expected else {}
        if not (rows := held.rows(start, min(start + chunk, max(scenario.replicates, start if present else end)))):
            continue
        stop, known = start + len(rows[STATUS]), end if present else start
        names = (rows.keys() | present.keys()).difference(LATER_SCORES)
        overlap = min(known, stop) - start
        shared = ({name: x[:overlap] for name, x in each.items() if name in names} for each in (rows, present))
        if len(set(map(checksum, shared))) > 1:
            raise RunError(
                f"the destination has other numbers for {scenario.method} on {scenario.source}, as from another type "
                f"of CPU or other versions, and its studies depend on those. Run study {held.study} there instead."
            )
        if known < stop < end:
            raise RunError(
                f"the destination has lost replicates of {scenario.method} on {scenario.source} that the source never "
                "had. Run `coverlab verify` there, and then run the studies that it names again."
            )
        rows, stop = _merged(rows, present), max(stop, known)
        if known < stop or checksum(rows) != expected:
            seconds = (held.recorded.seconds_each() or 0.0) * (stop - known)
            new = ledger.NewBlock(
                condition=key,
                chunk=chunk,
                start=start,
                entry=LedgerEntry(stop, stored.write(layout, chunk, start, rows)),
                seconds=seconds,
                computed=list(range(known, stop)),
                failures=ledger.failures(ours, key, known, stop),
                warnings=warning_flags.among(ours, key, known, stop),
                versions=held.recorded.versions,
                data=held.recorded.data,
            )
            with target.database.writing() as theirs:
                for replicate in ledger.record(theirs, [new]).values():
                    maintenance.outdate(theirs, key, replicate, held.study)
    with target.database.reading() as theirs:
        blocks = ledger.stored_blocks(theirs, key).blocks
    compact(stored, StoredLayout(stored), chunk, blocks)


def _merged(first: Rows, second: Rows) -> Rows:
    """All that either has of the same block. One may be longer, or have scores that the other was stored without."""
    longer, other = sorted((first, second), key=lambda rows: -len(rows.get(STATUS, ())))
    merged = dict(longer)
    for name in other.keys() & LATER_SCORES:
        values = merged[name] = _or_nan(longer, name, other[name]).copy()
        np.copyto(values[: len(other[name])], other[name], where=~np.isnan(other[name]))
    return merged


def _or_nan(rows: Rows, name: str, like: Any) -> Any:
    return rows[name] if name in rows else np.full((len(rows[STATUS]), *like.shape[1:]), np.nan)


class _Blocks:
    """A condition's rows at the source."""

    def __init__(self, store: Store, key: str, recorded: ledger.StoredBlocks, study: str) -> None:
        self.store, self.stored, self.recorded, self.study = store, store.condition(key), recorded, study
        self._last: tuple[int, Rows] = (-1, {})

    def rows(self, start: int, stop: int) -> Rows:
        """Those up to the first that the ledger lacks, verified against its checksums."""
        chunk, parts = self.recorded.chunk or 1, []
        while start < (end := min(stop, self.recorded.stop(first := start // chunk * chunk))):
            parts.append({name: values[start - first : end - first] for name, values in self._block(first).items()})
            start = end
        # Only some blocks may have a detail, an output or a score.
        examples = {name: values for part in parts for name, values in part.items()}
        return {name: np.concatenate([_or_nan(part, name, like) for part in parts]) for name, like in examples.items()}

    def _block(self, first: int) -> Rows:
        if self._last[0] != first:
            self._last = first, self.stored.read(first, *self.recorded.blocks[first])
        if not self._last[1]:
            raise _damaged(self.study, self.store)
        return self._last[1]


def _damaged(name: str, store: Store) -> RunError:
    return RunError(f"the store {store} is damaged where study {name} needs it. Run `coverlab verify` there.")
