"""Ingesting netCDF, Zarr and GRIB. Their headers give the cube's shape, so it is planned before any value is read."""

import hashlib
import os
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from coverlab.catalogue.studies import Record
from coverlab.kinds.ingest import misread
from coverlab.kinds.ingest.base import AFRESH, Ingestion, Read
from coverlab.kinds.ingest.cube_files import INGESTED
from coverlab.kinds.ingest.study import IngestStudy
from coverlab.readers import grid
from coverlab.readers.panels import Grid
from coverlab.studies.base import Scenario
from coverlab_workers.data.grid_files import GridFile
from coverlab_workers.data.grids import GREGORIAN, dated
from coverlab_workers.data.stamps import Stamp
from coverlab_workers.errors import InputError, RunError, listed, note
from coverlab_workers.hashing import digest
from coverlab_workers.isccp.names import ALL_HOURS
from coverlab_workers.kinds.ingest_grid import GridTiles, Plan, Slabs, saved_plan
from coverlab_workers.storage import bundles
from coverlab_workers.storage.cubes import GRID, Cube

_ALGORITHM = 1
_SLABS_PER_BLOCK, _VALUES_PER_BLOCK = 64, 24_000_000
# As the origin of a part, it stands for the cube's last version.
_EARLIER = xr.Dataset()


def create(cube: Cube, grids: dict[str, Grid], about: dict[str, Any]) -> None:
    """Write all but the values and the layout of a cube of these variables, which have one grid and the same times."""
    first = next(iter(grids.values()))
    assert first.cells is not None
    ingested = np.zeros((1, first.times.length), bool)
    for part in (part for each in grids.values() for part in each.values.parts):
        ingested[0, part.targets] = True
    about = {"product": GRID, "box": None, "synthetic": False, "calendar": first.times.calendar} | about
    about["variables"], about["are_periods"] = list(grids), first.times.are_periods
    about["area_unit"] = first.cells.area_unit
    about["attributes"] = {name: each.attributes for name, each in grids.items()}
    about["dtypes"] = {name: each.values.dtype for name, each in grids.items()}
    cube.create(about, first.cells, first.times.axis, [ALL_HOURS], ingested, first.times.first)


class GridIngestion(Ingestion):
    def plan(self, request: IngestStudy, formats: dict[Path, str]) -> None:
        options = self._options(request)
        asked = misread.request_for(options, request.variables)
        found = grid.in_files(formats, asked)
        stale = self._misread_among(found)
        known = {(row["path"], (row["size"], row["modified"])) for row in self.rows if row["path"] not in stale}
        new = {
            name: [each for each in parts if (each.part.origin.path, each.part.origin.stamp) not in known]
            for name, parts in found.variables.items()
            if not self.base or name in self.base.about["variables"]
        }
        if new and (others := [name for name in found.variables if name not in new]):
            note(f"cube {self.name} was made without {listed(others, 5)}, and --replace would be needed to add more.")
        rows = _rows_of(new)
        rows += _still_held(self.rows, rows)
        fixed = self._fixed(found)
        self.identity = digest([_ALGORITHM, self.name, self.number, options, rows])
        if not any(new.values()):
            if not new:
                raise InputError(
                    f"cube {self.name} has none of the variables {listed(list(found.variables), 5)}. {AFRESH}"
                )
            assert self.base is not None
            self.base.add("fixed", fixed)
            bundles.put(self.pieces / "plan", {"cube": None, "rows": self.rows}, {})
            return
        variables = self.base.about["variables"] if self.base else list(new)
        example = next(each for parts in new.values() for each in parts)
        parts = {name: self._earlier(name, rows, example) + new.get(name, []) for name in variables}
        for name in (name for name, each in parts.items() if not each):
            raise InputError(f"an edited file no longer gives {name}, which cube {self.name} has. {AFRESH}")
        grids = grid.together({name: grid.joined(name, each, asked) for name, each in parts.items()})
        cube = Cube(self.folder("cubes", self.identity))
        self.prepare(cube, grids, {"name": self.name, "box": options["box"], "options": options}, _placed(rows, grids))
        layout = next(iter(grids.values())).layout
        if layout is None and self.base:
            layout = self.base.layout()
        assert layout is not None
        cube.add("layout", layout)
        cube.add("fixed", fixed)

    def prepare(self, cube: Cube, grids: dict[str, Grid], about: dict[str, Any], rows: list[Record]) -> None:
        """Create the cube, and store the plan by which to fill it."""
        self.require_room(sum(2 * each.size * np.dtype(each.values.dtype).itemsize for each in grids.values()))
        create(cube, grids, about)
        values, earlier = {}, {}
        for name, each in grids.items():
            values[name] = replace(each.values, parts=[x for x in each.values.parts if x.origin is not _EARLIER])
            if old := [[x.records, x.targets] for x in each.values.parts if x.origin is _EARLIER]:
                earlier[name] = np.hstack(old).tolist()
        Plan.of(values, earlier).save(self.pieces)
        bundles.put(self.pieces / "plan", {"cube": cube.path.name, "rows": rows}, {})

    def _options(self, request: IngestStudy) -> dict[str, Any]:
        """How the files are read. A cube keeps what it was made with."""
        given = request.model_dump(mode="json", include={"box", "select", "time", "missing"})
        if self.base is None:
            return given
        about, cube = self.base.about, f"cube {self.name}"
        if about["product"] != GRID:
            raise InputError(f"{cube} is of ISCCP's {about['product']} files, and these are not. {AFRESH}")
        for name in (name for name in request.variables or () if name not in about["variables"]):
            raise InputError(f"{cube} was made without {name}: it has {listed(about['variables'], 5)}. {AFRESH}")
        for key in (key for key in ("box", "select") if given[key] not in (None, about["options"][key])):
            raise InputError(f"{cube} was made with the {key} {about['options'][key]}, not this one. {AFRESH}")
        return about["options"] | {key: value for key, value in given.items() if value is not None}

    def _misread_among(self, found: grid.Found) -> set[str]:
        """Give the paths that an earlier release misread, all of which must be offered. The sound ones are marked."""
        if self.base is None:
            return set()
        findings = misread.examine(self.base, self.rows)
        offered = {each.part.origin.path for parts in found.variables.values() for each in parts}
        misread.refuse(self.base, {path: fault for path, fault in findings.misread.items() if path not in offered})
        self.rows = [misread.with_reader(row) if row["path"] in findings.sound else row for row in self.rows]
        return set(findings.misread)

    def _fixed(self, found: grid.Found) -> xr.Dataset:
        key = self.base.cells.key if self.base else next(iter(found.fixed), None)
        return xr.Dataset((self.base.fixed() if self.base else {}) | found.fixed.get(key or "", {}))

    def _earlier(self, name: str, rows: list[Record], example: grid.Dated) -> list[grid.Dated]:
        """What the last version has of a variable, by the file that it came from."""
        if self.base is None:
            return []
        found, about = [], self.base.about
        for row in (row for row in rows if row["checksum"] and name in row["contents"]):
            own = row["contents"][name]
            times = (
                own["times"] if self.base.axis.unit == "number" else dated(np.array(own["times"]), about["calendar"])
            )
            index = pd.Index(times) if about["calendar"] == GREGORIAN else xr.CFTimeIndex(times)
            part = replace(example.part, origin=_EARLIER, name=name, records=np.array(own["positions"]))
            found.append(
                grid.Dated(row["name"], part, index, self.base.cells, about["attributes"][name], about["dtypes"][name])
            )
        return found

    def read_stage(self) -> list[Scenario]:
        self._plan = bundles.read(self.pieces / "plan")[0]
        self._checksums, self._incomplete = dict[int, bytes](), set[str]()
        self._slabs = saved_plan(self.pieces).slabs if self._plan["cube"] else []
        if not self._slabs:
            return []
        size = max(slab.cells.size * part.records[slab.records].size for part, slab in self._slabs)
        most = min(_SLABS_PER_BLOCK, _VALUES_PER_BLOCK // size)
        return [self.scenario(Slabs(self.identity, self.pieces), "read", len(self._slabs), most)]

    def files(self) -> dict[str, Stamp]:
        return {part.origin.path: part.origin.stamp for part, _ in self._slabs}

    def check(self, failure: Record) -> None:
        if failure["error"] == InputError.__name__:
            raise InputError(failure["message"])
        raise RunError(f"{failure['series']}: {failure['message']}")

    def take_in(self, read: Read) -> None:
        self._checksums = {number: words.astype(">u4").tobytes() for number, words in enumerate(read.rows["checksum"])}
        self._incomplete = {self._slabs[number][0].name for number in np.flatnonzero(read.rows["incomplete"])}

    def build_stage(self) -> tuple[Scenario, Record] | None:
        cube = self._plan["cube"]
        return self.building(GridTiles, Cube(self.store.path / cube), self.identity) if cube else None

    def outcome(self) -> tuple[list[Record], str | None]:
        checksums = {path: hashlib.sha256() for path in self.files()}
        for number, (part, _) in enumerate(self._slabs):
            checksums[part.origin.path].update(self._checksums[number])
        rows = [row | {"checksum": row["checksum"] or checksums[row["path"]].hexdigest()} for row in self._plan["rows"]]
        message = (
            f"some of the values that `select` combines are missing in {listed(sorted(self._incomplete), 5)}. A sum is "
            "missing there, and a mean is of the others."
        )
        return rows, message if self._incomplete else None


def _rows_of(variables: dict[str, list[grid.Dated]]) -> list[Record]:
    """A row for each new file. Its `contents` has each variable's times, as numbers or as seconds since 1970."""
    rows: dict[str, Record] = {}
    for name, each in ((name, each) for name, parts in variables.items() for each in parts if each.times.size):
        file, times = cast(GridFile, each.part.origin), each.times
        row: Record = {"path": file.path, "name": each.origin, "size": file.stamp[0], "modified": file.stamp[1]}
        row |= {"product": GRID, "version": "", "state": INGESTED, "contents": {}, "held": [], "synthetic": False}
        row = rows.setdefault(file.path, row | dict.fromkeys(("checksum", "month", "day", "hour", "message")))
        row["contents"].setdefault(name, {"times": []})["times"] += misread.as_numbers(times)
    return [misread.with_reader(row) for row in rows.values()]


def _still_held(old: list[Record], new: list[Record]) -> list[Record]:
    """The old files, less those that have been edited, and those that are gone and whose times the new ones have."""
    paths, supplied = {row["path"] for row in new}, {each for row in new for each in _slots(row)}
    return [
        row for row in old if row["path"] not in paths and (os.path.exists(row["path"]) or not _slots(row) <= supplied)
    ]


def _slots(row: Record) -> set[tuple[str, int]]:
    return {(name, time) for name, each in row["contents"].items() for time in each["times"]}


def _placed(rows: list[Record], grids: dict[str, Grid]) -> list[Record]:
    """The rows, with the position in the cube of each of their times. The earlier files' parts come first."""
    placed = [row | {"contents": dict(row["contents"])} for row in rows]
    for name, each in grids.items():
        old = iter(row for row in placed if row["checksum"] and name in row["contents"])
        by_path, positions = {row["path"]: row for row in placed}, dict[str, list[int]]()
        for part in each.values.parts:
            path: Any = next(old)["path"] if part.origin is _EARLIER else part.origin.path
            positions.setdefault(path, []).extend(part.targets.tolist())
        for path, found in positions.items():
            by_path[path]["contents"][name] = by_path[path]["contents"][name] | {"positions": found}
    return placed
