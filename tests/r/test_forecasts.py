"""R functions as interval methods."""

import subprocess

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from coverlab_workers.methods.forecast import InvalidForecast
from tests.helpers import ROOT, naive, study, write
from tests.r.rig import needs_r, require_package

pytestmark = needs_r

METHODS = """
walk <- function(series, horizon, levels, scale = 2) {
    half <- outer(sqrt(seq_len(horizon)), scale * levels * sd(diff(series)) * sqrt(1 - 1 / (length(series) - 1)))
    list(lower = tail(c(series), 1) - half, upper = tail(c(series), 1) + half)
}
period <- function(series, horizon, levels) list(rep(0, horizon), rep(frequency(series), horizon))
automatic <- function(series, h, level) forecast::forecast(forecast::auto.arima(series), h = h, level = level)
usual <- function(series, horizon, levels) forecast::naive(series)
limits <- function(series, horizon, levels) forecast::naive(series, horizon)[c("lower", "upper")]
"""


def test_it_gives_what_the_same_method_gives_in_python(client):
    write("methods.R", METHODS)
    methods = {"r": cl.vary(cl.R("methods.R", "walk"), scale=[2, 4]), "python": naive}
    summary = client.submit(study(methods=methods, replicates=10)).wait().summary().set_index("method")
    for measure in ("coverage", "length"):
        np.testing.assert_allclose(summary.loc["r[scale=2]", measure], summary.loc["python", measure])
    np.testing.assert_allclose(summary.loc["r[scale=4]", "length"], 2 * summary.loc["python", "length"])


@pytest.mark.slow
def test_a_backtest_passes_a_ts_with_the_datas_period(client):
    write("methods.R", METHODS)
    series = pd.Series(np.linspace(0, 1, 60), pd.date_range("2000", periods=60, freq="MS"), name="y")
    backtest = cl.BacktestStudy(name="b", data=series, methods=cl.R("methods.R", "period"), origins=4, horizons=2)
    run = client.submit(backtest).wait()
    assert set(run.summary()["length"]) == {12}
    assert run.replay(0)["length"].max() == 12


def test_an_object_of_the_package_forecast():
    require_package("forecast")
    write("methods.R", METHODS)
    series = np.random.default_rng(1).normal(size=40).cumsum().round(3)
    forecast = cl.methods.R("methods.R", "automatic").predict(series, horizon=2, levels=[0.95, 0.5])
    code = f"f <- forecast::forecast(forecast::auto.arima(c{tuple(series.tolist())}), 2, 95); cat(f$mean, f$upper)"
    printed = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True).stdout
    np.testing.assert_allclose([*forecast.point, *forecast.upper[:, 0]], np.array(printed.split(), float), 1e-6)
    assert (forecast.upper[:, 1] < forecast.upper[:, 0]).all()


@pytest.mark.slow
def test_a_forecast_with_other_levels_or_steps():
    require_package("forecast")
    write("methods.R", METHODS)
    usual = cl.methods.R("methods.R", "usual")
    series = [1.0, 2, 1, 2, 1]
    np.testing.assert_allclose(usual.predict(series, 2, 0.95).upper.ravel(), 1 + 1.959964 * np.sqrt([1, 2]))
    with pytest.raises(InvalidForecast, match="has limits for 80%, 95%, and must have 90%"):
        usual.predict(series, 2, 0.9)
    with pytest.raises(InvalidForecast, match="has 10 steps, and must have 11"):
        usual.predict(series, 11)
    with pytest.raises(InvalidForecast, match="has limits for 80%, 95%, and must have 50%, 90%"):
        cl.methods.R("methods.R", "limits").predict(series, 2, [0.5, 0.9])


@pytest.mark.slow
def test_the_shipped_study(client):
    require_package("forecast")
    shipped = cl.load_study(ROOT / "studies/auto-arima.toml")
    run = client.submit(shipped.model_copy(update={"replicates": 4, "n": (50,)})).wait()
    assert set(run.summary()["method"]) == {"auto.arima", "sieve", "oracle"}
    assert (run.failures().empty, run.warnings().empty) == (True, True)
    assert '"R:forecast"' in client.query("SELECT versions FROM studies").iloc[0, 0]
