"""The notes of `auto` on fast growth, spikes and shifts are true of synthetic series, and rare on ordinary ones."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import coverlab as cl
from tests.helpers import coverlab

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")

T = np.arange(200)


def said(series, period=1, horizon=8):
    return " ".join(cl.methods.Auto(period=period).predict(series, horizon).notes)


def noise(seed, ar=0.0, size=T.size):
    return lfilter([1], [1, -ar], np.random.default_rng(seed).normal(size=size))


def ending(rate, steps, seed=0):
    """A level of 1,000, which is then multiplied by `rate` in each of the last steps."""
    return 1000 * rate ** np.maximum(T - (T.size - 1 - steps), 0) * np.exp(0.03 * noise(seed))


@pytest.mark.parametrize(("rate", "steps"), [(1.3, 8), (1.6, 5), (1.12, 15)])
def test_fast_growth_is_noted_with_its_true_size(rate, steps):
    series = ending(rate, steps)
    notes = said(series, horizon=20)
    assert "do not trust the upper limits" in notes
    assert any(f"rose {series[-1] / series[-1 - k]:.1f}-fold in the last {k} steps" in notes for k in range(30))


def test_the_step_at_which_growth_passes_the_limit():
    series = ending(1.3, 8)
    found = cl.methods.Auto(period=1).predict(series, 8)
    path = series[-1] * (series[-1] / series[-5]) ** (np.arange(1, 9) / 4)
    assert f"upper limit at step {np.argmax(path > found.upper[:, 0]) + 1}." in " ".join(found.notes)


def test_growth_that_the_limits_allow_for_is_not_noted():
    series = ending(1.05, 40)
    found = cl.methods.Auto(period=1).predict(series, 8)
    assert (series[-1] * 1.05 ** np.arange(1, 9) < found.upper[:, 0]).all()
    assert found.notes == ()


def test_fast_decay_is_noted():
    assert "falling fast" in said(ending(0.8, 5), horizon=20)


def test_daily_growth_shows_through_the_days_of_the_week():
    assert "growing fast" in said(ending(1.06, 45) * np.resize([1, 1.3, 1.2, 1.2, 1.1, 0.5, 0.4], T.size), 7, 28)


@pytest.mark.parametrize("last", [[0.9, 0.85], [1.0, 1.0, 0.99, 0.98]])
def test_growth_that_has_stopped_is_not_noted(last):
    series = ending(1.3, 10)
    assert "growing" not in said(np.append(series, series[-1] * np.array(last)))


def test_the_command_warns_at_the_onset_of_a_wave():
    weeks = pd.date_range("2020-01-04", periods=T.size, freq="7D")
    waves = sum(height * np.exp(-(((T - at) / 7) ** 2)) for at, height in ((45, 9), (103, 12), (150, 10), (207, 40)))
    pd.Series((500 * (1 + waves) * np.exp(0.03 * noise(1))).round(), weeks, name="cases").to_csv("a.csv")
    assert "growing fast" in coverlab("forecast", "a.csv", "--horizon", "8").stderr


SINCE = np.maximum(T - 80, 0)
BACKGROUNDS = {"noise": (noise(2), 1), "wandering": (noise(3, 0.9), 1), "trend": (noise(4) + 0.3 * T, 1)}
BACKGROUNDS["season"] = (noise(5) + 6 * np.sin(T * np.pi / 6), 12)


@pytest.mark.parametrize("background", BACKGROUNDS)
@pytest.mark.parametrize(
    ("added", "true", "false"),
    [
        (80 * (T >= 80) * 0.8**SINCE, "had a spike", "level shifted"),
        (80 * (T >= 80) * 0.95**SINCE, "had a spike", "level shifted"),
        (-80 * (T >= 80) * 0.85**SINCE, "had a dip", "level shifted"),
        (80 * (T <= 80) * 0.85 ** np.maximum(80 - T, 0), "had a spike", "level shifted"),
        (80 * (T >= 80), "level shifted", "did not last"),
        (80 * (T >= 80) * (T < 130), "level shifted", "did not last"),
    ],
    ids=["spike", "slow spike", "dip", "rise and crash", "shift", "two shifts"],
)
def test_a_spike_is_told_from_a_shift(background, added, true, false):
    series, period = BACKGROUNDS[background]
    notes = said(200 + series + added, period)
    assert true in notes
    assert false not in notes


def test_a_spike_has_its_true_height_and_time():
    notes = said(200 + 0.1 * noise(6) + 4000 * (T >= 80) * 0.85**SINCE)
    assert "spike of 4,000 (119 steps before the end)" in notes


def _ordinary(kind, seed):
    rng = np.random.default_rng([seed, 1])
    t = np.arange(rng.choice([20, 40, 100, 300]))
    shocks, wave = noise(seed, size=t.size), np.sin(t * np.pi / 6 + rng.uniform(0, 7))
    return {
        "stationary": (50 + 6 * noise(seed, 0.9, t.size), 1),
        "counts": (rng.poisson(4, t.size), 1),
        "random walk": (np.abs(60 + 3 * shocks.cumsum()), 1),
        "line": (5 + t + shocks, 1),
        "falling line": (t.size + 10 - t + shocks, 1),
        "2% a step": (np.exp(0.02 * t + 0.03 * shocks), 1),
        "season": (12 + 9 * wave + 0.8 * shocks, 12),
        "growing season": ((50 + t) * np.exp(0.8 * wave + 0.08 * shocks), 12),
    }[kind]


KINDS = ["stationary", "counts", "random walk", "line", "falling line", "2% a step", "season", "growing season"]


@pytest.mark.parametrize("count", [15, pytest.param(300, marks=pytest.mark.slow)])
def test_ordinary_series_seldom_get_these_notes(count):
    notes = [said(*_ordinary(kind, seed)) for kind in KINDS for seed in range(count)]
    share = np.mean([" fast" in each or "did not last" in each for each in notes])
    assert share <= 0.01 + 3 * np.sqrt(0.01 * 0.99 / len(notes))


def test_real_influenza_is_noted_at_its_onset(real_data):
    path = real_data / "forecasts/flusight/target-data/target-hospital-admissions.csv"
    series = cl.read(path, "value", where={"location": "US"})
    assert all("growing fast" in said(series[:day], 52) for day in ("2022-10-22", "2023-11-18", "2024-11-30"))
    assert not any(" fast" in said(series[:day], 52) for day in ("2022-12-24", "2023-08-05", "2025-10-11"))
