"""The two conditions that ingest any other grid. `Slabs` turns each slab into a piece, and `GridTiles` builds the cube.

Both follow a plan that lies beside the pieces, so a task carries nothing large.
"""

import hashlib
import warnings
from dataclasses import dataclass, fields
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from coverlab_workers.data.grid_files import GridFile
from coverlab_workers.data.tiles import FileValues, Part, Places, Slab
from coverlab_workers.engine.conditions import Panels
from coverlab_workers.errors import Note, RunError
from coverlab_workers.kinds.ingest import Building, Stage, unwritable
from coverlab_workers.storage import bundles
from coverlab_workers.storage.cubes import Cube, as_slice
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.zarr_metadata import DAMAGED


@dataclass(frozen=True)
class Plan:
    """Every slab with its part, in the order of the pieces.

    `earlier` has, for a variable, the positions of the times that the cube's last version supplies: there, and here.
    """

    slabs: list[tuple[Part, Slab]]
    dtypes: dict[str, str]
    earlier: dict[str, list[list[int]]]

    @classmethod
    def of(cls, variables: dict[str, FileValues], earlier: dict[str, list[list[int]]]) -> "Plan":
        parts = [part for each in variables.values() for part in each.parts]
        slabs = [(part, slab) for part in parts for slab in part.slabs()]
        return cls(slabs, {name: each.dtype for name, each in variables.items()}, earlier)

    def save(self, folder: StorePath) -> None:
        parts = list(dict.fromkeys(part for part, _ in self.slabs))
        places = list(dict.fromkeys(part.places for part in parts))
        described = [
            {each.name: getattr(part, each.name) for each in fields(part)}
            | {"origin": vars(part.origin), "places": places.index(part.places)}
            | {"records": part.records.tolist(), "targets": part.targets.tolist()}
            for part in parts
        ]
        header = {"parts": described, "sizes": [each.sizes for each in places]}
        header |= {"dtypes": self.dtypes, "earlier": self.earlier}
        bundles.put(folder / "slabs", header, {f"places{i}": each.flat for i, each in enumerate(places)})

    def write_piece(self, number: int, folder: StorePath) -> bytes:
        """It is bare bytes, by cell and record. Returns their SHA-256."""
        part, slab = self.slabs[number]
        content = np.ascontiguousarray(part.read(slab), self.dtypes[part.name]).data
        try:
            (folder / str(number)).write(content)
        except FileNotFoundError as error:
            raise unwritable(error) from error
        return hashlib.sha256(content).digest()

    def tile(self, variable: str, span: slice, length: int, folder: StorePath) -> Any:
        """By time and cell."""
        values = np.full((span.stop - span.start, length), np.nan, self.dtypes[variable])
        for number, (part, slab) in enumerate(self.slabs):
            low, high = np.searchsorted(slab.cells, [span.start, span.stop]).tolist()
            if part.name == variable and low < high:
                cells, times = as_slice(slab.cells[low:high] - span.start), part.targets[slab.records]
                found = np.empty((high - low, times.size), values.dtype)
                folder.read_into(found.reshape(1, -1), [str(number)], [low * found[0].nbytes])
                values[cells if isinstance(cells, slice) else cells[:, None], as_slice(times)] = found
        return values.T


@lru_cache(maxsize=2)
def saved_plan(folder: StorePath) -> Plan:
    try:
        header, arrays = bundles.read(folder / "slabs")
    except DAMAGED as error:
        raise RunError(f"the plan of this ingestion is lost or damaged ({error}). Submit it again.") from error
    places = [Places(sizes, arrays[f"places{i}"]) for i, sizes in enumerate(header["sizes"])]
    slabs = []
    for each in header["parts"]:
        origin = GridFile(**each["origin"] | {"stamp": tuple(each["origin"]["stamp"])})
        times = {name: np.array(each[name]) for name in ("records", "targets")}
        part = Part(**each | times | {"origin": origin, "places": places[each["places"]]})
        slabs += [(part, slab) for slab in part.slabs()]
    return Plan(slabs, header["dtypes"], header["earlier"])


@dataclass(frozen=True, eq=False)
class Slabs(Stage):
    """Replicate r writes piece r, and stores its SHA-256 as eight words. `incomplete` marks a gap in a sum or mean."""

    stage = "Slabs"

    def measures(self) -> dict[str, tuple[str, ...]]:
        return {"checksum": ("word",), "incomplete": ()}

    def coordinates(self) -> dict[str, list[Any]]:
        return {"word": list(range(8))}

    def evaluate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        with warnings.catch_warnings(record=True, action="always", category=Note) as said:
            checksum = saved_plan(self.folder).write_piece(replicate, self.folder)
        return {"checksum": np.frombuffer(checksum, ">u4"), "incomplete": any(each.category is Note for each in said)}

    def is_intact(self, replicate: int, found: dict[str, Any]) -> bool:
        try:
            return (
                hashlib.sha256((self.folder / str(replicate)).read()).digest()
                == found["checksum"].astype(">u4").tobytes()
            )
        except FileNotFoundError:
            return False

    def locate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        return {"series": Path(saved_plan(self.folder).slabs[replicate][0].origin.path).name}


@dataclass(frozen=True, eq=False)
class GridTiles(Building):
    stage = "GridTiles"

    def _values(self, variable: str, hour: int, span: slice) -> Any:
        plan = saved_plan(self.folder)
        values = plan.tile(variable, span, self.length, self.folder)
        if self.previous and variable in plan.earlier:
            there, here = plan.earlier[variable]
            values[here] = Cube(self.previous).read(variable, 0, span)[there]
        return values
