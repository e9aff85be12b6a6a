"""Confidence limits for a share."""

from typing import Any

import numpy as np
from scipy.special import betaincinv


def proportion_limits(share: Any, effective: Any, tail: float) -> tuple[Any, Any]:
    """Clopper-Pearson limits for an effective number of independent trials (Korn and Graubard 1998)."""
    hits, misses = share * effective, (1 - share) * effective
    low, high = betaincinv(hits, misses + 1, tail), betaincinv(hits + 1, misses, 1 - tail)
    return np.where(hits == 0, 0.0, low), np.where(misses == 0, 1.0, high)
