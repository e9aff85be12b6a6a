"""Labels, tables by factor, and factors in SQL."""

import json

import numpy as np
import openpyxl
import pytest

import coverlab as cl
from coverlab_workers.errors import Note
from tests.helpers import slow_on


def draw(rng, n, p, down=0, shape=1):
    return p + rng.normal(size=n)


def mean(data, n, width):
    return cl.Estimate(data.mean(), se=width / n**0.5)


def experiment(**changes):
    methods = {"t & z": cl.vary(mean, width=[1, 9])}
    given = {"generate": cl.vary(draw, n=[4, 9], p=[0.11, 0.12000000000000001]), "methods": methods, "null": 0}
    return cl.Experiment(**{"name": "e", "truth": lambda p: p, "replicates": 40, **given} | changes)


@pytest.fixture(scope="module")
def run(dask_client, tmp_path_factory):
    with cl.Client(tmp_path_factory.mktemp("home"), scheduler=dask_client) as client:
        yield client.submit(experiment(), block_size=40).wait()


def cells(table):
    head, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in repr(table).splitlines() if "|" in line
    )
    return [head, *rows]


def test_a_dict_gives_labels_unless_its_type_is_text():
    assert [method.name for method in experiment().methods] == ["t & z[width=1]", "t & z[width=9]"]
    labelled = cl.CoverageStudy(
        name="c", processes=["arima"], n=30, methods={"type": cl.methods.Sieve(), "B": "oracle"}
    )
    assert [(method.name, method.type) for method in labelled.methods] == [("type", "sieve"), ("B", "oracle")]
    assert [
        method.name for method in labelled.model_validate(dict(labelled) | {"methods": {"type": "sieve"}}).methods
    ] == ["sieve"]
    with pytest.raises(cl.InputError, match="a label must be text, not 3"):
        experiment(methods={3: mean})


def test_labels_have_no_errors_of_rounding_and_the_function_gets_the_value_itself(run):
    assert run.summary()["source"].iloc[-1] == "draw[n=9,p=0.12]"
    assert run.summary()["p"].iloc[-1] == 0.12000000000000001
    for selected in ({"p": 0.12, "n": 4}, {"source": "draw[n=4,p=0.12000000000000001]"}):
        assert "source draw[n=4,p=0.12]" in repr(run.table("bias", **selected))
    names = [each.name for each in experiment(generate=cl.vary(draw, n=[1], p=[0.3, 0.1 + 0.2, 1 / 3])).generate]
    assert [name.partition("p=")[2] for name in names] == ["0.3]", "0.30000000000000004]", "0.3333333333333333]"]


def test_a_table_goes_down_and_across_by_factor(run):
    head, *rows = cells(run.table("length", down=["p", "width"], across="n"))
    assert head == ["p", "width", "n = 4: length", "n = 9: length"]
    assert [row[:2] for row in rows] == [["0.11", "1"], ["0.11", "9"], ["0.12", "1"], ["0.12", "9"]]
    lengths = [[float(cell.split()[0]) for cell in row[2:]] for row in rows]
    np.testing.assert_allclose(lengths, 2 * 1.96 * np.outer([1, 9, 1, 9], [1 / 2, 1 / 3]), rtol=0.005)


def test_a_factor_that_is_not_named_is_never_pooled(run):
    head, *rows = cells(run.table("bias", down="p", across="method"))
    assert (head[:2], len(rows)) == (["p", "n"], 4)
    with pytest.raises(cl.InputError, match="down: the study has no 'pp'. Did you mean 'p'"):
        run.table(down="pp")
    with pytest.raises(cl.InputError, match="both down and across"):
        run.table(down="p", across="p")


def test_heads_span_their_columns(run):
    table = run.table(["bias", "coverage"], down="p", across=["n", "width"])
    latex = table.to_latex()
    assert r"\multicolumn{1}{c}{} & \multicolumn{4}{c}{n = 4} & \multicolumn{4}{c}{n = 9}" in latex
    assert r"\cmidrule(lr){2-3} \cmidrule(lr){4-5} \cmidrule(lr){6-7} \cmidrule(lr){8-9}" in latex
    assert r"1.00 ($\geq$0.92)" in latex
    assert cells(table)[0][1] == "n = 4, width = 1: bias"
    table.save("t.xlsx")
    sheet = openpyxl.load_workbook("t.xlsx").active
    spans = {str(span): sheet[span.coord][0][0].value for span in sheet.merged_cells.ranges}
    assert (spans["B1:I1"], spans["J1:Q1"], spans["F2:I2"]) == ("n = 4", "n = 9", "width = 9")
    assert (sheet["H4"].value, sheet["I4"].value) == (1, "≥0.92")


def test_a_comparison_has_the_factors(run):
    paired = run.compare("t & z[width=1]", "t & z[width=9]", measures="length")
    assert paired[["n", "p"]].to_numpy().tolist() == [[n, p] for n in (4, 9) for p in (0.11, 0.12000000000000001)]


@pytest.mark.parametrize("catalogue", slow_on("postgresql"), indirect=True)
def test_sql_reads_the_factors_of_every_kind(catalogue, client):
    generate = cl.vary(draw, n=[4, 9], p=[0.12000000000000001], down=[1, 2])
    run = client.submit(experiment(generate=generate, methods=cl.vary(mean, width=[1], n=[5]), replicates=3)).wait()
    assert len(cells(run.table("bias", down=2))) == 3
    processes = cl.vary(cl.processes.Arima(), ar=[0.5])
    client.submit(cl.CoverageStudy(name="c", processes=processes, methods="oracle", n=30, replicates=3)).wait()
    client.submit(cl.InferenceStudy(name="i", processes=processes, methods="bootstrap", n=30, replicates=3)).wait()

    grouped = client.query("select distinct source_params ->> 'n' as n from experiment_results order by 1")
    assert grouped["n"].astype(int).tolist() == [4, 9]
    assert json.loads(client.query("select source_params from experiment_results").iloc[0, 0])["arguments"]["n"] == 4
    rows = client.query("select * from all_coverage")
    assert list(rows) == [
        "study",
        "kind",
        "source",
        "method",
        "target",
        "horizon",
        "level",
        "coverage",
        "mcse",
        "replicates",
        "failures",
        "factors",
    ]
    assert rows["kind"].tolist() == ["coverage", *["experiment"] * 4, "inference"]
    assert list(map(json.loads, rows["factors"][:2])) == [
        {"n": 30, "ar": 0.5},
        {"source_n": 4, "p": 0.12, "down": 1, "width": 1, "method_n": 5},
    ]
    assert rows["coverage"][1:5].tolist() == run.summary().query("measure == 'coverage'")["estimate"].tolist()

    with pytest.raises(
        cl.InputError, match="no column 'n' in experiment_results. It is a factor, so write source_params ->> 'n'"
    ):
        client.query("select n from experiment_results")
    with pytest.raises(
        cl.InputError, match="no column 'coverag' in experiment_results.* choices are: study, source, method"
    ):
        client.query("select coverag from experiment_results")
    with pytest.warns(Note, match="no study has 'pp' in factors.*Did you mean 'p'"):
        client.query("select factors ->> 'pp' from all_coverage")
