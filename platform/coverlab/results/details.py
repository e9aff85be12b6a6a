"""What methods chose or met, summed up for each condition."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from coverlab.catalogue.studies import StoredScenario
from coverlab.results import masked
from coverlab.results.base import Results
from coverlab_workers.storage.rows import DETAIL

_ROWS_AT_ONCE = 1_000_000


def details(results: Results, only: Collection[str] | None = None) -> pd.DataFrame:
    results.require_replicates("details")
    results.backend.check_store()
    # Most conditions have none of the details that a command asks for, and need not be opened.
    scenarios = [scenario for scenario in results.scenarios() if _may_have(results, scenario, only)]
    rows = [
        (scenario.source, scenario.n, scenario.method, *summed)
        for scenario, source in zip(scenarios, masked.of_scenarios(results, scenarios), strict=True)
        for summed in _summed(source, [name for name in source.arrays if _is_wanted(name, only)])
    ]
    frame = pd.DataFrame(rows, columns=["source", "n", "method", "detail", "replicates", "total", "mean"])
    return frame.astype({"n": "Int64"})


def _may_have(results: Results, scenario: StoredScenario, only: Collection[str] | None) -> bool:
    listed = results.store.condition(scenario.condition).header().get("arrays")
    return listed is None or any(_is_wanted(name, only) for name in listed)


def _summed(source: masked.Recorded, names: list[str]) -> list[tuple[str, int, float, float]]:
    """Give the name, the count, the total and the mean of each detail that any replicate has."""
    counts = dict.fromkeys(names, 0)
    totals = dict.fromkeys(names, 0.0)
    for first in range(0, source.replicates, _ROWS_AT_ONCE) if names else ():
        for name, values in source.read(first, min(first + _ROWS_AT_ONCE, source.replicates), names).items():
            counts[name] += int((~np.isnan(values)).sum())
            totals[name] += float(np.nansum(values))
    given = [name for name in names if counts[name]]
    return [(name.removeprefix(DETAIL), counts[name], totals[name], totals[name] / counts[name]) for name in given]


def _is_wanted(name: str, only: Collection[str] | None) -> bool:
    return name.startswith(DETAIL) and (only is None or name.removeprefix(DETAIL) in only)
