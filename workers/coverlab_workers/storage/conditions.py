"""One condition in the store.

A task writes each block as one file, which needs no lock. Compaction later moves those rows into the condition's Zarr
arrays. A block is always read by its checksum, from whichever of the two has it.
"""

import json
import math
from collections.abc import Iterable, Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np

from coverlab_workers.storage.locks import lock
from coverlab_workers.storage.measures import BARE, MeasureArray
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.rows import STATUS, ConditionLayout, Rows, checksum, stored_type
from coverlab_workers.storage.zarr_metadata import DAMAGED, attributes, open_array, write_coordinate, write_group


def block_name(start: int, stop: int, checksum: str) -> str:
    return f"{start}-{stop}-{checksum}.rows"


class StoredCondition:
    """It keeps the last chunks that it read, so it serves one task or one reader, and not the next.

    Attributes
    ----------
    is_described : bool
        Whether this object has already made sure of the metadata.
    """

    def __init__(self, root: StorePath, key: str) -> None:
        self.key = key
        self.folder = root / f"conditions/{key}"
        self.blocks = root / f"blocks/{key}"
        self.is_described = False
        self._root = root
        self._page: Rows = {}
        self._page_start = 0
        self._damaged = range(0)

    def header(self) -> dict[str, Any]:
        """Read its attributes. `chunk` is the number of replicates in a block, and `arrays` names its measures."""
        return attributes(self.folder)

    def arrays(self, names: Iterable[str] | None = None) -> dict[str, MeasureArray | None]:
        """Open its measures, or those named. One whose metadata is lost is None."""
        names = list(self.header().get("arrays", ()) if names is None else names)
        return dict(zip(names, self._root.each(lambda name: MeasureArray.open(self.folder, name), names), strict=True))

    def intact_arrays(self, names: Iterable[str] | None = None) -> dict[str, MeasureArray]:
        """Open those of its measures whose metadata is not lost."""
        return {name: array for name, array in self.arrays(names).items() if array}

    def coordinate(self, name: str) -> list[Any] | None:
        """Read the values along a dimension. Gives None if they are lost."""
        with suppress(*DAMAGED):
            return open_array(self.folder / name)[:].tolist()
        return None

    def read(self, start: int, stop: int, expected: str) -> Rows:
        """Read the block that has this checksum. The result is empty if it is lost or damaged."""
        if rows := self._from_page(start, stop, expected) or self.read_file(start, stop, expected):
            return rows
        if start in self._damaged:
            return {}
        for _ in range(2):  # compaction may have replaced the chunks between two requests
            arrays = self.intact_arrays()
            if STATUS not in arrays:
                return {}
            size = arrays[STATUS].chunk_rows
            span = range(start // size * size, -(-stop // size) * size)
            self._page_start = span.start
            self._page = self.read_page(arrays, span.start, min(span.stop, arrays[STATUS].shape[0]))
            if rows := self._from_page(start, stop, expected):
                return rows
        self._damaged = span
        return {}

    def read_file(self, start: int, stop: int, expected: str) -> Rows:
        with suppress(*DAMAGED, TypeError):
            rows = _decode((self.blocks / block_name(start, stop, expected)).read())
            return rows if checksum(rows) == expected else {}
        return {}

    def read_page(self, arrays: Mapping[str, MeasureArray], start: int, stop: int) -> Rows:
        """Read those rows of the arrays, unchecked."""
        return dict(zip(arrays, self._root.each(lambda array: array.read(start, stop), arrays.values()), strict=True))

    def write(self, condition: ConditionLayout, chunk: int, start: int, rows: Rows) -> str:
        """Write a block, and return its checksum."""
        if rows.keys() - set(self.header().get("arrays", ())):
            self.describe(condition, chunk, rows)
        written = checksum(rows)
        (self.blocks / block_name(start, start + len(rows[STATUS]), written)).write(*_encode(rows))
        return written

    def describe(self, condition: ConditionLayout, chunk: int, names: Iterable[str] = ()) -> int:
        """Write whatever is missing of its header, its coordinates and the metadata of its arrays.

        Returns the size of its blocks: `chunk`, unless another run chose first.
        """
        with self.lock("layout"):
            header = self.header()
            coordinates = condition.coordinates()
            for name, values in coordinates.items():
                if self.coordinate(name) != values:
                    write_coordinate(self.folder / name, np.array(values), name)
            known = header.get("arrays") or self._listed_arrays(coordinates)
            arrays = self.arrays(sorted({*known, *names, *condition.measures(), STATUS}))
            self._root.each(MeasureArray.write_header, self._lost_arrays(condition, chunk, arrays))
            whole = {"chunk": chunk, **header, "arrays": list(arrays)}
            if "definition" not in whole:
                whole["definition"] = condition.definition()
            if whole != header:
                write_group(self.folder, whole)
        self._page = {}
        self._damaged = range(0)
        self.is_described = True
        return whole["chunk"]

    def lock(self, kind: str) -> AbstractContextManager[None]:
        return lock(self._root / "locks", kind, self.key)

    def _listed_arrays(self, coordinates: Iterable[str]) -> set[str]:
        """Name its measures by their folders, for when its header is lost."""
        return {name for name in self.folder.names() if "zarr.json" not in name}.difference(coordinates)

    def _lost_arrays(
        self, condition: ConditionLayout, chunk: int, arrays: Mapping[str, MeasureArray | None]
    ) -> list[MeasureArray]:
        """Make the arrays that lack their metadata. All are chunked alike, so that follows from another's."""
        shapes = condition.shapes()
        measures = condition.measures()
        other = next(filter(None, arrays.values()), None)
        return [
            MeasureArray(
                self.folder,
                name,
                shape=(other.shape[0] if other else 0, *shapes.get(name, ())),
                dimensions=("replicate", *measures.get(name, ())),
                chunk_rows=other.chunk_rows if other else chunk,
                chunk_names=other.chunk_names if other else BARE,
            )
            for name, array in arrays.items()
            if array is None
        ]

    def _from_page(self, start: int, stop: int, expected: str) -> Rows:
        first = self._page_start
        if not self._page or not first <= start < stop <= first + len(self._page[STATUS]):
            return {}
        rows = {name: values[start - first : stop - first].copy() for name, values in self._page.items()}
        return rows if checksum(rows) == expected else {}


def _encode(rows: Rows) -> list[bytes]:
    """Give a line of JSON with each array's name and shape, and then their bytes. NumPy's .npz is ten times as slow."""
    shapes = json.dumps([[name, values.shape] for name, values in rows.items()]).encode()
    return [shapes, b"\n", *(values.astype(stored_type(name), copy=False).tobytes() for name, values in rows.items())]


def _decode(contents: bytes) -> Rows:
    rows = {}
    offset = contents.index(b"\n") + 1
    for name, shape in json.loads(contents[:offset]):
        rows[name] = np.frombuffer(contents, stored_type(name), math.prod(shape), offset).reshape(shape).copy()
        offset += rows[name].nbytes
    return rows
