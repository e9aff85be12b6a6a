"""Numba kernels: arrays in, arrays out.

Two rules keep their results the same on every run. There is no `fastmath`, so the compiler may not regroup a
sum. And a kernel calls only kernels of its own file, because Numba's cache does not notice an edit to
another. The operations of `vectors` are the one exception.

Two-dimensional arrays hold one series in each column (a lane), so that the innermost loops run over
independent series and become vector instructions.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, keep the machine code on disk, and let the worker's other threads run."""
    return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
