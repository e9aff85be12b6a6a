"""`auto` on synthetic series whose true quantiles are known, and on real ones with two cycles or episodes."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import coverlab as cl
from coverlab_workers.errors import Note

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")

Auto = cl.methods.Auto
T = np.arange(100)
SEASON = 25 * np.sin(np.arange(103) * np.pi / 6)
COUNTS = [15, pytest.param(200, marks=pytest.mark.slow)]


def noise(seed, n=100):
    return np.random.default_rng(seed).normal(100, 5, n)


def interval_score(lower, upper, values, level=0.95):
    return upper - lower + 2 / (1 - level) * (np.maximum(lower - values, 0) + np.maximum(values - upper, 0))


def against_truth(found, law):
    """The expected interval score over that of the true quantiles."""
    values = law.ppf((np.arange(2000)[:, None] + 0.5) / 2000)
    ours = interval_score(found.lower[:, 0], found.upper[:, 0], values).mean()
    return ours / interval_score(law.ppf(0.025), law.ppf(0.975), values).mean()


@pytest.mark.slow
@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("period", [None, 12])
@pytest.mark.parametrize(
    ("added", "outliers", "shifts"),
    [
        (900 * (T == 50), 1, 0),
        (-100 * (T == 0), 1, 0),
        (200 * (T == 98), 1, 0),
        (200 * np.isin(T, [40, 41, 42]), 3, 0),
        (300 * (T == 10) - 80 * (T == 71), 2, 0),
        (-50 * (T < 50), 0, 1),
        (80 * (T < 66) - 50 * (T < 33), 0, 2),
        (900 * (T == 20) + 60 * (T < 55), 1, 1),
    ],
    ids=["spike", "first", "last but one", "run", "two", "shift", "two shifts", "both"],
)
def test_outliers_and_old_shifts_cost_little(added, outliers, shifts, period, count):
    season = SEASON * bool(period)
    found = [Auto(period=period).predict(noise(seed) + season[:100] + added, 3) for seed in range(count)]
    assert np.mean([against_truth(each, stats.norm(100 + season[100:], 5)) for each in found]) < 1.25
    assert np.median([[each.details["outliers"], each.details["shifts"]] for each in found], axis=0).tolist() == [
        outliers,
        shifts,
    ]


def test_it_names_what_it_sets_aside_and_is_silent_on_a_plain_series():
    with pytest.warns(Note, match=r"outlier is set aside.*: 1000 \(49 steps before the end\)"):
        cl.forecast(np.where(T == 50, 1000, noise(0)), 1)
    with pytest.warns(Note, match=r"level shifted by (4|5)\d.*\(49 steps before the end\)"):
        cl.forecast(noise(0) + 50 * (T >= 50), 1)
    with warnings.catch_warnings(action="error", category=Note):
        assert Auto(period=12).predict(noise(0) + SEASON[:100]).notes == ()


@pytest.mark.parametrize(("length", "last"), [(1, 1000), (2, 1000), (1, -400), (3, 20), (5, 200)])
def test_wild_last_values_may_be_outliers_or_a_shift(length, last):
    with pytest.warns(Note, match="outlier cannot yet be told from a shift"):
        found = Auto().predict(np.where(100 - length <= T, noise(0) + last - 100, noise(0)), 3)
    low, high = sorted([100, last])
    assert (low - 25 < found.lower).all() & (found.lower < low).all()
    assert (high < found.upper).all() & (found.upper < high + 25).all()
    assert found.details["wild_end"] == length


def test_a_bend_a_feast_and_a_sawtooth_are_not_cleaned():
    for series in (np.exp(T / 12) + noise(0) / 50, noise(0)[:30] + 300 * (T[:30] % 12 == 11), noise(0) + 40 * (T % 12)):
        details = Auto(period=12).predict(series).details
        assert details["outliers"] == details["shifts"] == details["wild_end"] == 0


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize("law", [stats.poisson(0.1), stats.poisson(1), stats.nbinom(0.5, 0.3), stats.poisson(6)])
def test_counts_get_whole_limits_and_right_probabilities(law, count):
    found = [Auto().predict(law.rvs(100, random_state=seed), 3) for seed in range(count)]
    assert all((each.lower % 1 == 0).all() & (each.upper % 1 == 0).all() & each.details["counts"] for each in found)
    assert np.mean([against_truth(each, law) for each in found]) < 1.25
    chances = [each.exceedance(law.median())[0] for each in found]
    assert np.mean(chances) == pytest.approx(law.sf(law.median()), abs=4 * stats.sem(chances))


def test_amounts_that_are_often_zero_and_a_series_of_zeros():
    rng = np.random.default_rng(0)
    found = Auto().predict(rng.exponential(8, 900) * (rng.random(900) < 0.3), 2)
    np.testing.assert_allclose(found.exceedance(0), 0.3, atol=4 * np.sqrt(0.21 / 900))
    assert found.lower.max() == 0
    assert against_truth(found, stats.rv_discrete(values=([0, 8, 20], [0.7, 0.25, 0.05]))) < 1.25
    nothing = Auto().predict([0] * 60)
    assert nothing.upper == 0 < nothing.exceedance(0) < 3 / 60


@pytest.mark.slow
@pytest.mark.parametrize("count", [40, pytest.param(600, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("law", "n", "allowed"),
    [
        (stats.norm(), 100, 0.015),
        (stats.norm(100, 5), 30, 0.015),
        (stats.t(3), 100, 0.025),
        (stats.lognorm(1), 100, 0.025),
    ],
    ids=["normal", "short", "t3", "lognormal"],
)
def test_independent_noise_is_covered_at_its_level(law, n, allowed, count):
    found = [Auto().predict(law.rvs(n, random_state=seed), 3, [0.8, 0.95]) for seed in range(count)]
    shares = np.array([(law.cdf(each.upper) - law.cdf(each.lower)).mean(axis=0) for each in found])
    assert (np.abs(shares.mean(axis=0) - [0.8, 0.95]) < allowed + 3 * stats.sem(shares)).all()


@pytest.mark.parametrize("n", [24, 30, 36])
def test_an_evident_season_is_used_from_two_cycles(n):
    found = [Auto(period=12).predict(noise(seed, n) + SEASON[:n], 12) for seed in range(15)]
    assert all(each.details["cycle"] == 12 for each in found)
    assert np.mean([np.abs(each.point - 100 - SEASON[n : n + 12]) for each in found]) < 4
    assert np.mean([each.upper - each.lower for each in found]) < 1.6 * 19.6


@pytest.mark.parametrize(("n", "cause"), [(20, "shorter than two"), (26, "none is evident")])
def test_a_season_that_is_left_out_is_said(n, cause):
    with pytest.warns(Note, match=f"No cycle of 12 steps is used.*{cause}"):
        assert Auto(period=12).predict(noise(0, n)).details["cycle"] == 1


@pytest.mark.parametrize(
    ("step", "short", "long", "n"), [("h", 24, 168, 1000), ("30min", 48, 336, 1500), ("D", 7, 365.25, 1200)]
)
def test_a_second_cycle_is_used_only_where_there_is_one(step, short, long, n):
    t, times = np.arange(n + 60), pd.date_range("2020-01-06", periods=n, freq=step)
    for size in (0, 15):
        mean = 10 * np.sin(2 * np.pi * t / short) + size * np.cos(2 * np.pi * t / long)
        found = cl.forecast(pd.Series(noise(0, n) + mean[:n], times), 60)
        assert (found.details["cycle"], found.details["second_cycle"]) == (short, long if size else 1)
        assert against_truth(found, stats.norm(100 + mean[n:], 5)) < 1.25


@pytest.mark.parametrize("period", [7, 12, 24])
def test_a_series_without_dates_is_searched_for_a_cycle_unless_told_not_to_be(period):
    series = noise(0, 400) + 12 * np.sin(2 * np.pi * np.arange(400) / period)
    with pytest.warns(Note, match=f"follows a cycle of {period} steps"):
        assert Auto().predict(series).details["cycle"] == period
    assert cl.forecast(series, 1, period=1).details["cycle"] == Auto(period=1).predict(series).details["cycle"] == 1
    assert Auto().predict(noise(0, 400).cumsum()).details["cycle"] == 1


def test_evident_bounds_are_found_and_others_are_not_invented():
    rng = np.random.default_rng(0)
    rain = np.append(-1, rng.integers(1, 90, 59) * (rng.random(59) < 0.5))
    for series, low, high in (
        (100 * rng.beta(8, 1.2, 200), 0, 100),
        (rng.beta(8, 1.2, 200), 0, 1),
        (np.clip(rng.normal(6, 3, 60).round(), 0, 8), 0, 8),
        (np.clip(rng.normal(0, 3, 200), -2.5, 4.2), -2.5, 4.2),
        (rain, 0, np.inf),
    ):
        with pytest.warns(Note, match="bound"):
            found = Auto().predict(series, 3, 0.99)
        assert low <= found.lower.min() < found.upper.max() <= high == found.details.get("upper_bound", np.inf)
    assert Auto().predict(np.linspace(20, 98, 100) + rng.normal(0, 0.5, 100), 12).lower[-1] > 100


def backtest(series, period, horizon, origins):
    found = [Auto(period=period).predict(series[:at], horizon) for at in origins]
    lower, upper = (np.array([getattr(each, side)[:, 0] for each in found]) for side in ("lower", "upper"))
    values = np.array([series[at : at + horizon] for at in origins])
    covered = np.nanmean(np.where(np.isnan(values), np.nan, (lower <= values) & (values <= upper)), axis=1)
    return covered[~np.isnan(covered)], interval_score(lower, upper, values).mean(axis=1), values


@pytest.mark.slow
def test_saturdays_of_a_real_load(real_data):
    load = pd.read_csv(real_data / "series/tepco_load_2019_hourly.csv")["kw"].to_numpy(float)
    covered = backtest(load, 24, 24, range(24 * 60, load.size - 24, 168))[0]
    assert covered.mean() > 0.92 - 2 * stats.sem(covered)


@pytest.mark.slow
def test_daily_temperatures_beside_the_quantiles_of_the_day_of_the_year(real_data):
    days = pd.read_csv(real_data / "messy/etmgeg_260.txt.gz", skipinitialspace=True)["TG"].to_numpy(float)
    origins = range(3000, 8000, 131)
    _, ours, values = backtest(days, 7, 90, origins)
    near = [
        [days[:at][abs((np.arange(-at, 0) - h + 182.6) % 365.25 - 182.6) <= 7] for h in range(90)] for at in origins
    ]
    lower, upper = np.array([[np.quantile(each, [0.025, 0.975]) for each in row] for row in near]).transpose(2, 0, 1)
    differences = ours - interval_score(lower, upper, values).mean(axis=1)
    assert differences.mean() < 2 * stats.sem(differences)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Mean of empty slice")
@pytest.mark.parametrize("pollutant", ["nox", "so2"])
def test_episodes_are_covered(real_data, pollutant):
    hours = pd.read_csv(real_data / "series/openair_marylebone_hourly.csv")[pollutant].to_numpy(float)
    covered = backtest(hours, 24, 24, range(3000, 42000, 257))[0]
    assert covered.mean() == pytest.approx(0.95, abs=0.01 + 2 * stats.sem(covered))
