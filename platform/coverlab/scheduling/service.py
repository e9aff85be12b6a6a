"""The service: takes studies from the queue, and runs each in a thread."""

import logging
import time
import uuid
from contextlib import suppress
from typing import Any, Self

import sqlalchemy as sa

from coverlab.catalogue import queue, studies
from coverlab.catalogue.leases import Submission
from coverlab.kinds import KINDS
from coverlab.scheduling.backend import Backend
from coverlab.scheduling.runner import Runner
from coverlab_workers.errors import Outage

_POLL_SECONDS = 0.3
_log = logging.getLogger("coverlab")


class Service:
    """It keeps nothing that the catalogue lacks, so any other can take its place.

    As a context, it starts, and at the end puts its studies back. A wrong setting is an error at the start, and a later
    outage is waited out.
    """

    def __init__(self, backend: Backend, lease: float) -> None:
        self._backend = backend
        self._lease = lease
        self._token = uuid.uuid4().hex
        self._running: dict[Runner, int] = {}  # with the replicates that each had left
        self._renewed = -float("inf")
        self._outage: str | None = None

    def __enter__(self) -> Self:
        backend = self._backend
        backend.check_store()
        backend.cluster.connect()
        backend.open_store()
        _log.info("serving the catalogue %s, with the store %s", backend.database, backend.store)
        return self

    def __exit__(self, *_: object) -> None:
        for runner in self._running:
            runner.interrupt()
        for runner in self._running:
            runner.ended.wait()
        self._remove_ended()
        with suppress(Outage), self._backend.database.writing() as connection:
            queue.renew_service(connection, self._token, 0)

    @property
    def is_busy(self) -> bool:
        return bool(self._running)

    def serve_for(self, seconds: float) -> None:
        """Take studies for that long. Those that it has taken go on afterwards."""
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self._step()
            time.sleep(_POLL_SECONDS)

    def _step(self) -> None:
        backend = self._backend
        self._remove_ended()
        try:
            backend.cluster.connect()
            if time.monotonic() - self._renewed > self._lease / 5:
                threads = backend.cluster.threads_by_worker(seconds=1)
                workers = None if threads is None else len(threads)
                with backend.database.writing() as connection:
                    queue.renew_service(connection, self._token, self._lease, workers, backend.cluster.waiting())
                self._renewed = time.monotonic()
            studies.mark_abandoned(backend.database)
            with backend.database.reading() as connection:
                waiting = queue.waiting(connection)
            # Highest priority first, and then the smallest, which keeps the others waiting least.
            for row in sorted(waiting, key=lambda row: (-row.priority, row.left)):
                if self._has_room(row):
                    self._take(row)
                    break
        except Outage as error:
            if str(error) != self._outage:
                _log.warning("waiting: %s", error)
            self._outage = str(error)
        else:
            if self._outage:
                _log.info("serving again")
            self._outage = None

    def _has_room(self, row: sa.Row[Any]) -> bool:
        """Tell whether a study may start. A group's run a few at a time, but one that is far smaller need not wait."""
        if any(runner.name == row.name for runner in self._running):
            return False
        sizes = [left for runner, left in self._running.items() if runner.group == (row.owner, row.priority)]
        return len(sizes) < queue.STUDIES_AT_ONCE or 2 * row.left < min(sizes)

    def _take(self, row: sa.Row[Any]) -> None:
        with self._backend.database.writing() as connection:
            taken = queue.take(connection, Submission(row.name, row.token), self._lease)
        if taken:
            job = KINDS[taken.specification["kind"]].job(self._backend, taken.specification, taken.run_options)
            self._running[Runner(job, taken.submission, lease=self._lease)] = row.left
            _log.info("%s: started, for %s", row.name, row.owner)

    def _remove_ended(self) -> None:
        for runner in [runner for runner in self._running if runner.ended.is_set()]:
            del self._running[runner]
            outcome = runner.outcome
            message = f": {outcome.message}" if outcome.message else ""
            _log.info("%s: %s%s", runner.name, outcome.state or "no longer ours", message)
