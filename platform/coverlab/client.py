"""The client: submit studies, find them again, and query the catalogue."""

from __future__ import annotations

import atexit
import copy
import dataclasses
import math
import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, Self

from coverlab.catalogue import leases, queue, studies
from coverlab.catalogue.query import query
from coverlab.run import Run
from coverlab.scheduling.backend import Backend
from coverlab.settings import Location, Settings, seconds, whole_number
from coverlab_workers.errors import InputError

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from coverlab.inputs import Inputs
    from coverlab.scheduling.job import Job
    from coverlab.scheduling.runner import Runner
    from coverlab.studies.base import Scenario, Study

_MAX_WORKERS, _MAX_BLOCK_SIZE, _MAX_PRIORITY = 1024, 100_000, 100
_WORKERS_ON_A_LOGIN_NODE = 2


class Client:
    """A catalogue, a store and a cluster. Each is opened only when it is first needed.

    Parameters
    ----------
    home : path, optional
        The folder for the catalogue and the store. Default: `COVERLAB_HOME`, or ./coverlab-data.
    catalogue : path, or sqlite:/// or postgresql:// URL, optional
        Default: `COVERLAB_CATALOGUE`, or catalogue.sqlite in the home.
    store : path, or URL such as s3://bucket/folder, optional
        Default: `COVERLAB_STORE`, or store.zarr in the home.
    scheduler : address, URL of a batch system such as slurm://, Dask client or Dask cluster, optional
        Default: `COVERLAB_SCHEDULER`, or a local cluster of processes. What you pass is left running.
    workers : int, optional
        The size of the local cluster. Default: one for each core.
    owner : str, optional
        Whose studies these are. Default: `COVERLAB_OWNER`, or your login.
    """

    def __init__(
        self,
        home: Location = None,
        *,
        catalogue: Location = None,
        store: Location = None,
        scheduler: Any = None,
        workers: int | None = None,
        owner: str | None = None,
    ) -> None:
        settings = Settings.resolve(home, catalogue, store, scheduler, owner)
        self._backend = Backend(settings, whole_number("workers", workers, 1, _MAX_WORKERS))
        self._runners: list[Runner] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def submit(
        self,
        study: Study | str | os.PathLike[str],
        *,
        detach: bool = False,
        serve: bool = False,
        priority: int = 0,
        block_size: int | None = None,
        retry_failed: bool = False,
        afresh: bool = False,
        keep_stored: bool = False,
    ) -> Run:
        """Check a study, start whatever of it is missing, and return without waiting.

        Parameters
        ----------
        study : a study of any kind, or the path of a study file
        detach : bool
            Put it in the queue, where a service runs it whatever becomes of this process. The text of your own
            code then goes into the store.
        serve : bool
            Put it in the queue, and make sure that a service runs as a job of the client's batch system.
        priority : int, default 0
            From -100 to 100. On one cluster, a study's blocks go before those of any with a lower priority.
        block_size : int, optional
            Replicates in a block, for conditions that have none stored yet. By default as many as take up to
            about three seconds. It changes no result.
        retry_failed : bool
            Run failed replicates again, on the same draws. Useful if the cause lay in the machine.
        afresh, keep_stored : bool
            A study stops if your own code no longer gives a few of its stored replicates. Either compute all of them
            afresh, which deletes none, or keep those that are stored, with no such check.
        """
        whole_number("block_size", block_size, 1, _MAX_BLOCK_SIZE)
        whole_number("priority", priority, -_MAX_PRIORITY, _MAX_PRIORITY)
        options: Any = {"priority": priority or 0, "block_size": block_size, "retry_failed": bool(retry_failed)}
        if afresh and keep_stored:
            raise InputError("a study is either computed afresh, or keeps what is stored. Give one of the two.")
        options |= {"afresh": bool(afresh), "keep_stored": bool(keep_stored)}
        if serve:
            return self._submit_and_serve(study, options)
        with self._expanded(study, detached=bool(detach), **options) as (job, scenarios):
            return self._start(job, scenarios)

    def serve(self, *, lease: float = leases.SECONDS) -> None:
        """Run the queue's studies on this client's cluster, until KeyboardInterrupt puts them back.

        It logs to "coverlab". If it falls silent for `lease` seconds, another service may take its studies over.
        """
        from coverlab.scheduling.service import Service

        with Service(self._backend, seconds("lease", lease, 1)) as service:
            service.serve_for(math.inf)

    def ingest(
        self,
        paths: Location | Iterable[Location],
        *,
        name: str,
        variables: str | Sequence[str] | None = None,
        box: Sequence[float] | None = None,
        replace: bool = False,
        select: dict[str, Any] | None = None,
        time: str | None = None,
        missing: Any = None,
        detach: bool = False,
    ) -> Run:
        """Start adding ISCCP, netCDF, Zarr or GRIB files to a cube, and return without waiting.

        Files that the cube has are not read again. An ISCCP file that cannot be read is recorded and skipped: `wait`
        warns of it, and `summary` lists every file with its state. Any other such file ends the ingestion.

        Parameters
        ----------
        paths : path or list of paths
            Files, folders or patterns, all of one product or grid.
        name : str
            The cube's name. The run is called "ingest/" and this.
        variables : str or list of str, optional
            By default those of the cube, or all that the files have. See `coverlab.isccp.variables`.
        box : (south, north, west, east), optional
            By default that of the cube, or the globe.
        replace : bool
            Make the cube from these files alone. It stays as it was until the new one is complete.
        select, time, missing : optional
            As in `Data`, for other files than ISCCP's. By default those of the cube.
        detach : bool
            Put it in the queue. If the workers may not see the files, they are first read into the store.
        """
        from coverlab.kinds.ingest.study import IngestStudy

        listed = paths if isinstance(paths, str) or not isinstance(paths, Iterable) else list(paths)
        given: dict[str, Any] = {"paths": listed, "variables": variables, "box": box}
        study = IngestStudy(name=name, replace=replace, select=select, time=time, missing=missing, **given)
        with self._expanded(study, retry_failed=True, detached=bool(detach)) as (job, scenarios):
            return self._start(job, scenarios)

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
        return series(Data(cube=name, reduce="mean", neighbours=neighbours, **given), self._inputs())

    def cube(
        self,
        name: str,
        *,
        variables: str | Sequence[str] | None = None,
        box: Sequence[float] | None = None,
        hours: int | Sequence[int] | None = None,
        regular: bool = False,
    ) -> xr.Dataset:
        """A cube's values by time and cell, read only as they are used; and by hour, if `hours` are given.

        The arguments are those of `Data`. `regular` gives the grid of its files instead. ISCCP's equal-area cells are
        then copied into their squares, so neighbouring squares are not independent.
        """
        from coverlab.results.cubes import dataset
        from coverlab.studies.data import Data

        given: dict[str, Any] = {"variables": variables, "box": box, "hours": hours}
        return dataset(Data(cube=name, **given), self._inputs(), regular=regular)

    def plan(self, study: Study | str | os.PathLike[str]) -> pd.DataFrame:
        """What `submit` would do, with nothing stored: a row for each condition.

        `seconds` (on this machine's workers) and `megabytes` are estimates for the `missing` replicates. With a
        `target_mcse` they are those of the cap. A study with a `search` has a row for each search, with its budget.
        """
        from coverlab.scheduling import estimates

        with self._expanded(study, stored=False, target_mcse=None) as (job, scenarios):
            return estimates.plan(job, scenarios)

    def run(self, name: str) -> Run:
        """The study of that name, whichever process submitted it."""
        with self._backend.database.reading() as connection:
            studies.require_study(connection, name)
        return Run(name, self._backend)

    def query(
        self, sql: str, parameters: Mapping[str, Any] | Sequence[Any] = (), *, timeout: float = 60
    ) -> pd.DataFrame:
        """One read-only SQL statement, for at most `timeout` seconds. `parameters` fill each `?` or `:name`."""
        studies.mark_abandoned(self._backend.database)
        return query(self._backend.database, sql, parameters, seconds("timeout", timeout, 0.001))

    def verify(self, name: str | None = None) -> pd.DataFrame:
        """Check the store, or one study's part of it, against its checksums. Returns a row for each damaged thing.

        A damaged block counts as missing from then on. Queued studies that need it go back to the queue.
        """
        from coverlab.maintenance.verification import verify

        return verify(self._backend, name)

    def delete(self, name: str) -> tuple[int, int]:
        """Delete a study, without asking. Returns how many conditions went with it, and how many others share."""
        from coverlab.maintenance.deletion import delete

        return delete(self._backend, name)

    def gc(self, *, dry_run: bool = False) -> pd.DataFrame:
        """Remove from the store whatever no study uses, and compact the replicates that stay.

        Returns a row for each thing removed: `what`, `path`, `files` and `megabytes`. A `dry_run` changes nothing.
        """
        from coverlab.maintenance.garbage import collect

        return collect(self._backend, dry_run=bool(dry_run))

    def copy(self, to: Client, names: str | Sequence[str] | None = None) -> list[str]:
        """Copy those studies, or all, to another client's catalogue and store. Returns their names."""
        from coverlab.maintenance import copying

        if not isinstance(to, Client):
            raise InputError(f"copy takes the client to copy to, as in cl.Client('backup'), not {to!r:.60}.")
        return copying.copy(self._backend, to._backend, [names] if isinstance(names, str) else list(names or ()))

    def close(self) -> None:
        """Interrupt the studies that are still running, and stop the local cluster. Results stay readable."""
        atexit.unregister(self.close)
        abandoned = [each for each in self._runners if each.is_running()]
        for runner in self._runners:
            runner.interrupt()
        while self._runners:
            self._runners.pop().ended.wait()
        self._backend.close()
        for runner in abandoned:
            if runner.outcome.state == studies.INTERRUPTED:
                warnings.warn(
                    f"study {runner.name} was still running when its client closed. Submit it "
                    "again to resume, and call run.wait().",
                    stacklevel=2,
                )

    def _is_served(self, *, here: bool = False) -> bool:
        with self._backend.database.reading() as connection:
            return any(not here or each.machine == leases.machine() for each in queue.services(connection))

    def _review_service(self) -> str | None:
        """Say what the service's batch jobs, or those of its workers, are doing or waiting for."""
        from coverlab.scheduling.batch.review import review

        found = review(self._backend.database)
        return found.text if found else None

    def _submit_and_serve(self, study: Study | str | os.PathLike[str], options: dict[str, Any]) -> Run:
        from coverlab.scheduling.batch import chain

        wanted = chain.prepare(self._backend)
        # Large grids are first copied into the store. That is done on this machine, which the nodes may not reach.
        local = copy.copy(self)
        local._runners = []
        local._backend = Backend(dataclasses.replace(self._backend.settings, scheduler=None), _WORKERS_ON_A_LOGIN_NODE)
        with local, local._expanded(study, detached=True, **options) as (job, scenarios):
            local._start(job, scenarios)
            chain.ensure(self._backend, wanted, job.name)
        conditions = {scenario.condition.key: scenario.condition for scenario in scenarios}
        return Run(job.name, self._backend, None, conditions)

    def _deletable(self, name: str) -> dict[str, Any]:
        """The study's status, or an error if it cannot be deleted. The command checks this before it asks the user."""
        from coverlab.maintenance.deletion import require_deletable

        studies.mark_abandoned(self._backend.database)
        with self._backend.database.reading() as connection:
            require_deletable(connection, name, self._backend.settings.owner)
            return studies.status(connection, name)

    @contextmanager
    def _expanded(
        self, study: Study | str | os.PathLike[str], *, stored: bool = True, afresh: bool = False, **options: Any
    ) -> Iterator[tuple[Job, list[Scenario]]]:
        """A study's job and first stage. Its data can be read until the context ends."""
        from coverlab.scheduling.expansion import expand
        from coverlab.studies.base import Study
        from coverlab.studies.components import error_context
        from coverlab.studies.files import load_study

        if not isinstance(study, Study | str | os.PathLike):
            raise InputError(f"expected a study or the path of a study file, not {study!r:.60}.")
        loaded = study if isinstance(study, Study) else load_study(study)
        with self._backend.uploading(), self._inputs(loaded.name, self._start if stored else None) as inputs:
            with nullcontext() if isinstance(study, Study) else error_context(os.fspath(study)):
                job, scenarios = expand(self._backend, loaded, inputs, options, afresh=afresh)
                inputs.complete()
            yield job, scenarios

    def _inputs(self, study: str = "", start: Any = None) -> Inputs:
        from coverlab.inputs import Inputs

        return Inputs(self._backend, study, start)

    def _start(self, job: Job, scenarios: list[Scenario]) -> Run:
        from coverlab.scheduling import enqueuing, stages
        from coverlab.scheduling.runner import Runner

        runner = None
        if job.run_options.detached:
            enqueuing.enqueue(job, scenarios)
        else:
            self._backend.cluster  # noqa: B018 (a wrong scheduler is refused before anything is entered)
            runner = Runner(job, *stages.submit(job, scenarios))
            self._runners = [*(each for each in self._runners if not each.ended.is_set()), runner]
            atexit.unregister(self.close)
            atexit.register(self.close)
        return Run(job.name, self._backend, runner, job.conditions)
