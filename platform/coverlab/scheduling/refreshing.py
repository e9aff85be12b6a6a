"""Summing up again the studies that share replicates whose outcome another study has changed."""

import threading
from contextlib import closing, suppress
from functools import partial

from coverlab.catalogue import maintenance, studies
from coverlab.kinds import KINDS
from coverlab.scheduling import stages
from coverlab.scheduling.backend import Backend
from coverlab.scheduling.dispatch import dispatch
from coverlab.scheduling.holding import Hold, Stopped
from coverlab.scheduling.places import Here
from coverlab.scheduling.tasks import Task
from coverlab_workers.errors import CoverlabError


def refresh_outdated(backend: Backend, interrupted: threading.Event) -> None:
    """Refresh each study that is marked as outdated. One that cannot be refreshed says that it must be run again."""
    database = backend.database
    with suppress(CoverlabError):
        for name in database.retry("read", maintenance.outdated, interrupted):
            if interrupted.is_set():
                return
            if taken := database.retry("write", partial(maintenance.take_outdated, name=name), interrupted):
                job = KINDS[taken.specification["kind"]].job(backend, taken.specification, taken.run_options)
                with Hold(job, taken.submission, interrupted) as hold:
                    _refresh(hold)


def _refresh(hold: Hold) -> None:
    try:
        with closing(_OnlyReading()) as place:
            dispatch(hold, stages.unfinished(hold.job), place)
        hold.transaction("write", partial(stages.finish, hold))
    except Exception:
        hold.transaction("write", lambda at: stages.end(at, hold.submission, studies.INTERRUPTED, maintenance.STALE))


class _OnlyReading(Here):
    """Another owner's study must not have her code run here, so it stops if anything would have to be computed."""

    def send(self, task: Task) -> None:
        if task.computes:
            raise Stopped
        super().send(task)
