"""Pages in Chromium."""

import shutil
from contextlib import contextmanager

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

_QUIET = [f"--disable-{each}" for each in ("gpu", "quic", "background-networking", "component-update", "sync")]


@contextmanager
def chromium():
    """Yields a function that opens a page, which may fetch only what lies under its `address`.

    At the end nothing may have been logged, fetched from elsewhere or left broken, even on a phone.
    """
    if not (program := shutil.which("chromium")):
        pytest.skip("chromium is not on the PATH")
    pages, faults = [], []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=_QUIET)

        def open_page(address, path="", **options):
            pages.append(page := browser.new_page(**options))
            for event in ("console", "pageerror", "dialog"):
                page.on(event, lambda what: faults.append(str(what)))
            page.on("request", lambda asked: asked.url.startswith((address, "data:")) or faults.append(asked.url))
            page.goto(address + path)
            return page

        yield open_page
        for page in pages:
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0 && image.alt)")
            page.set_viewport_size({"width": 360, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") == 360
        browser.close()
    assert faults == [], faults


def shown(page, key):
    """The rows that the table with that id shows."""
    rows = page.evaluate(f"[...document.querySelectorAll('#{key} tr')].map(r => [...r.cells].map(c => c.textContent))")
    return pd.DataFrame(rows[1:], columns=rows[0])
