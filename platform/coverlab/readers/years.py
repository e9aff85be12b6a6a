"""Which numbers are likely to be years, where nothing in a file says that they are."""

import numpy as np
from numpy.typing import ArrayLike

from coverlab_workers.arrays import Bools

# Few records begin earlier, and climate scenarios run to 2300. Julian day numbers begin with 24.
FIRST = 1500
LAST = 2399

PATTERN = "(?:" + "|".join(str(century) for century in range(FIRST // 100, LAST // 100 + 1)) + r")\d\d"
"""A regular expression for the four digits of a likely year."""


def is_likely(numbers: ArrayLike) -> Bools:
    """Tell for each number whether it lies in a likely year. It may have a fraction, as 2020.5 has."""
    values = np.asarray(numbers)
    return np.asarray((values >= FIRST) & (values < LAST + 1))


def all_likely(numbers: ArrayLike) -> bool:
    """Tell whether one number, or every number of an array, lies in a likely year."""
    return bool(is_likely(numbers).all())
