"""What methods chose or met, summed up for each condition."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from coverlab.results.base import Results
from coverlab.results.masked import recorded
from coverlab_workers.storage.rows import DETAIL

_ROWS_AT_ONCE = 1_000_000


def details(results: Results, only: Collection[str] | None = None) -> pd.DataFrame:
    results.require_replicates("details")
    results.backend.check_store()
    rows = []
    for scenario in results.scenarios():
        # Most conditions have none of the details that a command asks for, and need not be opened.
        listed = results.store.condition(scenario.condition).header().get("arrays")
        if listed is not None and not any(_is_wanted(name, only) for name in listed):
            continue
        arrays = {name: array for name, array in recorded(results, scenario)[0].items() if _is_wanted(name, only)}
        counts, totals = dict.fromkeys(arrays, 0), dict.fromkeys(arrays, 0.0)
        for start in range(0, scenario.replicates, _ROWS_AT_ONCE):
            for name, array in arrays.items():
                values = array[start : start + _ROWS_AT_ONCE]
                counts[name] += int((~np.isnan(values)).sum())
                totals[name] += float(np.nansum(values))
        for name in filter(counts.get, arrays):
            count, total = counts[name], totals[name]
            rows.append(
                (scenario.source, scenario.n, scenario.method, name.removeprefix(DETAIL), count, total, total / count)
            )
    frame = pd.DataFrame(rows, columns=["source", "n", "method", "detail", "replicates", "total", "mean"])
    return frame.astype({"n": "Int64"})


def _is_wanted(name: str, only: Collection[str] | None) -> bool:
    return name.startswith(DETAIL) and (only is None or name.removeprefix(DETAIL) in only)
