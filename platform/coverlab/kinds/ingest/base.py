"""What the ingestions of all formats share."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from coverlab.catalogue.studies import Record
from coverlab.studies.base import Scenario
from coverlab_workers.data.stamps import Stamp
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.summaries import Design
from coverlab_workers.errors import InputError
from coverlab_workers.hashing import digest
from coverlab_workers.storage.cubes import Cube
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.rows import Rows
from coverlab_workers.storage.store import Store

AFRESH = "Ingest under another name, or start this cube afresh with --replace."
_VALUES_PER_TILE, _VALUES_PER_BLOCK, _MIN_BLOCKS = 8_000_000, 24_000_000, 8


@dataclass(frozen=True)
class Read:
    """What a condition of the first stage has stored: a row for each of its replicates, and its failures."""

    condition: Condition
    rows: Rows
    failures: list[Record]


@dataclass
class Ingestion(ABC):
    """The making of a cube's version `number`, from new files and from any `base`, whose files `rows` lists.

    All that it has learnt from the files is in its `plan`, which lies in the store. So a service can run it without
    seeing them.
    """

    store: Store
    name: str
    number: int
    base: Cube | None
    rows: list[Record]
    identity: str = ""

    @abstractmethod
    def read_stage(self) -> list[Scenario]:
        """Read the new files into pieces. It begins by loading the plan."""

    def check(self, failure: Record) -> None:  # noqa: B027
        """Raise an error if the ingestion must end at this failure of that stage."""

    @abstractmethod
    def take_in(self, read: Read) -> None:
        """Take in what a condition of that stage has found."""

    @abstractmethod
    def build_stage(self) -> tuple[Scenario, Record] | None:
        """Build the cube from the pieces, unless no value changes. With it comes the version's row."""

    @abstractmethod
    def outcome(self) -> tuple[list[Record], str | None]:
        """The rows of the cube's files, and any message."""

    @abstractmethod
    def files(self) -> dict[str, Stamp]:
        """Those that it reads."""

    @property
    def pieces(self) -> StorePath:
        return self.folder("pieces", self.identity)

    def folder(self, kind: str, identity: str) -> StorePath:
        return self.store.path / kind / f"{digest(self.name)}-{self.number}-{identity}"

    def require_room(self, needed: int) -> None:
        if needed > (free := self.store.path.free_bytes()) and not self.pieces.names():
            raise InputError(
                f"this needs over {needed / 1e9:,.1f} GB while it runs, and the store's disk has {free / 1e9:,.1f} GB "
                "free. Choose --variables or a --box."
            )

    def scenario(self, condition: Condition, stage: str, count: int, most: int) -> Scenario:
        chunk = max(1, min(most, math.ceil(count / _MIN_BLOCKS)))
        return Scenario(condition, count, Design(), self.name, None, stage, {}, {"type": stage}, chunk=chunk)

    def building(self, tiles: Any, cube: Cube, identity: str, *others: Any) -> tuple[Scenario, Record]:
        """The second stage, for a cube that has all but its values. `others` are the last arguments of `tiles`."""
        about, length, count = cube.about, cube.times.length, len(cube.cells)
        width = tile_width(cube)
        shape = (tuple(about["variables"]), tuple(cube.hours), length, count, width)
        condition = tiles(identity, self.pieces, cube.path, self.base.path if self.base else None, *shape, *others)
        version = {
            **{key: about[key] for key in ("product", "variables", "box", "synthetic")},
            "version": self.number,
            "path": cube.path.name,
            "cells": count,
            "hours": [hour for hour in cube.hours if hour >= 0],
            "first_time": cube.times.label(0),
            "last_time": cube.times.label(-1),
            "times": length,
        }
        return self.scenario(condition, "build", condition.count, _VALUES_PER_BLOCK // (width * length)), version


def tile_width(cube: Cube) -> int:
    """Cells in a tile, which is of whole chunks."""
    chunk = cube.chunk_width()
    return min(len(cube.cells), chunk * max(1, _VALUES_PER_TILE // (chunk * cube.times.length)))
