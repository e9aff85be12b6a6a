"""Backtests: methods against real series, at rolling origins."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from coverlab.studies.base import Claim, Study, check_conditions
from coverlab.studies.components import placed
from coverlab.studies.data import Data, as_data
from coverlab_workers import limits
from coverlab_workers.errors import InputError
from coverlab_workers.intervals import IntervalCondition
from coverlab_workers.panel import Panel
from coverlab_workers.sources import Observed
from coverlab_workers.tally import FEWEST_CLUSTERS, Design

Count = Annotated[int, Field(ge=1, le=limits.LENGTH)]


class BacktestStudy(Study):
    """Every method on every series, from origins that step back from the end of the data.

    Parameters
    ----------
    name : str
    data : Data, dict, path, or pandas or xarray object
    methods : list
    horizons : int or list of int, default 1
        A single number H means 1 to H.
    levels : float or list of float, default 0.95
    origins : int, default 1
        The latest origin holds out the last H values.
    step : int, default 1
        Time steps between origins.
    window : int, optional
        How many values a method sees. By default all up to the origin.
    cluster : {"origin", "series"}, optional
        What is independent, for the standard errors. By default the series of a table that has at least
        eight, and otherwise the origins. Say "origin" if a table's series move together.
    seed : int, default 0

    Examples
    --------
    >>> import coverlab as cl
    >>> study = cl.BacktestStudy(
    ...     name="elnino", data=cl.Data(example="elnino"), methods=[cl.methods.Sieve()],
    ...     horizons=12, origins=20, step=12,
    ... )
    """

    kind = "backtest"

    data: Annotated[Data, PlainValidator(as_data)]
    origins: Count = 1
    step: Count = 1
    window: Count | None = None
    cluster: Literal["origin", "series"] | None = None

    @model_validator(mode="after")
    def _has_no_oracle(self) -> Self:
        for method in self.methods:
            if method.needs_true_process:
                raise InputError(f"method {method.name} needs the true process, which real data lack. Remove it.")
        return self

    def claims(self) -> list[Claim]:
        with placed("data"):
            panels = self.data._panels()
        check_conditions(len(panels) * len(self.methods))
        claims = []
        for variable, panel in panels.items():
            self._check_room(variable, panel)
            period, count = self.data.period or panel.axis.period, len(panel.names)
            source = Observed(variable, panel.key, period, self.step, self.window)
            unrelated = panel.places is None and count >= FEWEST_CLUSTERS
            cluster = self.cluster or ("series" if unrelated else "origin")
            for method in (self._prepared(method, period, variable) for method in self.methods):
                condition = IntervalCondition(source, method, self.horizons, self.levels, self.seed)
                claim = Claim(
                    condition=condition,
                    replicates=count * self.origins,
                    design=Design(condition.scores(), self.horizons, cluster, count, self.origins, self.step),
                    source=variable,
                    n=self.window,
                    method=method.name,
                    source_params={**self.data.model_dump(mode="json", exclude_none=True), **source.definition()},
                    method_params={"type": method.type, **method.parameters()},
                    varied={"source": {}, "method": method._varied},
                    panel=panel,
                )
                claims.append(claim)
        return claims

    def _check_room(self, variable: str, panel: Panel) -> None:
        longest, horizon = int(np.diff(panel.offsets).max()), self.horizons[-1]
        fewest = self.window or 2
        most = (longest - horizon - fewest) // self.step + 1
        if self.origins > most:
            cure = f"Use origins = {most} or fewer." if most >= 1 else "Lower the horizon or the window."
            raise InputError(
                f"{variable} is too short: it has {longest} values, and {self.origins} origins with step "
                f"{self.step} and horizon {horizon} leave fewer than {fewest} to fit on. {cure}"
            )
        if (draws := len(panel.names) * self.origins) > limits.REPLICATES:
            raise InputError(
                f"series x origins is {draws:,}, and the limit is {limits.REPLICATES:,}. Use fewer origins."
            )
