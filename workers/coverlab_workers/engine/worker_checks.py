"""Whether a worker can run a study. This is checked before the study starts, and again by each block."""

import asyncio
from dataclasses import dataclass, field
from functools import cache
from importlib.metadata import version

from coverlab_workers.engine import host
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.sandbox import Sandbox
from coverlab_workers.errors import CoverlabError, StoreError, UnfitWorker
from coverlab_workers.storage.store import Store
from coverlab_workers.usercode.program import Program
from coverlab_workers.usercode.r import remote

# How the faults begin for which a worker is retired.
NO_STORE = "cannot use the store"
WRONG_STORE = "sees"
_NUMERICS = ("numpy", "scipy", "numba")
_stores_seen: set[str] = set()


@dataclass(frozen=True)
class Environment:
    """The code and the store of the process that runs a study."""

    store: Store
    identity: str
    code_version: str = field(default_factory=host.code_version)

    def fault(self) -> str | None:
        """Say how this process differs, in a sentence that lacks its subject. Gives None if it does not."""
        if host.code_version() != self.code_version:
            return f"has {host.code_version()}, and the study has {self.code_version}. Install the same on both."
        if (found := self.store.identity()) != self.identity:
            return (
                f"{WRONG_STORE} {'another' if found else 'no'} store at {self.store}. Put the store where all workers "
                "share it, and give them its credentials."
            )
        _stores_seen.add(self.identity)
        return None

    def require(self) -> None:
        """Raise an error if this process differs. A worker that has never reached the store is taken to be at fault."""
        try:
            fault = self.fault()
        except StoreError as error:
            if self.identity in _stores_seen or not host.address():
                raise
            fault = f"{NO_STORE}: {error}"
        if fault and (address := host.address()):
            raise UnfitWorker(address, fault)
        if fault:
            raise StoreError(f"this process {fault}")


async def examine(
    environment: Environment | None, queued: list[Condition], program: Program | None = None
) -> tuple[str | None, str]:
    """Give a worker's fault, and its numerical libraries. This runs beside its tasks, and waits for none.

    If the `program` has code in R, the worker must have R and the packages that this needs.
    """
    fault = await asyncio.to_thread(_fault, environment, queued, program)
    return fault, _libraries()


@cache
def _libraries() -> str:
    return ", ".join(f"{name} {version(name)}" for name in _NUMERICS)


def _fault(environment: Environment | None, queued: list[Condition], program: Program | None) -> str | None:
    try:
        if environment and (fault := environment.fault()):
            return fault
        if program and program.r:
            remote.require_packages(program.r.packages, program.directory)
        for condition in queued:
            with Sandbox([condition], None, None, slow=True) as sandbox:
                sandbox.load()
    except StoreError as error:
        return f"{NO_STORE}: {error}"
    except CoverlabError as error:
        return f"cannot run the study: {str(error).removeprefix(f'on {host.name()}, ')}"
    return None
