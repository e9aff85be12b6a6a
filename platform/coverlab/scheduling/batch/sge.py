"""Grid Engine."""

import re
from collections.abc import Collection
from typing import Any

from coverlab.scheduling.batch.system import LASTING_SECONDS, RUNNING, BatchSystem, Request, State, clock_time, run

# A row of qstat: the job's id, priority, name, user and state.
_ROW = re.compile(r"(?m)^ *(\d+) +\S+ +\S+ +\S+ +([A-Za-z]+) ")


class GridEngine(BatchSystem):
    scheme = "sge"
    title = "Grid Engine"
    job_class = "SGEJob"
    submit_command = "qsub"
    cancel_command = "qdel"
    submitted = r"(?m)^(?:Your job )?(\d+)(?: \(|$)"

    def arguments(self, request: Request) -> dict[str, Any]:
        return {"project": request.account, "walltime": clock_time(request.seconds)}

    def directives(self, request: Request) -> list[str]:
        # Each site names its own parallel environments. A later -pe, from the user's settings, replaces this one.
        cores = [f"-pe smp {request.cores}"] if request.cores > 1 else []
        after = [f"-hold_jid {request.after}"] if request.after else []
        return ["-V", "-S /bin/bash", f'-o "{request.folder}/sge-$JOB_ID.out"', *cores, *after]

    def look(self, login: str, jobs: Collection[str]) -> dict[str, State] | None:
        listing = run("qstat", "-u", login, "-s", "prs")
        if listing.returncode:
            return None
        letters = {job: state for job, state in _ROW.findall(listing.stdout) if job in jobs and "d" not in state}
        # A reason takes a command of its own, so one job speaks for all that are in its state.
        first_in_state = {state: job for job, state in reversed(letters.items())}
        states = {state: _state(state, job) for state, job in first_in_state.items()}
        return {job: states[state] for job, state in letters.items()}


def _state(letters: str, job: str) -> State:
    if "E" in letters:
        error = re.search(r"(?m)^error reason +\d+: +(.*)", run("qstat", "-j", job).stdout)
        return State(True, error[1] if error else "it is in the error state", LASTING_SECONDS)
    if "q" not in letters:
        return RUNNING
    if "h" in letters:
        return State(True, "it is held")
    obstacles = re.findall(rf"(?m)^Job {job} (.*)", run("qalter", "-w", "p", job).stdout)
    return State(True, "; ".join(obstacles[:2]))
