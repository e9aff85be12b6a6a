"""A Dask cluster whose scheduler is in this process, and whose workers are batch jobs."""

import os
import socket
import uuid
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import distributed

from coverlab.scheduling import local_cluster
from coverlab.scheduling.batch import scripts
from coverlab.scheduling.batch.jobs import Jobs
from coverlab.scheduling.batch.supervisor import Demand, Supervisor
from coverlab.scheduling.batch.workspace import Workspace
from coverlab_workers.engine import host

_LOOPBACK = ("localhost", "127.0.0.1")
_NO_DASHBOARD = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
# The scheduler asks for enough workers to end the tasks that it has in this time.
_TARGET_DURATION = "2s"
_ANSWER_SECONDS = 30
_MOST_MARGIN_SECONDS = 300


@dataclass(frozen=True)
class BatchCluster:
    dask: distributed.LocalCluster
    supervisor: Supervisor


def start(jobs: Jobs, closing: ExitStack, *, dashboard: bool, in_job: Workspace | None) -> BatchCluster:
    """Start a cluster that asks for jobs while there is work. If this process is `in_job`, that has workers too."""
    system = jobs.system
    shared = scripts.folder_setting(system, "shared-temp-directory") or Path.cwd()
    workspace = in_job or Workspace(shared, uuid.uuid4().hex)
    logs = in_job.folder if in_job else scripts.folder_setting(system, "log-directory") or Path.cwd()
    logs.mkdir(parents=True, exist_ok=True)
    last_will = f'for job in $(cat "$1"); do {system.cancel_command} "$job"; done; rm -f -- "$@"'
    closing.callback(host.call_off, host.at_death(last_will, str(workspace.record), str(workspace.key)))
    closing.callback(workspace.clear, system)

    options: dict[str, Any] = {"protocol": "tls://", "interface": jobs.interface}
    arguments = [*_NO_DASHBOARD, *(["--host", str(jobs.host)] if jobs.host in _LOOPBACK else [])]
    # A service's job ends before those that it submits, and cancels them.
    arguments += [] if in_job else _lifetime(jobs.seconds)
    # Other users of the machines can reach the scheduler, so without Dask's own TLS settings it gets a new key.
    security: Any = distributed.Security()
    if security.tls_ca_file:
        options["security"] = security
    else:
        security = distributed.Security.temporary()
        arguments += _write_key(security, workspace.key)

    cluster = local_cluster.start(
        jobs.cores if in_job else 0,
        dashboard=dashboard,
        security=security,
        protocol="tls://",
        memory_limit=jobs.bytes,
        worker_dashboard_address="127.0.0.1:0",
        **_network(jobs, is_in_job=in_job is not None),
    )
    closing.callback(cluster.close)
    request = jobs.request(logs)
    script = partial(scripts.of_workers, system, request, cluster.scheduler_address, arguments=arguments, **options)
    supervisor = Supervisor(jobs, script, logs, workspace.record, has_own_workers=in_job is not None)
    closing.callback(supervisor.close)
    supervisor.start(partial(cluster.sync, _demand, cluster.scheduler, callback_timeout=_ANSWER_SECONDS))
    return BatchCluster(cluster, supervisor)


def _network(jobs: Jobs, *, is_in_job: bool) -> dict[str, str | None]:
    """Say where the scheduler listens. In a job, `host` cannot name the machine, which the batch system chooses."""
    if is_in_job and jobs.count == 1:
        return {"host": "127.0.0.1"}
    if jobs.interface:
        return {"host": None, "interface": jobs.interface}
    return {"host": socket.gethostname() if is_in_job and jobs.host not in _LOOPBACK else jobs.host}


def _write_key(security: Any, file: Path) -> list[str]:
    """Write the key and its certificate for the user's eyes only, and return the workers' arguments that name them."""
    file.unlink(missing_ok=True)
    with os.fdopen(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as opened:
        opened.write(security.tls_worker_key + security.tls_worker_cert)
    return [word for name in ("ca-file", "cert", "key") for word in (f"--tls-{name}", str(file))]


def _lifetime(seconds: int) -> list[str]:
    """Give the arguments by which workers retire ahead of the wall time, and not all at once."""
    margin = min(seconds // 4, _MOST_MARGIN_SECONDS)
    return ["--lifetime", f"{seconds - margin}s", "--lifetime-stagger", f"{margin // 3}s"]


async def _demand(scheduler: distributed.Scheduler) -> Demand:
    """Read the demand, in the scheduler's own thread. A worker's name is its job's, with a number if it has several."""
    job_names = {worker: str(worker.name).partition("-")[0] for worker in scheduler.workers.values()}
    busy = {name for worker, name in job_names.items() if worker.processing}
    return Demand(scheduler.adaptive_target(_TARGET_DURATION), set(job_names.values()), busy)  # type: ignore[arg-type]
