"""Whether a worker is fit for a study. It is asked before the study starts, and each block asks again."""

import asyncio
from dataclasses import dataclass, field
from importlib.metadata import version

from coverlab_workers import host
from coverlab_workers.conditions import Condition
from coverlab_workers.errors import CoverlabError, StoreError
from coverlab_workers.isolation import Apart
from coverlab_workers.store import Store

NO_STORE = "cannot use the store"
_NUMERICS = ("numpy", "scipy", "numba")


@dataclass(frozen=True)
class Setting:
    """The code and the store that a study's dispatcher has."""

    store: Store
    identity: str
    edition: str = field(default_factory=host.edition)

    def fault(self) -> str | None:
        """What this process has otherwise, as the end of a sentence."""
        if host.edition() != self.edition:
            return f"has {host.edition()}, and the study has {self.edition}. Install the same on both."
        if (found := self.store.identity()) != self.identity:
            return (
                f"sees {'another' if found else 'no'} store at {self.store}. Put the store where all workers share "
                "it, and give them its credentials."
            )
        return None


async def examine(setting: Setting | None, queued: list[Condition]) -> tuple[str | None, str]:
    """A worker's fault, and its numerical libraries. Runs beside its tasks, so it waits for none of them."""
    return await asyncio.to_thread(_fault, setting, queued), ", ".join(f"{name} {version(name)}" for name in _NUMERICS)


def _fault(setting: Setting | None, queued: list[Condition]) -> str | None:
    try:
        if setting and (fault := setting.fault()):
            return fault
        for condition in queued:
            with Apart(condition, None, None, slow=True) as apart:
                apart.load()
    except StoreError as error:
        return f"{NO_STORE}: {error}"
    except CoverlabError as error:
        return f"cannot run the study: {str(error).removeprefix(f'on {host.name()}, ')}"
    return None
