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
        stored = [name for name in results.store.names(scenario.condition) if name.startswith(DETAIL)]
        wanted = [name for name in stored if only is None or name.removeprefix(DETAIL) in only]
        for name, array in (recorded(results, scenario, wanted)[0] if wanted else {}).items():
            count, total = 0, 0.0
            for start in range(0, scenario.replicates, _ROWS_AT_ONCE):
                values = array[(slice(start, start + _ROWS_AT_ONCE),)]
                count, total = count + int((~np.isnan(values)).sum()), total + float(np.nansum(values))
            if count:
                detail = name.removeprefix(DETAIL)
                rows.append((scenario.source, scenario.n, scenario.method, detail, count, total, total / count))
    frame = pd.DataFrame(rows, columns=["source", "n", "method", "detail", "replicates", "total", "mean"])
    return frame.astype({"n": "Int64"})
