"""An experiment's answer, figures and tables."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import coverlab as cl
from coverlab.report import comparisons, design
from coverlab.report.answer import answer, details
from coverlab.report.base import Report
from tests.helpers import write

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")


def draw(rng, n):
    mean = rng.normal(0, 5)
    return cl.Sample(rng.normal(mean, 1, n), truth={"mean": mean})


def safe(data, n):
    p = 2 * ndtr(-abs(data[0] - data[1]) / 2**0.5)
    return {"mean": cl.Estimate(data.mean(), se=2 / n**0.5), "equal": cl.Estimate(p_value=p), "size": n}


def shifted(data, n):
    return {"mean": cl.Estimate(data.mean() + 1, se=0.5 / n**0.5)}


def half_open(data, n):
    """Its bounded intervals are shorter than those of `safe`."""
    if n == 16:
        return {"mean": cl.Estimate(lower=data.mean() - 1, upper=np.inf)}
    return {"mean": cl.Estimate(lower=data.mean() - 1.8, upper=data.mean() + 1.8)}


def broken(data):
    raise ValueError("no")


def experiment(**changes):
    given = {"generate": cl.vary(draw, n=[4, 16]), "methods": [safe, shifted, half_open], "levels": [0.8, 0.9]}
    return cl.Experiment(**{"name": "e", "replicates": 400, **given} | changes)


@pytest.fixture(scope="module")
def run(dask_client, tmp_path_factory):
    with cl.Client(tmp_path_factory.mktemp("home"), scheduler=dask_client) as client:
        yield client.submit(experiment(), block_size=400).wait()


def said(run):
    report = Report.of(run._results)
    return "\n".join(f"{each.tag}: {each.text}" for each in [*answer(report), *details(report)])


def measured(run, query):
    return run.summary().query(query)[["estimate", "mcse"]].to_numpy().T


def test_the_answer(run):
    text = said(run)
    (rate,), _ = measured(run, "measure == 'rejection_rate' and source == 'draw[n=16]' and level == 0.9")
    for words in (
        "Intervals: safe and half_open keep their level in every setting. shifted falls short: at worst it covers 0%",
        "the intervals of safe and half_open are wider than they need be, and cover up to 100% where 80% is claimed.",
        "safe covers 100% where it claims 90%, and keeps its level in all 4 settings.",
        "shifted falls short in all 4 settings. At worst (draw[n=16], target mean) it covers 0% where it claims 90%",
        "that keep their level and are always bounded, safe is the only one.",
        "those of half_open (target mean) in up to 100% of replicates",
        "Test: safe (target equal) rejects about as often as its level, for all the study can tell, on draw[n=4]",
        f"draw[n=16] ({rate:.1%} at 10%)",
        "shifted (target mean) is biased in both settings. At worst (draw[n=16]) its bias is ",
        "safe (target mean) has a model SE that is clearly off in both settings",
        "safe (target size) averages 4.00 (MCSE 0.00) on draw[n=4]; 16.0 (MCSE 0.0) on draw[n=16].",
    ):
        assert words in text
    assert text.count("is biased in") == text.count("above the empirical SE") == text.count("below the empirical") == 1


def test_the_figures_show_the_results(run):
    bias, error = measured(run, "measure == 'bias' and method == 'shifted'")
    point, _, (bars,) = cl.figures.lollipop(run, method="shifted").axes[0].containers[0]
    np.testing.assert_allclose(point.get_xdata(), bias)
    np.testing.assert_allclose([np.ptp(each[:, 0]) for each in bars.get_segments()], 4 * error)
    x, y = cl.figures.standard_errors(run, n=4).axes[0].containers[0][0].get_data()
    assert (x[0], y[0]) == pytest.approx((0.5, 1), rel=0.1)
    line = cl.figures.power(run, "n", target="equal", level=0.9).axes[0].containers[0][0]
    np.testing.assert_allclose(line.get_ydata(), 100 * measured(run, "target == 'equal' and level == 0.9")[0])
    steps = cl.figures.nested_loop(run, measure="bias", method="shifted").axes[0].patches[0]
    np.testing.assert_allclose(steps.get_data().values, bias)
    difference = cl.figures.differences(run, "shifted", "safe", measure="bias", n=4).axes[0].containers[0][0]
    np.testing.assert_allclose(difference.get_xdata(), [1])


def test_a_zip_plot_draws_infinite_limits_to_its_edge_around_each_replicates_truth(run):
    axes = cl.figures.zip_plot(run, method="half_open", n=16, level=0.9).axes[0]
    lower, upper = np.array(axes.collections[0].get_segments())[:, :, 0].T
    assert (upper == axes.get_xlim()[1]).all()
    assert (np.diff(lower) >= 0).all()
    assert (lower.mean(), lower.std()) == pytest.approx((-1, 0.25), abs=0.05)


def test_the_tables(run):
    head, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in repr(run.table(n=4)).splitlines())
    assert head[3:] == ["mean", "bias", "empirical SE", "model SE", "coverage", "length", "rejection rate"]
    assert [row[:4] for row in rows if "size" in row] == [["size", "", "safe", "4.00 (0.00)"]]
    assert "level" not in repr(run.table("bias"))
    estimates, intervals, tests, plain = run._results.for_terminal()
    assert [len(each) for each in (estimates, intervals, tests, plain)] == [4, 12, 4, 2]
    assert "<table" in run._repr_html_()
    assert "draw[n=4]" in experiment()._repr_html_()


def test_the_study_file_makes_the_same_conditions(run):
    again = cl.load_study(write("e.toml", design.study_file(Report.of(run._results))))
    keys = [[(each.name, each.condition.key) for each in x.sealed()._scenarios()] for x in (again, experiment())]
    assert keys[0] == keys[1]


def test_with_no_results(client):
    waiting = client.submit(experiment(), detach=True)
    assert "No replicate has been scored" in waiting.report().read_text()
    with pytest.raises(cl.RunError):
        client.submit(experiment(name="f", methods=broken, replicates=2)).wait()
    assert "Replicates failed: broken in 4 of 4" in client.run("f").report().read_text()
    (table,) = client.run("f")._results.for_terminal()
    assert pd.to_numeric(table["failures"]).tolist() == [2, 2]


def shift(rng, n, law, mean):
    """Synthetic values around a mean.

    This paragraph is for programmers.
    """
    return mean + (rng.normal(size=n) if law == "normal" else rng.uniform(-(3**0.5), 3**0.5, n))


def scaled(data, n, factor):
    """The mean, with its standard error times a factor."""
    return cl.Estimate(data.mean(), se=factor / n**0.5)


@pytest.fixture(scope="module")
def tests(dask_client, tmp_path_factory):
    """Of seven tests, the last is the right one."""
    study = cl.Experiment(
        name="t",
        aims="Is <z> right?",
        generate=cl.vary(shift, law=["normal", "uniform"], mean=[0, 0.5], n=[4, 9, 16]),
        methods={"z": cl.vary(scaled, factor=[0.2, 0.3, 0.4, 0.5, 3, 1.3, 1])},
        truth=lambda mean: mean,
        null=0,
        replicates=400,
    )
    with cl.Client(tmp_path_factory.mktemp("home"), scheduler=dask_client) as client:
        yield client.submit(study, block_size=400).wait()


def test_a_null_tells_size_from_power_and_no_test_is_left_out(tests):
    report = Report.of(tests._results)
    assert [statement.tag for statement in answer(report)] == ["Intervals", "Tests", "Estimates"]
    text = answer(report)[1].text
    assert "z[factor=0.2], z[factor=0.3], z[factor=0.4] and z[factor=0.5] reject a true null too often" in text
    assert "Of those not shown to reject too often, z[factor=1] has the most power." in text
    assert len([statement for statement in details(report) if statement.tag == "Test"]) == 7
    card = {
        row[0]: dict(zip([x.head for x in report.scorecard().columns], row, strict=True))
        for row in report.scorecard().rows()
    }
    assert card["z[factor=3]"]["intervals"] == "keep their level; too wide in 12"
    assert card["z[factor=3]"]["length"] == "×15.0"
    assert card["z[factor=0.2]"]["tests"] == "liberal in 6 of 6"
    power, _ = measured(tests, "factor == 1 and measure == 'rejection_rate' and mean == 0.5")
    assert float(card["z[factor=1]"]["mean power"][:-1]) == pytest.approx(100 * power.mean(), abs=0.5)


def test_panels_line_up_by_factor_and_one_that_is_cut_can_be_had(tests):
    figure = cl.figures.coverage(tests, by="n", factor=1)
    places = {axes.get_title("left"): axes.get_subplotspec() for axes in figure.axes}
    cells = {title: (place.rowspan[0], place.colspan[0]) for title, place in places.items()}
    assert (cells["law=normal, mean=0.5"], cells["law=uniform, mean=0"]) == ((0, 1), (1, 0))
    cut = comparisons.misses(Report.of(tests._results, 6), {})
    assert cut.omitted == "This shows 6 of 12 panels. The next has law='uniform', mean=0, n=4."
    assert len(cl.figures.misses(tests, law="uniform", mean=0, n=4).axes) == 1


def test_the_design_has_the_authors_words(tests):
    parts = Report.of(tests._results).design()
    assert parts["Aims"] == ["Is <z> right?"]
    assert parts["Data-generating mechanisms"][0].startswith("shift: Synthetic values around a mean. With function")
    (method,) = parts["Methods"]
    assert method.startswith("z: The mean, with its standard error times a factor.")
