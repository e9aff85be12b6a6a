"""Where a study's grids come from: a cube that has a name, or one that is made for it from its files."""

from __future__ import annotations

import ctypes
import hashlib
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from coverlab.catalogue import studies
from coverlab.kinds.ingest import cubes
from coverlab.readers.panels import SMALL, Grid
from coverlab.results.base import Results
from coverlab.scheduling.backend import Backend
from coverlab_workers.data.stamps import stamp
from coverlab_workers.errors import CoverlabError, InputError, note
from coverlab_workers.hashing import digest
from coverlab_workers.storage import bundles, copies
from coverlab_workers.storage.paths import StorePath

if TYPE_CHECKING:  # these bring xarray, which most studies do not need
    from coverlab_workers.storage.cubes import Cube

Start = Callable[[Any, list[Any]], Any]
"""Starts a job's scenarios, and returns the run."""


class Inputs(ExitStack):
    """The `Cubes` of one study. What it made only to copy series out of is removed when it closes.

    Without `start` it stores nothing, and makes what it must in a temporary folder.
    """

    def __init__(self, backend: Backend, study: str = "", start: Start | None = None) -> None:
        super().__init__()
        self._backend, self._study, self._start = backend, study, start
        self._pending: list[Callable[[], object]] = []

    def __call__(self, name: str) -> Cube:
        from coverlab.kinds.ingest import misread
        from coverlab_workers.storage.cubes import Cube

        with self._backend.database.reading() as connection:
            ingested, is_study = cubes.find(connection, name), name in studies.names(connection)
            files = cubes.files_of(connection, name)
            if not ingested and not is_study:
                cubes.require(connection, name)
        self._backend.check_store()
        if ingested is None:
            return Results.of(name, self._backend).cube()
        if is_study and name != self._study:
            with suppress(InputError):
                Results.of(name, self._backend).cube()
                note(f"{name} is both a cube and an analysis, and the cube is used. Rename the analysis to use that.")
        cube = Cube(self._backend.store.path / ingested.path)
        misread.require_sound(cube, files)
        return cube

    def of(self, grids: dict[str, Grid], *part: str) -> StorePath:
        from coverlab_workers.storage.cubes import Cube

        cube = Cube(self._root / f"data/{(key := _key(grids))}")
        self._pending.append(partial(self._build, cube, grids, key, self._name(*part)))
        return cube.path

    def bundle(self, header: dict[str, Any], arrays: dict[str, Any]) -> StorePath:
        checksums = {name: hashlib.sha256(np.ascontiguousarray(each).data).hexdigest() for name, each in arrays.items()}
        folder = self._root / f"data/{digest([header, checksums])}"
        self._pending.append(partial(self._put, folder, header, arrays))
        return folder

    def by_cell(self, name: str, grid: Grid) -> Any:
        from coverlab_workers.storage.cubes import Cube, CubeValues

        if isinstance(grid.values, CubeValues):
            return grid.values
        key, own = _key({name: grid}), self._name(name)
        cube = Cube(self._root / f"cubes/{digest(own)}-1-{key}")
        self._build(cube, {name: replace(grid, layout=None)}, key, own)
        self.callback(cube.path.remove)
        return CubeValues(cube, name, np.arange(grid.values.shape[0]), ((0, 0),), 1, grid.times.length)

    def complete(self) -> None:
        """Make what `of` and `bundle` have promised. It waits until the study is known to be sound."""
        while self._pending:
            _release_freed_memory()
            self._pending.pop(0)()
        _release_freed_memory()

    @cached_property
    def _root(self) -> StorePath:
        return self._backend.store.path if self._start else StorePath(self.enter_context(tempfile.TemporaryDirectory()))

    def _name(self, *part: str) -> str:
        return ", ".join([f"data of {self._study}", *map(ascii, part)])

    def _put(self, folder: StorePath, header: dict[str, Any], arrays: dict[str, Any]) -> None:
        if self._start:
            self._backend.open_store()
        bundles.put(folder, header, arrays)

    def _build(self, cube: Cube, grids: dict[str, Grid], key: str, name: str) -> None:
        from coverlab.kinds.ingest.base import tile_width
        from coverlab.kinds.ingest.grids import create
        from coverlab_workers.kinds.ingest_grid import Plan

        if self._start:
            self._backend.open_store()
        if (cube.path / "layout").names():  # it is written last
            if copies.is_intact(cube.path):
                return
            cube.path.remove()
        if self._start and _is_for_workers(grids):
            self._ingest(cube, grids, key, name)
        else:
            create(cube, grids, {"name": name})
            for variable, grid in grids.items():
                plan, (count, _, length) = Plan.of({variable: grid.values}, {}), grid.values.shape
                with tempfile.TemporaryDirectory() as folder:
                    for number in range(len(plan.slabs)):
                        plan.write_piece(number, StorePath(folder))
                    for first in range(0, count, width := tile_width(cube)):
                        span = slice(first, min(first + width, count))
                        cube.write(variable, 0, span, plan.tile(variable, span, length, StorePath(folder)))
        if (layout := next(iter(grids.values())).layout) is not None:
            cube.add("layout", layout)

    def _ingest(self, cube: Cube, grids: dict[str, Grid], key: str, name: str) -> None:
        """As a study of its own, so that it resumes. That study is deleted once it is done."""
        from coverlab.kinds.ingest.grids import GridIngestion
        from coverlab.kinds.ingest.job import InputJob
        from coverlab.maintenance.deletion import delete

        assert self._start is not None
        backend, study = self._backend, cubes.PREFIX + name
        ingestion = GridIngestion(backend.store, name, 1, None, [], digest([name, key]))
        ingestion.prepare(cube, grids, {"name": name}, [])
        options = studies.RunOptions(owner=backend.settings.owner, retry_failed=True)
        job = InputJob(backend, {"name": study, "kind": "ingest", "cube": name, "builds": [cube.path.name]}, options)
        try:
            self._start(job, job.start_with(ingestion)).wait()
        except InputError:  # the files will be changed, so nothing can be resumed
            cube.path.remove()
            delete(backend, study)
            raise
        self.callback(_quietly, partial(delete, backend, study))


def _release_freed_memory() -> None:
    """Other threads have heaps of their own, and glibc would keep what reading and planning have freed in this one."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def _quietly(clean_up: Callable[[], object]) -> None:
    with suppress(CoverlabError):
        clean_up()


def _is_for_workers(grids: dict[str, Grid]) -> bool:
    """Only this process has a dataset that is in its memory."""
    from coverlab_workers.data.grid_files import GridFile

    in_files = all(isinstance(part.origin, GridFile) for each in grids.values() for part in each.values.parts)
    return in_files and sum(each.size for each in grids.values()) > SMALL


def _key(grids: dict[str, Grid]) -> str:
    """A hash of their content. Files for the workers are known by their sizes and times, and are not read here."""
    from coverlab_workers.data.grids import pack

    content, first, by_stamp = hashlib.sha256(), next(iter(grids.values())), _is_for_workers(grids)
    header, arrays = ({}, {}) if first.layout is None else pack(first.layout)
    for array in (*arrays.values(), *([first.cells.table()] if first.cells else [])):
        content.update(np.ascontiguousarray(array).data)
    for name, grid in grids.items():
        content.update(digest([name, grid.attributes, grid.times.to_json(), grid.values.dtype, header]).encode())
        for part in grid.values.parts:
            content.update(part.targets.tobytes())
            if by_stamp:
                # An edit may keep the time of last change, but not that of the file's status.
                file = [part.origin.path, part.origin.stamp, stamp(part.origin.path, "st_ctime_ns"), part.dataset]
                content.update(digest([file, part.time, part.select, part.reductions, repr(part.missing)]).encode())
                content.update(part.records.tobytes() + part.places.digest + bytes(part.revision))
            for slab in () if by_stamp else part.slabs():
                content.update(np.ascontiguousarray(part.read(slab)).data)
    return content.hexdigest()[:32]
