"""The way in: submit studies, find them again, and query the catalogue."""

from __future__ import annotations

import atexit
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

from coverlab.catalogue import cubes, studies
from coverlab.catalogue.database import Database
from coverlab.catalogue.query import query
from coverlab.settings import Location, Settings
from coverlab_workers.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from coverlab.run import Run
    from coverlab.scheduling.cluster import Cluster
    from coverlab.scheduling.dispatch import Dispatcher
    from coverlab.studies.base import Claim, Study
    from coverlab_workers.isccp.cube import Cube
    from coverlab_workers.store import Store

_MOST_WORKERS, _MOST_BLOCK = 1024, 100_000


class Client:
    """A catalogue, a store and a cluster. Each is opened only when it is first needed.

    Parameters
    ----------
    home : path, optional
        The folder for the catalogue and the store. Default: `COVERLAB_HOME`, or ./coverlab-data.
    catalogue : path or sqlite:/// URL, optional
        Default: `COVERLAB_CATALOGUE`, or catalogue.sqlite in the home.
    store : path or file:// URL, optional
        Default: `COVERLAB_STORE`, or store.zarr in the home.
    scheduler : address, Dask client or Dask cluster, optional
        Default: `COVERLAB_SCHEDULER`, or a local cluster of processes. What you pass is left running.
    workers : int, optional
        The size of the local cluster. Default: one for each core.
    """

    def __init__(
        self,
        home: Location = None,
        *,
        catalogue: Location = None,
        store: Location = None,
        scheduler: Any = None,
        workers: int | None = None,
    ) -> None:
        self._settings = Settings.resolve(home, catalogue, store, scheduler)
        self._workers = _checked("workers", workers, _MOST_WORKERS)
        self._dispatchers: list[Dispatcher] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def submit(
        self, study: Study | str | os.PathLike[str], *, block_size: int | None = None, retry_failed: bool = False
    ) -> Run:
        """Check a study, start whatever of it is missing, and return without waiting.

        Parameters
        ----------
        study : CoverageStudy, BacktestStudy, ForecastStudy, or the path of a study file
        block_size : int, optional
            Replicates in a task, for conditions that have none stored yet. By default as many as take about
            three seconds. It changes no result.
        retry_failed : bool
            Run failed replicates again, on the same draws. Useful if the cause lay in the machine.
        """
        _checked("block_size", block_size, _MOST_BLOCK)
        study, claims = self._expand(study)
        return self._start(study.specification(), claims, block_size=block_size, retry_failed=retry_failed)

    def ingest(
        self,
        paths: Location | Iterable[Location],
        *,
        name: str,
        variables: str | Sequence[str] | None = None,
        box: Sequence[float] | None = None,
        replace: bool = False,
    ) -> Run:
        """Start adding ISCCP files to a cube, and return without waiting.

        Files that the cube has are not read again. One that cannot be read is recorded and skipped: `wait` warns
        of it, and `summary` lists every file with its state.

        Parameters
        ----------
        paths : path or list of paths
            Files, folders or patterns, all of one product.
        name : str
            The cube's name. The run is called "ingest/" and this.
        variables : str or list of str, optional
            By default those of the cube, or all that the product has. See `coverlab.isccp.variables`.
        box : (south, north, west, east), optional
            By default that of the cube, or the globe.
        replace : bool
            Make the cube from these files alone. It stays as it was until the new one is whole.
        """
        from coverlab.results.stored import check_store
        from coverlab.scheduling.ingestion import Ingestion
        from coverlab.studies.ingest import Ingest

        listed = paths if isinstance(paths, str) or not isinstance(paths, Iterable) else list(paths)
        given: dict[str, Any] = {"paths": listed, "variables": variables, "box": box}
        request = Ingest(name=name, replace=replace, **given)
        check_store(self._database, self._store)
        ingestion = Ingestion(request, self._database, self._store)
        claims = ingestion.claims()
        return self._start(request.specification(), claims, block_size=None, retry_failed=True, sequel=ingestion)

    def series(
        self,
        name: str,
        *,
        variables: str | Sequence[str] | None = None,
        box: Sequence[float] | None = None,
        hours: int | Sequence[int] | None = None,
        fill: str | None = None,
        neighbours: int | None = None,
    ) -> pd.DataFrame:
        """A cube's area-weighted means over a box and UTC hours: `time`, and a column for each variable.

        The arguments are those of `Data`. Missing cells are left out, unless `fill` is "kriging". Then each
        variable has a second column, `<variable>.filled`: the share of its mean that was filled.
        """
        from coverlab.results.cubes import series
        from coverlab.studies.data import Data

        given: dict[str, Any] = {"variables": variables, "box": box, "hours": hours, "fill": fill}
        return series(Data(cube=name, reduce="mean", neighbours=neighbours, **given), self._cube)

    def cube(
        self,
        name: str,
        *,
        variables: str | Sequence[str] | None = None,
        box: Sequence[float] | None = None,
        hours: int | Sequence[int] | None = None,
        regular: bool = False,
    ) -> xr.Dataset:
        """A cube's values by time and equal-area cell, read only as they are used; and by hour, if `hours` are given.

        The arguments are those of `Data`. `regular` copies each cell into its squares of the latitude-longitude
        grid, for maps: neighbouring squares are then not independent.
        """
        from coverlab.results.cubes import dataset
        from coverlab.studies.data import Data

        given: dict[str, Any] = {"variables": variables, "box": box, "hours": hours}
        return dataset(Data(cube=name, **given), self._cube, regular=regular)

    def plan(self, study: Study | str | os.PathLike[str]) -> pd.DataFrame:
        """What `submit` would do, with nothing stored: a row for each condition.

        `seconds` (on this machine's workers) and `megabytes` are estimates for the `missing` replicates.
        """
        from coverlab.scheduling.estimates import plan
        from coverlab.scheduling.work import Work

        _, claims = self._expand(study)
        with self._database.reading() as connection:
            works = [Work.of(claim, connection) for claim in claims]
        return plan(works, self._cluster.workers)

    def run(self, name: str) -> Run:
        """The study of that name, whichever process submitted it."""
        from coverlab.results.stored import Stored
        from coverlab.run import Run

        with self._database.reading() as connection:
            studies.require_study(connection, name)
        return Run(Stored(name, self._database, self._store))

    def query(self, sql: str, parameters: Mapping[str, Any] | Sequence[Any] = ()) -> pd.DataFrame:
        """One read-only SQL statement. `parameters` fill its `?` or `:name` places."""
        studies.mark_abandoned(self._database)
        return query(self._database, sql, parameters)

    def close(self) -> None:
        """Interrupt the studies that are still running, and stop the local cluster. Results stay readable."""
        atexit.unregister(self.close)
        abandoned = [each for each in self._dispatchers if each.is_wanted()]
        for dispatcher in self._dispatchers:
            dispatcher.interrupt()
        while self._dispatchers:
            self._dispatchers.pop().ended.wait()
        for opened in ("_cluster", "_database"):
            if opened in vars(self):
                getattr(self, opened).close()
        for dispatcher in abandoned:
            if dispatcher.outcome["state"] == studies.INTERRUPTED:
                warnings.warn(
                    f"study {dispatcher.submission.name} was still running when its client closed. Submit it "
                    "again to resume, and call run.wait().",
                    stacklevel=2,
                )

    @cached_property
    def _database(self) -> Database:
        return Database(self._settings.catalogue)

    @cached_property
    def _store(self) -> Store:
        from coverlab_workers.store import Store

        return Store(self._settings.store)

    @cached_property
    def _cluster(self) -> Cluster:
        from coverlab.scheduling.cluster import Cluster

        return Cluster(self._settings.scheduler, self._workers)

    def _cube(self, name: str) -> Cube:
        from coverlab.results.stored import check_store
        from coverlab_workers.isccp.cube import Cube

        with self._database.reading() as connection:
            path = cubes.require(connection, name).path
        check_store(self._database, self._store)
        return Cube(self._store.path / path)

    def _expand(self, study: Study | str | os.PathLike[str]) -> tuple[Study, list[Claim]]:
        from coverlab.studies.base import Study
        from coverlab.studies.components import placed
        from coverlab.studies.files import load_study

        if isinstance(study, Study):
            sealed = study.sealed()
            return sealed, sealed.claims(self._cube)
        if not isinstance(study, str | os.PathLike):
            raise InputError(f"expected a study or the path of a study file, not {study!r:.60}.")
        loaded = load_study(study)
        with placed(os.fspath(study)):
            return self._expand(loaded)

    def _start(self, specification: dict[str, Any], claims: list[Claim], **options: Any) -> Run:
        from coverlab.results.stored import Stored, check_store
        from coverlab.run import Run
        from coverlab.scheduling.dispatch import Dispatcher

        check_store(self._database, self._store)
        dispatcher = Dispatcher(specification, claims, self._database, self._store, self._cluster, **options)
        dispatcher.start()
        self._dispatchers = [*(each for each in self._dispatchers if not each.ended.is_set()), dispatcher]
        atexit.unregister(self.close)
        atexit.register(self.close)
        conditions = {claim.condition.key: claim.condition for claim in claims}
        return Run(Stored(specification["name"], self._database, self._store), dispatcher, conditions)


def _checked(name: str, value: int | None, most: int) -> int | None:
    if value is not None and (type(value) is not int or not 1 <= value <= most):
        raise InputError(f"{name}: must be a whole number from 1 to {most:,}, not {value!r}.")
    return value
