"""The served pages, as a browser shows them."""

import json
import re

import pytest
from playwright.sync_api import expect

import coverlab as cl
from coverlab.settings import Settings
from coverlab.web import app
from tests.browser import chromium, shown
from tests.helpers import HOSTILE, serve_on_loopback, synthetic_grid

expect.set_options(timeout=60_000)


@pytest.fixture
def visit():
    """Opens a path on the server."""
    with chromium() as open_page:
        server = serve_on_loopback(app.create(Settings.resolve(None, None, None, None, None)))
        yield lambda path: open_page(f"http://127.0.0.1:{server.port}", path)
    server.shutdown()


@pytest.mark.slow
def test_a_running_study_is_followed_to_its_end_and_its_errors_shrink(held, client, visit):
    def error():
        rows = shown(page, "results").query("method == 'held'")
        return max(float(re.search(r"\((.*)\)", text)[1]) for text in rows["coverage"])

    run = client.submit(held.path, block_size=20)
    held.await_stall(client)
    listed, page = visit("/"), visit("/study?name=small")
    expect(listed.locator(".state")).to_have_text("running")
    early = error()
    page.evaluate("window.isSamePage = true")
    held.release()
    run.wait()
    for each in (listed, page):
        expect(each.locator(".state")).to_have_text(run.status()["state"])
    expect(listed.locator("td.progress")).to_contain_text("400 of 400")
    expect(page.locator("#part-answer")).not_to_contain_text("Running")
    assert (error() < early, page.evaluate("window.isSamePage")) == (True, True)
    page.select_option("select[name='by.method']", "sieve")
    page.wait_for_url(re.compile("by.method=sieve"))
    assert "held" not in page.locator("#tables").inner_text()


@pytest.mark.parametrize("kind", ["analysis", pytest.param("backtest", marks=pytest.mark.slow)])
def test_a_click_on_the_map_shows_that_cell(kind, client, visit):
    grid = synthetic_grid()
    if kind == "analysis":
        run = client.submit(cl.Analysis(name="g", data=grid, steps=["anomaly", "trend"])).wait()
    else:
        run = client.submit(cl.BacktestStudy(name="g", data=grid, methods=["seasonal-naive"], horizons=3)).wait()
    page = visit("/study?name=g")
    picture = page.locator("[data-frame]")
    box, frame = picture.bounding_box(), json.loads(picture.get_attribute("data-frame"))
    # Near the top left corner.
    (left, right, *_), (bottom, top, *_) = frame["x"], frame["y"]
    picture.click(
        position={"x": box["width"] * (left + (right - left) * 0.1), "y": box["height"] * (top + (bottom - top) * 0.1)}
    )
    expect(page.locator("#chosen h3")).to_contain_text("70N 10W")
    if kind == "analysis":
        trend = run.dataset().sel(lat=70, lon=350)
        assert float(shown(page, "cell")["trend"][0]) == pytest.approx(float(next(iter(trend.values()))), abs=0.005)


@pytest.mark.slow
def test_the_console_runs_a_recipe_and_downloads_it(client, visit):
    client.submit(cl.CoverageStudy(name="s", processes="arima", methods="oracle", n=20, replicates=3)).wait()
    visit("/cubes")
    page = visit("/sql")
    page.get_by_text("How far along is each study?").click()
    expect(page.locator("#rows tbody tr")).to_have_count(1)
    page.fill("textarea", f"select '{HOSTILE[0]}' as label")
    page.get_by_role("button", name="Run").click()
    expect(page.locator("#rows td")).to_have_text(HOSTILE[0])
    with page.expect_download() as download:
        page.get_by_role("button", name="Download CSV").click()
    assert download.value.path().read_text().startswith("label\n")
