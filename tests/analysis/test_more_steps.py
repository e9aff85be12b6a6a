"""Seasons, formulas, statistics and the user's step on several variables, against xarray and NumPy."""

import numpy as np
import pytest
import xarray as xr

import coverlab as cl
from coverlab import steps
from coverlab_workers.errors import Note
from tests.analysis.grids import analyse, applied, close, noise, result

GRID = noise()
PAIR = GRID.assign(rain=GRID["cloud"].roll(time=5).assign_attrs(units="mm"), model=GRID["cloud"].roll(lon=1))


@pytest.mark.parametrize("calendar", ["standard", "noleap", "360_day"])
@pytest.mark.parametrize("freq", ["MS", "D"])
@pytest.mark.parametrize("months", [[6, 7, 8], [11, 12, 1, 2], [2], [10, 11, 12, *range(1, 10)]], ids=str)
def test_some_months_of_each_year(calendar, freq, months):
    cloud = noise(50 if freq == "MS" else 1500, calendar, "2000-07-01", freq, gaps=0.1, lats=[0])["cloud"]
    time = cloud["time"].dt
    days = time.days_in_month.values if freq == "MS" else np.ones(cloud["time"].size)
    begins = time.year.values - (time.month.values < months[0])
    starts = xr.date_range("1999", periods=96, freq="MS", calendar=calendar)
    for statistic, complete in (("mean", 0.7), ("sum", 1), ("max", 0.7)):
        step = steps.Aggregate(every="year", months=months, statistic=statistic, complete=complete)
        variable, found = applied(step, cloud)
        expected = {}
        for year in np.unique(begins):
            inside = (begins == year) & np.isin(time.month, months)
            whole = sum(starts.days_in_month[12 * (year - 1999) + months[0] - 1 :][: len(months)])
            if days[inside].sum() >= complete * whole:
                values = np.ma.masked_invalid(cloud.values[inside, 0])
                mean = np.ma.average(values, axis=0, weights=days[inside])
                value = mean if statistic == "mean" else getattr(values, statistic)(axis=0)
                is_complete = days[inside] @ ~values.mask >= complete * whole
                expected[f"{year}-{months[0]:02}-01"] = np.where(is_complete, value, np.nan)
        assert [variable.times.label(position) for position in range(variable.length)] == list(expected)
        close(found.T, list(expected.values()))


def test_a_season_has_its_own_bounds_and_name(client):
    run = analyse(client, GRID, steps.Aggregate(every="year", months="djf"))
    found = run.dataset()
    assert found["time_bounds"].dt.strftime("%Y-%m").values[[0, -1]].tolist() == [
        ["2000-12", "2001-03"],
        ["2004-12", "2005-03"],
    ]
    assert found["cloud"].long_name == "DJF mean of cloud"
    again = analyse(client, GRID, steps.Aggregate(every="year", months=[12, 1, 2]), name="b")
    assert again.status()["replicates_computed"] == 0


def test_months_of_seasonal_means():
    seasonal = noise(20, start="1999-12-01", freq="QS-DEC", gaps=0)["cloud"]
    close(applied(steps.Aggregate(every="year", months="JJA"), seasonal)[1].T, seasonal[2::4].values.reshape(5, -1))
    with pytest.raises(cl.InputError, match="do not fit into JAS"):
        applied(steps.Aggregate(every="year", months="JAS"), seasonal)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_statistics_leave_out_the_gaps():
    cloud = noise(gaps=0.3)["cloud"]
    cloud[:, 0, 0], cloud[1:, 0, 1], cloud[0, 0, 1] = np.nan, np.nan, 3
    found = applied(steps.Statistics(of=["mean", "sd", "min", "max", "median", "p95", "p2.5"]), cloud)[1]
    values = cloud.values.reshape(72, -1)
    moments = [function(values, axis=0) for function in (np.nanmean, np.nanstd, np.nanmin, np.nanmax)]
    close(found.T, [*moments, *np.nanpercentile(values, [50, 95, 2.5], axis=0)], 1e-13)


def test_statistics_can_be_subtracted_and_averaged(client):
    given = [steps.Statistics(of=["mean", "sd"]), steps.Derive(formula="model - cloud", into="bias"), "zonal-mean"]
    found = result(client, PAIR.assign(model=2 * PAIR["model"]), *given)
    close(found["bias_sd"], (2 * PAIR["model"].std("time") - PAIR["cloud"].std("time")).mean("lon").sortby("lat"))


def test_a_derived_variable_is_like_any_other(client):
    bias = steps.Derive(formula="model - cloud", into="bias", keep=False)
    found = result(client, PAIR, bias)
    close(found["bias"], PAIR["model"] - PAIR["cloud"])
    assert (list(found.drop_vars("time_bounds")), found["bias"].units) == (["bias"], "%")

    # The resamples of a trend must lose their seasonal means too.
    half = steps.Derive(formula="cloud / 2", into="cloud")
    plain, halved = (result(client, GRID, "anomaly", *given, "trend") for given in ([], [half]))
    close(2 * halved["cloud_upper"], plain["cloud_upper"])


def test_a_sum_of_other_units_gets_a_note(client):
    study = cl.Analysis(name="a", data=PAIR, steps=[steps.Derive(formula="rain - cloud", into="odd")])
    with pytest.warns(Note, match="different units, and converts none: cloud is in %, rain is in mm"):
        found = client.submit(study).wait().dataset()
    assert "units" not in found["odd"].attrs


def doubled(series):
    return 2 * series


def compared(frame, rng):
    assert list(frame) == ["rain", "cloud"]
    return {"r": frame["rain"].corr(frame["cloud"]), "north": frame.attrs["latitude"], "draw": rng.random()}


def test_the_users_step_runs_on_some_variables_or_on_them_together(client):
    grid = PAIR.copy(deep=True)
    grid["cloud"][:, 0, 0] = np.nan
    together = steps.Python(function=compared, variables=["rain", "cloud"], together=True)
    run = analyse(client, grid, steps.Python(function=doubled, variables="model"), together)
    found = run.dataset().compute(scheduler="synchronous")
    close(found["model"], 2 * grid["model"])
    close(found["rain_cloud_r"], xr.corr(grid["rain"], grid["cloud"], "time"))
    assert run.failures().empty
    rows = client.query("SELECT * FROM analysis_results WHERE measure = 'north'")
    assert (len(rows), rows["value"].tolist()) == (11, rows["latitude"].tolist())
    assert run.replay(5, source="rain_cloud")["value_draw"] == found["rain_cloud_draw"].values.flat[5]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([{"type": "aggregate", "every": "month", "months": "JJA"}], 'Write every = "year"'),
        ([{"type": "aggregate", "every": "year", "months": "summer"}], "must be initials"),
        ([{"type": "aggregate", "every": "year", "months": "J"}], "must be initials"),
        ([{"type": "aggregate", "every": "year", "months": [0, 1]}], "must be initials"),
        ([{"type": "aggregate", "every": "year", "months": [1, 2, 12]}], r"as \[12, 1, 2\] do"),
        ([{"type": "statistics", "of": ["std"]}], "The choices are: mean, sd"),
        ([{"type": "statistics", "of": ["p101"]}], "from p0 to p100"),
        (["climatology", "statistics"], "no longer has a time axis"),
        ([steps.Derive(formula="clod * 2", into="b")], "Did you mean 'cloud'"),
        ([steps.Derive(formula="cloud * 2", into="rain")], "'rain' is taken"),
        (["trend", steps.Derive(formula="cloud * 2", into="b")], "p-values cannot be used in a formula"),
        ([steps.Python(function=doubled, variables="snow")], "no variable 'snow'"),
        ([{"type": "python", "function": doubled, "into": "b"}], "together = true"),
    ],
)
def test_what_cannot_work_is_refused(client, given, message):
    with pytest.raises(cl.InputError, match=message):
        analyse(client, PAIR, *given)
