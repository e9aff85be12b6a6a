"""A mean of means weighs each by the area that had values, so it is the mean of the cells themselves."""

import numpy as np
import pytest

import coverlab as cl
from coverlab import steps
from coverlab.kinds.analysis import charts, series_charts
from tests.analysis.grids import analyse, anomalies, close, noise, result

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
GRID = noise(36, gaps=0.4, lats=(5, 25, 45, 65), lons=range(0, 120, 20))
GRID["cloud"][:, 0, 1:] = np.nan  # a coast
GRID["cloud"] += GRID["lat"]
WEIGHTS = np.cos(np.radians(GRID["lat"]))
MEAN = GRID["cloud"].weighted(WEIGHTS).mean(("lat", "lon"))
ZONES, AREAS = GRID["cloud"].mean("lon"), GRID["cloud"].count("lon") * WEIGHTS
BOXES = steps.Coarsen(degrees=40)


def doubled(series):
    return 2 * series


def filled(series):
    return series.fillna(0)


def drawn(chart):
    return chart.figure().axes[0].lines


@pytest.mark.parametrize("earlier", [["zonal-mean"], [BOXES, steps.Coarsen(degrees=(40, 80)), "zonal-mean"]])
def test_in_one_study(client, earlier):
    close(result(client, GRID, *earlier, "regional-mean")["cloud"], MEAN)


def test_with_other_steps_between(client):
    expected = anomalies(ZONES).weighted(AREAS).mean("lat")
    close(result(client, GRID, "zonal-mean", "anomaly", "regional-mean")["cloud"], expected)
    usual = AREAS.where(AREAS > 0).groupby("time.month").mean().fillna(0)
    expected = ZONES.groupby("time.month").mean().weighted(usual).mean("lat")
    close(result(client, GRID, "zonal-mean", "climatology", "regional-mean")["cloud"], expected)

    coast = noise(24, gaps=0).where(lambda grid: (grid["lat"] > 0) | (grid["lon"] == 0))
    yearly = steps.Aggregate(every="year")
    expected = result(client, coast, yearly, "regional-mean")["cloud"]
    close(result(client, coast, "zonal-mean", yearly, "regional-mean")["cloud"], expected)


@pytest.mark.slow
def test_with_the_users_step_between(client):
    close(result(client, GRID, BOXES, doubled, "regional-mean")["cloud"], 2 * MEAN)
    usual = AREAS.where(AREAS > 0, AREAS.where(AREAS > 0).mean("time"))
    expected = ZONES.fillna(0).weighted(usual).mean("lat")
    close(result(client, GRID, "zonal-mean", filled, "regional-mean")["cloud"], expected)


@pytest.mark.slow
def test_across_studies(client):
    analyse(client, GRID, BOXES, name="boxes")
    close(client.series("boxes")["cloud"], MEAN)
    part = {"cube": "boxes", "since": "2001", "box": [-90, 90, 0, 50]}
    expected = GRID["cloud"][12:, :, :4].weighted(WEIGHTS).mean(("lat", "lon"))
    close(result(client, part, "regional-mean")["cloud"], expected)
    analyse(client, part, steps.Aggregate(every="month"), name="part")
    close(result(client, {"cube": "part", "until": "2001"}, "regional-mean")["cloud"], expected[:12])
    close(client.series("part")["cloud"], expected)


def test_an_export_cannot_say_which_area_had_values(client):
    analyse(client, GRID, BOXES).export("boxes.nc")
    with pytest.warns(UserWarning, match="give the name of its analysis as `cube`"):
        cl.read("boxes.nc", reduce="mean")


def test_in_the_report(client):
    for step in ("zonal-mean", BOXES):
        variables = analyse(client, GRID, step)._results.variables
        close(drawn(series_charts.regional_series(variables, 0))[0].get_ydata(), MEAN)
    coast = noise(24, gaps=0, lats=(-5, 5), lons=(0, 10, 20, 30)).where(lambda grid: grid["lon"] < 25)
    variables = analyse(client, coast, steps.Coarsen(degrees=(10, 20)))._results.variables
    close(drawn(charts.zonal_means(variables))[0].get_xdata(), coast["cloud"].mean(("time", "lon")))


def test_a_series_that_the_trend_was_not_fitted_to_is_not_shown_as_if_it_were(client):
    (stored,) = analyse(client, noise(), "anomaly", doubled, steps.Trend(interval="least-squares"))._results.variables
    for chart in (series_charts.regional_series([stored], 0), series_charts.cell_series(stored, 0, 0, None)):
        assert "before the python step" in chart.omitted
        assert not chart.legend
        assert len(chart.tile(chart.panels[0], 5).axes[0].lines) == 1
