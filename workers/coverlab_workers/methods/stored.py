"""Forecasts from a file, as a method."""

from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from coverlab_workers.arrays import Floats
from coverlab_workers.data.history import History
from coverlab_workers.errors import InputError, SeriesError
from coverlab_workers.methods.base import Method
from coverlab_workers.methods.forecast import Forecast
from coverlab_workers.spec import path_as_text


class Stored(Method):
    """Forecasts that were made elsewhere, so that a backtest scores them beside other methods on the same origins.

    Accounts for whatever their maker did. An origin from which the file has no forecast is a failed replicate.

    Parameters
    ----------
    path : str or path
        A file or a folder, in any layout that an audit reads. It needs no truth.
    model : str, optional
        Which of its models, if it has several.
    level : float, optional
        That of limits which do not state their own.
    where : dict, optional
        Keep the rows that have these values.
    columns : dict, optional
        The column that has each role, where its name does not show it, as in an audit.
    label : str, optional
        By default the model's name, or "stored".

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.methods.Stored(path="cross-validation.csv", model="AutoETS").name
    'AutoETS'
    """

    type = "stored"
    # A study copies the forecasts that these select, and that copy is part of the condition.
    not_in_identity = ("path", "model", "level", "where", "columns")

    path: Annotated[str, BeforeValidator(path_as_text)]
    model: str | None = None
    level: Annotated[float, Field(gt=0, lt=1)] | None = None
    where: dict[str, str | int] | None = None
    columns: dict[str, str | list[str]] | None = None

    @model_validator(mode="after")
    def _is_not_conformal(self) -> Self:
        if self.conformal:
            raise InputError("stored forecasts cannot be made again from earlier origins. Use audit --recalibrate.")
        return self

    @property
    def name(self) -> str:
        return self.label or self.model or self.type

    def forecast(self, history: History, horizon: int, levels: Floats, rng: np.random.Generator) -> Forecast:
        if history.stored is None:
            raise InputError("stored forecasts are of real series and their dates, so they run in backtests only.")
        table, steps = history.stored.reshape(horizon, -1), np.array(history.steps or range(1, horizon + 1))
        if (lacking := steps[np.isnan(table[steps - 1, 1:]).any(axis=1)]).size:
            what = "no forecast" if lacking.size == steps.size else f"no limits at horizon {lacking[0]}"
            raise SeriesError(f"the file has {what} from this origin")
        lower, upper = np.hsplit(table[:, 1:], 2)
        return Forecast(point=table[:, 0], lower=lower, upper=upper, levels=levels)
