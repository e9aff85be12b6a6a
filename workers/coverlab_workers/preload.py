"""Run by each worker of a local cluster as it starts."""

import os
from typing import Any


def dask_setup(worker: Any) -> None:
    # Standard output is for results, so what a user's method prints goes to standard error.
    os.dup2(2, 1)
