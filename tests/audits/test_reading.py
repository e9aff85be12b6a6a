"""Every layout of the same synthetic forecasts gives the same audit."""

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from coverlab.readers import forecasts
from coverlab.readers.request import TableOptions
from coverlab_workers.errors import Note
from tests.audits.helpers import long_table, saved, wide_table

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")

LONG = long_table()
WIDE = wide_table(LONG)
TRUTH = LONG[["location", "target_end_date", "observed"]].drop_duplicates()
BARE = LONG.drop(columns="observed")
SCORES = ["forecasts", "coverage", "coverage_mcse", "below", "length", "interval_score"]
EXPECTED = cl.audit(LONG).summary().set_index(["model", "level"])


def hubverse():
    names = {"forecast_date": "reference_date", "quantile_level": "output_type_id", "predicted": "value"}
    for (model, date), own in BARE.rename(columns=names).groupby(["model", "reference_date"]):
        own = own.drop(columns="model").assign(target="flu", output_type="quantile").astype({"output_type_id": str})
        own = pd.concat([own, own.head(1).assign(output_type="pmf", output_type_id="increase")])
        saved(own, f"hub/model-output/{model}/{date:%F}-{model}.{'parquet' if date.day % 2 else 'csv'}")
    truth = TRUTH.rename(columns={"observed": "oracle_value"}).assign(target="flu", output_type="quantile")
    return "hub", saved(
        pd.concat([truth, truth.assign(output_type="pmf", oracle_value=1)]), "hub/target-data/oracle.csv"
    )


def first_hub():
    table = BARE.rename(columns={"quantile_level": "quantile", "predicted": "value"}).assign(type="quantile")
    table["target"] = table.pop("horizon").astype(str) + " wk ahead inc death"
    table = pd.concat([table, table.query("quantile == 0.5").assign(type="point", quantile=np.nan)])
    return saved(table), saved(TRUTH.set_axis(["location", "date", "value"], axis=1), "truth.csv")


def statsforecast():
    keys = {"location": "unique_id", "target_end_date": "ds", "forecast_date": "cutoff", "observed": "y"}
    wide = LONG.pivot(index=list(keys), columns=["model", "quantile_level"], values="predicted")
    ends = {0.05: "-lo-90", 0.25: "-lo-50", 0.5: "", 0.75: "-hi-50", 0.95: "-hi-90"}
    return wide.set_axis([model + ends[p] for model, p in wide], axis=1).reset_index().rename(columns=keys)


def with_levels():
    parts = [
        WIDE.assign(level=level, lower=WIDE[low], upper=WIDE[high])
        for level, low, high in ((90, 0.05, 0.95), (50, 0.25, 0.75))
    ]
    return pd.concat(parts).drop(columns=[0.05, 0.25, 0.5, 0.75, 0.95])


def named(*names):
    return saved(WIDE.rename(columns=dict(zip([0.05, 0.25, 0.5, 0.75, 0.95], names, strict=True))))


def revised():
    old = TRUTH.assign(as_of="2024-01-01", observed=0.0)
    return BARE, pd.concat([TRUTH.assign(as_of="2024-02-01"), old])


LAYOUTS = {
    "csv": lambda: saved(LONG),
    "gzip": lambda: saved(LONG, "f.csv.gz"),
    "parquet": lambda: saved(LONG.astype({"quantile_level": "float32"}), "f.parquet"),
    "shuffled, with row numbers": lambda: saved(LONG.sample(frac=1, random_state=0), index=True),
    "semicolons": lambda: saved(LONG.query("location != ''"), sep=";", decimal=",", date_format="%d.%m.%Y"),
    "percent": lambda: LONG.assign(quantile_level=100 * LONG["quantile_level"]),
    "labels and inputs beside": lambda: LONG.assign(
        team=LONG["model"] + "s", row=range(len(LONG)), x=LONG["predicted"] / 7
    ),
    "an unknown id": lambda: LONG.rename(columns={"location": "ward"}),
    "no origin": lambda: LONG.drop(columns="forecast_date"),
    "no horizon": lambda: LONG.drop(columns="horizon"),
    "no time": lambda: (BARE.drop(columns="target_end_date"), TRUTH),
    "truth apart": lambda: (saved(BARE), saved(TRUTH, "truth.csv")),
    "truth in columns": lambda: (BARE, TRUTH.pivot(index="target_end_date", columns="location", values="observed")),
    "truth named otherwise": lambda: (BARE, TRUTH.set_axis(["place", "week ending", "cases"], axis=1)),
    "revised truth": revised,
    "hubverse": hubverse,
    "first hub": first_hub,
    "statsforecast": statsforecast,
    "statsforecast's file": lambda: saved(statsforecast()),
    "levels": lambda: saved(with_levels()),
    "bare quantiles": lambda: WIDE,
    "q": lambda: named("q05", "q25", "q50", "q75", "q95"),
    "percentiles": lambda: named("5%", "25%", "50%", "75%", "95%"),
    "limits": lambda: named("lower_90", "lower_50", "point", "upper_50", "upper_90"),
    "R": lambda: named("Lo 90", "Lo 50", "Point Forecast", "Hi 50", "Hi 90"),
    "limits by quantile": lambda: named("lower_0.05", "lower_0.25", "median", "upper_0.75", "upper_0.95"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout):
    given = LAYOUTS[layout]()
    found = cl.audit(*given) if isinstance(given, tuple) else cl.audit(given)
    table = found.summary().set_index(["model", "level"]).sort_index()
    pd.testing.assert_frame_equal(table[SCORES], EXPECTED[SCORES], check_dtype=False)
    assert found.compare("good", "narrow")["pairs"][0] == 270
    assert sorted(found.summary(by="horizon")["horizon"].unique()) == [1, 2, 3]


def test_ids_stay_text():
    assert cl.audit(saved(LONG), by="location").summary()["location"].unique().tolist() == ["01", "1", "Total"]


def test_prophet_needs_its_level():
    one = WIDE.query("model == 'good' and location == '01'")
    frame = one.rename(columns={"target_end_date": "ds", "forecast_date": "cutoff", "observed": "y", 0.5: "yhat"})
    frame = frame.assign(yhat_lower=one[0.05], yhat_upper=one[0.95], trend_lower=0.5, trend_upper=0.5)
    frame = frame.filter(regex="^(ds|cutoff|y|trend)")
    with pytest.raises(cl.InputError, match="--level 0.95.*interval_width"):
        cl.audit(frame)
    (row,) = cl.audit(frame, level=0.9).summary().itertuples()
    assert (row.model, row.coverage) == ("forecast", one["observed"].between(one[0.05], one[0.95]).mean())


@pytest.mark.parametrize(
    ("columns", "level", "side"),
    [
        (lambda r: {"return": r, "VaR_99": 2.0}, None, "lower"),
        (lambda r: {"y": r, "VaR 1%": -2.0}, None, "lower"),
        (lambda r: {"loss": -r, "value_at_risk": 2.0}, 0.99, "upper"),
        (lambda r: {"y": -r, "upper": 2.0}, 0.99, "upper"),
        (lambda r: {"y": r, "quantile": 0.01, "predicted": -2.0}, None, "lower"),
        (lambda r: {"y": r, "lower": -2.0, "upper": np.inf}, 0.99, "lower"),
    ],
)
def test_one_sided_limits(columns, level, side):
    returns = np.random.default_rng(0).normal(size=500)
    frame = pd.DataFrame({"date": pd.bdate_range("2020-01-01", periods=500), **columns(returns)})
    (row,) = cl.audit(frame, level=level).summary().itertuples()
    assert (row.level, row.side, row.coverage) == (0.99, side, np.mean(returns >= -2))
    assert np.isnan(row.length)


def test_our_own_forecasts_against_the_file_that_they_came_from():
    series = pd.Series(np.random.default_rng(0).normal(size=60), pd.date_range("2020-01-31", periods=60, freq="ME"))
    found = cl.forecast(series[:48], 12, [0.5, 0.9])
    truth = saved(series.rename_axis("month").rename("rain").reset_index(), "rain.csv")
    table = cl.audit(saved(found.to_frame()), truth).summary()
    future = series[48:].to_numpy()[:, None]
    assert table["coverage"].tolist() == ((found.lower <= future) & (future <= found.upper)).mean(axis=0).tolist()


DAYS = pd.date_range("2020-01-01", periods=4)
FOUR = pd.DataFrame({"location": "north", "date": DAYS, "lower_80": 900, "upper_80": 2000})


@pytest.mark.parametrize("column", ["observed", "cases", "north"])
@pytest.mark.parametrize(
    ("written", "options", "expected"),
    [
        (["1,234", "987", "1,000.5", "5"], {}, [1234, 987, 1000.5, 5]),
        (["1.234", "987", "1.000", "5"], {"decimal": ","}, [1234, 987, 1000, 5]),
        (["-1,5", "-2,25", "-3", "4,5"], {}, [-1.5, -2.25, -3, 4.5]),
        (["1", "-999", "3", "4"], {"missing": -999}, [1, np.nan, 3, 4]),
        ([1.5, -999, 3, 4], {"missing": -999}, [1.5, np.nan, 3, 4]),
    ],
)
def test_the_numbers_of_the_truth_whatever_their_column_is_called(column, written, options, expected):
    truth = pd.DataFrame({"date": DAYS, column: written})
    for given in (truth, saved(truth, "truth.csv", sep=";")):
        np.testing.assert_array_equal(forecasts.read(FOUR, given, None, TableOptions(**options)).observed, expected)


@pytest.mark.parametrize("column", ["cases", "north"])
def test_a_truth_with_decimals_or_thousands_is_refused(column):
    truth = pd.DataFrame({"date": DAYS, column: ["1,234", "987", "1,000", "5"]})
    with pytest.raises(cl.InputError, match="could have decimals or thousands"):
        cl.audit(FOUR, saved(truth, "truth.csv"))


def test_a_code_for_missing_in_a_frame_of_floats():
    (row,) = cl.audit(FOUR.assign(observed=[1000.5, -999, 1500, 1200]), missing=-999).summary().itertuples()
    assert (row.forecasts, row.coverage) == (3, 1)


def test_dates_settles_every_date_of_the_truth():
    months = FOUR.assign(date=pd.date_range("2020-01-01", periods=4, freq="MS"))
    truth = pd.DataFrame({"date": [f"01/0{k}/2020" for k in (1, 2, 3, 4)], "north": [1, 2, 3, 4]})
    assert forecasts.read(months, truth, None, TableOptions(dates="dmy")).observed.tolist() == [1, 2, 3, 4]
    revised = pd.DataFrame({"date": DAYS[0], "as_of": ["02/03/2020", "03/02/2020"], "observed": [1, 2]})
    for form, latest in (("dmy", 1), ("mdy", 2)):
        assert forecasts.read(FOUR, revised, None, TableOptions(dates=form)).observed[0] == latest


def test_faults_are_counted_and_named():
    faulty = LONG.copy()
    faulty.loc[[0, 4], "predicted"] = LONG["predicted"][[4, 0]].to_numpy()
    faulty.loc[faulty["target_end_date"] == faulty["target_end_date"].max(), "observed"] = np.nan
    faulty = pd.concat([LONG[5:10].assign(predicted=9.0), faulty, LONG[10:15]])
    with pytest.warns(Note):
        found = cl.audit(faulty)
    said = " ".join(found.notes)
    assert (
        "1 forecast has crossed quantiles, which are put in order: (model good, location 01, forecast_date 2023-01-07,"
        in said
    )
    assert "2 forecasts are repeated, 1 of them with other values" in said
    assert "6 forecasts have no observed value" in said
    pd.testing.assert_frame_equal(
        found.summary(), cl.audit(LONG[LONG["target_end_date"] < LONG["target_end_date"].max()]).summary()
    )


def test_scales_are_not_pooled_in_silence():
    scaled = LONG.assign(**{x: LONG[x] * np.where(LONG["location"] == "1", 500, 1) for x in ("predicted", "observed")})
    assert "--by location" in cl.audit(scaled).notes[0]
    assert cl.audit(scaled, by="location").notes == cl.audit(LONG).notes == ()


@pytest.mark.parametrize(
    ("given", "options", "cause"),
    [
        (BARE, {}, "no column holds what was observed.*--truth"),
        (TRUTH, {}, "no column holds quantiles, limits or samples"),
        (LONG.drop(columns="location"), {}, "different observed values.*add a column"),
        (LONG.assign(quantile_level=-0.5), {}, "-0.5 is no probability"),
        (LONG.query("quantile_level == 0.5"), {}, "make no interval"),
        (LONG.assign(observed=np.inf), {}, "infinite"),
        (
            LONG.astype({"predicted": str}).replace({"predicted": {str(LONG["predicted"][7]): "high"}}),
            {},
            "'high' is not a number",
        ),
        (LONG, {"by": "locatoin"}, "Did you mean 'location'"),
        (LONG, {"level": 95}, "Did you mean 0.95"),
        (LONG, {"where": {"model": "god"}}, "Did you mean 'good'"),
        (BARE, {"truth": TRUTH.drop(columns="location")}, "no column 'location'"),
        (BARE, {"truth": pd.concat([TRUTH, TRUTH.assign(observed=0.5)])}, "several different values"),
        (
            BARE,
            {"truth": TRUTH.assign(target_end_date=TRUTH["target_end_date"] + pd.Timedelta(days=1))},
            "none of its rows",
        ),
        (pd.DataFrame({"y": [0.5], "var_99": [2.0]}), {}, "`loss` or `return`"),
        ([1, 2], {}, "a path or a data frame"),
        ("absent.csv", {}, "there is no file"),
    ],
)
def test_bad_input_names_its_cause(given, options, cause):
    with pytest.raises(cl.InputError, match=cause):
        cl.audit(given, **options)
