"""OpenPBS and PBS Professional. This follows their manual, and has never been run on either."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from coverlab.scheduling.batch.system import LASTING_SECONDS, RUNNING, BatchSystem, Request, State, clock_time, run

_WAITING = {"Q": "", "H": "it is held", "W": "its time has not come", "T": ""}
_ENDED = ("E", "F", "X")
# qstat fails if any of the jobs has ended, and still shows the others.
_HAS_ENDED = re.compile("Unknown Job Id|Job has finished")


class Pbs(BatchSystem):
    scheme = "pbs"
    title = "PBS"
    job_class = "PBSJob"
    submit_command = "qsub"
    cancel_command = "qdel"
    submitted = r"(?m)^(\d+)(?:\.\S+)?$"

    def arguments(self, request: Request) -> dict[str, Any]:
        return {"account": request.account, "walltime": clock_time(request.seconds)}

    def directives(self, request: Request) -> list[str]:
        after = [f"-W depend=afterany:{request.after}"] if request.after else []
        # Without -k, the log would appear only when the job ends.
        return ["-V", "-S /bin/bash", "-j oe", "-k oed", f'-o "{request.folder}/"', *after]

    def look(self, login: str, jobs: Collection[str]) -> dict[str, State] | None:
        listing = run("qstat", "-f", *jobs)
        if listing.returncode and not all(map(_HAS_ENDED.search, listing.stderr.strip().split("\n"))):
            return None
        states = {}
        unwrapped = listing.stdout.replace("\n\t", "")
        for job, text in re.findall(r"(?ms)^Job Id: (\d+)(.*?)(?=^Job Id: |\Z)", unwrapped):
            attributes = dict(re.findall(r"(?m)^ +(\S+) = (.*)$", text))
            letter = attributes.get("job_state", "")
            if letter in _WAITING:
                reason = attributes.get("comment", _WAITING[letter])
                states[job] = State(True, reason, LASTING_SECONDS if "Can Never Run" in reason else None)
            elif letter not in _ENDED:
                states[job] = RUNNING
        return states

    def log(self, folder: Path, job: str) -> Path:
        """PBS names it by the job's whole id, which ends with the server's name."""
        return next(folder.glob(f"{job}.*OU"), folder / f"{job}.*.OU")
