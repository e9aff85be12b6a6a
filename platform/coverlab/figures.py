"""Figures of studies, forecasts and models. Each returns a Matplotlib figure, whose `savefig` writes PDF, SVG or PNG.

Figures of a run take the keywords `source`, `n`, `method`, `horizon` and `level`, each a value or a list, to select
what is drawn, and also its factors and an experiment's `target`. They draw up to 12 panels, and warn of what they
leave out. What `score` returns serves as a run.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from coverlab.one_series.identification import Identification
from coverlab.one_series.reading import DatedSeries
from coverlab.report import comparisons, curves, fan_charts, series, zip_plots
from coverlab.report.base import Report
from coverlab.report.colours import Colours
from coverlab.report.regions import along_episode
from coverlab.report.reliability import diagram
from coverlab.run import Run
from coverlab.scoring.scores import Scores
from coverlab_workers.errors import InputError, choices
from coverlab_workers.methods.forecast import Forecast
from coverlab_workers.models.local_fit import LocalFit

__all__ = [
    "coverage",
    "differences",
    "episode",
    "fan",
    "forecasts",
    "identification",
    "length",
    "lollipop",
    "map",
    "misses",
    "nested_loop",
    "power",
    "regions",
    "reliability",
    "standard_errors",
    "time_varying",
    "zip_plot",
]


def coverage(run: Run, by: str = "method", *, measure: str = "coverage", **select: Any) -> Figure:
    """Coverage, with bars of two Monte Carlo standard errors and the nominal line.

    Parameters
    ----------
    by : str, default "method"
        Or "n", "horizon", a factor, or "level" for the actual level against the nominal.
    measure : {"coverage", "path_coverage", "episode_coverage", "calm_coverage"}
        By a factor, it may also be any other measure, such as "bias".
    """
    known = _among(measure, curves.SHARES) if by in ("method", "level") else _measure(_report(run), measure)
    return _along(run, known, by, select).figure()


def power(run: Run, by: str = "method", **select: Any) -> Figure:
    """How often tests reject: their size where the null is true, and else their power. `by` is as for `coverage`."""
    return _along(run, "rejection_rate", by, select).figure()


def misses(run: Run, **select: Any) -> Figure:
    """The shares of values below and above the intervals."""
    return comparisons.misses(_report(run), select).figure()


def length(run: Run, **select: Any) -> Figure:
    """Mean length, or for two series area, against coverage. The oracle is a star, with a line at its length."""
    return comparisons.length(_report(run), select).figure()


def nested_loop(run: Run, *, measure: str = "coverage", **select: Any) -> Figure:
    """All conditions in turn, over steps that show their factors (Rücker and Schwarzer 2014)."""
    report = _report(run)
    return curves.nested_loop(report, _measure(report, measure), select).figure()


def lollipop(run: Run, measure: str = "bias", **select: Any) -> Figure:
    """Any measure by condition and method, with bars of two Monte Carlo standard errors.

    Stems start at zero, or at the nominal value of a coverage or a rejection rate (Morris, White and Crowther 2019).
    """
    report = _report(run)
    return comparisons.lollipop(report, _measure(report, measure), select).figure()


def standard_errors(run: Run, **select: Any) -> Figure:
    """An experiment's model SE against its empirical SE. A method whose standard errors are right lies on the line."""
    return comparisons.standard_errors(_report(run), select).figure()


def zip_plot(run: Run, **select: Any) -> Figure:
    """Single intervals from the best to the worst (Morris, White and Crowther 2019), of the first 20,000 replicates.

    In a coverage study a limit is drawn at the normal score of the share of futures below it.
    """
    return zip_plots.zip_plot(_report(run), select).figure()


def differences(run: Run, a: str, b: str, *, measure: str = "coverage", **select: Any) -> Figure:
    """Method `a` less method `b` on the same draws, as `Run.compare` gives it."""
    return comparisons.differences(_report(run), a, b, measure, select).figure()


def map(
    run: Run,
    measure: str | Sequence[str] | None = None,
    *,
    season: str | int | Sequence[str | int] | None = None,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
    **select: Any,
) -> Figure:
    """Maps of a gridded study, with coastlines. Those of an analysis share a scale if they have the same units.

    Parameters
    ----------
    measure : str or list of str, optional
        Of a backtest: "coverage", the default, on a scale centred on the level; "length"; or "best", the method with
        the least interval score. Of a forecast study: "point", the default, or "length". Of an analysis: any of its
        measures, such as "trend", "p_value" or "r_squared". By default each estimate, with a dot on every significant
        cell, and each number that belongs to no estimate.
    season : str, int or list of them, optional
        Of an analysis that gives a climatology or series: a month, as 7; some months in a row, as "JJA"; or any label
        of the climatology.
    limits : (low, high), optional
        The ends of the scale. A coverage is in percent.
    cmap : str or Colormap, optional
        The colours, as Matplotlib has them.
    """
    where = select if season is None else select | {"season": season}
    return _report(run).map(measure, where, Colours.of(limits, cmap)).figure()


def forecasts(run: Run, *, series: str | None = None, origin: int = 0, **select: Any) -> Figure:
    """Fan charts of a backtest, with the held-out values, or of a forecast study.

    Parameters
    ----------
    series : str, optional
        A series or cell, as the views name it. By default the first.
    origin : int, default 0
        Counted back from the latest.
    """
    return fan_charts.fans(_report(run), series, origin, select).figure()


def episode(run: Run, *, series: str | None = None, **select: Any) -> Figure:
    """The highest episode of a backtest with a `threshold`, with its band and alarms."""
    return fan_charts.episode(_report(run), series, select).figure()


def reliability(run: Run, **select: Any) -> Figure:
    """How often an episode followed, against the probability given for it, in a study with a `threshold`."""
    return diagram(_report(run), select).figure()


def regions(run: Run, *, series: str | None = None, **select: Any) -> Figure:
    """The joint regions of a backtest of two series, along their path through the first one's highest episode."""
    return along_episode(_report(run), series, select).figure()


def fan(past: Any, forecast: Forecast, held_out: Any = None) -> Figure:
    """A series, its forecast, and any values that followed.

    Examples
    --------
    >>> import numpy as np
    >>> import coverlab as cl
    >>> values = np.random.default_rng(1).normal(size=100)
    >>> forecast = cl.methods.Sieve().predict(values[:90], horizon=10, levels=[0.8, 0.95])
    >>> figure = cl.figures.fan(values[:90], forecast, held_out=values[90:])
    """
    horizon = _require(forecast, Forecast, "what `predict` returns").point.size
    if held_out is not None and np.shape(held_out) != (horizon,):
        raise InputError(f"held_out: give a value for each of the {horizon} steps, with NaN for any that is missing.")
    subject = DatedSeries.of(past, horizon)
    return series.fan(subject.past, replace(forecast, times=subject.ahead), held_out, "").figure()


def time_varying(fit: LocalFit) -> Figure:
    """The curves of a locally stationary model, from `methods.StateSpace().fit`."""
    _require(fit, LocalFit, "the `fit` of a state-space method")
    return series.curves(fit.curves, fit.innovations.size).figure()


def identification(found: Identification) -> Figure:
    """The Box-Jenkins panel of what `identify` found."""
    return _require(found, Identification, "what `identify` returns")._figure()


def _along(run: Run, measure: str, by: str, select: dict[str, Any]) -> Any:
    if by == "method":
        return comparisons.overview(_report(run), measure, select)
    return curves.lines(_report(run), measure, by, select)


def _measure(report: Report, measure: str) -> str:
    with_errors = [name for name in report.scores if f"{name}_mcse" in report.scores]
    return _among(measure, dict.fromkeys([*curves.SHARES, *with_errors]))


def _among(measure: str, known: dict[str, Any]) -> str:
    if measure not in known:
        raise InputError(f"measure: {measure!r} is not known. {choices(measure, known)}")
    return measure


def _report(run: Run) -> Report:
    if isinstance(run, Scores):
        return run._report(Report.most)
    return Report.of_kind(_require(run, Run, "a run, as from client.run(name)")._results)


def _require(given: Any, kind: type, wanted: str) -> Any:
    if not isinstance(given, kind):
        raise InputError(f"this figure takes {wanted}, not a {type(given).__name__}.")
    return given
