"""Numba kernels: arrays in, arrays out.

Two rules keep their results the same on every run. There is no `fastmath`, so the compiler may not regroup a
sum. And a kernel calls only kernels of its own file, because Numba's cache does not notice an edit to
another. The exceptions are the files in `compiler._SHARED`, whose contents name the cache.

Numba optimises a kernel again inside each kernel that calls it. So plain functions join kernels where that costs
no speed.

Two-dimensional arrays hold one series in each column (a lane), so that the innermost loops run over
independent series and become vector instructions.
"""

from coverlab_workers.kernels.compiler import kernel

__all__ = ["kernel"]
