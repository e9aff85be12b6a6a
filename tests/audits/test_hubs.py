"""Hubs, and the files of forecasting libraries. All forecasts are synthetic, but for those of the real hub."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import dataset

import coverlab as cl
from tests.audits.helpers import SMALL, assert_same, read, saved

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")

HUB = SMALL.rename(
    columns={"forecast_date": "reference_date", "quantile_level": "output_type_id", "predicted": "value"}
)
HUB = HUB.drop(columns="observed").assign(target="wk inc", output_type="quantile")
TRUTH = SMALL[["location", "target_end_date", "observed"]].drop_duplicates()
ORACLE = TRUTH.rename(columns={"observed": "oracle_value"}).assign(target="wk inc", output_type="quantile")
PEAK = HUB.query("horizon == 1").assign(target="peak", horizon=np.nan, target_end_date=pd.NaT)
MONTHS = pd.DataFrame({"date": pd.date_range("2022-11-01", periods=5, freq="MS"), "sales": [1.5, 2, 3, 4, 9]})
NIXTLA = pd.DataFrame({"unique_id": "a", "ds": [2, 3, 4], "cutoff": [1, 2, 3], "y": [0, 1.5, 3]})


def partitioned(frame, folder, *columns):
    table = pa.Table.from_pandas(frame, preserve_index=False)
    dataset.write_dataset(table, folder, format="parquet", partitioning=list(columns), partitioning_flavor="hive")
    return folder


@pytest.mark.parametrize(
    ("round_", "ending"), [("2023-01-07", "csv"), ("2023-01-07", "gz.parquet"), ("2022_2023_1_flu", "arrow")]
)
def test_a_hub_with_its_own_truth(ending, round_):
    for model, own in pd.concat([HUB, PEAK]).groupby("model"):
        saved(own.drop(columns="model"), f"hub/model-output/{model}/{round_}-{model}.{ending}", na_rep="NA")
    other = ORACLE.assign(target="a/b", oracle_value=7.0)
    partitioned(pd.concat([ORACLE, other]), "hub/target-data/oracle-output", "target")
    saved(TRUTH.assign(observed=0), "hub/target-data/locations.csv")
    found, notes = read("hub")
    assert_same(found)
    assert "Nothing is left of the target 'peak'" in notes
    assert "not from locations.csv" in notes
    for path in ("hub/model-output/good", f"hub/model-output/good/{round_}-good.{ending}"):
        assert read(path, "hub")[0].keys["model"].unique().tolist() == ["good"]


def test_partitions_are_columns_in_both_tables():
    forecasts = partitioned(HUB.rename(columns={"model": "model_id"}), "output", "model_id", "target", "location")
    partitioned(pd.concat([ORACLE, ORACLE.assign(target="ed", oracle_value=0.0)]), "oracle", "target", "output_type")
    found, _ = read(forecasts, "oracle")
    assert_same(found)
    assert found.keys["target"].unique().tolist() == ["wk inc"]
    with pytest.raises(cl.InputError, match=r"none of its rows, such as \(target ed"):
        read(forecasts, "oracle/target=ed/output_type=quantile/part-0.parquet")


def test_a_peak_is_scored_against_a_truth_without_dates():
    peaks = pd.DataFrame({"location": ["01", "02", "US"], "target": "peak", "oracle_value": [1.0, 2, 3]})
    found, _ = read(pd.concat([HUB, PEAK]), pd.concat([ORACLE, peaks]), where={"target": "peak"})
    assert found.observed.tolist() == found.keys["location"].map({"01": 1, "02": 2, "US": 3}).tolist()


def test_the_first_hubs_targets_are_chosen_with_or_without_their_horizons():
    rows = pd.concat(
        [HUB.assign(target=HUB["horizon"].astype(str) + f" wk ahead {x}") for x in ("inc death", "cum death")]
    )
    rows = rows.drop(columns="horizon")
    assert_same(read(rows, TRUTH, where={"target": "inc death"})[0])
    for where in ({"target": "2 wk ahead inc death"}, {"horizon": 2, "target": "inc death"}):
        assert_same(read(rows, TRUTH, where=where)[0], SMALL.query("horizon == 2"))


def test_the_real_hub(real_data):
    folder = real_data / "forecasts/flusight"
    truth = folder / "target-data/target-hospital-admissions.csv"
    found = cl.audit(folder / "model-output", truth)
    rows = pd.read_csv(next(folder.glob("model-output/FluSight-ensemble/*.csv")), dtype={"location": str})
    rows = rows.query("target == 'wk inc flu hosp'").merge(
        pd.read_csv(truth, dtype={"location": str}),
        left_on=["location", "target_end_date"],
        right_on=["location", "date"],
    )
    excess, p = rows["value_x"] - rows["value_y"], rows["output_type_id"].astype(float)
    own = found.summary().query("model == 'FluSight-ensemble'").iloc[0]
    assert (own["forecasts"], own["wis"]) == (212, pytest.approx(2 * (excess * ((excess > 0) - p)).mean()))
    assert "'peak inc flu hosp'" in " ".join(found.notes)


@pytest.mark.parametrize("seed", range(5))
def test_every_row_model_and_file_is_used_or_named(seed):
    rng = np.random.default_rng(seed)
    good = HUB.query("model == 'good'").drop(columns="model").astype({"output_type_id": str})
    faults = {
        "samples": lambda rows: rows.assign(output_type="sample", output_type_id=list(map(str, range(len(rows))))),
        "undated": lambda rows: rows.assign(target="peak", target_end_date=pd.NaT),
        "blank": lambda rows: rows.assign(value=np.nan),
        "points": lambda rows: rows.assign(output_type_id=None),
        "elsewhere": lambda rows: rows.assign(location="99", horizon=range(len(rows))),
        "none": lambda rows: rows.head(0),
    }
    files = {"sound": good}
    for number in range(4):
        parts = [faults[name](good.sample(7, random_state=rng)) for name in rng.choice(list(faults), 2, replace=False)]
        files[f"team{number}"] = pd.concat([part for part in [*parts, good.head(5 * rng.integers(2))] if len(part)])
    for model, rows in (files | {"empty": good.head(0)}).items():
        saved(rows, f"output/{model}/2023-01-07-{model}.{rng.choice(['csv', 'parquet'])}")
    Path("output/sound/late.rds").write_text("")
    found, notes = read("output", ORACLE)
    left_out = sum(map(int, re.findall(r"are left out: (\d+)", notes)))
    assert np.isfinite(found.quantiles).sum() + left_out == sum(map(len, files.values()))
    scored = set(found.keys["model"][~np.isnan(found.observed)])
    assert all((model in scored) != (f"'{model}'" in notes) for model in files)
    assert "2023-01-07-empty" in notes
    assert "late.rds" in notes


def test_transformed_copies_are_not_pooled():
    logs = SMALL.assign(scale="log", predicted=SMALL["predicted"] / 9, observed=SMALL["observed"] / 9)
    both = pd.concat([SMALL.assign(scale="natural"), logs])
    found, notes = read(both)
    assert_same(found)
    assert "--where scale=log" in notes
    np.testing.assert_allclose(read(both, where={"scale": "log"})[0].observed, found.observed / 9)
    apart = cl.audit(both, by="scale").summary().groupby("scale")["wis"].mean()
    assert apart["natural"] == pytest.approx(9 * apart["log"])


@pytest.mark.parametrize("model", ["ARCH(1)", "GARCH(1,1)", "LSTM1", "ets_2", "m-80", "VAR", "ETS/MinTrace_method-ols"])
def test_the_names_of_nixtlas_models(model):
    frame = NIXTLA.assign(**{model: 0, f"{model}-lo-80": -1, f"{model}-hi-80": 1, "b-lo-80": -2, "b-hi-80": 2, "c": 1})
    found, notes = read(saved(frame))
    assert found.keys["model"].unique().tolist() == [model, "b"]
    assert found.probabilities.tolist() == [0.1, 0.9]
    assert notes == "these columns of numbers are not scored: c."


@pytest.mark.parametrize(
    ("columns", "probabilities"),
    [
        (["m-hi-80"], [0.9]),
        (["Lo 95"], [0.025]),
        (["m-lo-80.0", "m-median", "m-hi-90.0"], [0.1, 0.5, 0.95]),
        (["m-lo-20", "m-hi-80"], [0.4, 0.9]),
        (["m_ql0.1", "m_ql0.9"], [0.1, 0.9]),
        (["m-q-5", "m-q-50", "m-q-95"], [0.05, 0.5, 0.95]),
        (["X95._lower", "X95._upper"], [0.025, 0.975]),
        (["lo_2.5", "hi_97.5"], [0.025, 0.975]),
    ],
)
def test_the_quantiles_that_names_stand_for(columns, probabilities):
    found, _ = read(NIXTLA.assign(**{name: float(place) for place, name in enumerate(columns)}))
    assert found.probabilities.tolist() == probabilities
    assert found.quantiles[:, 0].tolist() == list(range(len(columns)))


def test_a_median_counts_in_the_score():
    frame = NIXTLA.assign(**{"m": 9, "m-median": 1, "m-lo-90": -4, "m-hi-90": 4})
    # Twice the mean of the three pinball losses: 0.05 times the length, and half the median's error.
    assert cl.audit(frame).summary()["wis"][0] == pytest.approx(2 / 3 * (0.05 * 8 + np.mean([1, 0.5, 2]) / 2))


def test_a_number_in_a_models_name_is_no_level():
    frame = NIXTLA.assign(model_1_lower=-1, model_1_upper=1, model_2_lower=-2, model_2_upper=2)
    assert read(frame, level=0.9)[0].keys["model"].unique().tolist() == ["model_1", "model_2"]


SAMPLES = pd.DataFrame({"date": pd.Timestamp("2023-01-01"), "number": range(1, 40), "x": np.arange(39.0)})


@pytest.mark.parametrize(
    ("names", "more"),
    [
        ({"number": "ensemble", "x": "prediction"}, {}),
        ({"number": ".rep", "x": ".sim"}, {}),
        ({"number": "parameter", "x": "prediction"}, {"family": "ensemble"}),
        ({"number": "run_grouping", "x": "value"}, {"output_type": "sample", "output_type_id": "NA"}),
        ({"number": "sample_id", "x": "Naive"}, {"unique_id": "a"}),
    ],
)
def test_samples_in_rows(names, more):
    found, _ = read(saved(SAMPLES.rename(columns=names).assign(**more)), MONTHS)
    assert (found.samples.ravel().tolist(), found.observed.tolist()) == (list(range(39)), [3])


def test_a_model_with_only_samples_is_named():
    frame = NIXTLA.assign(**{"a-lo-80": -1, "a-hi-80": 1, "b-sample-0": 0, "b-sample-1": 1})
    assert "only samples: 'b'" in read(frame)[1]


@pytest.mark.parametrize(
    ("times", "dates"),
    [
        (("Jan 2023", "Feb 2023"), ["2022-12-01", "2023-01-01", "2023-02-01"]),
        (("2023 Q1", "2023 Q2"), ["2022-12-31", "2023-03-31", "2023-06-30"]),
        (("2023", "2024"), ["2022-12-31", "2023-12-31", "2024-12-31"]),
    ],
)
def test_r_names_rows_by_their_times(times, dates):
    Path("r.csv").write_text('"","Point Forecast","Lo 80","Hi 80"\n"{}",1,0,2\n"{}",1,0,3\n'.format(*times))
    found, _ = read("r.csv", pd.DataFrame({"date": dates, "value": [4, 5, 6]}))
    assert (found.observed.tolist(), found.quantiles.tolist()) == ([5, 6], [[0, 0], [2, 3]])


def test_fables_intervals_and_folds():
    Path("fable.csv").write_text(
        ".id,.model,Month,sales,.mean,80%,95%\n"
        '1,ets,2023 Jan,"N(1, 2)",1,"[ 0.5,  2.0]80","[-1e+00, 3]95"\n'
        '1,ets,2023 Feb,"N(1, 2)",1,"[0, 2]80","[-1, 3]95"\n'
        '2,ets,2023 Feb,"N(1, 2)",1,"[0, 2.5]80","[NA, NA]95"\n'
    )
    found, _ = read("fable.csv", MONTHS)
    assert (found.probabilities.tolist(), found.observed.tolist()) == ([0.025, 0.1, 0.9, 0.975], [3, 4, 4])
    np.testing.assert_array_equal(found.quantiles.T, [[-1, 0.5, 2, 3], [-1, 0, 2, 3], [np.nan, 0, 2.5, np.nan]])
