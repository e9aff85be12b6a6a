"""Calendars in which some times never occur, and clocks that change."""

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from tests.helpers import write
from tests.tables.helpers import QUIET, command, read, rising, table

pytestmark = QUIET

DAYS = pd.date_range("2024-01-01", periods=120)
HOURS = pd.date_range("2024-01-01", periods=24 * 35, freq="h")
HALF_HOURS = pd.date_range("2024-01-01", periods=48 * 21, freq="30min")
MONTHS = pd.date_range("2010", periods=120, freq="MS")
# All the times that occur, and their period.
CALENDARS = {
    "Monday to Friday": (DAYS[DAYS.weekday < 5], 5),
    "Monday to Saturday": (DAYS[DAYS.weekday < 6], 6),
    "closed on Mondays": (DAYS[DAYS.weekday > 0], 6),
    "Sunday to Thursday": (DAYS[~DAYS.weekday.isin([4, 5])], 5),
    "three days a week": (DAYS[DAYS.weekday.isin([0, 2, 4])], 3),
    "opening hours": (HOURS[(HOURS.hour >= 8) & (HOURS.hour < 18)], 10),
    "a lunch break": (HOURS[HOURS.hour.isin([9, 10, 11, 14, 15, 16])], 6),
    "a night shift": (HOURS[(HOURS.hour >= 22) | (HOURS.hour < 6)], 8),
    "a short Saturday": (HOURS[(HOURS.hour >= 9) & (HOURS.hour < np.r_[[17] * 5, 13, 0][HOURS.weekday])], 44),
    "trading hours": (HALF_HOURS[HALF_HOURS.weekday < 5].to_series().between_time("09:30", "15:30").index, 13),
    "summers": (MONTHS[MONTHS.month.isin([5, 6, 7, 8, 9])], 5),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_forecasts_fall_on_times_that_occur_and_the_period_follows(name):
    times, period = CALENDARS[name]
    past, ahead = times[: -period - 1], times[-period - 1 :]
    options = ["--horizon", str(len(ahead)), "--method", "seasonal-naive"]
    found, _ = command(table("time", past, newest_first=True), "forecast", *options)
    assert pd.to_datetime(found["time"], format="ISO8601").tolist() == list(ahead)
    np.testing.assert_allclose(found["point"][:period], rising(len(past))[-period:])
    series = cl.read("a.csv")
    assert series.tolist() == rising(len(past)).tolist()
    assert list(cl.forecast(series, len(ahead), method="seasonal-naive").to_frame()["time"]) == list(ahead)


def test_a_backtest_stores_such_times(client):
    times, _ = CALENDARS["Monday to Saturday"]
    data = write("shop.csv", table("day", times))
    study = cl.BacktestStudy(name="shop", data=data, horizons=[1], origins=20, methods=[cl.methods.SeasonalNaive()])
    run = client.submit(study).wait()
    assert run.failures().empty
    stored = run.replicates().compute()
    assert list(stored["origin"].to_index()) == list(times[-2:-22:-1])
    np.testing.assert_allclose(stored["point"].squeeze(), rising(len(times))[-7:-27:-1])


def test_an_outage_is_a_gap_and_no_closed_day():
    times = DAYS.delete([5, 6, 30, 47, 48, 49, 90])
    assert read(table("day", times)).index.equals(DAYS.as_unit("s"))


def test_a_working_sunday_is_one_more_step():
    times = DAYS[(DAYS.weekday < 5) | (DAYS == "2024-02-04")]
    found, notes = command(table("day", times), "read")
    assert pd.to_datetime(found["time"]).tolist() == list(times)
    assert "2024-02-04" in notes


@pytest.mark.parametrize("frequency", ["BME", "BMS", "WOM-3FRI", "BQE"])
def test_a_trading_day_of_each_period_stands_for_it(frequency):
    times = pd.date_range("2018", periods=30, freq=frequency)
    found = read(table("day", times))
    assert found.index.to_period("M").equals(times.to_period("M"))
    assert found.tolist() == rising(30).tolist()


def test_a_week_that_a_holiday_moves_is_still_that_week():
    mondays = pd.date_range("2024-01-08", periods=30, freq="7D")
    moved = mondays + pd.to_timedelta(np.isin(np.arange(30), [0, 12, 20]).astype(int), "D")
    assert list(read(table("day", moved)).index) == list(mondays)


@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize(
    ("zone", "start", "frequency", "count"),
    [
        ("Europe/Madrid", "2023-10-27", "h", 120),
        ("Europe/London", "2023-03-24", "30min", 200),
        ("America/Chicago", "2023-11-04", "15min", 300),
        ("Australia/Sydney", "2023-01-01", "h", 8760),
        ("America/Santiago", "2023-03-30", "h", 120),
    ],
)
def test_a_clock_change_loses_and_invents_no_value(zone, start, frequency, count, newest_first):
    local = pd.date_range(start, periods=count, freq=frequency, tz=zone).tz_localize(None)
    found, notes = command(table("time", local, newest_first=newest_first), "read")
    assert found["value"].tolist() == rising(count).tolist()
    assert pd.Timestamp(found["time"].iloc[-1]) == local[-1]
    assert "the clocks change" in notes


def test_a_day_on_which_the_clocks_go_back_has_25_hours():
    local = pd.date_range("2023-10-28", periods=73, freq="h", tz="Europe/Berlin").tz_localize(None)
    text = "time,kwh\n" + "".join(f"{time},1\n" for time in local)
    assert read(text, every="day", aggregate="sum").tolist() == [24, 25, 24]


def test_a_daily_close_with_offsets_is_a_series_of_days():
    times = pd.date_range("2024-02-20 16:00", periods=40, freq="B", tz="America/New_York")
    assert read(table("time", times)).index.normalize().tolist() == list(times.tz_localize(None).normalize())


@pytest.mark.parametrize("form", ["{},{}", "{},{:02}:00", "{},{:02}00"])
def test_hour_24_belongs_to_the_day_that_it_ends(form):
    rows = [f"{form.format(f'2024-05-0{day}', hour)},{day}" for day in (1, 2, 3) for hour in range(1, 25)]
    found = read("\n".join(["date,hour,kwh", *rows]), every="day", aggregate="sum")
    assert found.to_dict() == {pd.Timestamp(2024, 5, day): 24 * day for day in (1, 2, 3)}
