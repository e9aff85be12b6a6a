"""Keeping as many jobs of workers as there is work for.

Dask's own scaling would count a job that was refused, or that died before it joined, as still to come. Nor does it
replace a job of several workers.
"""

import itertools
import logging
import math
import re
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from coverlab.scheduling.batch.jobs import Jobs
from coverlab.scheduling.batch.system import RUNNING, Refusal, State, login

_STEP_SECONDS = 1.0
# The batch system is asked only while some job has not joined, and then this often.
_LOOK_SECONDS = 15.0
# A job whose workers have all left is over, unless a nanny brings one back within this time.
_ABSENT_SECONDS = 10.0
_IDLE_SECONDS = 60.0
_SILENT_SECONDS = 60.0
# After a loss: how long to wait before the next job if none is left, and before one more if some are.
_RETRY_SECONDS = 3.0
_GROW_SECONDS = 30.0
_MAX_TRIES = 4
_log = logging.getLogger("coverlab")


@dataclass(frozen=True)
class Demand:
    """How many `workers` the scheduler wants, and the names of the jobs that have workers there, and busy ones."""

    workers: int
    present: Collection[str] = ()
    busy: Collection[str] = ()


@dataclass
class _Job:
    """`state_since` is when its `state` was first seen, and `last_present` when its workers last were."""

    id: str
    submitted: float
    state: State = RUNNING
    state_since: float = 0.0
    last_present: float | None = None


@dataclass(frozen=True)
class _Setback:
    """A loss of jobs, and how many were `left` after it."""

    cause: str
    left: int
    time: float


class Supervisor:
    """Submits the `script` of each job's name. After a loss it asks for one more job at a time, until one joins.

    The file `record` always lists the jobs, for whoever must cancel them if this process dies. With `has_own_workers`,
    this process is itself one of the jobs, so the work goes on whatever becomes of the others.

    Attributes
    ----------
    failure : str or None
        Set once it has given up.
    waiting : str or None
        Why there are fewer workers than there is work for, as far as that is known.
    """

    def __init__(
        self, jobs: Jobs, script: Callable[[str], str], logs: Path, record: Path, *, has_own_workers: bool = False
    ) -> None:
        self.failure: str | None = None
        self.waiting: str | None = None
        self._wanted = jobs
        self._system = jobs.system
        self._script = script
        self._logs = logs
        self._record = record
        self._own_jobs = int(has_own_workers)
        self._jobs: dict[str, _Job] = {}
        self._numbers = itertools.count(1)
        self._tries = 0
        self._setback: _Setback | None = None
        self._looked = -math.inf
        self._last_needed = -math.inf
        self._said: set[str] = set()
        self._stopped = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self, read_demand: Callable[[], Demand]) -> None:
        self._thread = threading.Thread(target=self._run, args=[read_demand], name="coverlab jobs", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Stop, and cancel all the jobs."""
        self._stopped.set()
        if self._thread:
            self._thread.join()
        self._drop(list(self._jobs))

    def step(self, demand: Demand, now: float) -> None:
        """Bring the jobs one step nearer to the demand."""
        self._follow_workers(demand, now)
        self._look(now)
        target = min(math.ceil(demand.workers / self._wanted.cores), self._wanted.count) - self._own_jobs
        if target <= 0 and not self._jobs:  # the next study may have better luck
            self.failure = None
            self._tries = 0
            self._setback = None
        if target >= len(self._jobs):
            self._last_needed = now
            self._grow(self._allowed(target, now), now)
        elif now - self._last_needed > _IDLE_SECONDS:
            self._shrink(max(target, 0), demand)
        self.waiting = self._describe_wait()

    def _run(self, read_demand: Callable[[], Demand]) -> None:
        while not self._stopped.wait(_STEP_SECONDS):
            try:
                self.step(read_demand(), time.monotonic())
            except Exception as error:  # such as a full disk, which may pass
                self._say_once(f"the jobs could not be looked after: {type(error).__name__}: {error}")

    def _follow_workers(self, demand: Demand, now: float) -> None:
        departed = []
        for name, job in self._jobs.items():
            if name in demand.present:
                if job.last_present is None:
                    self._note_arrival()
                job.last_present = now
            elif job.last_present is not None and now - job.last_present > _ABSENT_SECONDS:
                departed.append(name)
        self._drop(departed)

    def _note_arrival(self) -> None:
        self._tries = 0
        # A replacement shows only that as many as before are allowed.
        if self._setback and len(self._jobs) > self._setback.left:
            self._setback = None

    def _look(self, now: float) -> None:
        """Ask what has become of the jobs that have not joined, and drop those that never will."""
        awaited = self._awaited()
        if not awaited:
            self._looked = now
        if now - self._looked < _LOOK_SECONDS:
            return
        self._looked = now
        states = self._system.look(login(), [job.id for job in awaited.values()])
        if states is None:  # the controller may be busy
            return
        ended = [name for name, job in awaited.items() if job.id not in states]
        hopeless = []
        for name, job in awaited.items():
            if (state := states.get(job.id, RUNNING)) != job.state:
                job.state = state
                job.state_since = now
            if state.hopeless_after is not None and now - job.state_since >= state.hopeless_after:
                hopeless.append(name)
            elif state.is_waiting and now - job.submitted >= _SILENT_SECONDS:
                self._say_once(f"job {job.id} has waited for over a minute. {self._system.why(state)}")
        self._drop(ended + hopeless)
        if hopeless:
            job = awaited[hopeless[0]]
            self._lose(f"job {job.id} could never start: {job.state.reason}", now, is_final=True)
        elif ended:  # one job's log speaks for all
            job = awaited[ended[0]]
            self._lose(f"job {job.id} ended before it joined{self._system.last_words(self._logs, job.id)}", now)

    def _allowed(self, target: int, now: float) -> int:
        """Say how many jobs to have, which after a loss is at most one more than were left."""
        if not self._setback:
            return target
        pause = _GROW_SECONDS if self._setback.left + self._own_jobs else _RETRY_SECONDS
        may_try = not self.failure and now - self._setback.time > pause
        return min(target, self._setback.left + may_try)

    def _grow(self, count: int, now: float) -> None:
        while len(self._jobs) < count and not self._stopped.is_set():
            name = f"job{next(self._numbers)}"
            try:
                self._jobs[name] = _Job(self._system.submit(self._script(name)), now)
            except Refusal as refusal:
                self._lose(str(refusal), now)
                return
            self._write_record()

    def _shrink(self, count: int, demand: Demand) -> None:
        """Give back the jobs that have not joined, and then idle ones."""
        idle = [name for name in self._jobs if name in demand.present and name not in demand.busy]
        spare = [*reversed(self._awaited()), *idle]
        self._drop(spare[: len(self._jobs) - count])

    def _lose(self, cause: str, now: float, *, is_final: bool = False) -> None:
        self._setback = _Setback(cause, len(self._jobs), now)
        if self._jobs or self._own_jobs:
            self._say_once(f"{cause}. The study goes on with fewer jobs, and will ask for more.")
            return
        self._tries += 1
        if is_final:
            self.failure = f"{self._system.title} gave no worker: {cause}."
        elif self._tries >= _MAX_TRIES:
            self.failure = f"{self._system.title} gave no worker in {_MAX_TRIES} tries. In the last, {cause}."

    def _drop(self, names: list[str]) -> None:
        if names:
            self._system.cancel([self._jobs.pop(name).id for name in names])
            self._write_record()

    def _awaited(self) -> dict[str, _Job]:
        return {name: job for name, job in self._jobs.items() if job.last_present is None}

    def _describe_wait(self) -> str | None:
        states = Counter(job.state for job in self._awaited().values() if job.state.is_waiting)
        sentences = []
        for state, count in states.most_common(3):
            subject = "1 job of workers waits" if count == 1 else f"{count} jobs of workers wait"
            sentences.append(f"{subject}. {self._system.why(state)}")
        if self._setback:
            sentences.append(f"It has fewer jobs than it could use, since {self._setback.cause}.")
        return " ".join(sentences) or None

    def _write_record(self) -> None:
        self._record.write_text(" ".join(job.id for job in self._jobs.values()))

    def _say_once(self, message: str) -> None:
        """Give a warning, unless one has been given that differed only in its numbers."""
        if (kind := re.sub(r"\d+", "", message)) not in self._said:
            self._said.add(kind)
            _log.warning("%s", message)
