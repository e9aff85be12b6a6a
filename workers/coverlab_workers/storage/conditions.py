"""One condition in the store.

A task writes each block as one file, which needs no lock. Compaction later moves those rows into the condition's Zarr
arrays. A block is always read by its checksum, from whichever of the two has it.
"""

import json
import math
from collections.abc import Iterable
from contextlib import AbstractContextManager, suppress
from typing import Any

import numpy as np

from coverlab_workers.storage.locks import lock
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.rows import MISSING, STATUS, ConditionLayout, Rows, checksum
from coverlab_workers.storage.zarr_metadata import (
    DAMAGED,
    FLAT_KEYS,
    attributes,
    open_array,
    write_coordinate,
    write_group,
)

_STATUS_FLAGS = {"flag_values": [0, 1, 2], "flag_meanings": "missing scored failed"}
_CODECS = [
    {"name": "bytes", "configuration": {"endian": "little"}},
    {"name": "zstd", "configuration": {"level": 0, "checksum": True}},
]


def block_name(start: int, stop: int, checksum: str) -> str:
    return f"{start}-{stop}-{checksum}.rows"


def array_header(name: str, condition: ConditionLayout, length: int, rows: int, keys: Any) -> dict[str, Any]:
    """Zarr's metadata for a measure with that many replicates, and that many `rows` in a chunk."""
    shape = condition.shapes().get(name, ())
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [length, *shape],
        "data_type": "int8" if name == STATUS else "float64",
        "fill_value": MISSING if name == STATUS else "NaN",
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [rows, *shape]}},
        "chunk_key_encoding": keys,
        "codecs": _CODECS,
        "dimension_names": ["replicate", *condition.measures().get(name, ())],
        "attributes": _STATUS_FLAGS if name == STATUS else {},
    }


class StoredCondition:
    """It keeps the last chunks that it read, so it serves one task or one reader, and not the next."""

    def __init__(self, root: StorePath, key: str) -> None:
        self.key, self._root = key, root
        self.folder, self.blocks = root / f"conditions/{key}", root / f"blocks/{key}"
        self._page: tuple[int, Rows] = (0, {})
        self._damaged = range(0)
        self.is_described = False  # whether this object has already made sure of the metadata

    def header(self) -> dict[str, Any]:
        """Its `chunk` is the number of replicates in a block, and `arrays` names its measures."""
        return attributes(self.folder)

    def arrays(self, names: Iterable[str] | None = None) -> dict[str, Any]:
        """Its measures, or the arrays named, with None for any whose metadata is lost."""

        def try_open(name: str) -> Any:
            with suppress(*DAMAGED):
                return open_array(self.folder / name)

        names = list(self.header().get("arrays", ()) if names is None else names)
        return dict(zip(names, self._root.each(try_open, names), strict=True))

    def read(self, start: int, stop: int, expected: str) -> Rows:
        """The block that has this checksum. The result is empty if it is lost or damaged."""
        if rows := self._from_page(start, stop, expected) or self.read_file(start, stop, expected):
            return rows
        if start in self._damaged:
            return {}
        for _ in range(2):  # compaction may have replaced the chunks between two requests
            arrays = self.arrays()
            if arrays.get(STATUS) is None:
                return {}
            size = arrays[STATUS].chunks[0]
            span = range(start // size * size, -(-stop // size) * size)
            self._page = (
                span.start,
                read_page(self._root, arrays, span.start, min(span.stop, arrays[STATUS].shape[0])),
            )
            if rows := self._from_page(start, stop, expected):
                return rows
        self._damaged = span
        return {}

    def read_file(self, start: int, stop: int, expected: str) -> Rows:
        with suppress(*DAMAGED, TypeError):
            rows = _decode((self.blocks / block_name(start, stop, expected)).read())
            return rows if checksum(rows) == expected else {}
        return {}

    def write(self, condition: ConditionLayout, chunk: int, start: int, rows: Rows) -> str:
        """Write a block, and return its checksum."""
        if rows.keys() - set(self.header().get("arrays", ())):
            self.describe(condition, chunk, rows)
        found = checksum(rows)
        (self.blocks / block_name(start, start + len(rows[STATUS]), found)).write(*_encode(rows))
        return found

    def describe(self, condition: ConditionLayout, chunk: int, names: Iterable[str] = ()) -> int:
        """Write whatever is missing of its header, its coordinates and the metadata of its arrays.

        Returns the size of its blocks: `chunk`, unless another run chose first.
        """
        with self.lock("layout"):
            header, coordinates = self.header(), condition.coordinates()
            for name in self._lost_coordinates(coordinates):
                write_coordinate(self.folder / name, np.array(coordinates[name]), name)
            present = [name for name in self.folder.names() if name not in coordinates and "zarr.json" not in name]
            known = header.get("arrays", present)
            arrays = self.arrays(sorted({*known, *names, *condition.measures(), STATUS}))
            # All arrays are chunked alike, so lost metadata follow from another's.
            other = next((array for array in arrays.values() if array is not None), None)
            like = (other.shape[0], other.chunks[0], key_encoding(other)) if other else (0, chunk, FLAT_KEYS[1])
            self._root.each(
                lambda name: self.write_array_header(name, array_header(name, condition, *like)),
                [name for name, array in arrays.items() if array is None],
            )
            whole = {"chunk": chunk, "definition": condition.definition(), **header, "arrays": list(arrays)}
            if whole != header:
                write_group(self.folder, whole)
        self._page, self._damaged, self.is_described = (0, {}), range(0), True
        return whole["chunk"]

    def _lost_coordinates(self, coordinates: dict[str, list[Any]]) -> list[str]:
        def is_lost(name: str) -> bool:
            with suppress(*DAMAGED):
                return bool(open_array(self.folder / name)[:].tolist() != coordinates[name])
            return True

        return list(filter(is_lost, coordinates))

    def write_array_header(self, name: str, header: dict[str, Any], *, durable: bool = False) -> None:
        (self.folder / name / "zarr.json").write(json.dumps(header, indent=2).encode(), durable=durable)

    def lock(self, kind: str) -> AbstractContextManager[None]:
        return lock(self._root / "locks", kind, self.key)

    def _from_page(self, start: int, stop: int, expected: str) -> Rows:
        first, page = self._page
        if not page or not first <= start < stop <= first + len(page[STATUS]):
            return {}
        rows = {name: values[start - first : stop - first].copy() for name, values in page.items()}
        return rows if checksum(rows) == expected else {}


def _encode(rows: Rows) -> list[bytes]:
    """A line of JSON with each array's name and shape, and then their bytes. NumPy's .npz takes ten times as long."""
    shapes = json.dumps([[name, values.shape] for name, values in rows.items()]).encode()
    return [shapes, b"\n", *(values.astype(_type(name), copy=False).tobytes() for name, values in rows.items())]


def _decode(contents: bytes) -> Rows:
    rows, offset = {}, contents.index(b"\n") + 1
    for name, shape in json.loads(contents[:offset]):
        rows[name] = np.frombuffer(contents, _type(name), math.prod(shape), offset).reshape(shape).copy()
        offset += rows[name].nbytes
    return rows


def _type(name: str) -> str:
    return "i1" if name == STATUS else "<f8"


def key_encoding(array: Any) -> Any:
    return array.metadata.chunk_key_encoding.to_dict()


def read_page(store: StorePath, arrays: dict[str, Any], start: int, stop: int) -> Rows:
    """Those rows of the arrays, with fill values for any that are absent or cannot be decoded."""

    def read(array: Any) -> Any:
        values = np.full((max(0, stop - start), *array.shape[1:]), array.fill_value, array.dtype)
        try:
            found = array[start:stop]
            values[: len(found)] = found
        except DAMAGED:  # some of its chunks may still be sound
            for first in range(start, min(stop, array.shape[0]), array.chunks[0]):
                with suppress(*DAMAGED):
                    found = array[first : min(stop, first + array.chunks[0])]
                    values[first - start : first - start + len(found)] = found
        return values

    names = [name for name, array in arrays.items() if array is not None]
    return dict(zip(names, store.each(read, map(arrays.get, names)), strict=True))
