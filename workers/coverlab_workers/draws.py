"""What a method is given."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from coverlab_workers.arrays import Floats

Future = Callable[[int, np.random.Generator], Floats]
"""Given a count and a generator: that many continuations of one series, a row each."""


@dataclass(frozen=True)
class History:
    """An observed series up to its origin, with NaN for gaps. Nothing later of it is in here.

    `regressors` are known in advance, so each runs on over the horizon.
    `future` is the true process, where that is known. Only the oracle may use it.
    """

    values: Floats
    future: Future | None = None
    regressors: Mapping[str, Floats] = field(default_factory=dict)
