import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from coverlab.one_series.forecasting import _judge_origins
from tests.helpers import coverlab, write

MONTHS = pd.date_range("2005-01", periods=180, freq="MS")
SERIES = pd.Series(20 + 5 * np.sin(MONTHS.month * np.pi / 6) + np.random.default_rng(0).normal(size=180), MONTHS).round(
    2
)


@pytest.fixture(autouse=True)
def _station(_own_folder):
    table = pd.DataFrame({"Temp $_^$": SERIES, "Rain": 1.0 + MONTHS.day_of_week})
    write("s.csv", "A station\n" + table.to_csv(sep=";", decimal=",", date_format="%d/%m/%Y", index_label="Fecha"))


def test_read_prints_data_and_notes_apart():
    done = coverlab("read", "s.csv", "--column", "rain", "--every", "year", "--aggregate", "sum", "--until", "2006")
    days = MONTHS.day_of_week + 1
    assert done.stdout == f"time,value\n2005-01-01,{sum(days[:12])}.0\n2006-01-01,{sum(days[12:24])}.0\n"
    assert "note: 'Rain' has 2 values, one every year" in done.stderr


def test_a_dated_array_of_xarray_is_forecast_as_its_series_is():
    found, expected = (cl.forecast(each, 3, method="sieve").to_frame() for each in (SERIES.to_xarray(), SERIES))
    pd.testing.assert_frame_equal(found, expected)


def test_forecast_is_its_python_twin_and_draws_the_same_bytes_twice():
    words = ["forecast", "s.csv", "--column", "temp", "--horizon", "3", "--level", "0.8", "--level", "0.95"]
    done = [coverlab(*words, "--plot", name) for name in ("a.svg", "b.svg")]
    found = pd.read_csv(io.StringIO(done[0].stdout), parse_dates=["time"])
    expected = cl.forecast(SERIES, 3, [0.8, 0.95]).to_frame().drop(columns="horizon")
    pd.testing.assert_frame_equal(found, expected, check_dtype=False)
    assert found["time"][0] == pd.Timestamp("2020-01")
    assert Path("a.svg").read_bytes() == Path("b.svg").read_bytes()


def test_any_method_can_be_set_up_and_numbers_stand_for_dates():
    write("n.csv", "t,y\n" + "".join(f"{10 * t},{y}\n" for t, y in enumerate(SERIES)))
    words = ["--horizon", "1", "--method", "box-jenkins", "--set", "order=[0,1,0]", "--set", "transform=log"]
    (row,) = json.loads(coverlab("forecast", "n.csv", *words, "--format", "json", "--plot", "n.png").stdout)
    assert (row["time"], row["point"]) == (1800, pytest.approx(SERIES.iloc[-1]))


def test_identify_ends_with_its_verdict():
    words = ["identify", "s.csv", "--column", "temp", "--order", "0,0,0", "--seasonal-order", "0,1,1"]
    done = coverlab(*words, "--plot", "a.png")
    assert done.stdout.endswith(cl.identify(SERIES, order=(0, 0, 0), seasonal_order=(0, 1, 1)).verdict + "\n")
    assert Path("a.png").read_bytes().startswith(b"\x89PNG")
    assert coverlab(*words, "--table", "estimates", "--format", "csv").stdout.startswith("term,estimate,se,z,r_sma1\n")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["read", "s.csv"], "--column"),
        (["read", "absent.csv"], "no file"),
        (["read", "s.csv", "--every", "monthly"], "Did you mean 'month'"),
        (["read", "s.csv", "--where", "Rain"], "NAME=VALUE"),
        (["identify", "s.csv", "--column", "temp", "--order", "1,x"], "order"),
        (["identify", "s.csv", "--column", "temp", "--until", "2005"], "too short"),
        (["identify", "s.csv", "--plot", "a.bmp"], "must give the format"),
        (["forecast", "s.csv", "--column", "temp", "--horizon", "0"], "horizon"),
        (["forecast", "s.csv", "--column", "temp", "--horizon", "1", "--level", "95"], "0.95"),
        (["forecast", "s.csv", "--column", "temp", "--horizon", "1", "--method", "seive"], "Did you mean 'sieve'"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(words, message):
    done = coverlab(*words)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr.splitlines()[-1]


def test_a_check_is_the_share_of_held_out_values_inside_forecasts_from_before_them():
    method = cl.methods.SeasonalNaive()
    row = cl.check(SERIES, 12, 0.8, method=method).table.iloc[0]
    inside = []
    for end in range(60, 180, 12):
        found = method.predict(SERIES[:end], 12, 0.8)
        inside += list(SERIES[end : end + 12].between(found.lower[:, 0], found.upper[:, 0]))
    assert (row["origins"], row["values"], row["coverage"]) == (10, 120, pytest.approx(np.mean(inside)))


def test_a_check_tells_a_bad_method_a_fair_one_and_a_short_series():
    walk = np.random.default_rng(0).normal(size=400).cumsum()
    assert "cover too little" in cl.check(walk, 5, method="regression").verdict
    assert (
        "Consistent with 95%, but the true coverage could be as low as"
        in cl.check(walk, 5, method="seasonal-naive").verdict
    )
    done = coverlab("forecast", "s.csv", "--column", "temp", "--horizon", "24", "--check")
    assert (done.returncode, len(done.stdout.splitlines())) == (0, 25)
    assert "too short to tell" in done.stderr
    assert "A horizon of 15 could be checked" in done.stderr


def test_the_checks_own_interval_covers_when_misses_come_together():
    rng, held = np.random.default_rng(0), []
    for _ in range(500):
        errors = rng.normal(size=(12, 12)).cumsum(axis=1) / np.sqrt(np.arange(1, 13))
        _, found = _judge_origins((np.abs(errors) < 1.96).sum(axis=1), np.full(12, 12), 0.95, 1)
        held.append(found.low <= 0.95 <= found.high)
    assert np.mean(held) > 0.95 - 4 * np.sqrt(0.05 * 0.95 / 500)
