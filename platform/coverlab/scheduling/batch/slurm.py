"""SLURM."""

import re
import subprocess
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from coverlab.scheduling.batch.system import LASTING_SECONDS, RUNNING, BatchSystem, Request, State, clock_time, run

_HOPELESS = re.compile(r"PartitionConfig|Partition(Time|Node)Limit|BadConstraints|PerJob|NotAllowed|launch failed")
# Without accounting, SLURM 23.11 shows InvalidAccount for ordinary jobs, until its backfill scheduler starts them.
_INVALID_SECONDS = 600.0
_FACTS = ("JobState", "Reason", "ExitCode", "BatchHost")
# sbatch puts each of these variables before that directive of a script.
_VARIABLES = {
    "SBATCH_PARTITION": "-p",
    "SBATCH_ACCOUNT": "-A",
    "SBATCH_TIMELIMIT": "-t",
    "SBATCH_MEM_PER_NODE": "--mem",
    "SBATCH_MEM_PER_CPU": "--mem",
    "SBATCH_OUTPUT": "--output",
    "SBATCH_ERROR": "--output",
}


class Slurm(BatchSystem):
    scheme = "slurm"
    title = "SLURM"
    job_class = "SLURMJob"
    submit_command = "sbatch"
    cancel_command = "scancel"
    submitted = r"(?m)^(?:Submitted batch job )?(\d+)(?:;| on cluster |$)"

    def arguments(self, request: Request) -> dict[str, Any]:
        days, seconds = divmod(request.seconds, 86_400)
        return {"account": request.account, "walltime": (f"{days}-" if days else "") + clock_time(seconds)}

    def directives(self, request: Request) -> list[str]:
        folder = str(request.folder).replace("%", "%%")
        after = [f"--dependency=afterany:{request.after}"] if request.after else []
        return [f'--output="{folder}/slurm-%j.out"', *after]

    def look(self, login: str, jobs: Collection[str]) -> dict[str, State] | None:
        # With one user, the controller sends only her jobs. With a list of jobs or a name, it would send them all.
        listing = run("squeue", "--noheader", "--all", f"--user={login}", "--format=%i %T %r")
        if listing.returncode:
            return None
        rows = re.findall(r"(?m)^(\S+) (\S+) ?(.*)$", listing.stdout)
        return {job: _state(name, reason) for job, name, reason in rows if job in jobs and name != "COMPLETING"}

    def ending(self, job: str) -> str:
        facts = dict(re.findall(r"(\w+)=(\S+)", run("scontrol", "show", "job", job).stdout))
        return ", ".join(f"{name}={facts[name]}" for name in _FACTS if name in facts)

    def _submit_file(self, file: Path, variables: Mapping[str, str]) -> subprocess.CompletedProcess[str]:
        """Let the environment give only what the script does not, such as a usual account."""
        directives = re.findall(r"(?m)^#SBATCH ([\w-]+)", file.read_text())
        overriding = [name for name, directive in _VARIABLES.items() if directive in directives]
        return run(self.submit_command, str(file), variables=variables, without=overriding)


def _state(name: str, reason: str) -> State:
    if name != "PENDING":
        return RUNNING
    if "Invalid" in reason:
        return State(True, reason, _INVALID_SECONDS)
    return State(True, "" if reason == "None" else reason, LASTING_SECONDS if _HOPELESS.search(reason) else None)
