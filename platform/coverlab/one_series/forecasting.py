"""A forecast of one series, and a backtest of it on that series."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coverlab.kinds.backtest.study import BacktestStudy
from coverlab.one_series.reading import DatedSeries
from coverlab.studies.components import build
from coverlab.studies.data import Data
from coverlab_workers.arrays import Floats
from coverlab_workers.display import card
from coverlab_workers.engine.batch import Batch, Batches
from coverlab_workers.engine.summaries import FEWEST_CLUSTERS, clustered_error
from coverlab_workers.errors import InputError, Note
from coverlab_workers.judge import Judgement, in_words, judge
from coverlab_workers.methods.auto import Auto
from coverlab_workers.methods.base import Method
from coverlab_workers.methods.forecast import Forecast
from coverlab_workers.spec import Horizon, Levels, Period, Spec

_COLUMNS = ["level", "origins", "values", "failures", "coverage", "low", "high", "below", "above", "length"]


class _Request(Spec):
    horizon: Horizon
    levels: Levels
    period: Period | None


def forecast(
    series: Any,
    horizon: int,
    levels: float | Sequence[float] = 0.95,
    *,
    method: Any = "auto",
    period: int | None = None,
    seed: int = 0,
    plot: str | os.PathLike[str] | None = None,
    regressors: Any = None,
    covariates: Any = None,
) -> Forecast:
    """The next values of one series, with their limits.

    Parameters
    ----------
    series : list, ndarray, pandas.Series, xarray.DataArray or path
    horizon : int
    levels : float or sequence of float, default 0.95
    method : str, dict or method, default "auto"
        A type, a table as in a study file, or anything else that a study takes for a method.
    period : int, optional
        By default the dates give it.
    seed : int, default 0
    plot : str or path, optional
        Draw a fan chart in this file: PNG, SVG or PDF.
    regressors, covariates : pandas.DataFrame or ndarray, optional
        Inputs, for a method that takes them, as in its `predict`.

    Examples
    --------
    >>> import coverlab as cl
    >>> found = cl.forecast([12, 15, 11, 13, 14, 16, 13, 12, 17, 15, 14, 16], horizon=2, levels=[0.8, 0.95])
    >>> list(found.to_frame())
    ['time', 'horizon', 'level', 'point', 'lower', 'upper']
    """
    subject, chosen = _prepare(series, horizon, levels, method, period)
    if (share := np.isnan(subject.values[-1000:]).mean()) > 0.5:
        warnings.warn(
            f"{share:.0%} of the latest values are missing, so the limits rest on little.", Note, stacklevel=2
        )
    if plot is not None and not chosen.gives_limits:
        raise InputError(f"{chosen.name} gives no limits to draw. Leave out the plot.")
    inputs = {
        role: subject.beside(series, role, given, names, ahead)
        for role, given, names, ahead in (
            ("regressors", regressors, chosen.regressor_names(), horizon),
            ("covariates", covariates, chosen.covariate_names(), 0),
        )
        if given is not None
    }
    found = replace(chosen.predict(subject.values, horizon, levels, seed, **inputs), times=subject.ahead)
    if plot is not None:
        from coverlab.report import chart, style
        from coverlab.report.series import fan

        colour = style.marks({chosen.name: chosen.type})[chosen.name].colour
        chart.save(fan(subject.past, found, None, f"Forecast by {chosen.name}", colour).figure(), plot)
    return found


@dataclass(frozen=True)
class Check:
    """How often a method's intervals held on the series' own past.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each level, or none if the series is too short to tell. `coverage` is over all horizons, and `low` to
        `high` is its confidence interval. Those of all the levels hold together with 95% confidence.
    verdict : str
    """

    table: pd.DataFrame
    verdict: str

    def __str__(self) -> str:
        return self.verdict

    def _repr_html_(self) -> str:
        return card("Check of the intervals", {}, self.table, text=self.verdict)


def check(
    series: Any,
    horizon: int,
    levels: float | Sequence[float] = 0.95,
    *,
    method: Any = "auto",
    period: int | None = None,
    seed: int = 0,
) -> Check:
    """Backtest `forecast`, with the same arguments, from earlier origins whose horizons do not overlap.

    Examples
    --------
    >>> import coverlab as cl
    >>> cl.check([12, 15, 11, 13, 14, 16, 13, 12, 17, 15, 14, 16], horizon=2).table.empty
    True
    """
    subject, chosen = _prepare(series, horizon, levels, method, period)
    if not chosen.gives_limits:
        raise InputError(f"{chosen.name} gives no limits to check. Use a backtest study with a `threshold`.")
    n, season = int(np.flatnonzero(~np.isnan(subject.values))[-1]) + 1, subject.period
    # From a much shorter past, a forecast would say little about today's.
    least = max(16, 2 * season + 4)
    origins = min((n - max(least, n // 3)) // horizon, max(40, 200 // horizon))
    if origins < FEWEST_CLUSTERS:
        needed = FEWEST_CLUSTERS * horizon + max(least, FEWEST_CLUSTERS * horizon // 2)
        shorter = (n - max(least, n // 3)) // FEWEST_CLUSTERS
        cure = f" A horizon of {shorter} could be checked." if shorter > 0 else ""
        return _too_short(f"it has {n:,} values, and a check at horizon {horizon} needs {needed:,}.{cure}")
    data = Data(values=pd.Series(subject.values, name=subject.name), period=season)
    options = {"horizons": horizon, "levels": levels, "origins": origins, "step": horizon, "seed": seed}
    (scenario,) = BacktestStudy(name="check", data=data, methods=chosen, **options)._scenarios()  # type: ignore[arg-type]
    panel = scenario.panel
    assert panel is not None
    batch = Batch(scenario.condition)
    Batches([batch], lambda key: panel).fill([origins])
    counts = np.count_nonzero(~np.isnan(batch.rows["coverage"][..., 0]), axis=1)
    failed = f" {len(batch.failures)} more failed: {batch.failures[0]['message']}." if batch.failures else ""
    if (scored := np.count_nonzero(counts)) < FEWEST_CLUSTERS:
        return _too_short(f"only {scored} past forecasts could be scored, and {FEWEST_CLUSTERS} are needed.{failed}")
    rows = []
    lines = [f"{chosen.name} was run from {scored} earlier origins, and scored on {counts.sum():,} values.{failed}"]
    claimed = scenario.condition.coordinates()["level"]
    for j, level in enumerate(claimed):
        inside = np.nansum(batch.rows["coverage"][..., j], axis=1)
        others = [np.nanmean(batch.rows[name][..., j]) for name in _COLUMNS[-3:]]
        coverage, judgement = _judge_origins(inside[counts > 0], counts[counts > 0], level, len(claimed))
        limits = float(judgement.low), float(judgement.high)
        rows.append([level, scored, counts.sum(), len(batch.failures), coverage, *limits, *others])
        lines.append(f"The {100 * level:g}% intervals covered {coverage:.1%}. {in_words(judgement, level)}")
    return Check(pd.DataFrame(rows, columns=_COLUMNS), "\n".join(lines))


def _prepare(series: Any, horizon: int, levels: Any, method: Any, period: int | None) -> tuple[DatedSeries, Method]:
    request = _Request(horizon=horizon, levels=levels, period=period)
    subject = DatedSeries.of(series, request.horizon)
    chosen, *others = build("method", tuple(method) if isinstance(method, list) else method)
    if others:
        raise InputError("give one method. To compare several, use a backtest study.")
    if 1 not in chosen.series_at_once:
        raise InputError(f"{chosen.name} forecasts two series at once. Pass a table of two columns to its `predict`.")
    subject = replace(subject, period=period or getattr(chosen, "period", None) or subject.period)
    if period and isinstance(chosen, Auto):  # where there is none it would look for one
        chosen = chosen.model_copy(update={"period": chosen.period or period})
    return subject, chosen.for_period(subject.period)


def _too_short(reason: str) -> Check:
    verdict = f"The series is too short to tell how often the intervals cover: {reason}"
    return Check(pd.DataFrame(columns=_COLUMNS), verdict)


def _judge_origins(inside: Floats, counts: Any, level: float, levels: int) -> tuple[float, Judgement]:
    """Give the coverage and judge it. Each origin is a cluster, since its misses come together."""
    total = counts.sum()
    share = inside.sum() / total
    error = clustered_error((inside - share * counts) / total, np.array(counts.size), overlap=0)
    return share, judge(share, error, level, trials=total, clusters=counts.size, count=levels)
