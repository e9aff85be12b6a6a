"""Choosing where a stage runs. Workers take seconds to start, so they are not started for less work than that."""

import warnings
from collections.abc import Collection

from coverlab.catalogue import queue
from coverlab.scheduling.holding import Hold
from coverlab.scheduling.places import Here, Place, Returned
from coverlab.scheduling.schedule import Schedule
from coverlab.scheduling.tasks import Task
from coverlab.scheduling.work import Work

# So few replicates begin in this process. They stay for as long as the rest seems to take no longer than this.
_REPLICATES_HERE = 2000
_SECONDS_HERE = 4.0


class Nearest(Place):
    """This process, until a task comes that is better run by the workers. They then get all the rest."""

    def __init__(self, hold: Hold, schedule: Schedule) -> None:
        self._hold = hold
        self._time_left = schedule.time_left
        self._here = Here()
        self._place: Place = self._here
        options = hold.job.run_options
        self._queued = [work.scenario.condition for work in schedule.waiting] if options.detached else []
        program = next(filter(None, (work.scenario.condition.program for work in schedule.waiting)), None)
        # Local workers have the R that this process has just used, and those of a queue load all its code.
        is_unchecked = hold.job.backend.settings.scheduler and not options.detached
        self._in_r = program if program and program.r and is_unchecked else None
        self._is_small = hold.job.backend.cluster.would_start_workers() and _is_small(schedule.waiting)
        must_compute = any(work.must_compute for work in schedule.waiting)
        self._needs_workers = options.detached or (must_compute and not self._is_small)

    def threads(self) -> int:
        if self._needs_workers:
            self.move_to_workers()
        return self._place.threads()

    def send(self, task: Task) -> None:
        is_quick = self._is_small and (self._time_left.seconds(1) or 0.0) <= _SECONDS_HERE
        if self._needs_workers or (task.computes and not is_quick):
            self.move_to_workers()
        self._place.send(task)

    def receive(self, seconds: float) -> list[Returned]:
        return self._place.receive(seconds)

    def close(self) -> None:
        self._place.close()

    def move_to_workers(self) -> None:
        """Connect to the cluster, unless that has been done, and check its workers."""
        from coverlab.scheduling.workers import Workers  # which imports Dask

        if self._place is not self._here:
            return
        self._place = workers = Workers(self._hold.job, self._here)
        submission = self._hold.submission
        # A busy worker needs a new interpreter to load queued code, so it is not asked to at every stage.
        has_loaded = self._hold.transaction("read", lambda at: queue.checked(at, submission.name))
        answered = workers.check([] if has_loaded else self._queued, self._in_r)
        if self._hold.job.run_options.detached and not has_loaded:
            self._hold.transaction("record", lambda at: queue.record_worker_check(at, submission, answered))


def _is_small(works: Collection[Work]) -> bool:
    """Tell whether the works may run in this process, and might end before a local cluster had started."""
    # If warnings are errors in this process, a replicate could fail here that a worker would have scored.
    is_strict = any(action == "error" and issubclass(RuntimeWarning, kind) for action, _, kind, *_ in warnings.filters)
    is_light = all(work.scenario.condition.is_light for work in works)
    return is_light and not is_strict and sum(work.missing for work in works) <= _REPLICATES_HERE
