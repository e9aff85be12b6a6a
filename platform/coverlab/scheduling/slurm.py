"""Workers as SLURM jobs, from a scheduler address such as slurm://partition?interface=ib0&workers=50."""

import re
import signal
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self
from urllib.parse import parse_qsl

from pydantic import AfterValidator, Field, model_validator

from coverlab.studies.components import error_context
from coverlab_workers.engine import host
from coverlab_workers.errors import InputError
from coverlab_workers.spec import Spec

if TYPE_CHECKING:
    from coverlab.scheduling.slurm_queue import Supervisor

SCHEME = "slurm://"
_NO_DASHBOARD = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")


def _check_word(text: str) -> str:
    """Check a value that goes into a shell script."""
    if not re.fullmatch(r"\w[\w.,:-]*", text):
        raise InputError(f"must be a plain name, not {text!r}.")
    return text


Word = Annotated[str, AfterValidator(_check_word)]


class Jobs(Spec):
    """A job is one worker on one core. With several in a job, Dask does not replace those that reach the wall time."""

    partition: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    host: Word | None = None
    workers: Annotated[int, Field(ge=1, le=10_000)] = 10
    memory: str = "2GB"
    walltime: str = "01:00:00"

    @classmethod
    def of(cls, address: str) -> "Jobs":
        partition, _, query = address.removeprefix(SCHEME).partition("?")
        given: dict[str, Any] = dict(parse_qsl(query, keep_blank_values=True))
        if given.get("workers", "").isdecimal():
            given["workers"] = int(given["workers"])
        given.setdefault("partition", partition.rstrip("/") or None)
        with error_context("scheduler"):
            return cls(**given)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        from dask.utils import parse_bytes

        if bool(self.interface) == bool(self.host):
            raise InputError(
                "the nodes must reach the scheduler, so say where it is to listen: with ?interface=ib0, a network "
                "that this machine and the nodes have, or else with ?host= and this machine's name."
            )
        if not re.fullmatch(r"[\d.]+ ?[MGT]i?B", self.memory) or parse_bytes(self.memory) < 5e8:
            raise InputError(f"memory: must be 500MB or more, as in 2GB, not {self.memory!r}.")
        if self.seconds < 60:
            raise InputError(
                f"walltime: must be a minute or more, as in 02:00:00 or 1-00:00:00, not {self.walltime!r}."
            )
        return self

    @property
    def seconds(self) -> int:
        parts = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", self.walltime)
        days, hours, minutes, seconds = map(int, parts.groups("0")) if parts else (0, 0, 0, 0)
        return 86400 * days + 3600 * hours + 60 * minutes + seconds

    def start(self, closing: ExitStack) -> "Supervisor":
        """Start a cluster that asks for jobs while there is work, and gives them back after an idle minute."""
        import dask
        import distributed

        from coverlab.scheduling.slurm_queue import Supervisor

        make, job = _classes()  # which also loads dask-jobqueue's settings
        # Other users of the machines can reach the scheduler, so without Dask's own TLS settings it gets new keys.
        own: Any = distributed.Security()
        security = own if own.tls_ca_file else distributed.Security.temporary()
        settings = dask.config.get("jobqueue.slurm")
        # Workers retire ahead of the wall time, and not all at once.
        margin = min(self.seconds // 4, 300)
        arguments = ["--lifetime", f"{self.seconds - margin}s", "--lifetime-stagger", f"{margin // 3}s"]
        if self.host in ("localhost", "127.0.0.1"):
            arguments += ["--host", self.host]
        arguments += [*_NO_DASHBOARD, *(dask.config.get("worker-extra-args", None, settings) or [])]
        listen = {"host": self.host} if self.host else {"interface": self.interface}
        cluster = make(
            job_cls=job,
            queue=self.partition,
            account=self.account,
            cores=1,
            processes=1,
            nanny=False,
            memory=self.memory,
            walltime=self.walltime,
            job_name="coverlab",
            interface=self.interface,
            security=security,
            shared_temp_directory=dask.config.get("shared-temp-directory", None, settings) or str(Path.cwd()),
            worker_extra_args=arguments,
            scheduler_options={**listen, "dashboard_address": "127.0.0.1:0"},
        )
        # dask-jobqueue leaves the workers' key files to the garbage collector, which need not run before the exit.
        keys = [file for name in ("ca_file", "cert", "key") if (file := getattr(cluster, f"_job_{name}", None))]
        script = 'rm -f -- "$@"; for job in $last; do scancel "$job"; done'
        closing.callback(host.call_off, guard := host.at_death(script, *(file.name for file in keys)))
        for file in keys:
            closing.callback(file.close)
        closing.callback(cluster.close)
        pace = {"target_duration": "2s", "interval": "1s", "wait_count": 60}
        supervisor = cluster.adapt(partial(Supervisor, guard=guard), minimum=0, maximum=self.workers, **pace)
        closing.callback(supervisor.stop)
        return supervisor


def _classes() -> tuple[Any, Any]:
    from coverlab.scheduling.slurm_queue import WatchedJob

    # dask-jobqueue takes Ctrl-C over as it is imported, which also fails outside the main thread.
    real = signal.signal
    signal.signal = lambda *_: None
    try:
        from dask_jobqueue.slurm import SLURMCluster, SLURMJob
    except ImportError:
        raise InputError("a slurm:// scheduler needs dask-jobqueue. Install coverlab's extra slurm.") from None
    finally:
        signal.signal = real
    return SLURMCluster, type("Job", (WatchedJob, SLURMJob), {})
