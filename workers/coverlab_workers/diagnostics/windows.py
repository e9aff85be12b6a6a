"""How a series' memory and spread drift, seen through windows (Rubilar Parra 2023, chapter 4)."""

from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import SeriesError
from coverlab_workers.models.local import Form, LocalModel
from coverlab_workers.models.local_fit import LocalFit

FEWEST = 10


def estimates(residuals: Floats, form: Form, length: int, shift: int, total: int) -> list[dict[str, Any]]:
    """The stationary model in each window. One with too few values, or only zeros, has no estimates."""
    if length > residuals.size:
        raise SeriesError(f"the series has {residuals.size} values, fewer than a window of {length}. Lower `length`")
    rows, curves = [], [*form.curves, "sigma"]
    for start in range(0, residuals.size - length + 1, shift):
        row: dict[str, Any] = {"first": start + 1, "last": start + length, "u": (start + (length + 1) / 2) / total}
        row |= {curve + end: np.nan for curve in curves for end in ("", "_se")} | {"boundary": False}
        window = residuals[start : start + length]
        if (present := window[~np.isnan(window)]).size >= FEWEST and np.ptp(present):
            fit = LocalFit(LocalModel(window, form._replace(degree=0, sigma_degree=0), np.empty((length, 0))), [])
            for curve, name in zip(curves, fit.coefficients, strict=True):
                row |= {curve: fit.coefficients[name], f"{curve}_se": fit.standard_errors[name]}
            row["boundary"] = bool(fit.boundary)
        rows.append(row)
    return rows


def autocorrelations(residuals: Floats, blocks: int, lags: int) -> list[dict[str, Any]]:
    """The ACF of each block, about its own mean. For white noise, 95% of the values stay within `bound`."""
    from statsmodels.tsa.stattools import acf

    if residuals.size // blocks <= max(lags, FEWEST):
        raise SeriesError(f"{residuals.size} values are too few for {blocks} blocks with {lags} lags. Lower either")
    rows = []
    for block, positions in enumerate(np.array_split(np.arange(residuals.size), blocks), start=1):
        values = residuals[positions]
        present = values[~np.isnan(values)]
        usable = present.size >= FEWEST and np.ptp(present)
        found = acf(values, nlags=lags, missing="conservative")[1:] if usable else np.full(lags, np.nan)
        span = {"block": block, "first": positions[0] + 1, "last": positions[-1] + 1}
        bound = 1.96 / np.sqrt(present.size) if usable else np.nan
        rows += [{**span, "lag": lag, "acf": value, "bound": bound} for lag, value in enumerate(found, start=1)]
    return rows
