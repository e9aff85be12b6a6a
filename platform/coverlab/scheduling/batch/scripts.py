"""The scripts of jobs. dask-jobqueue writes them, so its settings apply, such as `job-script-prologue`."""

import importlib
import os
import shlex
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask

from coverlab.scheduling.batch.system import BatchSystem, Request
from coverlab.scheduling.local_cluster import MALLOC_VARIABLES
from coverlab_workers.errors import InputError

# A job has one log, which its system's own directives place.
_LOG_DIRECTIVES = (" -e ", " -o ")


def setting(system: BatchSystem, name: str) -> Any:
    """Give one of the user's settings for dask-jobqueue, or None."""
    _job_class(system)  # which loads their defaults
    return dask.config.get(f"jobqueue.{system.scheme}.{name}", None)


def folder_setting(system: BatchSystem, name: str) -> Path | None:
    folder = setting(system, name)
    return Path(os.path.expandvars(folder)).expanduser().absolute() if folder else None


def of_workers(
    system: BatchSystem, request: Request, address: str, name: str, arguments: Sequence[str], **options: Any
) -> str:
    """Give the script of a job whose workers join that scheduler. Their names begin with `name`."""
    extra = [*map(shlex.quote, arguments), *(setting(system, "worker-extra-args") or [])]
    # Several workers need nannies, which start them.
    options |= {"nanny": request.cores > 1, "worker_extra_args": extra}
    return _job(system, request, scheduler=address, name=name, job_name="coverlab", **options).job_script()


def of_service(system: BatchSystem, request: Request, module: str, arguments: Sequence[str]) -> str:
    """Give the script of a job that runs a module. Its last argument is the time at which the job began."""
    job = _job(system, request, scheduler="", name="service", job_name="coverlab-service")
    command = f'exec {_python(system)} -m {module} {shlex.join(arguments)} "$coverlab_began"'
    return "\n".join([job.shebang, "", job.job_header, "coverlab_began=$(date +%s)", *_prologue(system), command, ""])


def _job(system: BatchSystem, request: Request, **options: Any) -> Any:
    return _job_class(system)(
        queue=request.queue,
        cores=request.cores,
        processes=request.cores,
        memory=request.memory,
        python=_python(system),
        job_script_prologue=_prologue(system),
        job_directives_skip=[*_LOG_DIRECTIVES, *(setting(system, "job-directives-skip") or [])],
        job_extra_directives=[*system.directives(request), *_setting_or_older(system, "job-extra-directives")],
        **system.arguments(request),
        **options,
    )


def _prologue(system: BatchSystem) -> list[str]:
    """Give the first commands of a job, which some systems start in the user's home."""
    exports = [f"export {name}={value}" for name, value in MALLOC_VARIABLES.items()]
    return [*exports, f"cd {shlex.quote(os.getcwd())}", *filter(None, _setting_or_older(system, "job-script-prologue"))]


def _setting_or_older(system: BatchSystem, name: str) -> list[str]:
    """Give a list that dask-jobqueue also reads under an older name, but only if it is passed none."""
    older = {"job-extra-directives": "job-extra", "job-script-prologue": "env-extra"}[name]
    return setting(system, name) or setting(system, older) or []


def _python(system: BatchSystem) -> str:
    return setting(system, "python") or shlex.quote(sys.executable)


def _job_class(system: BatchSystem) -> Any:
    name = f"dask_jobqueue.{system.scheme}"
    if name not in sys.modules:
        # dask-jobqueue takes Ctrl-C over as it is imported, which also fails outside the main thread.
        real = signal.signal
        signal.signal = lambda *_: None
        try:
            importlib.import_module(name)
        except ImportError:
            raise InputError(
                f"a {system.scheme}:// scheduler needs dask-jobqueue. Install coverlab's extra slurm, which serves "
                "every batch system."
            ) from None
        finally:
            signal.signal = real
    return getattr(importlib.import_module(name), system.job_class)
