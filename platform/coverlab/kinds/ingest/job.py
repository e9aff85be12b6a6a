"""An ingestion as the dispatcher runs it: read the new files, build the cube's next version, and switch to it."""

import math
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import sqlalchemy as sa

from coverlab.catalogue import studies
from coverlab.catalogue.studies import Update
from coverlab.kinds.ingest import cubes
from coverlab.kinds.ingest.cube_files import CubeFiles, FileRecord, Slot
from coverlab.kinds.ingest.study import IngestStudy
from coverlab.readers import archive
from coverlab.scheduling.job import FinalState, Job
from coverlab.studies.base import Scenario
from coverlab.studies.data import Cubes
from coverlab_workers.data.geography import Cells, in_box, show_box
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.summaries import Design
from coverlab_workers.engine.tasks import BlockResult
from coverlab_workers.errors import InputError, RunError, StoreError, listed
from coverlab_workers.hashing import digest
from coverlab_workers.isccp import files, grids
from coverlab_workers.isccp.names import SLOTS
from coverlab_workers.isccp.vocabulary import resolve
from coverlab_workers.kinds.ingest import Pieces, Tiles
from coverlab_workers.storage.cubes import Cube
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.rows import SCORED, STATUS

_ALGORITHM = 1
# A task carries the paths of its whole condition.
_FILES_PER_CONDITION = 1024
_VALUES_PER_TILE, _VALUES_PER_BLOCK, _MIN_BLOCKS = 8_000_000, 24_000_000, 8
_CURE = "Ingest under another name, or start this cube afresh with --replace."


class IngestJob(Job):
    """Its keys depend on the files and the cube alone, so a rerun resumes."""

    def first_stage(self, request: IngestStudy, _: Cubes) -> list[Scenario]:
        """Read each new file into a piece."""
        self._name, self._store = request.name, self.backend.store
        self.backend.check_store()
        found = archive.find(request.paths)
        with self.backend.database.reading() as connection:
            self._last = cubes.find(connection, request.name)
            self._files = CubeFiles([] if request.replace else cubes.files_of(connection, request.name))
        self._base = Cube(self._store.path / self._last.path) if self._last and not request.replace else None
        self._unread = self._files.unread(found)
        self._selection, self._cells = self._select(request, self._unread or found)
        self._number = self._last.version + 1 if self._last else 1
        listing = [(each.path, each.stamp) for each in self._unread]
        inputs = [_ALGORITHM, self._name, self._number, request.replace, asdict(self._selection), listing]
        self._identity = digest(inputs)
        self._pieces = self._folder("pieces", self._identity)
        self._read: dict[int, FileRecord] = {}
        self._version: dict[str, Any] | None = None
        self.backend.open_store()
        return self._read_scenarios()

    def _select(self, request: IngestStudy, found: list[archive.ArchiveFile]) -> tuple[files.Selection, Cells]:
        """The variables and cells, from the cube or the first file that opens. If none opens, each fails later."""
        product, cells, available = found[0].name.product, grids.equal_area(grids.H_STEP), None
        for each in found:
            with suppress(InputError):
                product, cells, available = files.describe(Path(each.path))
                break
        if self._base is None:
            asked = (resolve(name, available, product) for name in request.variables or available) if available else ()
            selection = files.Selection(product, cells.key, tuple(dict.fromkeys(asked)), request.box)
            return selection, cells.take(in_box(cells, request.box))
        about, cube = self._base.about, f"cube {self._name}"
        box = about["box"] and tuple(about["box"])
        if product != about["product"]:
            raise InputError(
                f"a cube holds one product: {cube} is {about['product']}, and these are {product}. {_CURE}"
            )
        for name in request.variables or ():
            if resolve(name, available or about["variables"], product) not in about["variables"]:
                raise InputError(f"{cube} was made without {name}: it has {listed(about['variables'], 5)}. {_CURE}")
        if request.box and not np.array_equal(in_box(cells, request.box), in_box(cells, box)):
            raise InputError(f"{cube} was made for {show_box(box) if box else 'the globe'}, not this box. {_CURE}")
        return files.Selection(product, about["grid"], tuple(about["variables"]), box), self._base.cells

    def _read_scenarios(self) -> list[Scenario]:
        each = len(self._selection.variables) * len(self._cells) * self._selection.dtype.itemsize
        needed, free = each * len(self._unread), self._store.path.free_bytes()
        if needed > free and not self._pieces.names():
            raise InputError(
                f"this needs over {needed / 1e9:,.1f} GB while it runs, and the store's disk has {free / 1e9:,.1f} GB "
                "free. Choose --variables or a --box."
            )
        scenarios = []
        for first in range(0, len(self._unread), _FILES_PER_CONDITION):
            batch = self._unread[first : first + _FILES_PER_CONDITION]
            paths = tuple(each.path for each in batch)
            condition = Pieces(f"{self._identity} {first}", self._pieces, self._selection, first, paths)
            size = max(1_000_000, *(each.stamp[0] for each in batch))
            most = 256_000_000 // size if self._selection.product == "d2" else 8
            scenarios.append(self._scenario(condition, "read", len(batch), most))
        return scenarios

    def receive(self, scenario: Scenario, result: BlockResult) -> list[Update]:
        if not isinstance(scenario.condition, Pieces):
            if result.failures:  # a tile is never left out
                raise RunError(f"a part of the cube cannot be built: {result.failures[0]['message']}")
            return []
        first, rows = scenario.condition.first, result.rows
        for row in np.flatnonzero(rows[STATUS] == SCORED).tolist():
            number = first + result.start + row
            checksum = rows["checksum"][row].astype(">u4").tobytes().hex()
            crcs = zip(SLOTS, rows["content"][row].tolist(), strict=True)
            contents = {hour: int(crc) for hour, crc in crcs if not math.isnan(crc)}
            synthetic = bool(rows["synthetic"][row])
            self._read[number] = FileRecord(self._unread[number], checksum, contents, synthetic=synthetic)
        for failure in result.failures:
            number, expected = first + failure["replicate"], failure["error"] == InputError.__name__
            cause = failure["message"] if expected else f"it cannot be read ({failure['error']}: {failure['message']})."
            self._read[number] = FileRecord.failed(self._unread[number], cause)
        return []

    def next_stage(self) -> list[Scenario]:
        """Build the cube's next version from the pieces, unless no value changes."""
        if self._version:
            return []
        self._read = dict(sorted(self._read.items()))
        changes = self._files.add(list(self._read.values()))
        if not changes:
            return []
        slots = list(self._files.holders)
        axis, positions = self._axis(slots)
        hours = [hour for hour in SLOTS if any(slot[1] == hour for slot in slots)]
        ingested = np.zeros((len(hours), max(positions.values()) + 1), bool)
        for slot in slots:
            ingested[hours.index(slot[1]), positions[slot]] = True
        numbers = {entry: number for number, entry in self._read.items()}
        sources = [
            (slot[1], positions[slot], numbers[entry], list(entry.contents).index(slot[1]))
            for slot, entry in sorted(changes.items())
        ]
        identity = digest([self._identity, sources, [entry.checksum for entry in self._read.values()]])
        cube, selection = Cube(self._folder("cubes", identity)), self._selection
        synthetic = any(entry.synthetic for entry in self._files.holders.values())
        about = {**asdict(selection), "name": self._name, "synthetic": synthetic}
        cube.create(about, self._cells, axis, hours, ingested)

        length, chunk = ingested.shape[1], cube.chunk_width()
        self._version = {
            **{key: about[key] for key in ("product", "variables", "box", "synthetic")},
            "version": self._number,
            "path": cube.path.name,
            "cells": len(grids.originals(self._cells)[0] if selection.product.startswith("basic") else self._cells),
            "hours": [hour for hour in hours if hour >= 0],
            "first_time": axis.label(0),
            "last_time": axis.label(length - 1),
            "times": length,
            "gaps": int((~ingested.any(axis=0)).sum()),
        }
        width = min(len(self._cells), chunk * max(1, _VALUES_PER_TILE // (chunk * length)))
        previous = self._base.path if self._base else None
        shape = (tuple(hours), length, len(self._cells), width)
        tiles = Tiles(identity, self._pieces, selection, cube.path, previous, *shape, np.array(sources))
        return [self._scenario(tiles, "build", tiles.count, _VALUES_PER_BLOCK // (width * length))]

    def finish(self, connection: sa.Connection) -> FinalState:
        now = cubes.find(connection, self._name)
        if (now and now.version) != (self._last and self._last.version):
            raise RunError(f"another ingestion changed cube {self._name} in the meantime.")
        failed = [entry for entry in self._read.values() if entry.failure]
        message = None
        if failed:
            first = f"{Path(failed[0].found.path).name}: {failed[0].failure}"
            message = f"{len(failed):,} of {len(self._read):,} files failed, and were skipped. The first, {first}"
        if self._version:
            cubes.switch(connection, self._name, self._version)
        # A cube that was to be replaced by files that all failed stays as it was, with its own files.
        if self._version or self._base or not self._last:
            rows = [self._files.row(entry, self._selection.product) for entry in self._files.entries]
            cubes.set_files(connection, self._name, rows)
        return studies.DONE if self._version or self._base else studies.FAILED, message

    def clean_up(self) -> None:
        """Remove the pieces and old versions. The previous version stays, for whoever is still reading it."""
        kept = {self._last and self._last.path, self._version and self._version["path"]}
        for kind in ("pieces", "cubes") if self._version else ("pieces",):
            for folder in cubes.folders(self._store, kind, self._name):
                if int(folder.name.split("-")[1]) <= self._number and folder.name not in kept:
                    with suppress(StoreError):  # the next ingestion will try again
                        folder.remove()

    def _axis(self, slots: list[Slot]) -> tuple[TimeAxis, dict[Slot, int]]:
        unit, form, step = ("second", "s", 10_800) if self._selection.product.endswith("hgg") else ("month", "M", 1)
        ticks = np.array([slot[0] for slot in slots], f"datetime64[{form}]").astype(np.int64)
        axis = TimeAxis(unit, int(ticks.min()), step)
        return axis, dict(zip(slots, ((ticks - axis.first) // step).tolist(), strict=True))

    def _folder(self, kind: str, identity: str) -> StorePath:
        return self._store.path / kind / f"{digest(self._name)}-{self._number}-{identity}"

    def _scenario(self, condition: Condition, stage: str, count: int, most: int) -> Scenario:
        chunk = max(1, min(most, math.ceil(count / _MIN_BLOCKS)))
        return Scenario(condition, count, Design(), self._name, None, stage, {}, {"type": stage}, chunk=chunk)
