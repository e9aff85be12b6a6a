"""Regressors, covariates and past cases that a user passes beside a series."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError, choices


def understand(role: str, given: Any, names: Sequence[str], series: Any, n: int, horizon: int) -> dict[str, Floats]:
    """Each variable over the `n` times of the series and the horizon, with NaN where it is not given.

    Rows are matched by date if both sides have dates, and otherwise by position. `names` chooses among the columns.
    """
    import pandas as pd

    from coverlab_workers.data.timeaxis import regularise

    try:
        frame = pd.DataFrame(given.to_pandas() if hasattr(given, "to_pandas") else given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{role}: must be a table or an array, with a row for each time ({error}).") from None
    if isinstance(frame.columns, pd.RangeIndex):
        frame.columns = list(names) if len(names) == frame.shape[1] else [f"x{k + 1}" for k in frame.columns]
    frame = frame.rename(columns=str)
    if frame.columns.has_duplicates:
        raise InputError(f"{role}: two columns have the same name. Rename one.")
    for name in names:
        if name not in frame:
            raise InputError(f"{role}: there is no column {name!r}. {choices(name, frame.columns)}")
    frame = frame[list(names)] if names else frame
    if odd := [name for name, dtype in frame.dtypes.items() if dtype.kind not in "fiub"]:
        raise InputError(f"{role}: {odd[0]!r} does not hold numbers. Drop it, or turn it into columns of 0 and 1.")

    index = series.to_index() if hasattr(series, "dims") else getattr(series, "index", None)
    dated = [each for each in (index, frame.index) if isinstance(each, pd.DatetimeIndex | pd.PeriodIndex)]
    if len(dated) == 2:
        own, theirs = (each.to_timestamp() if isinstance(each, pd.PeriodIndex) else each for each in dated)
        positions = regularise(own.append(theirs))[1]
        rows = positions[own.size :] - positions[: own.size].min()
        coarser = rows.size > 1 and np.diff(np.sort(rows)).min() > 1
        if np.ptp(positions[: own.size]) + 1 != n or pd.Index(rows).has_duplicates or coarser:
            raise InputError(f"{role}: they need one row for each time, at the step of the series.")
    else:
        rows = np.arange(len(frame))
    values = np.full((n + horizon, frame.shape[1]), np.nan)
    inside = (rows >= 0) & (rows < len(values))
    values[rows[inside]] = frame.to_numpy(dtype=float, na_value=np.nan)[inside]
    return dict(zip(frame.columns, values.T, strict=True))


def cases(given: Any) -> dict[tuple[str, int], Floats]:
    """By variable, "" for the series itself, and by steps from the response."""
    if given is None:
        return {}
    try:
        found = {key if isinstance(key, tuple) else ("", key): np.array(each, float) for key, each in given.items()}
    except (AttributeError, TypeError, ValueError) as error:
        raise InputError(f"cases: must be a table of numbers ({error}).") from None
    if ("", 0) not in found or not all(isinstance(key[-1], int | np.integer) and key[-1] <= 0 for key in found):
        raise InputError("cases: name each column by its steps from the response, as in 0, -6 and -7.")
    return found
