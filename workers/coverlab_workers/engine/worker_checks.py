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

# How the faults begin for which a worker is retired.
NO_STORE, WRONG_STORE = "cannot use the store", "sees"
_NUMERICS = ("numpy", "scipy", "numba")
_stores_seen: set[str] = set()


@dataclass(frozen=True)
class Environment:
    """The code and the store that a study's dispatcher has."""

    store: Store
    identity: str
    code_version: str = field(default_factory=host.code_version)

    def fault(self) -> str | None:
        """How this process differs, as a sentence that lacks its subject. None if it does not."""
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
        """A store that fails for a worker which has never reached it may be that worker's own fault."""
        try:
            fault = self.fault()
        except StoreError as error:
            if self.identity in _stores_seen or not host.address():
                raise
            fault = f"{NO_STORE}: {error}"
        if fault:
            raise UnfitWorker(host.address(), fault)


async def examine(environment: Environment | None, queued: list[Condition]) -> tuple[str | None, str]:
    """A worker's fault, and its numerical libraries. Runs beside its tasks, so it waits for none of them."""
    fault = await asyncio.to_thread(_fault, environment, queued)
    return fault, _libraries()


@cache
def _libraries() -> str:
    return ", ".join(f"{name} {version(name)}" for name in _NUMERICS)


def _fault(environment: Environment | None, queued: list[Condition]) -> str | None:
    try:
        if environment and (fault := environment.fault()):
            return fault
        for condition in queued:
            with Sandbox([condition], None, None, slow=True) as sandbox:
                sandbox.load()
    except StoreError as error:
        return f"{NO_STORE}: {error}"
    except CoverlabError as error:
        return f"cannot run the study: {str(error).removeprefix(f'on {host.name()}, ')}"
    return None
