"""A user's own test or estimator."""

import numbers

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.inference.base import Estimator, InvalidResult, Parameter, Result, known
from coverlab_workers.processes.base import Process
from coverlab_workers.usercode.component import UserCode

BARE_ESTIMATE = (
    "it returned a bare number, which is a p-value, but it has a true value, as an estimator has. Return (estimate, "
    "lower, upper), or remove `truth` and `parameter` from a test. An `Experiment` scores estimates with no limits"
)


class Python(UserCode, Estimator):
    """Your own test or estimator. A study wraps a bare function in this; an estimator needs its true value too.

    Parameters
    ----------
    function : callable, object or str
        `(series, levels, rng)`, an object with such a `run`, or "module:name". A test returns its p-value. An
        estimator returns `(estimate, lower, upper)`, with a limit for each level.
    parameter : str, optional
        What an estimator estimates, if the process knows it: "mean", "ar1", ...
    truth : float or dict, optional
        Or else the true value, or one for each process.
    version, directory, label : str, optional
        As for `methods.Python`.

    Examples
    --------
    >>> from scipy import stats
    >>> import coverlab as cl
    >>> def t_test(series, levels, rng):
    ...     return stats.ttest_1samp(series, 0).pvalue
    >>> cl.inference.Python(function=t_test).run([-2, -1, 1, 2]).p_value
    1.0
    """

    entry = "run"
    expects = ("series", "levels", "rng")
    not_in_identity = ("truth", "parameter")

    parameter: Parameter | None = None

    def true_value(self, process: Process) -> float | None:
        return None if self.truth is None and self.parameter is None else super().true_value(process)

    def _value_in(self, process: Process) -> float | None:
        return known(process, self.parameter, None) if self.parameter else None

    def infer(self, series: Floats, levels: Floats, rng: np.random.Generator) -> Result:
        function = self._function()
        with self._seeded(rng):
            found = function(series.copy(), levels.copy(), rng)
        if isinstance(found, Result):
            return found
        if isinstance(found, numbers.Real) and not isinstance(found, bool):
            if self.truth is not None or self.parameter:
                raise InvalidResult(BARE_ESTIMATE)
            return Result(p_value=float(found))
        if isinstance(found, tuple | list) and len(found) == 3:
            lower, upper = (np.asarray(each, float).reshape(-1) for each in found[1:])
            if lower.shape == upper.shape == levels.shape:
                return Result(estimate=float(found[0]), lower=lower, upper=upper)
        raise InvalidResult(
            f"a test must return a p-value, and an estimator (estimate, lower, upper) with a limit for each of the "
            f"{levels.size} levels; not {found!r:.60}"
        )
