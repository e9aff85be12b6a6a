import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import coverlab as cl
from coverlab.results.rounding import with_error
from tests.helpers import HOSTILE, coverlab, study, synthetic_grid


@pytest.fixture
def hostile(client):
    methods = [cl.methods.SeasonalNaive(label=label, period=i + 1) for i, label in enumerate(HOSTILE)]
    return client.submit(study(processes=[cl.processes.Arima(label=x) for x in HOSTILE[:2]], methods=methods)).wait()


@given(st.floats(-1e6, 1e6), st.floats(1e-6, 1e4))
def test_rounding_keeps_one_or_two_digits_of_the_error(value, error):
    shown, bracket = with_error(value, max(error, 1e-8 * abs(value))).split()
    error = max(error, 1e-8 * abs(value))
    assert abs(float(shown) - value) <= 0.27 * error
    assert float(bracket[1:-1]) == pytest.approx(error, rel=0.27)
    assert len(bracket.strip("()0.").replace(".", "")) <= 2


def test_tables_hold_the_catalogues_figures_and_labels_stay_text(hostile):
    truth = hostile.summary().query("level == 0.95 and horizon == 1")
    table = hostile.table("coverage", across="method", level=0.95, horizon=1)
    tokens = [x for x in MarkdownIt().enable("table").parse(table.to_markdown()) if x.type == "inline"]
    assert {child.type for token in tokens for child in token.children} == {"text"}
    cells = np.array([token.children[0].content for token in tokens[:-1]]).reshape(3, -1)
    assert cells[0].tolist() == ["source", *(f"{label}: coverage" for label in HOSTILE)]
    assert cells[1:, 1:].ravel().tolist() == list(map(with_error, truth["coverage"], truth["coverage_mcse"]))

    table.save("t.xlsx")
    sheet = openpyxl.load_workbook("t.xlsx").active
    assert {cell.data_type for row in sheet for cell in row} == {"s", "n"}
    assert [cell.value for cell in sheet[1][1::2]] == HOSTILE
    assert [cell.value for cell in sheet[3][1::2]] == [float(cell.split()[0]) for cell in cells[1, 1:]]
    for thing in (table, hostile, study(methods=[cl.methods.Sieve(label=HOSTILE[0])])):
        assert "<script" not in thing._repr_html_()
        assert "&lt;script" in thing._repr_html_()


@pytest.mark.slow
def test_the_latex_compiles_and_prints_the_labels(hostile):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex and pdftotext are not on the PATH")
    assert coverlab("export", "small", "-o", "all.tex").returncode == 0
    hostile.table("coverage", across="horizon", source=HOSTILE[1]).save("one.tex")
    Path("paper.tex").write_text(
        r"\documentclass{article}\usepackage[paperwidth=60cm]{geometry}\usepackage{booktabs}"
        r"\begin{document}\input{all}\newpage\input{one}\end{document}"
    )
    done = subprocess.run(["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"], capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-1000:]
    text = subprocess.run(["pdftotext", "-layout", "paper.pdf", "-"], capture_output=True, text=True).stdout
    last = hostile.summary().iloc[-1]
    for part in (with_error(last["coverage"], last["coverage_mcse"]), r"\input{x} & 5% #1", "=1+1", "$x"):
        assert part in text


@pytest.mark.slow
def test_a_figure_draws_the_catalogues_figures_in_every_format(hostile):
    where = {"source": HOSTILE[1], "level": 0.95}
    figure = cl.figures.coverage(hostile, "horizon", **where)
    truth = hostile.summary().query("source == @HOSTILE[1] and level == 0.95")
    (axes,) = figure.axes
    for drawn, (_, rows) in zip(axes.containers, truth.groupby("method", sort=False), strict=True):
        np.testing.assert_allclose(drawn[0].get_ydata().astype(float), 100 * rows["coverage"])
        np.testing.assert_allclose(np.ptp(drawn[2][0].get_segments(), axis=1)[:, 1], 400 * rows["coverage_mcse"])
    assert axes.get_ylabel() == "coverage (%) ± 2 MCSE"
    for form, start in {"pdf": b"%PDF", "svg": b"<?xml", "png": b"\x89PNG"}.items():
        figure.savefig(f"f.{form}")
        assert Path(f"f.{form}").read_bytes().startswith(start)

    alone = cl.figures.coverage(hostile, "level", source=HOSTILE[1], horizon=1, method=HOSTILE[2])
    assert alone.axes[0].containers[0][0].get_color() == axes.containers[2][0].get_color()
    for draw in (cl.figures.misses, cl.figures.length, cl.figures.nested_loop, cl.figures.zip_plot):
        drawn = draw(hostile, horizon=1, **where)
        drawn.savefig(io.BytesIO())  # mathematics would be parsed here
        assert all(each.get_xlabel() for each in drawn.axes)
    paired = hostile.compare(*HOSTILE[:2]).query("source == @HOSTILE[1] and level == 0.95 and measure == 'coverage'")
    drawn = cl.figures.differences(hostile, *HOSTILE[:2], **where).axes[0].containers[0][0]
    np.testing.assert_allclose(drawn.get_xdata().astype(float), 100 * paired["difference"])


def test_maps_and_fans_put_each_figure_in_its_place(client):
    grid = synthetic_grid(lons=(10.0, 20.0))
    backtest = cl.BacktestStudy(name="g", data=grid, methods=["seasonal-naive"], horizons=3, origins=4, levels=0.8)
    run = client.submit(backtest).wait()
    mesh, coast, *_ = cl.figures.map(run).axes[0].collections
    cells = client.query("select * from series_results").pivot(index="latitude", columns="longitude", values="coverage")
    np.testing.assert_allclose(mesh.get_array(), 100 * cells)
    assert mesh.norm(80) == 0.5
    sicily = np.hypot(*(np.concatenate([path.vertices for path in coast.get_paths()]) - (15.1, 36.7)).T)
    assert np.nanmin(sicily) < 0.2

    last = client.query("select series from series_results where latitude = 70 and longitude = 20")["series"][0]
    past, point, *_ = cl.figures.forecasts(run, series=last, origin=1).axes[0].lines[::2]
    values = grid["cloud"].values[:, -1, -1]
    np.testing.assert_allclose(past.get_ydata(), values[-40:-4])
    np.testing.assert_allclose(point.get_ydata(), values[-16:-13])
    assert pd.Timestamp(point.get_xdata()[0]) == pd.Timestamp("2004-09-01")


def test_what_cannot_be_drawn_or_tabled_is_explained(client):
    run = client.submit(study(replicates=3)).wait()
    for attempt, cure in [
        (lambda: cl.figures.map(run), "no grid cells"),
        (lambda: cl.figures.power(run), "no rejection_rate"),
        (lambda: cl.figures.coverage(run, "horizons"), "horizon"),
        (lambda: cl.figures.coverage(run, methods="sieve"), "method"),
        (lambda: cl.figures.coverage(run.summary()), "takes a run"),
        (lambda: run.table("lenght"), "length"),
        (lambda: run.table().save("t.doc"), r"\.tex"),
    ]:
        with pytest.raises(cl.InputError, match=cure):
            attempt()


def test_fits_and_forecasts_show_in_a_notebook_and_as_figures():
    values = cl.processes.Lsar(phi=[0.1, 0.5], sigma=[1.0]).simulate(120, 1, np.random.default_rng(1))[0]
    forecast = cl.methods.Sieve().predict(values[:-3], 3)
    local, found = cl.methods.StateSpace().fit(values), cl.identify(values)
    fits = [method().fit(values) for method in (cl.methods.BoxJenkins, cl.methods.Regression, cl.methods.Smoothing)]
    for thing in (forecast, local, found, cl.check(values, 1, method="sieve"), *fits):
        assert "<table" in thing._repr_html_()
    np.testing.assert_array_equal(cl.figures.time_varying(local).axes[0].lines[0].get_ydata(), local.curves["phi"])
    outside = cl.figures.fan(values[:-3], forecast, [0, 99, 0]).axes[0].lines[-1]
    assert outside.get_xydata().tolist() == [[119, 99]]
    assert cl.figures.identification(found)._repr_png_().startswith(b"\x89PNG")
