"""The difference between the means of two periods."""

from dataclasses import replace

import numpy as np

from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.data.fields import ratio
from coverlab_workers.errors import InputError
from coverlab_workers.steps.base import Tile, fail
from coverlab_workers.steps.fitting import LinearFit
from coverlab_workers.steps.seasons import Span, positions
from coverlab_workers.steps.terms import Term
from coverlab_workers.steps.variables import Effect, Variable

_MEASURES = ("difference", "lower", "upper", "p_value")


class Difference(LinearFit):
    """Each cell's mean in the period `b` less that in `a`: `difference`, `lower`, `upper`, `p_value` and `significant`.

    The limits are those of `Trend`, for a term that tells the periods apart. They take the noise to be alike in both.

    Parameters
    ----------
    a, b : (first, last)
        The periods, as in ["1991", "2020"]. Both ends are inside. They may overlap.
    level : float, default 0.95
    interval : {"sieve", "effective-size", "least-squares"}
    resamples : int, default 999
        All three as for `Trend`.

    Examples
    --------
    >>> import coverlab as cl
    >>> step = cl.steps.Difference(a=["1961", "1990"], b=["1991", "2020"])
    """

    type = "difference"
    noun = "difference"

    a: Span
    b: Span

    def describe(self, given: Variable) -> Variable:
        if np.array_equal(*self._periods(given)):
            raise InputError("`a` and `b` are the same period, so their difference is zero. Change one.")
        self._require_enough_times(given)
        return given.as_measures(_MEASURES)

    def effects(self, variable: Variable) -> tuple[Effect, ...]:
        difference, lower, upper, p_value = _MEASURES
        return (Effect(difference, lower, upper, p_value, "significant", "difference", self.level, self.interval),)

    def period(self, given: Variable) -> str:
        return f"{' to '.join(dict.fromkeys(self.b))} less {' to '.join(dict.fromkeys(self.a))}"

    def apply(self, tile: Tile) -> Floats:
        in_a, in_b = self._periods(tile.variable)
        values = np.where(in_a | in_b, tile.values, np.nan)
        present = ~np.isnan(values)
        count_a = (present & in_a).sum(axis=1, keepdims=True)
        count_b = (present & in_b).sum(axis=1, keepdims=True)
        has_values = ~np.isnan(tile.values).all(axis=1)
        fail(has_values & (count_a[:, 0] == 0), "the cell has no value in the period a")
        fail(has_values & (count_b[:, 0] == 0), "the cell has no value in the period b")
        weights = (present & in_b) / np.maximum(count_b, 1) - (present & in_a) / np.maximum(count_a, 1)
        squares = (weights**2).sum(axis=1, keepdims=True)
        fail(has_values & (squares[:, 0] == 0), "the cell has values only at the times that both periods share")
        # The difference is a weighted sum of the values. With the weights scaled so, it is also their coefficient.
        term = Term("the period", ratio(weights, squares))
        return self._estimate(replace(tile, values=values), [term], wanted=1).measures[:, 0]

    def _times_used(self, given: Variable) -> int:
        in_a, in_b = self._periods(given)
        return int((in_a | in_b).sum())

    def _periods(self, given: Variable) -> tuple[Bools, Bools]:
        """Flag the times of each period."""
        times = given.calendar_times()
        in_a, in_b = np.zeros((2, times.length), bool)
        in_a[slice(*positions(times, self.a, "a"))] = True
        in_b[slice(*positions(times, self.b, "b"))] = True
        return in_a, in_b
