"""Two series at once, against statsmodels and closed forms."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.path import Path
from scipy import stats
from statsmodels.tsa.api import VAR, VECM

import coverlab as cl
from coverlab_workers.methods.regions import Regions
from coverlab_workers.models.vector_autoregression import VectorAutoregression
from tests.helpers import coverlab, simulated_coverage

m = cl.methods
AR = np.array([[0.5, 0.2], [-0.2, 0.7]])
PROCESS = cl.processes.Var(ar=AR, correlation=0.5, sigma=[1, 2], constant=[10, 20])
PAIR = PROCESS.simulate(200, 1, np.random.default_rng(0))[0]
FRAME = pd.DataFrame(PAIR, pd.date_range("2020", periods=200, freq="h"), ["so2", "nox"])
METHODS = [m.VarSieve(resamples=199), m.Cointegrated(resamples=199), m.LocationScale(lags=1)]
each_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)


def test_the_oracle_has_the_normal_ellipse():
    history = PROCESS.history(50, 2, rng := np.random.default_rng(1), (), ())
    found = m.Oracle(resamples=100_000).regions(history, 2, np.array([0.5, 0.95]), rng)
    shocks = np.array([[1.0, 1.0], [1.0, 4.0]])
    sizes = np.sqrt(np.linalg.det([shocks, shocks + AR @ shocks @ AR.T]))
    np.testing.assert_allclose(found.area, np.pi * np.outer(sizes, stats.chi2.ppf([0.5, 0.95], 2)), rtol=0.02)
    expected = [10, 20] + AR @ [history.values[-1], history.second[-1]]
    np.testing.assert_allclose(found.point[0], expected, atol=4 * 2 / np.sqrt(100_000))


@pytest.mark.parametrize("log", [False, True])
def test_a_regions_area_and_contents_are_those_of_its_outline(log):
    shape = {"centre": [[0.5, 1]], "scale": [[0.4, 0.7]], "correlation": [-0.6], "radius": [[2.0]], "levels": [0.9]}
    region = Regions(**{name: np.array(value) for name, value in shape.items()}, log=log)
    x, y = (outline := region.outlines(5000)[0, 0]).T
    assert region.area[0, 0] == pytest.approx(abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2, rel=1e-5)
    points = np.random.default_rng(0).uniform(-1, 5, (500, 2))
    np.testing.assert_array_equal(region.contains(points[:, None])[:, 0, 0], Path(outline).contains_points(points))
    assert region.to_frame().loc[0, ["first_lower", "second_upper"]].tolist() == pytest.approx([x.min(), y.max()], 1e-5)


def test_the_models_are_those_of_statsmodels():
    constant, ar, residuals = VectorAutoregression(3).fit(PAIR[None] - 40)
    theirs = VAR(PAIR - 40).fit(3)
    for found, expected in ((constant[0, 0], theirs.intercept), (ar[0], theirs.coefs), (residuals[0], theirs.resid)):
        np.testing.assert_allclose(found, expected, atol=1e-6)
    y = cl.processes.Var(ar=[[0.7, 0.3], [0.1, 0.9]], constant=0.3).simulate(300, 1, np.random.default_rng(1))[0]
    model = VectorAutoregression(2).cointegrated(y)
    assert model.relations.shape == (2, 1)
    np.testing.assert_allclose(model.fit(y[None])[1][0], VECM(y, deterministic="co").fit().var_rep, atol=1e-5)


def test_the_order_and_the_rank_are_found():
    rng = np.random.default_rng(2)
    second_order = cl.processes.Var(ar=[AR, [[0, 0], [0.3, -0.4]]])
    orders = [VectorAutoregression.choose(second_order.simulate(300, 1, rng)[0], 8).order for _ in range(30)]
    assert (min(orders), np.median(orders)) == (2, 2)
    for rank, ar in enumerate((np.eye(2), [[0.7, 0.3], [0.1, 0.9]], AR)):
        pairs = (cl.processes.Var(ar=ar, constant=0.3).simulate(300, 1, rng)[0] for _ in range(100))
        right = np.mean([VectorAutoregression(1).cointegrated(y).relations.shape[1] == rank for y in pairs])
        assert right > 0.95 - 4 * np.sqrt(0.95 * 0.05 / 100)


def test_location_scale_follows_the_scales_and_the_correlation():
    wind, a, b = np.random.default_rng(3).normal(size=(3, 4000))
    before = np.roll(wind, 1)
    rho = np.tanh(0.6 * before)
    pair = np.column_stack([np.sin(before) + np.exp(0.4 * before) * a, rho * a + np.sqrt(1 - rho**2) * b])
    for last in (-1, 1):
        found = m.LocationScale(lags=1, covariates="wind", size=4000).predict(
            pair, covariates=np.append(wind[:-1], last)
        )
        # Each has a standard error of about 0.05.
        np.testing.assert_allclose(found.centre[0], [np.sin(last), 0], atol=0.2)
        np.testing.assert_allclose(np.log(found.scale[0]), [0.4 * last, 0], atol=0.2)
        assert found.correlation[0] == pytest.approx(np.tanh(0.6 * last), abs=0.15)
        assert found.radius[0, 0] == pytest.approx(np.sqrt(stats.chi2.ppf(0.95, 2)), abs=0.12)


@each_method
@pytest.mark.parametrize("replicates", [15, pytest.param(300, marks=pytest.mark.slow)])
def test_regions_cover(method, replicates):
    coverage, error = simulated_coverage(PROCESS, method, 300, replicates, (2,))
    assert 0.93 - 3 * error < coverage < 0.96 + 3 * error


@each_method
def test_units_do_not_matter_and_logs_are_undone(method):
    plain, moved = method.predict(FRAME, 2), method.predict(FRAME * [1e6, 1e-3] + [5e6, 7], 2)
    np.testing.assert_allclose(moved.area, 1e3 * plain.area, rtol=1e-3)
    logged = method.model_copy(update={"transform": "log"}).predict(np.exp(FRAME / 10), 2)
    np.testing.assert_allclose(np.log(logged.point), plain.point / 10, rtol=1e-4)
    assert list(plain.to_frame())[:6] == ["time", "horizon", "level", "so2", "so2_lower", "so2_upper"]


@each_method
@pytest.mark.parametrize(
    ("pair", "message"),
    [
        (FRAME.assign(nox=4.0), "nox: the series is constant"),
        (FRAME.assign(so2=4.0), "so2: the series is constant"),
        (FRAME.assign(nox=2 * FRAME["so2"]), "nox is a linear function of .*so2"),
        (FRAME.assign(nox=FRAME["nox"][:190]), "nox.* has gaps"),
        (FRAME[:12], "too short"),
        (FRAME["so2"], "two columns, and this has 1"),
    ],
)
def test_a_pair_that_does_not_fit_is_named(method, pair, message):
    with pytest.raises(cl.InputError, match=message):
        method.predict(pair)


def backtest(frame=FRAME, methods=METHODS, kind=cl.BacktestStudy, **given):
    data = cl.Data(values=frame, variables=["so2", "nox"], joint=True)
    return kind(name="pair", data=data, methods=methods, horizons=[2], **given)


@each_method
def test_values_after_the_origin_do_not_move_the_region(method):
    def region(frame):
        (scenario,) = backtest(frame, method)._scenarios()
        return scenario.condition.evaluate(0, scenario.panels().get)

    before, after = region(FRAME), region(FRAME.mul(np.where(np.arange(200) < 198, 1, 50), axis=0))
    assert all(np.array_equal(before[name], after[name]) for name in ("centre", "scale", "correlation", "radius"))
    assert (before["observed"].tolist(), after["coverage"].item()) == (PAIR[-1:].tolist(), 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: backtest(FRAME.assign(nox=1.0)), "nox is constant"),
        (lambda: backtest(methods="sieve"), "forecasts one series, and this is a pair"),
        (lambda: backtest(threshold=5), "`threshold` applies to one series"),
        (lambda: backtest(kind=cl.ForecastStudy), "takes no `joint` data"),
        (lambda: cl.Data(values=FRAME, joint=True), "exactly two `variables`"),
        (lambda: cl.BacktestStudy(name="b", data=FRAME, methods="var-sieve"), "add joint = true"),
        (lambda: cl.CoverageStudy(name="c", processes=["var", "arima"], methods="oracle", n=50), "separate studies"),
        (lambda: cl.InferenceStudy(name="i", processes="var", methods="bootstrap", n=50), "has two series"),
        (lambda: cl.processes.Var(ar=[[1.2, 0], [0, 0]]), "explosive"),
        (lambda: cl.forecast(PAIR[:, 0], 1, method="var-sieve"), "two series at once"),
    ],
)
def test_studies_that_cannot_be_run(make, message):
    with pytest.raises(cl.InputError, match=message):
        make()._scenarios()


@pytest.mark.slow
def test_a_backtest_is_scored_replayed_copied_and_drawn(client):
    frame = FRAME.assign(nox=FRAME["nox"].mask(np.arange(200) == 199))
    run = client.submit(backtest(frame, METHODS[:2], origins=20, levels=[0.5, 0.9]), block_size=8).wait()
    stored = run.replicates(source="so2+nox", method="var-sieve").compute().isel(horizon=0)
    gaps, (a, b), rho = (
        (stored["observed"] - stored["centre"]).values,
        stored["scale"].values.T,
        stored["correlation"].values,
    )
    covariances = np.transpose([[a * a, rho * a * b], [rho * a * b, b * b]])
    squares = np.einsum("ri,rij,rj->r", gaps, np.linalg.inv(covariances), gaps)[1:, None]
    radius = stored["radius"].values[1:]
    found = client.query("select * from region_results where method = 'var-sieve'")
    assert found["replicates"].tolist() == [19, 19]  # the last value of nox is missing
    np.testing.assert_allclose(found["coverage"], (squares <= radius**2).mean(axis=0))
    np.testing.assert_allclose(
        found["area"], (np.pi * radius**2 * np.sqrt(np.linalg.det(covariances))[1:, None]).mean(0)
    )
    assert client.query("select * from results").empty
    np.testing.assert_array_equal(client.run("pair").replay(3, method="var-sieve")["area"][0], stored["area"][3])
    assert len(coverlab("replay", "pair", "--method=var-sieve", "--replicate=3").stdout.splitlines()) == 1 + 2 * 2
    assert set(run.compare("var-sieve", "cointegrated")["measure"]) == {"coverage", "area"}
    assert "area" in repr(run.table())
    for name, what in (("a.csv", "replicates"), ("a.nc", "replicates"), ("b.nc", "results"), ("s.csv", "series")):
        run.export(name, what)
    assert set(pd.read_csv("a.csv")["variable"]) == {1, 2}
    assert [axes.get_ylabel() for axes in cl.figures.regions(run, level=0.9).axes] == ["nox", "nox"]
    assert "Area against coverage" in run.report().read_text()
    with cl.Client("copy") as other:
        client.copy(other)
        assert other.verify().empty
        pd.testing.assert_frame_equal(other.run("pair").summary(), run.summary())
