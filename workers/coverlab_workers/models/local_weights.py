"""The moving-average weights of the locally stationary models."""

from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats

Kind = Literal["lsar", "lsfn", "lsarma", "lsarfima"]
Truncation = Annotated[int, Field(ge=1, le=1000)]

MEMORY: dict[Kind, str] = {"lsar": "phi", "lsfn": "d"}
"""What the models with one curve call it. Their weights follow from `ratios`, and the others' from `expansion`."""


@lru_cache(maxsize=16)
def ratios(kind: Kind, truncation: int) -> Floats:
    """psi_j / psi_(j-1) is the first row, plus theta times the second."""
    lags = np.arange(1, truncation + 1)
    return np.array([np.zeros(truncation), np.ones(truncation)] if kind == "lsar" else [(lags - 1) / lags, 1 / lags])


def weights(kind: Kind, truncation: int, theta: Any, sigma: Any) -> Floats:
    """sigma psi_j, by lag and time."""
    offsets, rates = ratios(kind, truncation)
    return np.cumprod(np.vstack([sigma, offsets[:, None] + rates[:, None] * theta]), axis=0, dtype=np.float64)


def expansion(truncation: int, ar: Floats, ma: Floats, d: Floats) -> Floats:
    """psi_j of Theta(B) / Phi(B) (1 - B)^-d, by lag and time. `ar` and `ma` are by lag and time too."""
    fractional = weights("lsfn", truncation, d, np.ones(d.size))
    psi = fractional.copy()
    for j in range(1, truncation + 1):
        psi[j] += (ma[:j] * fractional[j - 1 :: -1][: len(ma)]).sum(axis=0)
        psi[j] += (ar[:j] * psi[j - 1 :: -1][: len(ar)]).sum(axis=0)
    return psi
