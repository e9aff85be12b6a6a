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
        ([20000229, 20000230], "yyyymmdd", "are no dates"),
        ([20000101, 20000201], "yyyyddmm", "from the year down"),
        ([*range(200030, 200053), *range(200101, 200107)], "", "code that is not known"),
        ([9911, 9912, 10001, 10002], "", "88 of 92 steps missing"),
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


def test_boulder(real_data):
    with pytest.warns(UserWarning, match="1,416 values, one every month"):
        found = cl.read(real_data / "gridded/Boulder.temp.1897-2014.nc", "temp")
    assert 70 < found[found.index.month == 7].mean() < 74
