"""What coverlab asks of a batch system, and what all of them share."""

import os
import re
import shutil
import subprocess
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import psutil

from coverlab_workers.errors import InputError

COMMAND_SECONDS = 60
# These would hide jobs from SLURM's commands. The others are secrets that a worker does not need.
_UNWANTED_VARIABLES = ("SQUEUE_", "SCANCEL_", "COVERLAB_CATALOGUE", "COVERLAB_TOKEN")


class Refusal(InputError):
    """The batch system did not take a job."""


@dataclass(frozen=True)
class State:
    """The state of a job that has not ended. One that `is_waiting` has the system's `reason`, if that gives any.

    `hopeless_after` is set if the reason cannot pass: it counts once it has lasted that many seconds.
    """

    is_waiting: bool
    reason: str = ""
    hopeless_after: float | None = None


RUNNING = State(is_waiting=False)
# A scheduler can show a reason for a moment that is not the job's own.
LASTING_SECONDS = 30.0


@dataclass(frozen=True)
class Request:
    """What one job asks for. It starts in any case once the job `after` has ended, and writes its log in `folder`."""

    queue: str | None
    account: str | None
    cores: int
    memory: int
    seconds: int
    folder: Path
    after: str | None = None


class BatchSystem(ABC):
    """dask-jobqueue writes a job's script. A subclass says what that lacks, and reads the system's queue.

    Attributes
    ----------
    scheme : str
        That of its addresses, and the name of its module and of its settings in dask-jobqueue.
    job_class : str
        The name of its job in that module.
    submitted : str
        A pattern that finds the job's id in what `submit_command` prints.
    """

    scheme: ClassVar[str]
    title: ClassVar[str]
    job_class: ClassVar[str]
    submit_command: ClassVar[str]
    cancel_command: ClassVar[str]
    submitted: ClassVar[str]

    @abstractmethod
    def arguments(self, request: Request) -> dict[str, Any]:
        """Give the arguments of `job_class` for the request's account and wall time."""

    @abstractmethod
    def directives(self, request: Request) -> list[str]:
        """Give the further directives, by which a job gets this environment, has one log, and follows another."""

    @abstractmethod
    def look(self, login: str, jobs: Collection[str]) -> dict[str, State] | None:
        """Give the states of those of that user's jobs that have not ended. None if the system does not answer."""

    def log(self, folder: Path, job: str) -> Path:
        return folder / f"{self.scheme}-{job}.out"

    def ending(self, job: str) -> str:
        """Say how a job has ended, where its log would not."""
        return ""

    def why(self, state: State) -> str:
        """Say in a sentence why a job waits."""
        if not state.reason:
            return f"{self.title} gives no reason."
        return f"{self.title} gives the reason: {state.reason.rstrip('.')}."

    def require_commands(self) -> None:
        if not shutil.which(self.submit_command):
            raise InputError(
                f"a {self.scheme}:// scheduler needs the command {self.submit_command}. Run this on the cluster's "
                "login node."
            )

    def submit(self, script: str, variables: Mapping[str, str] | None = None) -> str:
        """Submit a script, and return the job's id. The job gets those `variables` too. Raises `Refusal`."""
        with tempfile.NamedTemporaryFile("w", prefix="coverlab-", suffix=".sh") as file:
            file.write(script)
            file.flush()
            ended = self._submit_file(Path(file.name), variables or {})
        if not ended.returncode and (match := re.search(self.submitted, ended.stdout)):
            return match[1]
        words = " ".join((ended.stderr or ended.stdout).split()).rstrip(".") or "it did not say why"
        raise Refusal(f"{self.submit_command} refused a job: {words}")

    def cancel(self, jobs: Iterable[str]) -> None:
        """Cancel jobs in that order. Some may have ended already."""
        for job in jobs:
            run(self.cancel_command, job)

    def last_words(self, folder: Path, job: str) -> str:
        """Give what is known of a job that has ended, to follow a sentence that says so."""
        ending = self.ending(job)
        words = f" ({ending})" if ending else ""
        log = self.log(folder, job)
        with suppress(OSError):
            if lines := [line.strip() for line in log.read_text(errors="replace").splitlines() if line.strip()]:
                return f"{words}. {log} ends with: {' | '.join(lines[-3:])[-600:].rstrip('.')}"
        return words

    def _submit_file(self, file: Path, variables: Mapping[str, str]) -> subprocess.CompletedProcess[str]:
        return run(self.submit_command, str(file), variables=variables)


def run(
    *command: str, text: str = "", variables: Mapping[str, str] | None = None, without: Iterable[str] = ()
) -> subprocess.CompletedProcess[str]:
    """Run a command with that `text` as its input, with those `variables`, and `without` those others.

    One that is missing or hangs counts as having failed.
    """
    unwanted = (*_UNWANTED_VARIABLES, *without)
    environment = {name: value for name, value in os.environ.items() if not name.startswith(unwanted)}
    environment.update(variables or {})
    try:
        return subprocess.run(
            command, input=text, env=environment, capture_output=True, errors="replace", timeout=COMMAND_SECONDS
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))


def login() -> str:
    """Give the name under which a batch system lists this user's jobs. The variable USER can say otherwise."""
    return str(psutil.Process().username())


def clock_time(seconds: int) -> str:
    """Write a duration as hours, minutes and seconds."""
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
