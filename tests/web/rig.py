"""What the tests of the served pages share."""

import html
import io
import json
import re
from contextlib import contextmanager
from functools import partial

import pandas as pd
import pytest
from playwright.sync_api import expect

import coverlab as cl
from coverlab.settings import Settings
from coverlab.web import app
from tests.browser import chromium
from tests.helpers import serve_on_loopback, synthetic_grid

expect.set_options(timeout=120_000)
QUICK_TREND = cl.steps.Trend(interval="least-squares")


def visitor(*arguments):
    return app.create(Settings.resolve(None, None, None, None, None), *arguments).test_client()


def words(response, status=200):
    assert response.status_code == status, response.text
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


def names(response):
    return re.findall(r'<td class="text name"><a [^>]*>(.*?)</a>', response.text)


def links(response):
    return [html.unescape(each) for each in re.findall(r'href="(/study/[^"]*)"', response.text)]


def csv_of(response):
    assert response.status_code == 200, response.text
    return pd.read_csv(io.StringIO(response.text))


@contextmanager
def served():
    server = serve_on_loopback(app.create(Settings.resolve(None, None, None, None, None)))
    try:
        yield server.port
    finally:
        server.shutdown()


@pytest.fixture
def visit():
    """Opens a path on the server, in Chromium. Ask for it after `catalogue`."""

    with served() as port, chromium() as open_page:
        yield partial(open_page, f"http://127.0.0.1:{port}")


def cloud_grid(**changes):
    grid = synthetic_grid(**changes)
    grid["cloud"].attrs["units"] = "%"
    return grid


def position(frame, size, latitude, longitude):
    """The pixel of a map's picture at that place."""
    (left, right, west, east), (bottom, top, south, north) = (json.loads(frame)[axis] for axis in "xy")
    x = left + (right - left) * ((longitude - west) % 360) / (east - west)
    y = bottom + (top - bottom) * (latitude - south) / (north - south)
    return {"x": x * size["width"], "y": y * size["height"]}


def choose(page, name, value):
    with page.expect_navigation():
        page.select_option(f"form select[name='{name}']", value)


def downloaded(page, selector):
    with page.expect_download() as download:
        page.locator(selector).click()
    return download.value
