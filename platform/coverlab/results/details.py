"""What methods chose or met, summed up for each condition."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from coverlab.results.recorded import recorded
from coverlab.results.stored import WITH_REPLICATES, Stored
from coverlab_workers.conditions import DETAIL

_ROWS_AT_ONCE = 1_000_000


def details(stored: Stored, only: Collection[str] | None = None) -> pd.DataFrame:
    stored.require("details", *WITH_REPLICATES)
    stored.site.check_store()
    rows = []
    for claim in stored.claims():
        held = (name.removeprefix(DETAIL) for name in stored.store.names(claim.condition) if name.startswith(DETAIL))
        wanted = [DETAIL + name for name in held if only is None or name in only]
        for name, array in (recorded(stored, claim, wanted)[0] if wanted else {}).items():
            count, total = 0, 0.0
            for start in range(0, claim.replicates, _ROWS_AT_ONCE):
                values = array[(slice(start, start + _ROWS_AT_ONCE),)]
                count, total = count + int((~np.isnan(values)).sum()), total + float(np.nansum(values))
            if count:
                rows.append(
                    (claim.source, claim.n, claim.method, name.removeprefix(DETAIL), count, total, total / count)
                )
    frame = pd.DataFrame(rows, columns=["source", "n", "method", "detail", "replicates", "total", "mean"])
    return frame.astype({"n": "Int64"})
