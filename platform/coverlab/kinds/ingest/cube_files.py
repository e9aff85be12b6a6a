"""Which file supplies each time and hour of a cube."""

import hashlib
import os
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from coverlab.readers.archive import ArchiveFile
from coverlab_workers.errors import InputError
from coverlab_workers.isccp import names

INGESTED, SUPERSEDED, DUPLICATE, FAILED = "ingested", "superseded", "duplicate", "failed"

Slot = tuple[datetime, int]


@dataclass(eq=False)
class FileRecord:
    """A file that has been read. `contents` has a CRC of its values for each hour, and `held` the hours in use."""

    found: ArchiveFile
    checksum: str | None
    contents: dict[int, int] = field(default_factory=dict)
    held: set[int] = field(default_factory=set)
    synthetic: bool = False
    failure: str | None = None

    @property
    def rank(self) -> tuple[int, ...]:
        return self.found.name.rank

    @classmethod
    def failed(cls, found: ArchiveFile, cause: str) -> "FileRecord":
        try:
            with open(found.path, "rb") as file:
                return cls(found, hashlib.file_digest(file, "sha256").hexdigest(), failure=cause)
        except OSError:
            return cls(found, None, failure=cause)

    @classmethod
    def of(cls, row: dict[str, Any]) -> "FileRecord":
        name = names.parse(row["name"])
        assert name is not None
        found = ArchiveFile(row["path"], name, (row["size"], row["modified"]))
        failure = row["message"] if row["state"] == FAILED else None
        contents = {int(hour): crc for hour, crc in row["contents"].items()}
        return cls(found, row["checksum"], contents, set(row["held"]), row["synthetic"], failure)


class CubeFiles:
    def __init__(self, rows: list[dict[str, Any]]) -> None:
        self.entries = list(map(FileRecord.of, rows))
        self.holders: dict[Slot, FileRecord] = {
            (entry.found.name.time, hour): entry for entry in self.entries for hour in entry.held
        }

    def unread(self, files: list[ArchiveFile]) -> list[ArchiveFile]:
        """The files that are new or changed, and those that failed before, perhaps through a fault of the machine."""
        known = {(entry.found.path, entry.found.stamp) for entry in self.entries if not entry.failure}
        return [each for each in files if (each.path, each.stamp) not in known]

    def add(self, new: list[FileRecord]) -> dict[Slot, FileRecord]:
        """Add the files that were just read. Returns each time and hour whose values change, with its new file."""
        read = {entry.found.path: entry for entry in new}
        changes = {}
        for entry in sorted(new, key=lambda entry: entry.rank, reverse=True):
            slots = [(entry.found.name.time, hour) for hour in entry.contents]
            if rival := next((self.holders[slot] for slot in slots if self._contradicts(entry, slot, read)), None):
                entry.failure = (
                    f"it has the date and version of {rival.found.path}, which the cube holds, but other values. "
                    "Remove the wrong one, and ingest again."
                )
                continue
            for slot in slots:
                holder, hour = self.holders.get(slot), slot[1]
                if not holder or entry.rank > holder.rank or (entry.rank == holder.rank and _is_stale(holder, read)):
                    if holder is None or holder.contents[hour] != entry.contents[hour]:
                        changes[slot] = entry
                    if holder:
                        holder.held.remove(hour)
                    entry.held.add(hour)
                    self.holders[slot] = entry
        # The record of a file stays while it supplies the cube, or is what a later version superseded.
        self.entries = [
            entry
            for entry in self.entries
            if entry.held or (entry.found.path not in read and (os.path.exists(entry.found.path) or self._newer(entry)))
        ] + new
        return changes

    def _contradicts(self, entry: FileRecord, slot: Slot, read: dict[str, FileRecord]) -> bool:
        holder, hour = self.holders.get(slot), slot[1]
        if holder is None or entry.rank != holder.rank:
            return False
        return holder.contents[hour] != entry.contents[hour] and not _is_stale(holder, read)

    def _newer(self, entry: FileRecord) -> FileRecord | None:
        holders = (self.holders.get((entry.found.name.time, hour)) for hour in entry.contents)
        return next((holder for holder in holders if holder and holder.rank > entry.rank), None)

    def row(self, entry: FileRecord, product: str) -> dict[str, Any]:
        name, message = entry.found.name, entry.failure
        state = FAILED if message else INGESTED
        if not message and not entry.held:
            newer = self._newer(entry)
            other = newer or self.holders[name.time, next(iter(entry.contents))]
            state, message = SUPERSEDED if newer else DUPLICATE, f"the cube holds {other.found.path} instead."
        try:
            month = f"{name.time:%Y-%m}-01"
        except InputError:
            month = None
        return {
            "path": entry.found.path,
            "name": os.path.basename(entry.found.path),
            "size": entry.found.stamp[0],
            "modified": entry.found.stamp[1],
            "checksum": entry.checksum,
            "product": name.product if entry.failure else product,
            "version": name.version,
            "month": month,
            "day": name.day if name.kind == "hgg" else None,
            "hour": None if name.hour == names.ALL_HOURS else name.hour,
            "state": state,
            "message": message,
            "synthetic": entry.synthetic,
            "contents": entry.contents,
            "held": sorted(entry.held),
        }


def _is_stale(holder: FileRecord, read: dict[str, FileRecord]) -> bool:
    """Whether its file has since been replaced, moved or removed."""
    return read.get(holder.found.path, holder) is not holder or not os.path.exists(holder.found.path)
