"""The sieve bootstrap of two series."""

import math
from collections.abc import Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.methods.base import check_resamples, warm_up_series
from coverlab_workers.methods.joint import JointMethod
from coverlab_workers.methods.regions import Regions
from coverlab_workers.methods.series import require_usable
from coverlab_workers.models.differencing import Differencing
from coverlab_workers.models.vector_autoregression import VectorAutoregression, standardise
from coverlab_workers.spec import Paths, Period


class VarSieve(JointMethod):
    """Joint regions for two series, from a vector autoregression whose residuals are resampled in pairs.

    Accounts for future shocks of any distribution, but of one size, and for the error in the coefficients. It does not
    account for the choice of the order. It takes no gaps.

    Parameters
    ----------
    resamples : int, default 1000
    order : int, optional
        By default AICc chooses it, from 1.
    d, seasonal_d : {0, 1}, default 0
        Whether to difference both series.
    period : int, optional
        For `seasonal_d`. By default that of the dates or the process.
    transform : {"none", "log"}
        With "log", the regions are ellipses in the logarithms.
    label : str, optional

    References
    ----------
    Paparoditis (1996); Fresoli, Ruiz and Pascual (2015).

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> regions = cl.methods.VarSieve().predict(np.random.default_rng(1).normal(size=(100, 2)), horizon=2)
    >>> regions.contains([[0, 0], [5, 5]])[:, 0]
    array([ True, False])
    """

    type = "var-sieve"

    resamples: Paths = 1000
    order: Annotated[int, Field(ge=1, le=100)] | None = None
    d: Annotated[int, Field(ge=0, le=1)] = 0
    seasonal_d: Annotated[int, Field(ge=0, le=1)] = 0
    period: Period | None = None

    def for_period(self, period: int) -> Self:
        return self.model_copy(update={"period": self.period or period}) if self.seasonal_d else self

    def check(self, horizon: int, levels: Sequence[float]) -> None:
        check_resamples(self.resamples, horizon, levels)
        if self.seasonal_d and self.period == 1:
            raise InputError("`seasonal_d` needs a period above 1, and the data give none. Add one: period = 12.")

    def warm_up(self) -> None:
        VarSieve(resamples=39).predict(np.column_stack([warm_up_series(), warm_up_series()[::-1]]))

    def _regions(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Regions:
        assert history.second is not None
        pair = np.column_stack([history.values, history.second])[np.isfinite(history.second).argmax() :]
        differencing = Differencing(self.d, self.seasonal_d, self.period or 1)
        for name, values in zip(history.names, pair.T, strict=True):
            try:
                require_usable(values, differencing.lost + 9 + 5 * (self.order or 1))
            except SeriesError as error:
                raise SeriesError(f"{name}: {str(error).removesuffix(', or use the method auto')}") from None
        w, centre, scale = standardise(differencing.apply(pair), history.names)
        most = max(1, min(round(min(len(w) / 10, 10 * math.log10(len(w)))), (len(w) - 9) // 5))
        model = VectorAutoregression(self.order) if self.order else VectorAutoregression.choose(w, most)
        if (exact := model.fit(w[None])[2][0].std(axis=0) < 1e-7).any():
            raise SeriesError(f"the model fits {history.names[exact.argmax()]} exactly, so a region would have no area")
        ahead = centre + scale * model.paths(w, horizon, self.resamples, rng)
        paths = np.stack([differencing.undo(pair[:, k], ahead[..., k].T).T for k in range(2)], axis=-1)
        return Regions.of_paths(paths, levels, p=model.order)
