"""Running a study in a thread, from stage to stage, and recording how it ends."""

import logging
import threading
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial

import sqlalchemy as sa

from coverlab.catalogue import leases, maintenance, queue, studies
from coverlab.catalogue.database import CatalogueError
from coverlab.catalogue.leases import Submission
from coverlab.scheduling import rechecks, stages
from coverlab.scheduling.dispatch import dispatch
from coverlab.scheduling.holding import Hold, Stopped
from coverlab.scheduling.job import Job
from coverlab.scheduling.placement import Nearest
from coverlab.scheduling.refreshing import refresh_outdated
from coverlab.scheduling.schedule import Schedule
from coverlab_workers.errors import CoverlabError, Outage

_log = logging.getLogger("coverlab")


@dataclass(frozen=True)
class Outcome:
    """How a run has ended. The `state` is as in the catalogue, or None if the study is no longer this run's."""

    state: str | None
    message: str | None = None
    error: BaseException | None = None


class Runner:
    """Runs a study that this process holds. Without the `schedule` of its first stage, it resumes a queued study.

    A queued study that is stopped, or meets an outage, goes back to the queue.
    """

    def __init__(
        self, job: Job, submission: Submission, schedule: Schedule | None = None, lease: float = leases.SECONDS
    ) -> None:
        self.name = submission.name
        self.group = job.run_options.group
        self.outcome = Outcome(studies.RUNNING)
        # Not Thread.join: before Python 3.13, a Ctrl-C in it leaves a running thread marked as stopped.
        self.ended = threading.Event()
        self._interrupted = threading.Event()
        self._hold = Hold(job, submission, self._interrupted, lease)
        threading.Thread(target=self._run, args=[schedule], name=f"coverlab {self.name}", daemon=True).start()

    def is_running(self) -> bool:
        """Tell whether it is running, and nobody has asked it to stop."""
        return not self.ended.is_set() and not self._interrupted.is_set()

    def interrupt(self) -> None:
        self._interrupted.set()

    def _run(self, schedule: Schedule | None) -> None:
        try:
            with self._hold as hold:
                self.outcome = _run_to_end(hold, schedule)
            if not isinstance(self.outcome.error, CatalogueError):
                refresh_outdated(hold.job.backend, self._interrupted)
        finally:
            self.ended.set()


def _run_to_end(hold: Hold, schedule: Schedule | None) -> Outcome:
    try:
        return _run_stages(hold, schedule or stages.resume(hold))
    except Stopped:
        outcome = Outcome(studies.INTERRUPTED)
    except CoverlabError as error:
        outcome = Outcome(studies.FAILED, str(error), error)
    except BaseException as error:
        outcome = Outcome(studies.FAILED, f"{type(error).__name__}: {error}", error)
        if hold.job.run_options.detached:
            _log.exception("%s: an error that should not happen", hold.job.name)
    return _end_early(hold, outcome)


def _run_stages(hold: Hold, schedule: Schedule | None) -> Outcome:
    while schedule:
        rechecks.require_same(hold, schedule)
        with closing(Nearest(hold, schedule)) as place:
            dispatch(hold, schedule, place)
        schedule = stages.begin_next(hold)

    def finish(connection: sa.Connection) -> Outcome:
        ending = stages.finish(hold, connection)
        maintenance.outdate_if_stale(connection, hold.job.name)
        return Outcome(ending.state, ending.message)

    outcome = hold.transaction("write", finish)
    hold.job.clean_up()
    return outcome


def _end_early(hold: Hold, outcome: Outcome) -> Outcome:
    """Record that a study has stopped or failed. If that cannot be done, its lease will run out."""
    write = partial(_write_early_end, hold, outcome)
    with suppress(CatalogueError):
        if isinstance(outcome.error, Outage):  # it has been waited for already, and may be the catalogue's too
            with hold.job.backend.database.writing() as connection:
                return write(connection)
        return hold.transaction("write", write)
    return outcome


def _write_early_end(hold: Hold, outcome: Outcome, connection: sa.Connection) -> Outcome:
    submission = hold.submission
    may_pass = outcome.error is None or isinstance(outcome.error, Outage)
    if may_pass and hold.job.run_options.detached and studies.state_of(connection, submission) == studies.RUNNING:
        queue.release(connection, submission, outcome.message)
        return Outcome(studies.QUEUED, outcome.message, outcome.error)
    assert outcome.state is not None
    stages.end(connection, submission, outcome.state, outcome.message)
    return Outcome(studies.state_of(connection, submission), outcome.message, outcome.error)
