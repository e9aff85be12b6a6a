"""Waiting for a study to end, and saying how it did."""

import re
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from warnings import warn

from coverlab.catalogue import studies
from coverlab.catalogue.database import Database
from coverlab.results.progress import progress_bar
from coverlab.scheduling.batch.review import review
from coverlab_workers.errors import CoverlabError, InputError, Note, Outage, RunError

if TYPE_CHECKING:
    from coverlab.scheduling.runner import Runner

_POLL_SECONDS = 0.25
_POLL_SHARE = 0.02
_REVIEW_SECONDS = 30
_RESUME = " Finished blocks are kept: run it again to resume."


def current_status(database: Database, name: str) -> dict[str, Any]:
    """Read a study's status, once any process that was killed on this machine has been noticed."""
    studies.mark_abandoned(database)
    with database.reading() as connection:
        return studies.status(connection, name)


@dataclass(frozen=True)
class Waiter:
    """`runner` is the thread that runs the study, if this process does."""

    name: str
    database: Database
    runner: "Runner | None"

    def wait(self, timeout: float | None, progress: bool | None) -> None:
        """Block until the study ends. Raises `RunError` unless it is done."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        said = set()
        try:
            with progress_bar(self.name, progress) as show:
                for status, pause in self._statuses():
                    show(status)
                    if status["message"] and status["message"] not in said:
                        said.add(status["message"])
                        warn(f"{self.name}: {status['message']}", Note, stacklevel=3)
                    if (left := deadline - time.monotonic()) <= 0:
                        raise TimeoutError(f"study {self.name} is still {status['state']} after {timeout} s.")
                    (self.runner.ended.wait if self.runner else time.sleep)(min(left, pause))
        except KeyboardInterrupt as interruption:
            if self.runner:
                self.runner.interrupt()
                interruption.add_note(f"Study {self.name} is stopped, and keeps its blocks. Submit it again to resume.")
            raise
        self._raise_unless_done()

    def _statuses(self) -> Iterator[tuple[dict[str, Any], float]]:
        """Give the status until the study ends, with the seconds to wait. Those are more if it was slow to read."""
        reviewed = time.monotonic()
        said: set[str] = set()
        while True:
            if not self.runner and time.monotonic() - reviewed > _REVIEW_SECONDS:
                reviewed = time.monotonic()
                self._review_batch_jobs(said)
            began = time.thread_time()
            status = self._if_unfinished()
            if status is None:
                return
            yield status, max(_POLL_SECONDS, (time.thread_time() - began) / _POLL_SHARE)

    def _review_batch_jobs(self, said: set[str]) -> None:
        """Say what they wait for, unless only its numbers are new. If all have died, the review ends the study."""
        with suppress(Outage):
            found = review(self.database)
            if found and found.is_held_up and (kind := re.sub(r"\d+", "", found.text)) not in said:
                said.add(kind)
                warn(found.text, Note, stacklevel=5)

    def _if_unfinished(self) -> dict[str, Any] | None:
        """The status, or None once the study has ended. A lost catalogue is retried for as long as a run retries it."""
        database = self.database
        ended = self.runner.ended if self.runner else None
        try:
            status = database.retry("read", lambda connection: studies.status(connection, self.name), ended)
        except CoverlabError:
            if not ended:
                raise
            ended.wait()
        if ended:
            return None if ended.is_set() else {**status, "message": None}
        with suppress(Outage):
            studies.mark_abandoned(database)
        return status if status["state"] in studies.UNFINISHED else None

    def _raise_unless_done(self) -> None:
        if self.runner:
            outcome = self.runner.outcome
            state, message, error = outcome.state, outcome.message, outcome.error
        else:
            status = current_status(self.database, self.name)
            state, message, error = status["state"], status["message"], None
        if isinstance(error, InputError):
            raise error
        if state is None:
            raise RunError(f"study {self.name} was submitted again, and that run has taken it over; or it was deleted.")
        if state == studies.FAILED:
            raise RunError(f"study {self.name}: {message}{_RESUME if error else ''}") from error
        if state != studies.DONE:
            raise RunError(f"study {self.name} was {state}.{_RESUME}")
        if message:
            warn(f"{self.name}: {message}", Note, stacklevel=4)
