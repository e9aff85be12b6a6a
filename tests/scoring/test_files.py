"""Scoring estimates that were made elsewhere."""

import io
import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import coverlab as cl
from coverlab.cli.main import app
from coverlab_workers.errors import Note
from tests.helpers import write

COLUMNS = {"estimate": "b", "se": "s", "replicate": "id", "by": ["n", "law"], "truth": 0.5}
# Of Stata's simsum (White 2010), for the data set MIsim: each measure of two methods, with its Monte Carlo error.
STATA = {
    ("CC", "bias"): (0.0167661607265472, 0.0047786757349968),
    ("CC", "empirical_se"): (0.151114994148985, 0.00338072469457984),
    ("CC", "mse"): (0.0230940096080303, 0.00113383890129626),
    ("CC", "model_se"): (0.147096265096256, 0.000527409953065217),
    ("CC", "relative_se_error"): (-2.65938472747803, 2.20548176765442),
    ("CC", "coverage"): (0.943000030517578, 0.00733150541782379),
    ("CC", "rejection_rate"): (0.945999984741211, 0.00714730799198151),
    ("MI_T", "bias"): (-0.00119083502795547, 0.00425097672268748),
    ("MI_T", "relative_se_error"): (-0.441223978996277, 2.26952147483826),
    ("MI_T", "rejection_rate"): (0.963000030517578, 0.00596916854381561),
}


def synthetic(replicates=60, seed=0):
    rng = np.random.default_rng(seed)
    index = [[10, 40], ["normal", "skewed é"], range(1, replicates + 1), ["ml", "firth"]]
    frame = pd.MultiIndex.from_product(index, names=["n", "law", "id", "method"]).to_frame(index=False)
    shared = rng.normal(size=len(frame) // 2).repeat(2)
    return frame.assign(
        b=(0.5 + shared + 0.3 * rng.normal(size=len(frame))).round(6), s=rng.uniform(1, 2, len(frame)).round(6)
    )


def measured(scores, **where):
    rows = scores.summary()
    rows = rows[(rows[list(where)] == pd.Series(where)).all(axis=1)]
    return {row.measure: (row.estimate, row.mcse, row.replicates) for row in rows.itertuples()}


def test_it_gives_the_measures_of_simsum_on_real_estimates(real_data):
    scores = cl.score(real_data / "estimates/MIsim.csv", estimate="b", se="se", replicate="dataset", truth=0.5, null=0)
    for (method, measure), expected in STATA.items():
        assert measured(scores, method=method)[measure][:2] == pytest.approx(expected, rel=1e-5)
    gain = scores.compare("MI_T", "CC", measures="relative_precision").iloc[0]
    assert gain[["difference", "mcse"]].tolist() == pytest.approx([26.3681621551514, 3.84430360794067], rel=1e-5)


def test_the_measures_follow_their_formulas():
    frame = synthetic().assign(dof=7.0)
    own = frame.query("n == 10 and law == 'normal' and method == 'ml'")
    found = measured(cl.score(frame, **COLUMNS, df="dof", null=0, levels=0.8), n=10, law="normal", method="ml")
    error, margin = own["b"] - 0.5, stats.t.ppf(0.9, 7) * own["s"]
    rmse = np.sqrt(np.mean(error**2))
    assert found["rmse"][:2] == pytest.approx((rmse, (error**2).sem() / (2 * rmse)))
    assert found["relative_bias"][:2] == pytest.approx((error.mean() / 0.5, error.sem() / 0.5))
    assert found["rejection_rate"][0] == np.mean(2 * stats.t.sf(abs(own["b"] / own["s"]), 7) <= 0.2)
    assert found["bias_eliminated_coverage"][0] == np.mean(abs(own["b"] - own["b"].mean()) <= margin)
    assert found["failure_rate"] == (0, 0, 60)
    assert "relative_bias" not in measured(cl.score(frame, **COLUMNS | {"truth": 0}), n=10)


def test_a_p_value_goes_before_the_se_and_that_before_the_limits():
    frame = pd.DataFrame({"replicate": range(4), "estimate": 1.0, "se": 0.1, "lower": -1.0, "upper": [3, 3, 3, -0.5]})
    rates = [
        measured(cl.score(rows, null=0), target="value")["rejection_rate"][0]
        for rows in (frame.assign(p_value=[0.01, 0.01, 0.5, 0.5]), frame, frame.drop(columns="se"))
    ]
    assert rates == [0.5, 1, 0.25]


def test_the_order_of_the_rows_changes_no_bit():
    frame = synthetic()
    measures = {"median": lambda rows: rows.estimate.median()}
    summaries = [
        cl.score(rows, **COLUMNS | {"by": ["law", "n"]}, measures=measures).summary()
        for rows in (frame.query("n == 10"), frame.query("n == 10").sample(frac=1, random_state=1))
    ]
    ordered = [rows.sort_values(["source", "method", "measure"], ignore_index=True) for rows in summaries]
    pd.testing.assert_frame_equal(*ordered, check_exact=True)


def spreadsheet_forms(frame):
    yield "plain.csv", frame.to_csv(index=False).encode()
    yield "from_r.csv", frame.to_csv(quoting=2, na_rep="NA").encode()
    yield "german.csv", frame.to_csv(index=False, sep=";", decimal=",", lineterminator="\r\n").encode("cp1252")
    yield "unicode.txt", frame.to_csv(index=False, sep="\t").encode("utf-16")
    yield "marked.csv", (frame.to_csv(index=False, na_rep="#N/A") + ",,,,,\n,,,,,\n").encode("utf-8-sig")
    yield "titled.csv", ("Results of run 3\n\n" + frame.to_csv(index=False, na_rep=".")).encode()
    yield (
        "shouting.csv",
        frame.rename(columns=str.upper).rename(columns={"N": "n", "LAW": "law"}).to_csv(index=False).encode(),
    )
    for name, save in (("book.xlsx", frame.to_excel), ("columns.parquet", frame.to_parquet)):
        save(content := io.BytesIO(), index=False)
        yield name, content.getvalue()


@pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
def test_a_file_gives_the_same_however_it_was_saved(tmp_path):
    frame = synthetic(20).assign(n=lambda rows: rows["n"] / 4)
    frame.loc[[3, 50, len(frame) - 1], "b"] = np.nan
    expected = cl.score(frame, **COLUMNS).summary()
    for name, content in spreadsheet_forms(frame):
        (tmp_path / name).write_bytes(content)
        pd.testing.assert_frame_equal(cl.score(tmp_path / name, **COLUMNS).summary(), expected, obj=name)


def test_a_missing_part_an_infinite_estimate_and_an_absent_row_are_failures():
    frame = synthetic().query("n == 10 and law == 'normal'").copy()
    frame.loc[0, "s"] = np.nan
    frame.loc[2, "b"] = np.inf
    with pytest.warns(Note, match="count as failed: 1 of ml"):
        scores = cl.score(frame.drop(4), **COLUMNS)
    found = measured(scores, method="ml")
    assert found["failure_rate"][::2] == (3 / 60, 60)
    assert found["bias"][::2] == (pytest.approx(frame["b"][6::2].mean() - 0.5), 57)
    assert "failure rate" in repr(scores.table("mse"))


def test_the_truth_may_be_a_column_a_dict_or_a_function():
    frame = pd.concat(
        [synthetic().assign(term=term, true=lambda rows, k=k: k * rows["n"]) for k, term in enumerate("ab")]
    )
    by_column = cl.score(frame, **COLUMNS | {"truth": "true"}, target="term", null="true").summary()
    by_function = cl.score(
        frame, **COLUMNS | dict.fromkeys(("truth", "null"), lambda n: {"a": 0, "b": n}), target="term"
    )
    pd.testing.assert_frame_equal(by_column, by_function.summary())
    assert by_column.query("measure == 'rejection_rate'")["null_holds"].tolist() == [1] * 16


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (None, {"se": "sd"}, r"se: there is no column 'sd'. Did you mean 's'\? The choices are: n, law, id"),
        (None, {"by": ["n"]}, "repeated: data rows 1 and 121 both have method ml, replicate 1, n 10.*columns are: law"),
        (None, {"by": ["n", "method"], "method": "method"}, "'method' is given for both"),
        (None, {"lower": "b"}, "`lower` needs `upper`"),
        (None, {"estimate": None, "se": None}, "name the column of the estimates"),
        (None, {"group": "n"}, "no argument 'group'"),
        (None, {"levels": 95}, "Did you mean 0.95"),
        (None, {"on_failure": {"ml": "firt"}}, "no method 'firt'. Did you mean 'firth'"),
        (None, {"on_failure": {"ml": "firth", "firth": "ml"}}, "stand in for itself"),
        (None, {"on_failure": "drop"}, "'drop' is not known"),
        (None, {"measures": {"odd": lambda rows: 1 / 0}}, "measure 'odd' failed for ml on .*ZeroDivisionError"),
        (None, {"measures": {"odd": lambda rows: rows.estimate}}, "'odd' must return a number, but gave a Series"),
        (None, {"measures": {"odd": lambda rows: rows.p_value.min()}}, "'odd' gave no number.*p_value"),
        (None, {"measures": {"odd": lambda rows: rows.estimat}}, "'odd' failed.*estimat"),
        (None, {"measures": {"bias": len}}, "its own use for the name 'bias'"),
        (("s", -1), {}, "data row 6, column 's': -1 is negative"),
        (("b", "oops"), {}, "data row 6, column 'b': 'oops' is not a number"),
        (("method", ""), {}, "data row 6, column 'method' is empty"),
    ],
)
def test_bad_input_is_named(change, arguments, message):
    frame = synthetic().astype(object)
    if change:
        frame.loc[5, change[0]] = change[1]
    with pytest.raises(cl.InputError, match=message):
        cl.score(write("e.csv", frame.to_csv(index=False)), **COLUMNS | arguments)


def test_the_command_has_the_same_options(capsys):
    frame = synthetic()
    frame.loc[0, "b"] = np.nan
    write("e.csv", frame.to_csv(index=False))
    write("mine.py", "def median(rows): return rows.estimate.median()")
    options = "--estimate b --se s --replicate id --by n,law --truth 0.5 --null -1 --on-failure ml=firth --format csv"
    app(["score", "e.csv", *options.split(), "--measures", "middle=mine:median", "-o", "t.tex"], standalone_mode=False)
    measures = {"middle": lambda rows: rows.estimate.median()}
    expected = cl.score(frame, **COLUMNS, null=-1, on_failure={"ml": "firth"}, measures=measures).summary()
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out), float_precision="round_trip")
    pd.testing.assert_frame_equal(printed[["measure", "estimate", "mcse"]], expected[["measure", "estimate", "mcse"]])
    with open("t.tex") as table:
        assert re.search("Where ml failed, firth stands in", table.read())


def test_a_report_and_figures_need_no_home(tmp_path):
    scores = cl.score(synthetic().query("law == 'normal'"), **COLUMNS, aims="To see <if> it works.")
    line = cl.figures.coverage(scores, "n", measure="bias").axes[0].containers[0][0]
    np.testing.assert_allclose(
        line.get_ydata(), scores.summary().query("method == 'ml' and measure == 'bias'")["estimate"]
    )
    page = scores.report().read_text()
    assert "To see &lt;if&gt; it works." in page
    assert "The estimates were made elsewhere." in page
    assert [path.name for path in tmp_path.iterdir()] == ["scores.html"]
