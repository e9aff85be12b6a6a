"""Copying studies to another catalogue and store. As in a run, a block is written and then recorded."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sqlalchemy as sa

from coverlab.catalogue import ledger, maintenance, studies, warning_flags
from coverlab.results.base import Results
from coverlab.scheduling.backend import Backend
from coverlab.studies import recipes
from coverlab_workers.errors import InputError, RunError
from coverlab_workers.storage import copies
from coverlab_workers.storage.rows import STATUS, ConditionLayout, Rows
from coverlab_workers.storage.store import Store, checksum
from coverlab_workers.storage.zarr_metadata import DAMAGED, attributes


def copy(source: Backend, target: Backend, names: list[str]) -> list[str]:
    """Each study is copied as it was at one moment, so the source can go on working."""
    studies.mark_abandoned(target.database)
    source.check_store()
    with source.database.reading() as ours, target.database.reading() as theirs:
        for name in (names := names or studies.names(ours)):
            studies.require_study(ours, name)
            _require_replaceable(ours, theirs, Results.of(name, source))
    if (identity := source.store.identity()) and identity == target.store.identity():
        raise InputError(
            f"{target.store} is this very store, or a copy of its files. Give the copy a store of its own."
        )
    target.open_store()
    for name in names:
        with source.database.reading() as ours:
            _copy_study(ours, Results.of(name, source), target)
    return names


def _require_replaceable(ours: sa.Connection, theirs: sa.Connection, results: Results) -> None:
    """A study at the destination may be replaced only by one of the same owner."""
    if (name := results.name) not in studies.names(theirs):
        return
    there, owner = studies.status(theirs, name), studies.status(ours, name)["owner"]
    cure = "Name the other studies alone, or delete that one first."
    if there["owner"] != owner:
        raise InputError(f"the destination has a study {name} of {there['owner']}, and this is {owner}'s. {cure}")
    if there["state"] in studies.UNFINISHED:
        raise InputError(f"at the destination, study {name} is {there['state']}. Wait for it, or cancel it.")
    results.require_replaceable(ours, theirs)


def _copy_study(ours: sa.Connection, results: Results, target: Backend) -> None:
    name, store, scenarios = results.name, results.store, studies.scenarios_of(ours, results.name)
    for key in {key for scenario in scenarios for key in recipes.data_keys(scenario.definition)}:
        if not copies.is_intact(store.data(key)):
            raise _damaged(name, store)
        if not copies.is_intact(target.store.data(key)):
            copies.copy(store.data(key), target.store.data(key))
    for scenario in scenarios:
        if (stored_blocks := ledger.stored_blocks(ours, scenario.condition)).spans(scenario.replicates):
            _copy_blocks(ours, _StoredCondition(store, scenario.condition, stored_blocks, name), scenario, target)
    results.copy_files(ours, target.store)
    with target.database.writing() as theirs:
        _require_replaceable(ours, theirs, results)
        maintenance.copy_study(ours, theirs, name)
        results.copy_rows(ours, theirs)


def _copy_blocks(ours: sa.Connection, held: "_StoredCondition", scenario: Any, target: Backend) -> None:
    """The destination may have the condition already, in chunks of another size."""
    key = held.key
    with target.database.writing() as theirs:
        ledger.add_conditions(theirs, [key])
        there = ledger.stored_blocks(theirs, key)
    chunk = there.chunk or target.store.settle_chunk_size(held, held.stored_blocks.chunk or 1)
    present = _StoredCondition(target.store, key, there, held.study)
    for start in range(0, scenario.replicates, chunk):
        if not (rows := held.rows(start, min(start + chunk, scenario.replicates))):
            continue
        stop, known = start + len(rows[STATUS]), there.stop(start)
        # A backup that is brought up to date has most blocks already. `verify` is what reads them.
        if there.blocks.get(start) == (stop, checksum(rows)):
            continue
        shared = {name: values[: known - start] for name, values in rows.items()}
        if known > start and checksum(shared) != checksum(present.rows(start, min(known, stop))):
            raise RunError(
                f"the destination has other numbers for {scenario.method} on {scenario.source}, as from another type "
                f"of CPU or other versions, and its studies depend on those. Run study {held.study} there instead."
            )
        if known < stop:
            target.store.write(held, chunk, start, rows, scenario.replicates)
            with target.database.writing() as theirs:
                ledger.record(
                    theirs,
                    key,
                    chunk=chunk,
                    start=start,
                    stop=stop,
                    checksum=checksum(rows),
                    seconds=(held.stored_blocks.seconds_each() or 0.0) * (stop - known),
                    computed=list(range(known, stop)),
                    failures=ledger.failures(ours, key, known, stop),
                    warnings=warning_flags.among(ours, key, known, stop),
                )


@dataclass
class _StoredCondition(ConditionLayout):
    """A condition as a store has it."""

    store: Store
    condition: str
    stored_blocks: ledger.StoredBlocks
    study: str

    def __post_init__(self) -> None:
        try:
            self._arrays = self.store.arrays(self.condition) if self.stored_blocks.blocks else {}
        except DAMAGED:
            raise _damaged(self.study, self.store) from None
        self._last: tuple[int, Rows] = (-1, {})

    @property
    def key(self) -> str:
        return self.condition

    def definition(self) -> dict[str, Any]:
        return attributes(self.store.folder(self.key)).get("definition", {})

    def measures(self) -> dict[str, tuple[str, ...]]:
        return {name: array.metadata.dimension_names[1:] for name, array in self._arrays.items()}

    def coordinates(self) -> dict[str, list[Any]]:
        names = sorted({name for dimensions in self.measures().values() for name in dimensions})
        try:
            found = self.store.arrays(self.key, names) if names else {}
            return {name: array[:].tolist() for name, array in found.items()}
        except DAMAGED:
            raise _damaged(self.study, self.store) from None

    def rows(self, start: int, stop: int) -> Rows:
        """The rows up to the first one that the ledger lacks, verified against the ledger's checksums."""
        chunk, parts = self.stored_blocks.chunk or 1, []
        while start < (end := min(stop, self.stored_blocks.stop(first := start // chunk * chunk))):
            parts.append({name: values[start - first : end - first] for name, values in self._block(first).items()})
            start = end
        return {name: np.concatenate([part[name] for part in parts]) for name in self._arrays} if parts else {}

    def _block(self, first: int) -> Rows:
        if self._last[0] != first:
            stop, expected = self.stored_blocks.blocks[first]
            try:
                self._last = first, {name: array[first:stop] for name, array in self._arrays.items()}
            except DAMAGED:
                raise _damaged(self.study, self.store) from None
            if checksum(self._last[1]) != expected:
                raise _damaged(self.study, self.store)
        return self._last[1]


def _damaged(name: str, store: Store) -> RunError:
    return RunError(f"the store {store} is damaged where study {name} needs it. Run `coverlab verify` there.")
