"""The two conditions that ingest ISCCP files. Files come by month and cubes are read by cell, so it takes two passes.

`Pieces` turns each file into a piece: the chosen values as bare bytes, by hour, variable and cell. `Tiles` builds the
cube's next version from those and from its last.
"""

import math
import zlib
from abc import abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from coverlab_workers.arrays import Ints
from coverlab_workers.data.stamps import Stamp, require_unchanged
from coverlab_workers.engine.conditions import Condition, Panels
from coverlab_workers.errors import RunError
from coverlab_workers.hashing import digest
from coverlab_workers.isccp import files
from coverlab_workers.isccp.names import SLOTS
from coverlab_workers.storage.cubes import Cube
from coverlab_workers.storage.paths import StorePath


@dataclass(frozen=True, eq=False)
class Stage(Condition):
    """One pass of an ingestion. `identity` is unique to it, and the pieces are in `folder`."""

    # This is stored, and is part of the key, so it stays when a class is renamed.
    stage: ClassVar[str]

    identity: str
    folder: StorePath

    @property
    def key(self) -> str:
        return digest(self.definition())

    def definition(self) -> dict[str, Any]:
        return {"stage": self.stage, "identity": self.identity}

    def measures(self) -> dict[str, tuple[str, ...]]:
        return {}

    def coordinates(self) -> dict[str, list[Any]]:
        return {}


@dataclass(frozen=True, eq=False)
class Building(Stage):
    """A replicate is a tile: one of the cube's `variables` at one hour, for all times and `width` of its `cells`."""

    cube: StorePath
    previous: StorePath | None
    variables: tuple[str, ...]
    hours: tuple[int, ...]
    length: int
    cells: int
    width: int

    @property
    def count(self) -> int:
        return math.prod(self._shape)

    def evaluate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        try:
            Cube(self.cube).write(*(tile := self._tile(replicate)), self._values(*tile))
        except RunError:
            raise
        except Exception as error:  # a tile is never left out
            raise unwritable(error) from error
        return {}

    def is_intact(self, replicate: int, found: dict[str, Any]) -> bool:
        try:
            Cube(self.cube).read(*self._tile(replicate))
        except RunError:
            return False
        return True

    @abstractmethod
    def _values(self, variable: str, hour: int, span: slice) -> Any:
        """By time and cell. `hour` is a position among `hours`."""

    @property
    def _shape(self) -> tuple[int, int, int]:
        return len(self.variables), len(self.hours), -(-self.cells // self.width)

    def _tile(self, replicate: int) -> tuple[str, int, slice]:
        variable, hour, tile = map(int, np.unravel_index(replicate, self._shape))
        return self.variables[variable], hour, slice(tile * self.width, min((tile + 1) * self.width, self.cells))


@dataclass(frozen=True, eq=False)
class Pieces(Stage):
    """Replicate r reads `paths[r]`, and writes the piece numbered `first + r`.

    It stores the file's SHA-256 as eight words, and a CRC of its values for each hour that it has.
    """

    stage = "Pieces"

    selection: files.Selection
    first: int
    paths: tuple[str, ...]
    stamps: tuple[Stamp, ...]

    def measures(self) -> dict[str, tuple[str, ...]]:
        return {"checksum": ("word",), "content": ("hour",), "synthetic": ()}

    def coordinates(self) -> dict[str, list[Any]]:
        return {"word": list(range(8)), "hour": list(SLOTS)}

    def evaluate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        require_unchanged(self.paths[replicate], self.stamps[replicate])
        reading = files.read(Path(self.paths[replicate]), self.selection)
        parts = {hour: np.ascontiguousarray(reading.slots[hour]).data for hour in SLOTS if hour in reading.slots}
        try:
            self._piece(replicate).write(*parts.values())
        except FileNotFoundError as error:
            raise unwritable(error) from error
        return {
            "checksum": np.frombuffer(reading.checksum, ">u4"),
            "content": [zlib.crc32(parts[hour]) if hour in parts else np.nan for hour in SLOTS],
            "synthetic": reading.synthetic,
        }

    def is_intact(self, replicate: int, found: dict[str, Any]) -> bool:
        expected = found["content"][~np.isnan(found["content"])].tolist()
        try:
            parts = np.frombuffer(self._piece(replicate).read(), np.uint8).reshape(len(expected), -1)
        except (FileNotFoundError, ValueError):
            return False
        return [zlib.crc32(part.data) for part in parts] == expected

    def locate(self, replicate: int, panels: Panels) -> dict[str, Any]:
        return {"series": Path(self.paths[replicate]).name}

    def _piece(self, replicate: int) -> StorePath:
        return self.folder / str(self.first + replicate)


@dataclass(frozen=True, eq=False)
class Tiles(Building):
    """`sources` has a row for each new hour and time: the hour, the time's position, the piece, and which part of it.

    The rows are in order of time.
    """

    stage = "Tiles"

    selection: files.Selection
    sources: Ints

    def _values(self, variable: str, hour: int, span: slice) -> Any:
        _, times, pieces, parts = self.sources[self.sources[:, 0] == self.hours[hour]].T
        values = self.selection.decode(self._gather(pieces, parts, variable, span), variable)
        if times.size < self.length:
            values, new = self._earlier(variable, self.hours[hour], span), values
            values[times] = new
        return values

    def _gather(self, pieces: Ints, parts: Ints, variable: str, span: slice) -> Any:
        variables = self.selection.variables
        rows = np.empty((pieces.size, span.stop - span.start), self.selection.dtype)
        offsets = ((parts * len(variables) + variables.index(variable)) * self.cells + span.start) * rows.itemsize
        self.folder.read_into(rows, list(map(str, pieces.tolist())), offsets.tolist())
        return rows

    def _earlier(self, variable: str, hour: int, span: slice) -> Any:
        """What the last version has, on the new axis of time."""
        values = np.full((self.length, span.stop - span.start), np.nan, np.float32)
        if self.previous and hour in (last := Cube(self.previous)).hours:
            old = last.read(variable, last.hours.index(hour), span)
            start = (last.axis.first - Cube(self.cube).axis.first) // last.axis.step
            values[start : start + len(old)] = old
        return values


def unwritable(error: Exception) -> RunError:
    return RunError(f"the cube cannot be built in the store: {getattr(error, 'strerror', None) or error}.")
