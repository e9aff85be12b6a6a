"""Timing a condition's first replicates, to choose the size of its blocks."""

from dataclasses import dataclass

from coverlab_workers.engine.batch import Batches
from coverlab_workers.engine.blocks import Sizing

# No block is sized to take less, since each has a cost of its own.
BRIEF_SECONDS = 0.25


@dataclass(frozen=True)
class Probed:
    """The first `done` replicates are computed, and a block is to have `chunk`."""

    done: int
    chunk: int


def probe(batches: Batches, available: int, sizing: Sizing) -> Probed:
    """Compute up to `available` replicates, for about as long as `sizing` says."""
    done = batches.compute_for(sizing.probe_seconds, available)
    batches.verify()
    usual = max(done, batches.size_for(sizing.block_seconds))
    if done == available:
        return Probed(done, usual)
    chunk = min(usual, max(sizing.share, batches.size_for(BRIEF_SECONDS)))
    # The rest of a block that is half done is not worth a task.
    return Probed(done, done if chunk < 2 * done else chunk)
