"""Converting a user's series, regressors and cases to plain arrays, and refusing a series that no method can use."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from coverlab_workers import limits
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError, SeriesError, choices, listed, no_forecast_errors
from coverlab_workers.models.differencing import is_rounding


def understand(series: Any, horizon: int) -> tuple[Floats, int, Any]:
    """The values, with NaN for gaps; the period that the dates imply, or 1; the next dates, or None."""
    series = as_pandas(series)
    values = _numbers(series)
    index = as_dates(getattr(series, "index", None))
    if index is None or index.size < 2:
        return values, 1, None
    import pandas as pd

    from coverlab_workers.data.timeaxis import regularise

    axis, positions = regularise(index)
    if (repeated := pd.Index(positions).duplicated()).any():
        raise InputError(f"the time {index[repeated][0]} appears twice. Give one value for each time.")
    regular = np.full(positions.max() + 1, np.nan)
    regular[positions] = values
    frequency = pd.DatetimeIndex(index.sort_values(), freq="infer").freq
    if frequency is not None and not axis.slots:
        # Keeps the index's own convention, such as month ends or a time zone.
        ahead = pd.date_range(index.max(), periods=horizon + 1, freq=frequency)[1:]
    else:
        ahead = pd.DatetimeIndex(axis.times(regular.size + np.arange(horizon)))
    return regular, axis.period, ahead


def as_pandas(series: Any) -> Any:
    """A series of xarray as one of pandas, whose `index` has its times. Anything else is left as it is."""
    is_xarray = hasattr(series, "to_series") and getattr(series, "ndim", 0) == 1 and hasattr(series, "dims")
    return series.to_series() if is_xarray else series


def as_dates(index: Any) -> Any:
    """As a `DatetimeIndex`, or None if it holds no dates."""
    if index is None or callable(index):
        return None
    import pandas as pd

    from coverlab_workers.data.timeaxis import ISO_DATE

    if hasattr(index, "calendar"):
        raise InputError("these dates are not in the standard calendar. Pass the bare values, and give a `period`.")
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type == "string" and index.str.fullmatch(ISO_DATE, na=False).all():
        return pd.to_datetime(index, format="ISO8601", errors="coerce")
    return pd.DatetimeIndex(index) if index.inferred_type in ("date", "datetime", "datetime64") else None


def _numbers(series: Any) -> Floats:
    try:
        if np.iscomplexobj(series) or getattr(getattr(series, "dtype", None), "kind", "") in ("M", "m"):
            raise TypeError(f"it holds {np.asarray(series).dtype}")
        if isinstance(series, np.ma.MaskedArray):
            series = np.ma.filled(series.astype(float), np.nan)
        elif hasattr(series, "iloc"):
            series = series.to_numpy(dtype=float, na_value=np.nan)
        values = np.array(series, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"a series must be real numbers ({error}).") from None
    if values.ndim != 1:
        raise InputError(f"a series has one dimension, and this has the shape {values.shape}. Select one.")
    if values.size > limits.LENGTH:
        raise InputError(f"the series has {values.size:,} values, and the limit is {limits.LENGTH:,}.")
    return values


def as_columns(role: str, given: Any, names: Sequence[str], series: Any, n: int, horizon: int) -> dict[str, Floats]:
    """Each variable over the `n` times of the series and the horizon, with NaN where it is not given.

    Rows are matched by date if both sides have dates, and otherwise by position. `names` chooses among the columns.
    """
    if (
        type(given) is dict
        and list(given) == list(names or given)
        and all(
            type(name) is str and type(x) is np.ndarray and x.dtype == float and x.shape == (n + horizon,)
            for name, x in given.items()
        )
    ):
        return given  # a data frame would take as long as a quick method does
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

    own = as_dates(getattr(as_pandas(series), "index", None))
    if own is not None and (theirs := as_dates(frame.index)) is not None:
        unlike = (
            f"{role}: {listed(list(map(repr, frame)), 4)} must have one row for each time, at the step of the series."
        )
        try:
            positions = regularise(own.append(theirs))[1]
        except (InputError, TypeError, AttributeError):  # as when only one side has a time zone
            raise InputError(unlike) from None
        rows = positions[own.size :] - positions[: own.size].min()
        coarser = rows.size > 1 and np.diff(np.sort(rows)).min() > 1
        if np.ptp(positions[: own.size]) + 1 != n or pd.Index(rows).has_duplicates or coarser:
            raise InputError(unlike)
    else:
        rows = np.arange(len(frame))
    values = np.full((n + horizon, frame.shape[1]), np.nan)
    inside = (rows >= 0) & (rows < len(values))
    values[rows[inside]] = frame.to_numpy(dtype=float, na_value=np.nan)[inside]
    return dict(zip(frame.columns, values.T, strict=True))


def as_cases(given: Any) -> dict[tuple[str, int], Floats]:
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


def from_first_value(values: Floats) -> Floats:
    """Missing values at the start are no gap: the series begins later."""
    if values.size and not math.isnan(values[0]):
        return values
    present = ~np.isnan(values)
    if not present.any():
        raise SeriesError("the series is empty: it has no values to fit")
    return values[present.argmax() :]


def require_usable(values: Floats, fewest: int) -> None:
    """Refuse a series that has gaps, is too short or is constant."""
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    if not -np.inf < low <= high < np.inf:
        if (gaps := np.flatnonzero(np.isnan(values))).size:
            raise SeriesError(
                f"the series has gaps: {gaps.size} of its {values.size} values are missing, the first at "
                f"position {gaps[0] + 1}. Fill them, use a stretch without gaps, or use the method auto"
            )
        raise SeriesError("the series has infinite values. Correct or remove them")
    if values.size < fewest:
        raise SeriesError(f"the series is too short: it has {values.size} values and this method needs {fewest}")
    if is_rounding(high - low, size := max(high, -low)):
        raise no_forecast_errors(f"the series is constant (every value is {values[0]:g})")
    if not 1e-100 < size < 1e100:
        raise SeriesError(f"the series has values of the size {size:.0e}, whose squares are out of range. Rescale it")
