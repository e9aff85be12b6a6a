"""Ingesting ISCCP's files. Which file supplies each month is decided once all have been read."""

import math
import os
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np
import xarray as xr

from coverlab.catalogue.studies import Record
from coverlab.kinds.ingest.base import AFRESH, Ingestion, Read
from coverlab.kinds.ingest.cube_files import CubeFiles, FileRecord, Slot
from coverlab.kinds.ingest.study import IngestStudy
from coverlab.readers.archive import ArchiveFile
from coverlab.studies.base import Scenario
from coverlab_workers.arrays import Floats
from coverlab_workers.data.geography import Cells, in_box, show_box
from coverlab_workers.data.stamps import Stamp
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.errors import InputError, listed
from coverlab_workers.hashing import digest
from coverlab_workers.isccp import files, grids, names
from coverlab_workers.isccp.names import ALL_HOURS, SLOTS
from coverlab_workers.isccp.vocabulary import resolve
from coverlab_workers.kinds.ingest import Pieces, Tiles
from coverlab_workers.storage import bundles
from coverlab_workers.storage.cubes import GRID, Cube
from coverlab_workers.storage.rows import SCORED, STATUS

_ALGORITHM = 1
# A task carries the paths of its whole condition.
_FILES_PER_CONDITION = 1024
_LAND, _FILES_FOR_LAND = "land_fraction", 3


class IsccpIngestion(Ingestion):
    def plan(self, request: IngestStudy, found: list[ArchiveFile]) -> None:
        for key in (key for key in ("select", "time", "missing") if getattr(request, key)):
            raise InputError(f"`{key}` is for other grids than ISCCP's files. Remove it.")
        if self.base and self.base.about["product"] == GRID:
            raise InputError(f"cube {self.name} is not of ISCCP's files, and these are. {AFRESH}")
        unread = CubeFiles(self.rows).unread(found)
        selection, cells = self._select(request, unread or found)
        listing = [(each.path, each.stamp) for each in unread]
        self.identity = digest([_ALGORITHM, self.name, self.number, request.replace, asdict(selection), listing])
        self.require_room(len(selection.variables) * len(cells) * selection.dtype.itemsize * len(unread))
        arrays = {"cells": cells.table(), "land": self._read_land(found, selection, len(cells))}
        bundles.put(self.pieces / "plan", {"selection": asdict(selection), "unread": listing}, arrays)

    def _select(self, request: IngestStudy, found: list[ArchiveFile]) -> tuple[files.Selection, Cells]:
        """The variables and cells, from the cube or the first file that opens. If none opens, each fails later."""
        product, cells, available = found[0].name.product, grids.equal_area(grids.H_STEP), None
        for each in found:
            with suppress(InputError):
                product, cells, available = files.describe(Path(each.path))
                break
        if self.base is None:
            asked = (resolve(name, available, product) for name in request.variables or available) if available else ()
            selection = files.Selection(product, cells.key, tuple(dict.fromkeys(asked)), request.box)
            return selection, cells.take(in_box(cells, request.box))
        about, cube = self.base.about, f"cube {self.name}"
        box = about["box"] and tuple(about["box"])
        if product != about["product"]:
            raise InputError(
                f"a cube holds one product: {cube} is {about['product']}, and these are {product}. {AFRESH}"
            )
        for name in request.variables or ():
            if resolve(name, available or about["variables"], product) not in about["variables"]:
                raise InputError(f"{cube} was made without {name}: it has {listed(about['variables'], 5)}. {AFRESH}")
        if request.box and not np.array_equal(in_box(cells, request.box), in_box(cells, box)):
            raise InputError(f"{cube} was made for {show_box(box) if box else 'the globe'}, not this box. {AFRESH}")
        return files.Selection(product, about["grid"], tuple(about["variables"]), box), self.base.cells

    def _read_land(self, found: list[ArchiveFile], selection: files.Selection, count: int) -> Floats:
        """What the cube knows, completed from a few of the files. D2 leaves it out where a cell has no data."""
        known = self.base.fixed().get(_LAND) if self.base else None
        land = np.full(count, np.nan) if known is None else known.values
        for each in sorted(found, key=lambda each: each.name.hour != ALL_HOURS)[:_FILES_FOR_LAND]:
            with suppress(InputError):
                if np.isnan(land).any() and (cells := files.describe(Path(each.path))[1]).key == selection.grid:
                    more = files.land(Path(each.path))
                    land = land if more is None else np.where(np.isnan(land), more[in_box(cells, selection.box)], land)
        return land

    def read_stage(self) -> list[Scenario]:
        plan, arrays = bundles.read(self.pieces / "plan")
        chosen = {key: tuple(x) if isinstance(x, list) else x for key, x in plan["selection"].items()}
        self._selection, self._cells = files.Selection(**chosen), Cells.of(arrays["cells"])  # type: ignore[arg-type]
        self._land, self._files, self._read = arrays["land"], CubeFiles(self.rows), dict[int, FileRecord]()
        self._unread = [
            ArchiveFile(path, name, tuple(stamp))
            for path, stamp in plan["unread"]
            if (name := names.parse(os.path.basename(path)))
        ]
        scenarios = []
        for first in range(0, len(self._unread), _FILES_PER_CONDITION):
            batch = self._unread[first : first + _FILES_PER_CONDITION]
            paths, stamps = tuple(each.path for each in batch), tuple(each.stamp for each in batch)
            condition = Pieces(f"{self.identity} {first}", self.pieces, self._selection, first, paths, stamps)
            size = max(1_000_000, *(each.stamp[0] for each in batch))
            most = 256_000_000 // size if self._selection.product == "d2" else 8
            scenarios.append(self.scenario(condition, "read", len(batch), most))
        return scenarios

    def files(self) -> dict[str, Stamp]:
        return {each.path: each.stamp for each in self._unread}

    def take_in(self, read: Read) -> None:
        assert isinstance(read.condition, Pieces)
        first, rows = read.condition.first, read.rows
        for row in np.flatnonzero(rows[STATUS] == SCORED).tolist():
            number = first + row
            checksum = rows["checksum"][row].astype(">u4").tobytes().hex()
            crcs = zip(SLOTS, rows["content"][row].tolist(), strict=True)
            contents = {hour: int(crc) for hour, crc in crcs if not math.isnan(crc)}
            synthetic = bool(rows["synthetic"][row])
            self._read[number] = FileRecord(self._unread[number], checksum, contents, synthetic=synthetic)
        for failure in read.failures:
            number, expected = first + failure["replicate"], failure["error"] == InputError.__name__
            cause = failure["message"] if expected else f"it cannot be read ({failure['error']}: {failure['message']})."
            self._read[number] = FileRecord.failed(self._unread[number], cause)

    def build_stage(self) -> tuple[Scenario, Record] | None:
        self._read = dict(sorted(self._read.items()))
        if not (changes := self._files.add(list(self._read.values()))):
            if self.base:
                self._add_land(self.base)
            return None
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
        identity = digest([self.identity, sources, [entry.checksum for entry in self._read.values()]])
        cube, selection = Cube(self.folder("cubes", identity)), self._selection
        synthetic = any(entry.synthetic for entry in self._files.holders.values())
        about = {**asdict(selection), "name": self.name, "synthetic": synthetic}
        cube.create(about, self._cells, axis, hours, ingested)
        self._add_land(cube)
        scenario, version = self.building(Tiles, cube, identity, selection, np.array(sources))
        is_squares = selection.product.startswith("basic")
        return scenario, version | ({"cells": len(grids.originals(self._cells)[0])} if is_squares else {})

    def outcome(self) -> tuple[list[Record], str | None]:
        rows = [self._files.row(entry, self._selection.product) for entry in self._files.entries]
        if not (failed := [entry for entry in self._read.values() if entry.failure]):
            return rows, None
        first = f"{Path(failed[0].found.path).name}: {failed[0].failure}"
        return rows, f"{len(failed):,} of {len(self._read):,} files failed, and were skipped. The first, {first}"

    def _add_land(self, cube: Cube) -> None:
        if not np.isnan(self._land).all():
            attributes = {"standard_name": "land_area_fraction", "units": "%"}
            cube.add("fixed", xr.Dataset({_LAND: ("cell", self._land, attributes)}))

    def _axis(self, slots: list[Slot]) -> tuple[TimeAxis, dict[Slot, int]]:
        unit, form, step = ("second", "s", 3 * 3600) if self._selection.product.endswith("hgg") else ("month", "M", 1)
        ticks = np.array([slot[0] for slot in slots], f"datetime64[{form}]").astype(np.int64)
        axis = TimeAxis(unit, int(ticks.min()), step)
        return axis, dict(zip(slots, ((ticks - axis.first) // step).tolist(), strict=True))
