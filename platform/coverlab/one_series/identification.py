"""The Box-Jenkins cycle for one series: identify, estimate, check."""

import contextlib
import math
import os
import warnings
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from coverlab.one_series import cross_correlations, verdict
from coverlab.one_series.reading import DatedSeries
from coverlab_workers.arrays import Floats
from coverlab_workers.diagnostics import correlation, estimates, residuals, stationarity
from coverlab_workers.display import card
from coverlab_workers.errors import Note, SeriesError
from coverlab_workers.methods.box_jenkins import BoxJenkins
from coverlab_workers.methods.inputs import require_complete
from coverlab_workers.methods.series import require_usable
from coverlab_workers.models import seasons, transforms
from coverlab_workers.models.arima import ArimaFit, fit_arima
from coverlab_workers.models.arima_search import rank_arima
from coverlab_workers.models.differencing import Differencing, is_flat
from coverlab_workers.spec import Spec

TABLES = ("transforms", "differencing", "correlations", "models", "estimates", "tests", "spread", "cross_correlations")
_MIN_VALUES, _MAX_VALUES, _MODELS_LISTED = 16, 5000, 10
# A transform must lower AICc by this much to be worth its trouble.
_MIN_AICC_GAIN = 4.0


class _Request(Spec):
    transform: Literal["auto", "none", "log", "box-cox"]


@dataclass(frozen=True, repr=False)
class Identification:
    """What `identify` found. Printing it shows it all.

    Attributes
    ----------
    method : BoxJenkins
        The candidate model, ready to `predict` or to put in a study.
    transforms, differencing : pandas.DataFrame
        The evidence for the scale and for the differences.
    correlations : pandas.DataFrame
        The ACF, PACF and inverse ACF of the differenced series, each beside the model's; and the residuals' ACF.
    models : pandas.DataFrame
        The best models that the search tried, by AICc.
    estimates : pandas.DataFrame
        With their standard errors and their correlations.
    tests : pandas.DataFrame
        Tests of the residuals, and of adding one more term.
    spread : pandas.DataFrame
        The residuals' standard deviation by season, and by third of the record.
    cross_correlations : pandas.DataFrame
        With each covariate, after prewhitening. At a positive lag the covariate leads, and `weight` is its effect.
    residuals : pandas.Series
    verdict : str
    """

    method: BoxJenkins
    transforms: pd.DataFrame
    differencing: pd.DataFrame
    correlations: pd.DataFrame
    models: pd.DataFrame
    estimates: pd.DataFrame
    tests: pd.DataFrame
    spread: pd.DataFrame
    residuals: pd.Series
    verdict: str
    cross_correlations: pd.DataFrame = field(kw_only=True)
    _series: pd.Series = field(kw_only=True)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw it on one page: PNG, SVG or PDF."""
        from coverlab.report.chart import save

        save(self._figure(), path)

    def _figure(self) -> Any:
        from coverlab.report.identification import panel

        periodogram = residuals.cumulative_periodogram(self.residuals.to_numpy())[:3]
        title = verdict.model_name(self.method)
        return panel(
            self._series, self.residuals, self.correlations, self.spread, self.cross_correlations, periodogram, title
        )

    def _repr_html_(self) -> str:
        title = verdict.model_name(self.method)
        return card(title, {}, self.estimates, self.tests, self.models, text=self.verdict.replace("\n", " "))

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in TABLES}
        period = self.method.period or 1
        lags = self.correlations["lag"]
        shown["correlations"] = self.correlations[(lags <= 13) | (((lags + 1) % period <= 2) & (period > 3))]
        parts = [
            f"{name.capitalize().replace('_', '-')}\n{table.to_string(index=False, float_format=_short, na_rep='')}"
            for name, table in shown.items()
            if not table.empty
        ]
        return "\n\n".join([*parts, f"Verdict\n{self.verdict}"])


def _short(value: float) -> str:
    return f"{value:.3f}" if 1e-3 <= abs(value) < 1e6 or value == 0 else f"{value:.1e}"


def identify(
    series: Any,
    *,
    period: int | None = None,
    transform: str = "auto",
    order: tuple[int, int, int] | None = None,
    seasonal_order: tuple[int, int, int] | None = None,
    covariates: Any = None,
) -> Identification:
    """Find a seasonal ARIMA model for a series, and check it.

    Parameters
    ----------
    series : list, ndarray, pandas.Series, xarray.DataArray or path
        Its last 5,000 values are used. Gaps in up to a fifth of them are filled.
    period : int, optional
        By default the dates give it.
    transform : {"auto", "none", "log", "box-cox"}
    order, seasonal_order : (p, d, q), optional
        A candidate of your own, in place of the best that the search finds.
    covariates : pandas.DataFrame, pandas.Series or ndarray, optional
        Other variables that may drive the series, matched to it by date or else by position. It adds their
        prewhitened cross-correlations. The candidate model is still that of the series alone.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> series, _ = cl.processes.Arima(ar=[0.75, -0.5]).simulate(200, 1, np.random.default_rng(1))
    >>> cl.identify(series, order=(2, 0, 0)).estimates["term"].tolist()
    ['ar1', 'ar2', 'mean']
    """
    transform = _Request(transform=transform).transform  # type: ignore[arg-type]
    subject = DatedSeries.of(series, 1)
    asked = BoxJenkins(order=order, seasonal_order=seasonal_order, period=period).for_period(subject.period)
    asked.check(1, ())
    period, observed = asked._period, _usable(subject, asked._period)
    values = observed.to_numpy()

    scales, power = _compare_transforms(values, asked, transform)
    scaled = values if power is None else transforms.box_cox(values, power)
    fit = asked._fit(scaled)
    if fit.differences.size < _MIN_VALUES:
        raise SeriesError(f"the series is too short: its differences leave {fit.differences.size} values to check")
    rivals = [each for each in rank_arima(scaled, fit.differencing, None, "ml") if each.orders != fit.orders]
    ranked = sorted([fit, *rivals[: _MODELS_LISTED - 1]], key=lambda each: each.aicc)
    scale = {} if power is None else {"transform": "log"} if power == 0 else {"transform": "box-cox", "power": power}
    method = BoxJenkins(**_orders(fit), period=period, **scale)

    errors = pd.Series(fit.residuals, observed.index[-fit.residuals.size :], name="residual")
    groups = _groups(errors, period, fit.differencing.lost)
    tables = {
        "transforms": scales,
        "differencing": _differencing(scaled, fit.differencing),
        "correlations": _correlations(fit),
        "models": pd.DataFrame([_describe(each, ranked[0].aicc, each is fit) for each in ranked]),
        "estimates": _estimates(fit),
        "tests": _tests(fit, groups),
        "spread": pd.DataFrame(
            [(by, name, len(each), np.std(each, ddof=1)) for by in groups for name, each in groups[by].items()],
            columns=["by", "group", "count", "sd"],
        ),
        "cross_correlations": cross_correlations.table(scaled, _beside(series, subject, observed, covariates), period),
    }
    text = verdict.write(method, fit, tables)
    return Identification(method, **tables, residuals=errors, verdict=text, _series=observed)


def _usable(subject: DatedSeries, period: int) -> pd.Series:
    series = subject.past.iloc[: np.flatnonzero(~np.isnan(subject.values))[-1] + 1]
    if len(series) > _MAX_VALUES:
        warnings.warn(f"only the last {_MAX_VALUES:,} of {len(series):,} values are used.", Note, stacklevel=3)
        series = series.iloc[-_MAX_VALUES:]
        series = series.iloc[int(series.notna().argmax()) :]
    require_usable(series.dropna().to_numpy(), _MIN_VALUES)
    if (gaps := int(series.isna().sum())) > len(series) / 5:
        raise SeriesError(
            f"the series has too many gaps to identify a model: {gaps:,} of {len(series):,} values. Aggregate it with "
            "--every, or choose a fuller stretch with --since and --until"
        )
    if gaps:
        warnings.warn(f"{gaps:,} gaps are filled by straight lines, with the season on top.", Note, stacklevel=3)
    return pd.Series(seasons.fill(series.to_numpy(), period), series.index, name=series.name)


def _beside(given: Any, subject: DatedSeries, observed: pd.Series, covariates: Any) -> dict[str, Floats]:
    """The covariates at the times that are used, with a few gaps filled."""
    if covariates is None:
        return {}
    found = {}
    for name, values in subject.beside(given, "covariates", covariates, (), 0).items():
        values = values[subject.times.get_indexer(observed.index)]
        if (gaps := int(np.isnan(values).sum())) > values.size / 5:
            require_complete(f"the covariate {name!r}", values, values.size)
        if gaps:
            warnings.warn(f"{gaps:,} gaps of {name} are filled by straight lines.", Note, stacklevel=3)
        found[name] = pd.Series(values).interpolate(limit_direction="both").to_numpy()
    return found


def _compare_transforms(values: Floats, asked: BoxJenkins, transform: str) -> tuple[pd.DataFrame, float | None]:
    """The AICc of some powers, made comparable by the Jacobian and by one differencing; and the power to use."""
    columns = ["scale", "power", "aicc", "used"]
    if values.min() <= 0 and transform in ("auto", "none"):
        return pd.DataFrame(columns=columns), None
    powers = {"none": 1.0, "square root": 0.5, "log": 0.0}
    with contextlib.nullcontext() if transform == "box-cox" else contextlib.suppress(SeriesError):
        powers["Guerrero's"] = transforms.choose_power(values, asked._period)
    model, rows = asked._fit(transforms.box_cox(values, 0.5)), []
    for name, power in powers.items():
        aicc = fit_arima(transforms.box_cox(values, power), model.differencing, model.orders, "ml").aicc
        rows.append((name, power, aicc - 2 * (power - 1) * np.log(values[model.differencing.lost :]).sum(), False))
    table = pd.DataFrame(rows, columns=columns)
    best = int((table["aicc"][:3] + _MIN_AICC_GAIN * (table["power"][:3] != 1)).argmin())
    used = {"auto": best, "none": 0, "log": 2, "box-cox": 3}[transform]
    table.loc[used, "used"] = True
    return table, None if table["power"][used] == 1 else float(table["power"][used])


def _differencing(series: Floats, used: Differencing) -> pd.DataFrame:
    rows, period = [], used.period
    for seasonal_d in range(max(used.seasonal_d, period > 1) + 1):
        for d in range(3):
            w = (each := Differencing(d, seasonal_d, period)).apply(series)
            if w.size >= _MIN_VALUES and not is_flat(w, series) and (each.times < 3 or each == used):
                strength = stationarity.seasonal_strength(w, period) if 1 < period <= w.size / 2 - 4 else math.nan
                tests = stationarity.kpss(w), stationarity.dickey_fuller(w), strength
                rows.append((d, seasonal_d, w.std(ddof=1), *tests, each == used))
    return pd.DataFrame(rows, columns=["d", "seasonal_d", "sd", "kpss", "dickey_fuller", "seasonal_strength", "used"])


def _correlations(fit: ArimaFit) -> pd.DataFrame:
    w = fit.differences
    lags = min(max(24, 2 * fit.differencing.period + 2), w.size // 3)
    sample, model = correlation.of_sample(w, lags), correlation.of_model(*fit.polynomials(), lags)
    columns = {name + end: found[name] for name in sample for end, found in (("", sample), ("_model", model))}
    rest = {"residual_acf": correlation.of_sample(fit.residuals, lags)["acf"], "band": 1.96 / math.sqrt(w.size)}
    return pd.DataFrame({"lag": range(1, lags + 1), **columns, **rest})


def _orders(fit: ArimaFit) -> dict[str, Any]:
    (p, q, seasonal_p, seasonal_q, constant), by = fit.orders, fit.differencing
    return {"order": (p, by.d, q), "seasonal_order": (seasonal_p, by.seasonal_d, seasonal_q), "constant": constant}


def _ljung_box(fit: ArimaFit) -> tuple[int, residuals.Test]:
    n, k = fit.residuals.size, fit.values.size
    lags = min(max(min(max(10, 2 * fit.differencing.period), n // 4), k + 3), n - 1)
    return lags, residuals.ljung_box(fit.residuals, lags, k)


def _describe(fit: ArimaFit, least: float, used: bool) -> dict[str, Any]:
    name = verdict.orders_name(**_orders(fit), period=fit.differencing.period)
    bic = -2 * fit.loglik + fit.orders.parameters * math.log(fit.differences.size)
    found = {"aicc": fit.aicc, "behind": fit.aicc - least, "bic": bic, "sigma": math.sqrt(fit.sigma2)}
    return {"model": name, **found, "ljung_box_p": _ljung_box(fit)[1].p_value, "used": used}


def _estimates(fit: ArimaFit) -> pd.DataFrame:
    terms, covariance = list(fit.coefficients), estimates.covariance(fit)
    values, errors = np.array(list(fit.coefficients.values())), np.sqrt(covariance.diagonal())
    related = dict(zip((f"r_{term}" for term in terms), covariance / np.outer(errors, errors), strict=True))
    return pd.DataFrame({"term": terms, "estimate": values, "se": errors, "z": values / errors, **related})


def _groups(errors: pd.Series, period: int, lost: int) -> dict[str, dict[str, Floats]]:
    """Seasons go by the calendar if they are months, and otherwise count from the first value."""
    values, groups = errors.to_numpy(), {}
    if period > 1 and values.size >= 3 * period:
        monthly = isinstance(errors.index, pd.DatetimeIndex) and period == 12 == errors.index[:12].month.nunique()
        season = errors.index.month.to_numpy() if monthly else (lost + np.arange(values.size)) % period + 1
        names = {k: pd.Timestamp(2000, k, 1).month_name()[:3] if monthly else str(k) for k in range(1, period + 1)}
        groups["season"] = {name: values[season == k] for k, name in names.items()}
    return groups | {"time": dict(zip(("first third", "middle", "last third"), np.array_split(values, 3), strict=True))}


def _tests(fit: ArimaFit, groups: dict[str, dict[str, Floats]]) -> pd.DataFrame:
    lags, portmanteau = _ljung_box(fit)
    found = {
        f"Ljung-Box, {lags} lags": portmanteau,
        "cumulative periodogram": residuals.cumulative_periodogram(fit.residuals)[3],
        "skewness": residuals.skewness(fit.residuals),
        "excess kurtosis": residuals.kurtosis(fit.residuals),
        **{f"spread by {by}": residuals.equal_spread(list(each.values())) for by, each in groups.items()},
        **{f"one more term: {term}": test for term, test in estimates.overfits(fit).items()},
    }
    table = pd.DataFrame([(name, *test) for name, test in found.items()], columns=["test", "statistic", "p_value"])
    p = table["p_value"]
    return table.assign(result=np.select([p < 0.01, p < 0.05, p.notna()], ["fails", "doubtful", "passes"], "untested"))
