"""The heartbeat by which a process keeps a study, and learns that it is no longer wanted."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from coverlab.catalogue import studies
from coverlab.catalogue.database import CatalogueError, Database
from coverlab.catalogue.leases import Submission

_LOOK_SECONDS = 0.3
_BEATS_A_LEASE = 5


@contextmanager
def keep_lease(database: Database, submission: Submission, seconds: float, stop: threading.Event) -> Iterator[None]:
    """Renews it in a thread, since compiling or starting a cluster can outlast a lease. Sets `stop` when it is lost."""
    over = threading.Event()

    def heartbeat() -> None:
        due = 0.0
        while not over.wait(min(_LOOK_SECONDS, seconds / _BEATS_A_LEASE)):
            renewing = time.monotonic() >= due
            # Without the catalogue no block can be recorded either, and that is what ends the run.
            with suppress(CatalogueError), database.transaction("record" if renewing else "read") as connection:
                if studies.state_of(connection, submission) != studies.RUNNING:
                    stop.set()
                    return
                if renewing:
                    studies.renew(connection, submission, seconds)
                    due = time.monotonic() + seconds / _BEATS_A_LEASE

    thread = threading.Thread(target=heartbeat, name=f"coverlab lease {submission.name}", daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
