"""Watching SLURM's queue. Dask would count a job that was refused, or that died before it joined, as still to come."""

import asyncio
import logging
import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import distributed
from distributed.core import Status

_LOOK_SECONDS = 3.0
# After a loss: how long to wait before the next job if none is left, and before one more if some are.
_RETRY_SECONDS = 3.0
_GROW_SECONDS = 30.0
_MAX_TRIES = 4
# The reasons for which a pending job will never start.
_HOPELESS = re.compile(
    r"PartitionConfig|Partition(Time|Node)Limit|BadConstraints|Invalid|PerJob|NotAllowed|launch failed"
)
_log = logging.getLogger("coverlab")


class WatchedJob:
    """Comes before dask-jobqueue's job, and keeps SLURM's refusal in place of raising it."""

    job_id: str | None = None
    refusal: str | None = None
    has_joined = False

    async def start(self) -> None:
        try:
            await super().start()  # type: ignore[misc]
        except (RuntimeError, ValueError, OSError) as error:
            self.refusal = " ".join(str(error).rpartition("stderr:")[2].split()) or "sbatch failed, and did not say why"
            self.status = Status.running


class Supervisor(distributed.Adaptive):
    """After a loss it asks for one job at a time, until one joins. `failure` is set once it gives up.

    The `guard` is told which jobs to cancel if this process dies.
    """

    cluster: Any

    def __init__(self, cluster: Any, guard: "subprocess.Popen[bytes] | None", **options: Any) -> None:
        super().__init__(cluster, **options)
        self.failure: str | None = None
        self._guard = guard
        self._told = b""
        self._tries = 0
        self._looked = 0.0
        self._said = ""
        # After a loss: how many jobs were left, and when.
        self._setback: tuple[int, float] | None = None

    @property
    def plan(self) -> Any:
        return self.requested

    async def safe_target(self) -> int:
        await self._look()
        if not (target := await super().safe_target()) and not self.requested:
            self.failure = None
            self._tries = 0
            self._setback = None  # the next study may have better luck
        if not self._setback:
            return target
        left = self._setback[0]
        waited = time.monotonic() - self._setback[1]
        return min(target, left + (not self.failure and waited > (_GROW_SECONDS if left else _RETRY_SECONDS)))

    async def scale_up(self, n: Any) -> None:
        await super().scale_up(n)
        await self.cluster._correct_state()
        self._tell_guard()

    async def _look(self) -> None:
        jobs = dict(self.cluster.workers)
        for name in self.observed & jobs.keys():
            if not jobs[name].has_joined:
                jobs[name].has_joined = True
                self._tries = 0
                # A replacement shows only that as many as before are allowed.
                if self._setback and len(jobs) > self._setback[0]:
                    self._setback = None
        ended = {name: f"sbatch refused a job: {job.refusal}" for name, job in jobs.items() if job.refusal}
        if jobs and time.monotonic() - self._looked > _LOOK_SECONDS:
            self._looked = time.monotonic()
            ended |= await self._ended({name: job for name, job in jobs.items() if job.job_id})
        for name in ended:
            self.cluster.workers.pop(name, None)
            self.cluster.worker_spec.pop(name, None)
            await jobs[name].close()
        self._tell_guard()
        if cause := next(filter(None, ended.values()), None):
            self._lose(cause.rstrip("."), len(jobs) - len(ended))

    def _lose(self, cause: str, left: int) -> None:
        self._setback = (left, time.monotonic())
        self._tries = self._tries + (not left)
        if self._tries >= _MAX_TRIES:
            self.failure = f"SLURM gave no worker in {_MAX_TRIES} tries. In the last, {cause}."
        elif left and (kind := re.sub(r"\d+", "", cause)) != self._said:
            self._said = kind
            _log.warning("%s. The study goes on with fewer jobs, and will ask for more.", cause)

    async def _ended(self, jobs: dict[Any, Any]) -> dict[Any, str]:
        """The jobs that have ended or will never start, with the cause for those that never joined."""
        listing = await _output("squeue", "--noheader", "--all", "--name=coverlab", "--format=%i %T %r")
        if listing is None:  # the controller may be busy
            return {}
        queue = {words[0]: words[1] for line in listing.splitlines() if len(words := line.split(maxsplit=1)) > 1}
        ended = {}
        last_words = ""
        for name, job in jobs.items():
            state = queue.get(job.job_id)
            if state is None and job.has_joined:
                ended[name] = ""
            elif state is None:  # one job's log speaks for all
                ended[name] = last_words = last_words or await _last_words(job)
            elif state.startswith("PENDING") and _HOPELESS.search(state):
                ended[name] = f"job {job.job_id} could never start: {state.removeprefix('PENDING ')}"
        return ended

    def _tell_guard(self) -> None:
        line = " ".join(job.job_id for job in self.cluster.workers.values() if job.job_id).encode() + b"\n"
        if self._guard and self._guard.stdin and line != self._told:
            with suppress(OSError, ValueError):
                self._guard.stdin.write(line)
            self._told = line


async def _last_words(job: Any) -> str:
    facts = dict(re.findall(r"(\w+)=(\S+)", await _output("scontrol", "show", "job", job.job_id) or ""))
    state = ", ".join(f"{key}={facts[key]}" for key in ("JobState", "Reason", "ExitCode", "BatchHost") if key in facts)
    said = f"job {job.job_id} ended before it joined" + (f" ({state})" if state else "")
    log = (
        Path(job.log_directory, f"coverlab-{job.job_id}.err") if job.log_directory else Path(f"slurm-{job.job_id}.out")
    )
    for file in (log, Path(facts.get("StdErr", log))):
        with suppress(OSError):
            if lines := [line.strip() for line in file.read_text(errors="replace").splitlines() if line.strip()]:
                return f"{said}. {file} ends with: {' | '.join(lines[-3:])[-600:]}"
    return said


async def _output(*command: str) -> str | None:
    def run() -> str | None:
        with suppress(OSError, subprocess.SubprocessError):
            return subprocess.run(command, capture_output=True, text=True, timeout=30, check=True).stdout
        return None

    return await asyncio.to_thread(run)
