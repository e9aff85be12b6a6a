"""The heartbeat by which a process keeps a study, and learns that it is no longer wanted."""

import threading
import time
from contextlib import suppress
from typing import Self

from coverlab.catalogue import studies
from coverlab.catalogue.database import CatalogueError, Database
from coverlab.catalogue.leases import Submission

_LOOK_SECONDS = 0.3
_BEATS_A_LEASE = 5


class Lease:
    """Has a thread of its own, since compiling or starting a cluster can outlast a lease. Sets `stop` when lost."""

    def __init__(self, database: Database, submission: Submission, seconds: float, stop: threading.Event) -> None:
        self._database, self._submission, self._seconds, self._stop = database, submission, seconds, stop
        self._over = threading.Event()
        self._thread = threading.Thread(target=self._beat, name=f"coverlab lease {submission.name}", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._thread.join()

    def _beat(self) -> None:
        due = 0.0
        while not self._over.wait(min(_LOOK_SECONDS, self._seconds / _BEATS_A_LEASE)):
            # Without the catalogue no block can be recorded either, and that is what ends the run.
            with suppress(CatalogueError):
                renewing = time.monotonic() >= due
                with self._database.transaction("record" if renewing else "read") as connection:
                    if studies.state_of(connection, self._submission) != studies.RUNNING:
                        self._stop.set()
                        return
                    if renewing:
                        studies.renew(connection, self._submission, self._seconds)
                        due = time.monotonic() + self._seconds / _BEATS_A_LEASE
