"""The Zarr store: every replicate, and copies of the data that studies read.

    conditions/<key>/   an array for each measure, chunked along `replicate`
    blocks/<key>/       a file for each block, until the condition is finished and they are compacted
    data/<key>/         a copy of a study's data or of a user's modules, never changed
    cubes/<key>/        one version of a cube, never changed
    pieces/<key>/       what an ingestion has read, until its cube is complete
    locks/              empty files, which writers lock

The store does not know what is finished; the catalogue's ledger does.
"""

import uuid
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import zarr

from coverlab_workers.errors import InputError
from coverlab_workers.storage.conditions import StoredCondition
from coverlab_workers.storage.locks import lock
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.zarr_metadata import attributes, has_header, write_group

if TYPE_CHECKING:
    from coverlab_workers.data.panel import Panel

FORMAT = 2
_GROUPS = ("conditions", "data", "cubes")
# Zarr warns of a folder that is none of its own, so each of these is an empty array.
_FOLDERS = ("locks", "pieces", "blocks")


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

    def create(self, identity: str | None = None) -> str:
        """Make the store, or mend its top folders, and return its identity: this one, if it has lost its own."""
        if (
            (found := self.identity())
            and attributes(self.path)["coverlab_format"] == FORMAT
            and not self.lost_headers()
        ):
            return found
        if not found and any(not name.startswith((*_GROUPS, *_FOLDERS, "zarr.")) for name in self.path.names()):
            raise InputError(f"{self} holds other files. Give the store a new or empty folder.")
        try:
            with lock(self.path / "locks", "layout", ""):
                identity = self.identity() or identity or uuid.uuid4().hex
                for name in _GROUPS:
                    write_group(self.path / name, {})
                for name in set(_FOLDERS).intersection(self.lost_headers()):
                    empty: Any = {"shape": 0, "dtype": "i1", "dimension_names": ["nothing"]}
                    (self.path / name / "zarr.json").remove()
                    zarr.open_array((self.path / name).zarr(write=True), mode="a", zarr_format=3, **empty)
                write_group(self.path, {**attributes(self.path), "coverlab_format": FORMAT, "coverlab_id": identity})
        except FileNotFoundError as error:
            cause = str(error).rstrip(".")
            raise InputError(
                f"the store {self} cannot be made: {cause}. Create the bucket or folder above it."
            ) from None
        return identity

    def lost_headers(self) -> list[str]:
        """The top folders that lack their Zarr metadata."""
        return [name for name in (*_GROUPS, *_FOLDERS) if not has_header(self.path / name)]

    def is_shared(self) -> bool:
        """Whether more than one catalogue has used it."""
        return bool(attributes(self.path).get("coverlab_shared"))

    def mark_shared(self) -> None:
        write_group(self.path, {**attributes(self.path), "coverlab_shared": True})

    def condition(self, key: str) -> StoredCondition:
        return StoredCondition(self.path, key)

    def data(self, key: str) -> StorePath:
        return self.path / f"data/{key}"

    def put_panel(self, panel: "Panel") -> None:
        from coverlab_workers.storage import panels

        with lock(self.path / "locks", "layout", panel.key):
            panels.put(self.data(panel.key), panel)

    def panel(self, key: str) -> "Panel":
        from coverlab_workers.storage import panels

        return panels.opened(self.data(key))
