"""Who holds a study, and until when by the database's clock.

A holder's every write names its token, and whoever takes the study over changes that. So a holder that stalls and
wakes up late writes nothing.
"""

import os
import socket
import uuid
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import psutil
import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles

from coverlab.catalogue.tables import study

SECONDS = 30.0


class Clock(sa.ColumnElement[float]):
    """Seconds since 1970, by the database."""

    type = sa.Double()
    inherit_cache = True
    _traverse_internals: Any = ()


@compiles(Clock, "sqlite")
def _on_sqlite(*_: Any, **__: Any) -> str:
    return "((julianday('now') - 2440587.5) * 86400)"


@compiles(Clock, "postgresql")
def _on_postgresql(*_: Any, **__: Any) -> str:
    return "date_part('epoch', clock_timestamp())"


def new_token() -> str:
    """Giving a study one ends the rights of whoever holds it."""
    return uuid.uuid4().hex


@dataclass(frozen=True)
class Submission:
    """The right to write a study's results. It ends if the study is submitted again, or a service takes it over."""

    name: str
    token: str

    @classmethod
    def new(cls, name: str) -> "Submission":
        return cls(name, new_token())

    @property
    def current(self) -> sa.ColumnElement[bool]:
        return (study.c.name == self.name) & (study.c.token == self.token)


def holder(seconds: float) -> dict[str, Any]:
    """The columns which say that this process has the lease."""
    return {"host": socket.gethostname(), "machine": machine(), "pid": os.getpid(), "lease": Clock() + seconds}


@cache
def machine() -> str:
    """Equal for processes that see each other's ids. Containers, and even machines, can share a host name."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').stat().st_ino}"
    return f"{socket.gethostname()} {psutil.boot_time():.0f}"


def is_dead(row: sa.Row[Any]) -> bool:
    """Whether its holder is known to have died, so that nobody need wait for the lease to run out."""
    if row.machine != machine():
        return False
    try:
        return bool(psutil.Process(row.pid).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return not psutil.pid_exists(row.pid)
