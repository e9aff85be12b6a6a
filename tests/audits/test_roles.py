"""The option `columns`, and how synthetic forecasts are matched with their truth."""

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from tests.audits.helpers import SMALL, assert_same, read, saved, wide_table
from tests.helpers import coverlab

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")

BARE = SMALL.drop(columns="observed")
TRUTH = SMALL[["location", "target_end_date", "observed"]].drop_duplicates()
ROLES = ["model", "series", "origin", "time", "horizon", "quantile", "predicted", "observed"]
WEEKS = pd.DataFrame({"target": "hosp", "date": ["2024-01-06", "2024-01-13"], "lower_80": 1, "upper_80": 9})


@pytest.mark.parametrize("seed", range(6))
def test_a_role_outweighs_any_name(seed):
    names = np.random.default_rng(seed).permutation([*SMALL.columns, "high", "q", "Tür, 2"])[:8].tolist()
    frame, columns = SMALL.set_axis(names, axis=1), dict(zip(ROLES, names, strict=True))
    assert_same(read(frame, columns=columns)[0])
    assert_same(read(saved(frame), columns=",".join(f"{role}={name}" for role, name in columns.items()))[0])


def test_limits_by_role_take_the_place_of_others():
    frame = wide_table(SMALL).rename(columns={0.05: "a", 0.25: "b", 0.5: "c", 0.75: "d", 0.95: "e"})
    columns = "lower_90=a,q0.25=b,median=c,q0.75=d,upper_90=e"
    found, notes = read(saved(frame.assign(low=1, upper_90=2)), columns=columns)
    assert_same(found)
    assert notes == "these columns of numbers are not scored: low, upper_90."


@pytest.mark.parametrize("series", ["location=fips", "series=fips"])
def test_roles_in_the_truth(series):
    truth = TRUTH.set_axis(["fips", "ending", "cases"], axis=1).assign(value=0.5, date="2020-01-01")
    assert_same(read(BARE, saved(truth), columns=[series, "time=ending,observed=cases"])[0])


def test_an_observed_column_that_both_have_is_the_truths():
    forecasts, truth = BARE.rename(columns={"predicted": "value"}), TRUTH.rename(columns={"observed": "value"})
    assert_same(read(forecasts, truth.assign(y=0.0), columns={"observed": "value"})[0])


def test_a_role_serves_in_by_and_where():
    frame = SMALL.rename(columns={"model": "team", "horizon": "weeks"})
    found = cl.audit(frame, by="horizon", where={"model": "good"}, columns={"model": "team", "horizon": "weeks"})
    assert found.summary()[["model", "horizon"]].drop_duplicates().values.tolist() == [["good", 1], ["good", 2]]


def test_a_return_beside_a_value_at_risk():
    frame = pd.DataFrame({"t": [1, 2], "var_99": 2.0, "result": [-3, 1]})
    assert read(frame, columns={"return": "result"})[0].quantiles.tolist() == [[-2, -2]]
    assert read(frame, columns={"loss": "result"})[0].quantiles.tolist() == [[2, 2]]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"columns": "observed=observd"}, "no column 'observd'. Did you mean 'observed'"),
        ({"columns": "obsrved=observed"}, "'obsrved' is no role. Did you mean 'observed'"),
        ({"columns": "forecast_date=origin"}, "no column 'origin'"),
        ({"columns": "observed"}, "takes ROLE=COLUMN"),
        ({"columns": "model=location,series=location"}, "two roles"),
        ({"columns": "time=forecast_date,time=target_end_date"}, "time=target_end_date cannot be used"),
        ({"columns": "level=horizon"}, "level=horizon has no use"),
        ({"every": "month"}, "`every` is for series"),
    ],
)
def test_an_option_is_obeyed_or_refused(options, cause):
    with pytest.raises(cl.InputError, match=cause):
        cl.audit(SMALL, **options)


def test_the_command_follows_its_own_advice():
    saved(BARE)
    truth = TRUTH.rename(columns={"observed": "arrivals"}).assign(business=0.5)
    truths = ["--truth", saved(truth[:5], "a.csv"), "--truth", saved(truth[5:], "b.csv")]
    assert "--columns observed=arrivals" in coverlab("audit", "forecasts.csv", *truths).stderr
    table = coverlab("audit", "forecasts.csv", *truths, "--columns", "observed=arrivals").stdout
    assert table == coverlab("audit", saved(SMALL)).stdout


def test_truths_of_different_forms():
    national = TRUTH["location"] == "US"
    others = TRUTH[~national].set_axis(["location", "date", "value"], axis=1)
    found, notes = read(BARE, [TRUTH[national], others, saved(TRUTH.assign(location="99").head(1).assign(x=1))])
    assert_same(found)
    assert "forecasts.csv: none of its rows" in notes
    with pytest.raises(cl.InputError, match="another truth has another value"):
        read(BARE, [TRUTH, others.assign(value=0)])


def test_one_target_is_chosen_for_a_truth_that_names_none():
    both, truth = pd.concat([WEEKS, WEEKS.assign(target="ed")]), pd.DataFrame({"date": WEEKS["date"], "value": [5, 6]})
    with pytest.raises(cl.InputError, match="--where 'target=ed'"):
        read(both, truth)
    assert read(saved(both), truth, where={"target": "hosp"})[0].observed.tolist() == [5, 6]


@pytest.mark.parametrize("rates", [[0.4, 0.5, 0.6], [40, 50, 60], [0.4, "NA", 0.6]])
def test_other_numbers_are_revised_with_the_truth(rates):
    dates = WEEKS["date"].to_numpy()
    truth = pd.DataFrame({"as_of": dates[[0, 1, 1]], "date": dates[[0, 0, 1]], "observation": [4, 5, 6], "rate": rates})
    assert read(WEEKS, saved(truth))[0].observed.tolist() == [5, 6]
    np.testing.assert_array_equal(read(WEEKS, truth, where={"as_of": dates[0]})[0].observed, [4, np.nan])


@pytest.mark.parametrize("ages", [("all", "old"), (0, 65)])
def test_the_groups_of_a_truth_are_not_taken_for_revisions(ages):
    truth = pd.concat([TRUTH.assign(age=ages[0]), TRUTH.assign(age=ages[1], observed=0.0)]).assign(as_of="2024-01-01")
    with pytest.raises(cl.InputError, match=f"--where 'age={ages[0]}'"):
        read(BARE, truth)
    assert_same(read(BARE, truth, where={"age": ages[0]})[0])


@pytest.mark.parametrize(
    ("season", "columns"), [("forecast_season", None), ("half", "origin=forecast_year,origin=half")]
)
def test_an_origin_in_two_columns(season, columns):
    rows = pd.MultiIndex.from_product([["A", "B"], [2020], ["S", "F"], [2020, 2021]]).to_frame(index=False)
    rows = rows.set_axis(["country", "forecast_year", season, "target_year"], axis=1).assign(q10=0, q90=1)
    truth = pd.DataFrame({"country": [*"AABB"], "target_year": [2020, 2021] * 2, "true_value": [1, 2, 3, 4]})
    found, _ = read(rows, truth, columns=columns)
    assert sorted(found.observed) == [1, 1, 2, 2, 3, 3, 4, 4]
    assert (found.keys["horizon"].astype(int) == 1 - found.observed % 2).all()


def test_a_truth_by_origin_and_horizon():
    truth = SMALL[["location", "forecast_date", "horizon", "observed"]].drop_duplicates()
    assert_same(read(BARE, saved(truth))[0])
    assert_same(read(BARE, TRUTH.rename(columns={"target_end_date": "reference_date"}))[0])


@pytest.mark.parametrize("bands", [("0-130", "65-130", "0-64"), ("0-4", "5-17", "18-49")])
def test_bands_of_age_are_no_times(bands):
    ages = dict(zip(("01", "02", "US"), bands, strict=True))
    forecasts, truth = (x.assign(age=x["location"].map(ages)).drop(columns="location") for x in (BARE, TRUTH))
    assert_same(read(forecasts.drop(columns="target_end_date"), truth)[0])


@pytest.mark.parametrize(
    ("parts", "columns"),
    [
        ({"year": [2023, 2024], "month": [10, 1]}, None),
        ({"Year": [2023, 2024], "Month": ["Oct", "Jan"]}, None),
        ({"year": [2023, 2024], "quarter": [4, 1]}, None),
        ({"target_year": [2023, 2024], "target_quarter": ["Q4", "Q1"]}, None),
        ({"a": [2023, 2024], "b": [10, 1], "c": 1}, "year=a,month=b,day=c"),
    ],
)
def test_times_in_several_columns(parts, columns):
    limits, dates = {"q10": 0, "q90": 1}, {"date": ["2023-10-01", "2024-01-01"]}
    for ours, theirs in ((parts, dates), (dates, parts), (parts, parts)):
        found, _ = read(pd.DataFrame(ours | limits), saved(pd.DataFrame(theirs | {"value": [5, 6]})), columns=columns)
        assert found.observed.tolist() == [5, 6]
        assert found.keys[found.time].tolist() == list(map(pd.Timestamp, dates["date"]))


def test_a_daily_truth_for_weekly_forecasts_is_pointed_out():
    daily = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=14), "value": 1})
    assert "shorter steps" in read(WEEKS, daily)[1]


def test_a_point_forecast_is_not_the_truth_where_that_has_a_gap():
    found, _ = read(WEEKS.assign(value=5.5), pd.DataFrame({"date": ["2024-01-06"], "value": [3]}))
    np.testing.assert_array_equal(found.observed, [3, np.nan])
