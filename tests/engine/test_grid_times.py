"""The many ways in which a grid gives its dates. pandas writes them, and says what is right."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import coverlab as cl
from tests.engine.grids import EAST, GRID, NORTH, PLAIN, cure, noted, read, saved, series, timed

MONTHS = pd.date_range("1999-11", periods=30, freq="MS")
DAYS, HOURS = (pd.date_range("1999-12-29", periods=30, freq=step) for step in ("D", "6h"))
BARE = GRID.drop_vars("time")


def digits(times, form):
    return np.array(times.strftime(form), np.int64)


def dates(panel):
    return panel.axis.times(np.arange(panel.offsets[1])).tolist()


def counted(times):
    return np.array((times - pd.Timestamp("1900")).total_seconds()), {"units": "seconds since 1900-01-01"}


CODES = [
    (MONTHS, digits(MONTHS, "%Y%m"), "YYYYMM"),
    (MONTHS, digits(MONTHS, "%Y%m") + 0.5, "month as %Y%m.%f"),
    (MONTHS, digits(MONTHS, "%Y%m15").astype("i4"), "yyyy-mm-dd"),
    (DAYS, digits(DAYS, "%Y%j"), "YYYYDDD"),
    (HOURS, digits(HOURS, "%Y%m%d%H"), "YYYYMMDDHH"),
    (HOURS, digits(HOURS, "%Y%m%d%H%M"), "%Y%m%d%H%M"),
    (HOURS, digits(HOURS, "%Y%m%d") + np.array(HOURS.hour) / 24, "day as %Y%m%d.%f"),
    (MONTHS, digits(MONTHS, "%Y%m00"), "yyyymmdd"),
    (MONTHS, digits(MONTHS, "%Y%m") / 100, "YYYY.MM"),
    (MONTHS, np.round(1999 + (10 + np.arange(30)) / 12, 2), "year as %Y.%f"),
    (MONTHS, np.float32(1999 + (10.5 + np.arange(30)) / 12), "years"),
    (DAYS, np.round(np.array(DAYS.year + (DAYS.dayofyear - 0.5) / (365 + DAYS.is_leap_year)), 4), "decimal year"),
    (MONTHS, np.array(MONTHS.strftime("%Y-%m"), object), ""),
    (HOURS, np.array(HOURS.strftime("%Y-%m-%dT%H:%MZ"), "S"), ""),
]


@pytest.mark.parametrize(("times", "values", "units"), CODES)
def test_dates_in_codes(times, values, units):
    declared = timed(values, units)
    for dataset in (declared, timed(values, "1", long_name=f"date ({units})"), timed(values, "").rename(time="date")):
        panel = read(path=saved(dataset))
        assert dates(panel) == times.tolist()
        np.testing.assert_array_equal(panel.values, PLAIN.ravel())


def test_only_a_guess_is_noted():
    assert noted(values=timed(digits(MONTHS, "%Y%m"), "YYYYMM"))[1] == ""
    assert "read as YYYYMM" in noted(values=timed(digits(MONTHS, "%Y%m"), ""))[1]


def test_codes_that_must_be_declared():
    assert dates(read(values=timed(digits(HOURS, "%Y%m%d%H") / 100, "yyyymmdd.hh"))) == HOURS.tolist()
    axis = read(values=timed([10229, 10230, 10301], "day as %Y%m%d.%f", calendar="360_day")).axis
    assert (axis.label(1), axis.step) == ("0001-02-30", 86_400)


@pytest.mark.parametrize("name", ["time", "year"])
def test_whole_years_and_steps_stay_numbers(name):
    for values in (range(1990, 2020), range(30), range(2_451_001, 2_451_031)):
        assert dates(read(values=timed(list(values), "").rename(time=name))) == list(values)


@pytest.mark.parametrize(
    ("values", "units", "message"),
    [
        ([200012, 200013], "YYYYMM", "200013 has no such month"),
        ([20000229, 20000230], "yyyymmdd", "are not valid dates"),
        ([20000101, 20000201], "yyyyddmm", "from the year down"),
        ([*range(200030, 200053), *range(200101, 200107)], "", "code that is not known"),
        ([9911, 9912, 10001, 10002], "", "88 of 92 steps missing"),
        ([0, 1], "days since 01-03-2000", "must begin with its year"),
        (["Jan 2000", "Feb 2000"], "", "one is 'Jan 2000'"),
        ([2000.5, 2001.5], "years BP", "neither dates"),
    ],
)
def test_times_that_are_refused(values, units, message):
    with pytest.raises(cl.InputError, match=message):
        read(values=timed(values, units))


def wrf():
    lat, lon = (np.broadcast_to(each, (30, 3, 4)) for each in xr.broadcast(GRID["lat"], GRID["lon"]))
    axes = ("Time", "south_north", "west_east")
    fields = {"cloud": (axes, GRID["cloud"].values), "XLAT": (axes, lat, NORTH), "XLONG": (axes, lon, EAST)}
    dataset = xr.Dataset({**fields, "Times": ("Time", np.array(HOURS.strftime("%Y-%m-%d_%H:%M:%S"), "S"))})
    return dataset.set_coords(["XLAT", "XLONG"])


def nemo(*counter):
    dataset = BARE.rename(time="time_counter").assign_coords(time_centered=("time_counter", *counted(HOURS)))
    return dataset.assign_coords(time_counter=("time_counter", *counter)) if counter else dataset


BESIDE = {
    "WRF": wrf,
    "NEMO": nemo,
    "NEMO with a counter": lambda: nemo(np.arange(30) + 1),
    "NEMO stamped at the end": lambda: nemo(*counted(HOURS + pd.Timedelta(hours=3))),
    "a date by record": lambda: BARE.rename(time="record").assign(date=("record", digits(HOURS, "%Y%m%d%H"))),
    "short fields": lambda: BARE.assign(
        yr=("time", HOURS.year), mo=("time", HOURS.month), dy=("time", HOURS.day), hr=("time", HOURS.hour)
    ),
    "fields": lambda: BARE.assign({x: ("time", getattr(HOURS, x)) for x in ("hour", "year", "month", "day")}),
}


@pytest.mark.parametrize("form", BESIDE)
def test_dates_in_another_variable(form):
    for data in ({"path": saved(BESIDE[form]())}, {"values": BESIDE[form]()}):
        with pytest.warns(UserWarning, match="times are taken from"):
            (panel,) = cl.Data(**data)._panels().values()
        assert (dates(panel), series(panel)) == (HOURS.tolist(), series(read(values=GRID)))


def test_rival_times_are_refused_and_the_cure_works():
    dataset = BARE.assign_coords(issued=("time", DAYS), seen=("time", HOURS))
    with pytest.raises(cl.InputError, match="give different times") as error:
        read(values=dataset)
    assert dates(read(values=dataset, **cure(error.value))) == DAYS.tolist()


def test_the_dates_of_stations_are_no_time():
    places = {"lat": ("site", [1, 2]), "lon": ("site", [3, 9]), "opened": ("site", DAYS[:2]), "time": MONTHS}
    dataset = xr.Dataset({"cloud": (("site", "time"), PLAIN[:2]), "height": ("site", [5, 6])}, places)
    assert list(cl.Data(values=dataset)._panels()) == ["cloud"]


@pytest.mark.parametrize("step", ["D", "MS", "QS", "YS"])
def test_means_that_are_stamped_at_their_end(step):
    edges = pd.date_range("2000", periods=31, freq=step)
    numbers, units = counted(edges)
    dataset = timed(numbers[1:], **units, bounds="span").assign(
        span=(("time", "two"), np.c_[numbers[:-1], numbers[1:]])
    )
    for how in (True, "all"):
        with xr.open_dataset(saved(dataset), decode_coords=how) as opened:
            assert dates(read(path="a.nc")) == dates(read(values=opened)) == edges[:-1].tolist()
            assert "dated one period late" in noted(values=opened["cloud"])[1]
    moments = [saved(dataset.isel(time=i), f"{i}.nc") for i in range(3)]
    assert dates(read(path=moments)) == edges[:3].tolist()


@pytest.mark.parametrize(
    ("attributes", "first", "step"),
    [
        ({"units": "months since 2000/03/01"}, "2000-03", "MS"),
        ({"units": "months since 200003"}, "2000-03", "MS"),
        ({"units": "Months since March 2000"}, "2000-03", "MS"),
        ({"units": "common_years since 1850-1-1"}, "1850", "YS"),
        ({"units": "years since 1850.0"}, "1850", "YS"),
        ({"units": "days since 15-MAR-2000 06:00"}, "2000-03-15 06:00", "D"),
        ({"units": "days since 01-01-1900"}, "1900", "D"),
        ({"units": "days after 20000301"}, "2000-03-01", "D"),
        ({"units": "weeks since 2000-3-1"}, "2000-03-01", "7D"),
        ({"units": "hours since 2000-03-01T00:00:00-06:00"}, "2000-03-01 06:00", "h"),
        ({"units": "hours", "time_origin": "15-MAR-2000 12:00:00"}, "2000-03-15 12:00", "h"),
        ({"units": "days", "long_name": "time in days since 2000-03-01"}, "2000-03-01", "D"),
        ({"Units": "days since 2000-03-01"}, "2000-03-01", "D"),
        ({"units": "hours since 2000-03-01", "scale_factor": 6.0}, "2000-03-01", "6h"),
        ({"units": "days since 2000-03-01", "missing_value": 0}, "2000-03-01", "D"),
        ({"units": "julian_day", "add_offset": 2_451_604.5}, "2000-03-01", "D"),
    ],
)
def test_spellings_of_a_count(attributes, first, step):
    dataset = GRID.assign_coords(time=("time", np.arange(30), attributes))
    assert dates(read(path=saved(dataset))) == pd.date_range(first, periods=30, freq=step).tolist()


@pytest.mark.parametrize("calendar", ["365", "no_leap", "365_days"])
def test_spellings_of_a_calendar(calendar):
    assert read(values=timed([0, 1], "days since 2000-02-28", calendar=calendar)).axis.label(1) == "2000-03-01"


def test_times_that_have_lost_digits():
    hours = timed(np.float32(36_524 + np.arange(30) / 24), "days since 1900-01-01")
    assert dates(read(values=hours)) == pd.date_range("2000", periods=30, freq="h").tolist()
    assert dates(read(values=timed(np.float32(digits(MONTHS[2:], "%Y%m%d")), "yyyymmdd"))) == MONTHS[2:].tolist()
    with pytest.raises(cl.InputError, match="single precision"):
        read(values=timed(np.float32(digits(DAYS[4:], "%Y%m%d")), "yyyymmdd"))


def test_a_time_that_was_never_written_is_refused():
    with pytest.raises(cl.InputError, match="some are missing"):
        read(values=timed([0, 1, 2, -999], "days since 2000-01-01", missing_value=-999))


def test_years_before_the_present_run_forwards():
    panel = read(values=timed([0, 10, 20], "years BP"))
    assert (dates(panel), panel.values[:3].tolist()) == ([-20, -10, 0], PLAIN[0, 2::-1].tolist())


def test_plain_steps_are_noted():
    assert "read as plain steps" in noted(values=BARE)[1]


@pytest.mark.parametrize("named", [{}, {"bounds": "time_bound"}])
def test_bounds_that_are_unnamed_transposed_and_in_their_own_units(named):
    numbers, units = counted(MONTHS)
    edges = (("two", "time"), np.array([numbers[:-1], numbers[1:]]) / 3600, {"units": "hours since 1900-01-01"})
    assert dates(read(values=timed(numbers[1:], **units, **named).assign(time_bnds=edges))) == MONTHS[:-1].tolist()


def test_boulder(real_data):
    with pytest.warns(UserWarning, match="1,416 values, one every month"):
        found = cl.read(real_data / "gridded/Boulder.temp.1897-2014.nc", "temp")
    assert 70 < found[found.index.month == 7].mean() < 74
