"""Maps, and the cells and series that are chosen on them."""

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect

import coverlab as cl
from coverlab.report.places import cell_at
from coverlab_workers.data.geography import Cells
from coverlab_workers.isccp.grids import equal_area
from tests.browser import shown
from tests.helpers import slow_on
from tests.web.rig import QUICK_TREND, choose, cloud_grid, csv_of, downloaded, position, visitor, words

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")


def cells_of(latitudes, longitudes):
    places = [np.ravel(each).astype(float) for each in np.broadcast_arrays(latitudes, longitudes)]
    return Cells(*places, np.ones(places[0].size))


def name_at(cells, *place):
    index = cell_at(cells, *place)
    return None if index is None else cells.names()[index]


@pytest.mark.parametrize("longitudes", [[170, 180, 190], [170, -180, -170]])
def test_a_regional_grid_across_the_date_line_ends_at_its_edges(longitudes):
    cells = cells_of([[0], [10]], longitudes)
    inside = {(14.9, 165.1): "10N 170E", (-4.9, -165.1): "0N 170W", (4, 194.9): "0N 170W", (6, -179): "10N 180W"}
    assert {place: name_at(cells, *place) for place in inside} == inside
    for place in ((15.1, 180), (-5.1, 180), (5, 164.9), (5, -164.9), (5, 0), (175, 0), (5, 540), (np.inf, 180)):
        assert name_at(cells, *place) is None


@pytest.mark.parametrize("has_squares", [True, False])
def test_equal_area_cells_fill_the_globe_and_a_box_of_them_does_not(has_squares):
    globe = equal_area(2.5)
    globe = globe if has_squares else Cells(globe.latitudes, globe.longitudes, globe.areas)
    for index in range(0, len(globe), 397):
        assert cell_at(globe, globe.latitudes[index], globe.longitudes[index]) == index
    assert None not in [cell_at(globe, *place) for place in ((90, 0), (-90, 359.9), (0, 360), (88, -180))]
    box = globe.take(np.flatnonzero((np.abs(globe.latitudes - 60) < 10) & (np.abs(globe.longitudes - 180) < 20)))
    assert [cell_at(box, *place) is None for place in ((60, -175), (71, 180), (60, 150), (60, 0))] == [
        False,
        *[True] * 3,
    ]


def test_a_turned_grid_of_long_cells_has_no_holes_and_ends_near_its_edge():
    def turned(along, across):
        return 0.6 * along + 0.8 * across, 0.8 * along - 0.6 * across

    cells = cells_of(*turned(*np.meshgrid(0.25 * np.arange(24), np.arange(8.0))))
    for index, shifts in enumerate(np.random.default_rng(0).uniform(-0.45, 0.45, (len(cells), 2))):
        across, along = divmod(index, 24) + shifts
        assert cell_at(cells, *turned(0.25 * along, across)) == index
    assert cell_at(cells, *turned(3, 7.7)) is cell_at(cells, *turned(-0.7, 3)) is None


def narrow(series, horizon, levels, rng):
    if len(series) == 57:
        raise ValueError("the latest origin")
    half = np.outer(np.ones(horizon), 1.5 * levels)
    return series[-12:][:horizon, None] - half, series[-12:][:horizon, None] + half


def backtest(client):
    given = {"methods": ["seasonal-naive", narrow], "horizons": [1, 2, 3], "levels": [0.8, 0.95], "origins": 10}
    return client.submit(cl.BacktestStudy(name="g", data=cloud_grid(), **given)).wait()


def misses(level):
    """Those of `narrow`, by origin, horizon, latitude and longitude."""
    values = cloud_grid()["cloud"].values
    targets = np.arange(48, 57)[:, None] + np.arange(3)
    return np.abs(values[targets] - values[targets - 12]) > 1.5 * level


@pytest.mark.parametrize("catalogue", slow_on("postgresql"), indirect=True)
def test_the_numbers_of_a_map_and_of_a_cell_are_those_of_the_choice(catalogue, client):
    backtest(client)
    page = visitor()
    for level, horizon, steps in ((0.95, "all", [0, 1, 2]), (0.8, "2", [1])):
        missed = misses(level)[:, steps]
        asked = {"name": "g", "method": "narrow", "level": level, "horizon": horizon, "format": "csv"}
        mapped = csv_of(page.get("/study/map", query_string=asked))
        assert mapped["coverage"].tolist() == pytest.approx(1 - missed.mean(axis=(0, 1)).ravel())
        assert mapped["length"].tolist() == pytest.approx([3 * level] * 12)
        series = csv_of(page.get("/study/series", query_string=asked | {"latitude": 40, "longitude": 10}))
        rows = series.dropna(subset="lower")
        assert (len(rows), rows["missed"].sum()) == (9 * len(steps), missed[..., 1, 2].sum())
        assert rows["missed"].eq(~rows["observed"].between(rows["lower"], rows["upper"])).all()
        assert series["time"].nunique() == 60
    assert "Outside the grid" in words(page.get("/study/series?name=g&latitude=40&longitude=90"), 404)


@pytest.mark.slow
def test_the_worst_cell_shows_every_miss_and_stays_chosen(catalogue, client, visit):
    backtest(client)
    counts = misses(0.95).sum(axis=(0, 1))
    row, column = np.unravel_index(counts.argmax(), counts.shape)
    page = visit("/study?name=g&method=narrow")
    picture = page.locator("[data-frame]")
    place = (10, 40, 70)[row], (350, 0, 10, 20)[column]
    picture.click(position=position(picture.get_attribute("data-frame"), picture.bounding_box(), *place))
    chart = page.locator("#chosen img")
    title = f"The series: narrow, {counts.max()} of 27 intervals missed, at 95%; 1 of 10 origins failed"
    expect(chart).to_have_attribute("alt", title)
    heading, pictures = page.inner_text("#chosen h3"), {picture.get_attribute("src")}
    for name, value in (("level", "0.8"), ("horizon", "3"), ("measure", "length"), ("by.method", "narrow")):
        choose(page, name, value)
        assert page.inner_text("#chosen h3") == heading
        pictures.add(picture.get_attribute("src"))
    assert len(pictures) >= 4
    assert f"{misses(0.8)[:, 2, row, column].sum()} of 9 intervals missed, at 80%" in chart.get_attribute("alt")
    assert shown(page, "cell")[["horizon", "level", "units"]].values.tolist() == [["3", "0.8", "%"]]
    page.go_back()
    page.go_back()
    assert page.input_value("select[name=measure]") == "coverage"
    assert downloaded(page, "a[href^='/study/map'][href$=png]").suggested_filename.endswith("coverage-narrow-0.8-3.png")


@pytest.mark.parametrize("catalogue", slow_on("postgresql"), indirect=True)
def test_a_phone_has_the_whole_width_and_refuses_what_is_not_the_grid(catalogue, client, visit):
    run = client.submit(cl.Analysis(name="g", data=cloud_grid(), steps=["anomaly", QUICK_TREND])).wait()
    page = visit("/study?name=g", viewport={"width": 360, "height": 700}, has_touch=True, is_mobile=True)
    picture = page.locator("[data-frame]")
    frame, box = picture.get_attribute("data-frame"), picture.bounding_box()
    assert position(frame, box, 40, 24.9)["x"] - position(frame, box, 40, -14.9)["x"] > 280
    picture.tap(position=position(frame, box, 83, -14))
    expect(page.locator("#chosen h3")).to_have_text("cloud at 70N 10W")
    row = shown(page, "cell").iloc[0]
    assert float(row["trend"]) == pytest.approx(float(run.dataset()["cloud_trend"].sel(lat=70, lon=350)), abs=0.05)
    assert (row["units"], row["level"]) == ("% a decade", "0.95")
    picture.tap(position={"x": 180, "y": box["height"] - 50})  # the colour bar
    expect(page.locator("#refusal")).to_contain_text("Outside the grid")
    page.get_by_label("Latitude").fill("40")
    page.get_by_label("Longitude").fill("100")
    page.get_by_role("button", name="Show").tap()
    expect(page.locator("#refusal")).to_have_text("Outside the grid: it has no cell at latitude 40, longitude 100.")
    assert page.locator("#chosen").count() == 0


@pytest.mark.slow
def test_a_regression_has_a_map_for_each_term_and_a_cell_has_them_all(catalogue, client, visit):
    grid = cloud_grid().assign(heat=cloud_grid(seed=1)["cloud"].assign_attrs(units="K"))
    step = cl.steps.Regression(of="cloud", on="heat", trend=True, interval="least-squares")
    client.submit(cl.Analysis(name="g", data=grid, steps=[step])).wait()
    page = visit("/study?name=g&latitude=40&longitude=10")
    cell = grid.sel(lat=40, lon=10)
    design = np.column_stack([cell["heat"], np.arange(60) / 120, np.ones(60)])
    slopes = np.linalg.lstsq(design, cell["cloud"].values)[0][:2]
    table = shown(page, "cell")
    assert table[["measure", "units"]].values.tolist() == [
        ["heat", "% per K"],
        ["trend", "% a decade"],
        ["r_squared", ""],
    ]
    assert table["estimate"][:2].astype(float).tolist() == pytest.approx(slopes, abs=0.05)
    series = pd.read_csv(downloaded(page, "a[href^='/study/series'][href$=csv]").path())
    np.testing.assert_allclose(series[["cloud (%)", "heat (K)"]].T, [cell["cloud"], cell["heat"]])
    choose(page, "measure", "trend")
    mapped = pd.read_csv(downloaded(page, "a[href^='/study/map'][href$=csv]").path(), index_col="series")
    assert mapped.loc["40N 10E", "trend (% a decade)"] == pytest.approx(slopes[1])


@pytest.mark.slow
def test_an_older_analysis_keeps_its_map_and_numbers_when_its_cube_has_moved_on(catalogue, client, visit):
    for year in range(2002, 2005):
        cloud_grid().sel(time=slice("2000" if year == 2002 else str(year), str(year))).to_netcdf(f"{year}.nc")
        client.ingest(f"{year}.nc", name="c").wait()
        if year == 2002:
            run = client.submit(cl.Analysis(name="g", data=cl.Data(cube="c"), steps=[QUICK_TREND])).wait()
    page = visit("/study?name=g&latitude=40&longitude=10")
    stored = run.summary().query("series == '40N 10E' and measure == 'trend'")["value"].item()
    assert float(shown(page, "cell")["trend"][0]) == pytest.approx(stored, abs=0.1)
    assert (page.locator("[data-frame]").count(), "The series is gone" in page.inner_text("#chosen")) == (1, True)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [cl.BacktestStudy, cl.ForecastStudy])
def test_a_table_of_many_series_has_a_chooser(kind, catalogue, client, visit):
    rng = np.random.default_rng(0)
    times = pd.date_range("2020-01-01", periods=40, freq="MS")
    shops = [pd.DataFrame({"shop": f"Café {k}", "date": times, "sales": rng.normal(k, size=40)}) for k in range(50)]
    pd.concat(shops).to_csv("shops.csv", index=False)
    client.submit(kind(name="s", data=cl.Data(path="shops.csv", series="shop"), methods="seasonal-naive")).wait()
    page = visit("/study?name=s")
    choose(page, "series", "Café 47")
    assert page.inner_text("#chosen h3") == "sales: Café 47"
    download = downloaded(page, "a[href^='/study/series'][href$=csv]")
    assert "Café_47" in download.suggested_filename
    assert pd.read_csv(download.path())["observed"].dropna().tolist() == pytest.approx(shops[47]["sales"].tolist())
