"""What a task is asked to do, and what it answers."""

from dataclasses import dataclass
from typing import Any

from coverlab_workers.engine.attempts import Caught
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.summaries import Design, Totals
from coverlab_workers.engine.worker_checks import Environment
from coverlab_workers.storage.rows import LedgerEntry, Rows


@dataclass(frozen=True)
class Sizing:
    """How a probe chooses the size of a condition's blocks.

    Attributes
    ----------
    given : int or None
        The size that the user has asked for. Then nothing is timed.
    probe_seconds : float
        How long the probe computes replicates.
    block_seconds : float
        How long a block should take.
    share : int
        The most replicates that a block should have, for every worker to get several.
    """

    given: int | None
    probe_seconds: float
    block_seconds: float
    share: int


@dataclass(frozen=True)
class TaskOptions:
    """What holds for all the blocks of a task. They are suspect if workers have died while running them."""

    environment: Environment
    sizing: Sizing
    only_reads: bool
    time_limit: float | None
    is_suspect: bool = False


@dataclass(frozen=True)
class Block:
    """The replicates from `start` to the end of that chunk, or to `end` if that comes first.

    Attributes
    ----------
    first : int
        The first replicate to sum up. Those before it have been summed up already.
    chunk : int or None
        The size of the condition's blocks. With None this is its first block, and a probe for that size.
    recorded : LedgerEntry or None
        What the store should have of it.
    may_give_up : bool
        Whether every replicate before `first` has failed.
    retries : bool
        Whether the replicates that have failed are to run again.
    """

    condition: Condition
    design: Design
    start: int
    first: int
    end: int
    chunk: int | None
    recorded: LedgerEntry | None
    may_give_up: bool
    retries: bool = False


@dataclass(frozen=True)
class BlockResult:
    """What a block left in the store.

    Attributes
    ----------
    summed : range
        The replicates in `totals`. A probe, or a condition that gives up, stops short of the block's end.
    rows : dict
        The same replicates themselves, if the block has no scores to sum up.
    computed : list of int
        The replicates that it ran. The others were there.
    versions : dict
        Those of the libraries that computed it.
    data : str or None
        A digest of the data, if the user's generator gave the same in all that were computed.
    """

    start: int
    chunk: int
    recorded: LedgerEntry
    summed: range
    totals: Totals
    rows: Rows
    computed: list[int]
    seconds: float
    failures: list[dict[str, Any]]
    warnings: list[Caught]
    compacted: bool
    versions: dict[str, str]
    data: str | None
