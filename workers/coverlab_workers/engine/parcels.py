"""The parcels of users' code that have been sent to this worker."""

import threading
import time
from dataclasses import dataclass

from coverlab_workers.engine import host
from coverlab_workers.errors import LacksCode
from coverlab_workers.usercode.opening import parcel_of
from coverlab_workers.usercode.program import Parcel, Program

# A parcel that no task has used for this long is dropped when another arrives. It is sent again if it is needed.
KEPT_SECONDS = 20.0


@dataclass
class _Kept:
    parcel: Parcel
    used: float


_kept: dict[str, _Kept] = {}
_lock = threading.Lock()


def receive(key: str, parcel: Parcel) -> None:
    now = time.monotonic()
    with _lock:
        for idle in [other for other, kept in _kept.items() if now - kept.used > KEPT_SECONDS]:
            del _kept[idle]
        _kept[key] = _Kept(parcel, now)


def find(program: Program) -> Parcel:
    """Give a program's parcel. Raises `LacksCode` if it must first be sent to this worker."""
    if parcel := parcel_of(program):
        return parcel
    with _lock:
        if not (kept := _kept.get(program.key)):
            raise LacksCode(host.address(), program.key)
        kept.used = time.monotonic()
        return kept.parcel
