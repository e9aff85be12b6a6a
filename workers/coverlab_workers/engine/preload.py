"""Run by each worker of a local cluster as it starts."""

import gc
import importlib
import os
from typing import Any


def dask_setup(worker: Any) -> None:
    # Standard output is for results, so what a user's method prints goes to standard error.
    os.dup2(2, 1)
    # The imports to come make many objects and little garbage.
    gc.set_threshold(20_000)
    # Import now, while the other workers do too. Otherwise each would delay its own first block.
    importlib.import_module("coverlab_workers.kinds.intervals")
    gc.freeze()
