"""IBM Spectrum LSF 10.1. This follows its manual, and has never been run on it."""

import math
import re
import subprocess
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from coverlab.scheduling.batch.system import RUNNING, BatchSystem, Request, State, run

_WAITING = ("PEND", "PSUSP")
_ENDED = ("DONE", "EXIT", "ZOMBI")


class Lsf(BatchSystem):
    scheme = "lsf"
    title = "LSF"
    job_class = "LSFJob"
    submit_command = "bsub"
    cancel_command = "bkill"
    submitted = r"Job <(\d+)> is submitted"

    def arguments(self, request: Request) -> dict[str, Any]:
        hours, minutes = divmod(math.ceil(request.seconds / 60), 60)
        return {"project": request.account, "walltime": f"{hours:02}:{minutes:02}"}

    def directives(self, request: Request) -> list[str]:
        after = [f'-w "ended({request.after})"'] if request.after else []
        return [f'-o "{request.folder}/lsf-%J.out"', *after]

    def look(self, login: str, jobs: Collection[str]) -> dict[str, State] | None:
        listing = run("bjobs", "-noheader", "-u", login, "-o", "jobid stat pend_reason")
        if listing.returncode and "No unfinished job found" not in listing.stderr + listing.stdout:
            return None
        rows = re.findall(r"(?m)^(\d+) +(\w+) *(.*)$", listing.stdout)
        return {
            job: State(True, reason.strip("-; ")) if name in _WAITING else RUNNING
            for job, name, reason in rows
            if job in jobs and name not in _ENDED
        }

    def _submit_file(self, file: Path, variables: Mapping[str, str]) -> subprocess.CompletedProcess[str]:
        """Pass the script as input. bsub would take the name of a file for a command, and not read its directives."""
        return run(self.submit_command, text=file.read_text(), variables=variables)
