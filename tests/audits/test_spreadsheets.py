"""Synthetic forecasts and their truth are read alike, however a spreadsheet has saved them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from tests.audits.helpers import SMALL, assert_same, read, saved, wide_table

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")

# Numbers with thousands, and the location US after all those that look like numbers.
LARGE = SMALL.assign(**{name: (SMALL[name] * 1000).round(2) for name in ("predicted", "observed")})
LARGE = LARGE.sort_values("location", kind="stable")
TRUTH = LARGE[["location", "target_end_date", "observed"]].drop_duplicates().set_axis(["fips", "date", "n"], axis=1)


def edited(frame, change, **options):
    Path("edited.csv").write_text(change(frame.to_csv(index=False, **options), "," * (frame.shape[1] - 1)))
    return "edited.csv"


def serial_days(frame):
    dates = frame.select_dtypes("datetime")
    return saved(frame.assign(**{name: (dates[name] - pd.Timestamp("1899-12-30")).dt.days for name in dates}))


def spaced(number):
    return f"{number:,.2f}".replace(",", "\xa0").replace(".", ",")


FORMS = {
    "workbook": lambda frame: saved(frame, "book.xlsx"),
    "unicode text": lambda frame: saved(frame, "text.txt", sep="\t", encoding="utf-16"),
    "spaces in numbers": lambda frame: saved(frame, sep=";", float_format=spaced, date_format="%d.%m.%Y"),
    "commas in numbers": lambda frame: saved(frame, float_format="{:,.2f}".format, date_format="%m/%d/%y"),
    "named months": lambda frame: saved(frame, date_format="%d-%b-%y", encoding="utf-8-sig", lineterminator="\r\n"),
    "serial days": serial_days,
    "titles": lambda frame: edited(frame, lambda text, rest: f"Forecast{rest}\n{rest}\n{text}Source: us{rest}\n"),
    "totals": lambda frame: edited(frame, lambda text, rest: f"{text}Total{rest}12.5\n{rest}\n{rest}\n"),
    "two files in one": lambda frame: edited(frame, lambda text, rest: text + text),
    "a last separator": lambda frame: edited(frame, lambda text, rest: text.replace("\n", ",\n")),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms(form):
    assert_same(read(FORMS[form](LARGE))[0], LARGE)
    assert_same(read(FORMS[form](wide_table(LARGE)))[0], LARGE)
    assert_same(read(LARGE.drop(columns="observed"), FORMS[form](TRUTH))[0], LARGE)


def test_each_file_of_a_folder_has_its_own_form():
    for model, options in (("good", {}), ("narrow", {"sep": ";", "decimal": ",", "date_format": "%m/%d/%Y"})):
        own = SMALL[SMALL["model"] == model].drop(columns="model")
        changed = own.assign(location=own["location"].str.lstrip("0")).rename(columns=str.upper)
        saved(changed if options else own, f"output/{model}.csv", **options)
    found, _ = read("output")
    assert_same(found)
    assert found.keys["location"].unique().tolist() == ["01", "02", "US"]


def test_one_column_settles_the_order_of_anothers_dates():
    first = SMALL[SMALL["forecast_date"] == "2023-01-07"]
    assert_same(read(saved(first, date_format="%m/%d/%Y"))[0], first)


def test_ids_that_have_lost_their_zeros():
    truth = TRUTH.assign(fips=TRUTH["fips"].str.lstrip("0")).rename(columns={"fips": "location"})
    found, notes = read(LARGE.drop(columns="observed"), saved(truth))
    assert_same(found, LARGE)
    assert "ids such as '01' are matched with those such as '1'" in notes
    both = pd.DataFrame({"location": ["01", "1"], "t": 1, "q10": 0, "q90": 1})
    np.testing.assert_array_equal(read(both, both[1:][["location", "t"]].assign(y=5))[0].observed, [np.nan, 5])


def test_the_cure_for_times_that_are_none_is_an_audits():
    frame = pd.DataFrame({"time": ["early", "late"], "q10": 0, "q90": 1, "y": 1})
    with pytest.raises(cl.InputError, match=r"'early' is not a time\. Write times as .*--columns series=time"):
        read(frame)
    assert len(read(frame, columns="series=time")[0]) == 2


def test_a_series_called_total_is_no_total():
    assert len(read(saved(pd.DataFrame({"id": ["a", "Total"], "ds": 1, "q10": 0, "q90": 1, "y": 1})))[0]) == 2


@pytest.mark.parametrize("separator", ",;")
def test_a_code_is_missing_among_observations_but_not_among_forecasts(separator):
    frame = pd.DataFrame(
        {"t": range(5), "q10": [-999, 0, 1, 0, 1], "q90": [2, 3, 2, 3, np.inf], "y": [1, 2, 3, -999, 2]}
    )
    found, notes = read(saved(frame, sep=separator))
    np.testing.assert_array_equal(found.observed, [1, 2, 3, np.nan, 2])
    assert (found.quantiles[0, 0], found.quantiles[1, 4]) == (-999, np.inf)
    assert "1 forecast has an infinite limit" in notes


def test_a_message_points_to_the_row_and_its_file():
    saved(SMALL, "output/a.csv")
    saved(SMALL.astype({"quantile_level": object}).replace({"quantile_level": {0.75: "upper"}}), "output/b.csv")
    with pytest.raises(cl.InputError, match="row 4 of b.csv, column 'quantile_level': 'upper' is not a number"):
        read("output")
