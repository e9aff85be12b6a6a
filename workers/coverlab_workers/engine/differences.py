"""Telling whether a replicate gives in a fresh process what it gave before."""

import time
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from coverlab_workers.engine.attempts import Outcomes

Result = dict[str, Any]
"""A replicate's measures by name, and its `ERROR`, which is empty unless it failed."""

ERROR = "its error"
WARNINGS = "its warnings"
# A coarse output, such as a test's decision, can agree by chance many times though it is not reproducible.
_MAX_REPEATS = 30
_REPEAT_SECONDS = 10.0


def result_of(outcomes: Iterable[Outcomes], replicate: int) -> Result | None:
    """Find a replicate's result. Gives None if it is not there, or failed for a cause that lies in the machine."""
    for outcome in outcomes:
        warned = sorted(category for number, category, _ in outcome.warnings if number == replicate)
        for failure in outcome.failures:
            if failure["replicate"] == replicate:
                return None if failure["machine_dependent"] else {ERROR: failure["error"], WARNINGS: str(warned)}
        if replicate in outcome.scored:
            row = outcome.scored.index(replicate)
            return {ERROR: "", WARNINGS: str(warned), **{name: values[row] for name, values in outcome.rows.items()}}
    return None


def differing(first: Result, second: Result, tolerance: Callable[[str], tuple[float, float]] | None = None) -> set[str]:
    """Name the parts in which two results differ. `tolerance` gives a measure's relative and absolute one."""
    if first[ERROR] != second[ERROR]:
        return {ERROR}
    names = {WARNINGS} if first.get(WARNINGS) != second.get(WARNINGS) else set()
    for name in (first.keys() | second.keys()) - {ERROR, WARNINGS}:
        relative, absolute = tolerance(name) if tolerance else (0.0, 0.0)
        if not np.allclose(first.get(name, np.nan), second.get(name, np.nan), relative, absolute, equal_nan=True):
            names.add(name)
    return names


def reproducible(suspects: set[str], fresh: Result, again: Callable[[], Result | None]) -> set[str]:
    """Keep those of the suspects in which `fresh` agrees with further fresh runs. A run time never does."""
    deadline = time.monotonic() + _REPEAT_SECONDS
    for _ in range(_MAX_REPEATS):
        if not suspects:
            break
        other = again()
        varying = differing(fresh, other) if other else {ERROR}
        # Whether a replicate fails may turn on any output that varies.
        is_chance = ERROR in varying or (ERROR in suspects and varying)
        suspects = set() if is_chance else suspects - varying
        if time.monotonic() > deadline:
            break
    return suspects
