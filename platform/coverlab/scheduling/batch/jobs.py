"""The jobs that an address asks for, such as slurm://partition?interface=ib0&workers=64&cores=16."""

import re
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import parse_qsl

from pydantic import AfterValidator, Field, model_validator

from coverlab.scheduling.batch import SYSTEMS
from coverlab.scheduling.batch.system import BatchSystem, Request
from coverlab.studies.components import error_context
from coverlab_workers.errors import InputError
from coverlab_workers.spec import Spec

_NUMBERS = ("workers", "cores", "successors")
_USUAL_WORKERS = 10
# A service that works alone may be where no job can be submitted, so it gets more successors beforehand.
_SUCCESSORS = 3
_SUCCESSORS_IF_ALONE = 9


def _check_word(text: str) -> str:
    """Check a value that goes into a shell script."""
    if not re.fullmatch(r"\w[\w.,:@-]*", text):
        raise InputError(f"must be a plain name, not {text!r}.")
    return text


Word = Annotated[str, AfterValidator(_check_word)]


class Jobs(Spec):
    """A job has `cores` workers, each with that `memory`. There are as many jobs as fit in `workers`."""

    scheme: str
    partition: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    host: Word | None = None
    cores: Annotated[int, Field(ge=1, le=1024)] = 1
    workers: Annotated[int, Field(ge=1, le=10_000)] = _USUAL_WORKERS
    memory: str = "2GB"
    walltime: str = "01:00:00"
    successors: Annotated[int, Field(ge=0, le=100)] | None = None

    @classmethod
    def of(cls, address: str) -> Self:
        scheme, _, rest = address.partition("://")
        partition, _, query = rest.partition("?")
        given: dict[str, Any] = dict(parse_qsl(query, keep_blank_values=True))
        given |= {key: int(given[key]) for key in _NUMBERS if given.get(key, "").isdecimal()}
        given.setdefault("partition", partition.rstrip("/") or None)
        if isinstance(given.get("cores"), int):
            given.setdefault("workers", max(_USUAL_WORKERS, given["cores"]))
        given["scheme"] = scheme
        with error_context("scheduler"):
            return cls(**given)

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        if self.interface and self.host:
            raise InputError("`interface` and `host` both say where it is to listen. Give one of the two.")
        if not re.fullmatch(r"(\d+\.?\d*|\.\d+) ?[MGT]i?B", self.memory) or self.bytes < 5e8:
            raise InputError(f"memory: must be 500MB or more, as in 2GB, not {self.memory!r}.")
        if self.seconds < 60:
            raise InputError(
                f"walltime: must be a minute or more, as in 02:00:00 or 1-00:00:00, not {self.walltime!r}."
            )
        if self.cores > self.workers:
            raise InputError(
                f"a job has cores={self.cores} workers, which is more than workers={self.workers}, the number in all "
                "jobs together. Raise `workers`, or lower `cores`."
            )
        return self

    def require_network(self) -> None:
        """Refuse to start a scheduler outside a job without knowing how the nodes reach it."""
        if not (self.interface or self.host):
            raise InputError(
                "scheduler: the nodes must reach the scheduler, so say where it is to listen: with ?interface=ib0, a "
                "network that this machine and the nodes have, or else with ?host= and this machine's name."
            )

    @property
    def system(self) -> BatchSystem:
        return SYSTEMS[self.scheme]

    @property
    def count(self) -> int:
        """The most jobs that run at a time."""
        return self.workers // self.cores

    @property
    def chain_length(self) -> int:
        """How many jobs a service keeps in the batch queue for itself, the running one included."""
        usual = _SUCCESSORS_IF_ALONE if self.count == 1 else _SUCCESSORS
        return 1 + (usual if self.successors is None else self.successors)

    @property
    def bytes(self) -> int:
        """The memory of one worker."""
        from dask.utils import parse_bytes

        return parse_bytes(self.memory)

    @property
    def seconds(self) -> int:
        parts = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", self.walltime)
        days, hours, minutes, seconds = map(int, parts.groups("0")) if parts else (0, 0, 0, 0)
        return 86400 * days + 3600 * hours + 60 * minutes + seconds

    def request(self, folder: Path) -> Request:
        """Give the request of one job, whose log goes in that folder."""
        return Request(self.partition, self.account, self.cores, self.cores * self.bytes, self.seconds, folder)
