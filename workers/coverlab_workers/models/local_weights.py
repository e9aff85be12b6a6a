"""The moving-average weights of the locally stationary models."""

from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats

Kind = Literal["lsar", "lsfn"]
Truncation = Annotated[int, Field(ge=1, le=1000)]

MEMORY: dict[Kind, str] = {"lsar": "phi", "lsfn": "d"}
"""What each model calls theta, the curve that its weights depend on."""


@lru_cache(maxsize=16)
def ratios(kind: Kind, truncation: int) -> Floats:
    """psi_j / psi_(j-1) is the first row, plus theta times the second."""
    lags = np.arange(1, truncation + 1)
    return np.array([np.zeros(truncation), np.ones(truncation)] if kind == "lsar" else [(lags - 1) / lags, 1 / lags])


def weights(kind: Kind, truncation: int, theta: Any, sigma: Any) -> Floats:
    """sigma psi_j, by lag and time."""
    offsets, rates = ratios(kind, truncation)
    return np.cumprod(np.vstack([sigma, offsets[:, None] + rates[:, None] * theta]), axis=0, dtype=np.float64)
