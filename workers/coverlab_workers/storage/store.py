"""The Zarr store: every replicate, and copies of the data that studies read.

    conditions/<key>/   an array for each measure, chunked along `replicate`
    data/<key>/         a copy of a study's data, never changed
    cubes/<key>/        one version of a cube, never changed
    pieces/<key>/       what an ingestion has read, until its cube is complete
    locks/              empty files, which writers lock

The store does not know what is finished; the catalogue's ledger does.
"""

import hashlib
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from zarr.codecs import ZstdCodec

from coverlab_workers.errors import InputError
from coverlab_workers.storage.locks import lock
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.rows import MISSING, STATUS, ConditionLayout, Rows
from coverlab_workers.storage.zarr_metadata import DAMAGED, attributes, open_array, write_array, write_group

if TYPE_CHECKING:
    from coverlab_workers.data.panel import Panel

FORMAT = 1
_GROUPS = ("conditions", "data", "cubes")
# Zarr warns of a folder that is none of its own, so each of these is an empty array.
_FOLDERS = ("locks", "pieces")
_STATUS_FLAGS: dict[str, Any] = {"flag_values": [0, 1, 2], "flag_meanings": "missing scored failed"}


def checksum(rows: Rows) -> str:
    """Arrays that are all NaN here are left out: another block may have added them to the condition."""
    total = hashlib.sha256()
    for name, values in sorted(rows.items()):
        if not (missing := np.isnan(values)).all():
            total.update(name.encode() + np.where(missing, np.nan, values).tobytes())
    return total.hexdigest()[:32]


@dataclass(frozen=True)
class Store:
    path: StorePath

    def __str__(self) -> str:
        return str(self.path)

    def identity(self) -> str | None:
        """What tells this store from any other; None if there is none here yet."""
        found = attributes(self.path)
        if found.get("coverlab_format", FORMAT) > FORMAT:
            raise InputError(f"the store {self} was written by a newer coverlab. Upgrade coverlab.")
        return found.get("coverlab_id")

    def create(self) -> str:
        """Make the store unless it exists, and return its identity."""
        if identity := self.identity():
            return identity
        if any(not name.startswith((*_GROUPS, *_FOLDERS, "zarr.")) for name in self.path.names()):
            raise InputError(f"{self} holds other files. Give the store a new or empty folder.")
        try:
            with self._lock("layout", ""):
                if not (identity := self.identity()):
                    identity = uuid.uuid4().hex
                    for name in _GROUPS:
                        write_group(self.path / name, {})
                    for name in _FOLDERS:
                        empty: Any = {"shape": 0, "dtype": "i1", "dimension_names": ["nothing"]}
                        zarr.open_array((self.path / name).zarr(write=True), mode="a", zarr_format=3, **empty)
                    write_group(self.path, {"coverlab_format": FORMAT, "coverlab_id": identity})
        except FileNotFoundError as error:
            cause = str(error).rstrip(".")
            raise InputError(
                f"the store {self} cannot be made: {cause}. Create the bucket or folder above it."
            ) from None
        return identity

    # Replicates

    def folder(self, key: str) -> StorePath:
        return self.path / f"conditions/{key}"

    def chunk_size(self, key: str) -> int | None:
        return attributes(self.folder(key)).get("chunk")

    def settle_chunk_size(self, condition: ConditionLayout, proposed: int) -> int:
        """The condition's chunk size: `proposed`, unless another run chose first."""
        with self._lock("layout", condition.key):
            return self._header(condition, proposed)["chunk"]

    def names(self, key: str) -> list[str]:
        """The names of a condition's arrays."""
        return attributes(self.folder(key)).get("arrays", [])

    def arrays(self, key: str, names: list[str] | None = None) -> dict[str, Any]:
        """A condition's Zarr arrays, or those named, to read."""
        return self._by_name(lambda name: open_array(self.folder(key) / name), names or self.names(key))

    def read(self, key: str, start: int, stop: int) -> Rows:
        """Read those replicates. The result is empty if their chunks cannot be decoded."""
        try:
            return self._by_name(lambda name: open_array(self.folder(key) / name)[start:stop], self.names(key))
        except DAMAGED:
            return {}

    def write(self, condition: ConditionLayout, chunk: int, start: int, rows: Rows, size: int) -> None:
        """Write the first rows of one chunk, in arrays at least `size` long.

        Zarr replaces a chunk atomically, and keeps the rows past these. So a run that wants fewer replicates
        never takes away what another wrote, provided that each holds the lock.
        """
        stop, folder = start + len(rows[STATUS]), self.folder(condition.key)

        def put(name: str) -> None:
            array = arrays[name]
            values = rows.get(name, array.fill_value)
            try:
                array[start:stop] = values
            except DAMAGED:
                first = (start // array.chunks[0], *[0] * (array.ndim - 1))
                (folder / name / array.metadata.encode_chunk_key(first)).remove()
                array[start:stop] = values

        with self._lock("chunk", f"{condition.key} {start}"):
            arrays = self._open_for_writing(folder, self.names(condition.key))
            # Zarr writes a chunk at an array's end without reading it. That would drop the rows of a run that has
            # since made the array longer, so the length is read within the lock.
            if rows.keys() - arrays.keys() or any(each.shape[0] < max(size, stop) for each in arrays.values()):
                arrays = self._extend_arrays(condition, chunk, rows, max(size, stop))
            self.path.each(put, arrays)

    def _extend_arrays(self, condition: ConditionLayout, chunk: int, rows: Rows, size: int) -> dict[str, Any]:
        folder, dimensions = self.folder(condition.key), condition.measures()

        def make(name: str) -> Any:
            if name in arrays:
                if arrays[name].shape[0] < size:
                    arrays[name].resize((size, *arrays[name].shape[1:]))
                return arrays[name]
            return zarr.create_array(
                (folder / name).zarr(write=True),
                shape=(size, *rows[name].shape[1:]),
                chunks=(chunk, *rows[name].shape[1:]),
                dtype=rows[name].dtype,
                fill_value=MISSING if name == STATUS else np.nan,
                compressors=ZstdCodec(checksum=True),
                dimension_names=("replicate", *dimensions.get(name, ())),
                attributes=_STATUS_FLAGS if name == STATUS else None,
                overwrite=True,
            )

        with self._lock("layout", condition.key):
            header = self._header(condition, chunk)
            arrays = self._open_for_writing(folder, header["arrays"])
            size = max([size, *(array.shape[0] for array in arrays.values())])
            arrays = self._by_name(make, sorted({*arrays, *rows}))
            if list(arrays) != header["arrays"]:
                write_group(folder, {**header, "arrays": list(arrays)})
        return arrays

    def _header(self, condition: ConditionLayout, chunk: int) -> dict[str, Any]:
        """The condition's header, which is written now if the condition is new to the store."""
        folder = self.folder(condition.key)
        if "chunk" not in (header := attributes(folder)):
            for name, values in condition.coordinates().items():
                write_array(folder / name, np.array(values), (name,))
            write_group(folder, header := {"chunk": chunk, "arrays": [], "definition": condition.definition()})
        return header

    def _open_for_writing(self, folder: StorePath, names: list[str]) -> dict[str, Any]:
        """Open those arrays for writing, leaving out any that are damaged."""

        def try_open(name: str) -> Any:
            with suppress(*DAMAGED):
                return open_array(folder / name, write=True)

        return {name: array for name, array in self._by_name(try_open, names).items() if array is not None}

    def _by_name(self, function: Callable[[str], Any], names: list[str]) -> dict[str, Any]:
        return dict(zip(names, self.path.each(function, names), strict=True))

    # Data

    def data(self, key: str) -> StorePath:
        return self.path / f"data/{key}"

    def put_panel(self, panel: "Panel") -> None:
        from coverlab_workers.storage import panels as stored_panels

        with self._lock("layout", panel.key):
            stored_panels.put(self.data(panel.key), panel)

    def panel(self, key: str) -> "Panel":
        from coverlab_workers.storage import panels as stored_panels

        return stored_panels.opened(self.data(key))

    def _lock(self, kind: str, subject: str) -> AbstractContextManager[Any]:
        return lock(self.path / "locks", kind, subject)
