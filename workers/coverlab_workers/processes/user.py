"""A user's own function or object as a process."""

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import Future
from coverlab_workers.errors import InputError
from coverlab_workers.processes.base import Process
from coverlab_workers.usercode.component import UserCode


class Python(UserCode, Process):
    """Your own process. A study wraps a bare function or object in this.

    Parameters
    ----------
    function : callable, object or str
        `(n, horizon, rng) -> (series, future)`, an object with such a `simulate`, or "module:name".
        `future(count, rng)` continues that very series `count` times with fresh shocks, and returns the
        shape (count, horizon).
    period : int, default 1
        The default period of the methods that are tried on it.
    version, directory, label : str, optional
        As for `methods.Python`.

    Examples
    --------
    >>> import coverlab as cl
    >>> def walk(n, horizon, rng):
    ...     series = rng.normal(size=n).cumsum()
    ...     return series, lambda count, rng: series[-1] + rng.normal(size=(count, horizon)).cumsum(axis=1)
    >>> cl.processes.Python(function=walk).name
    'walk'
    """

    entry = "simulate"
    expects = ("n", "horizon", "rng")

    def simulate(self, n: int, horizon: int, rng: np.random.Generator) -> tuple[Floats, Future]:
        function = self._function()
        with self._seeded(rng):
            result = function(n, horizon, rng)
        if not isinstance(result, tuple) or len(result) != 2 or not callable(result[1]):
            raise InputError("a process must return (series, future), where future(count, rng) continues the series")
        series = np.array(result[0], dtype=float)
        if series.shape != (n,):
            raise InputError(f"the process gave a series of the shape {series.shape}, not {(n,)}")

        def future(count: int, rng: np.random.Generator) -> Floats:
            with self._seeded(rng):
                futures = np.array(result[1](count, rng), dtype=float)
            if futures.shape != (count, horizon):
                raise InputError(f"the process gave futures of the shape {futures.shape}, not {(count, horizon)}")
            return futures

        return series, future
