"""A process's hold on a study: its lease, and whether it is to go on."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self, TypeVar

import sqlalchemy as sa

from coverlab.catalogue import leases, studies
from coverlab.catalogue.database import CatalogueError, Mode
from coverlab.catalogue.leases import Submission
from coverlab.scheduling.job import Job

T = TypeVar("T")

_POLL_SECONDS = 0.3
_RENEWALS_PER_LEASE = 5


class Stopped(Exception):
    """The study has been interrupted, cancelled or taken over."""


class Hold:
    """As a context, it renews the lease. That is done in a thread, since compiling can outlast a lease.

    Setting the event `interrupted` stops the study.
    """

    def __init__(
        self,
        job: Job,
        submission: Submission,
        interrupted: threading.Event | None = None,
        lease_seconds: float = leases.SECONDS,
    ) -> None:
        self.job = job
        self.submission = submission
        self._interrupted = interrupted or threading.Event()
        self._lease_seconds = lease_seconds
        self._is_lost = False
        self._released = threading.Event()
        self._heartbeat = threading.Thread(target=self._renew, name=f"coverlab lease {submission.name}", daemon=True)

    def __enter__(self) -> Self:
        self._heartbeat.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._released.set()
        self._heartbeat.join()

    def require_running(self) -> None:
        """Raise `Stopped` if it is known that the study is not to go on. This does not ask the catalogue."""
        if self._is_lost or self._interrupted.is_set():
            raise Stopped

    def require_held(self, connection: sa.Connection) -> None:
        """Raise `Stopped` unless the catalogue says that this process runs the study."""
        if studies.state_of(connection, self.submission) != studies.RUNNING:
            raise Stopped

    def transaction(self, mode: Mode, work: Callable[[sa.Connection], T]) -> T:
        """Run a transaction as `Database.retry` does. An interruption ends the retries."""
        return self.job.backend.database.retry(mode, work, self._interrupted)

    def _renew(self) -> None:
        database = self.job.backend.database
        interval = self._lease_seconds / _RENEWALS_PER_LEASE
        due = 0.0
        while not self._is_lost and not self._released.wait(min(_POLL_SECONDS, interval)):
            is_due = time.monotonic() >= due
            # Without the catalogue no block can be recorded either, and that is what ends the run.
            with suppress(CatalogueError), database.transaction("record" if is_due else "read") as connection:
                self._is_lost = studies.state_of(connection, self.submission) != studies.RUNNING
                if is_due:
                    studies.renew(connection, self.submission, self._lease_seconds)
                    due = time.monotonic() + interval
