"""Pages in Chromium, and in Firefox."""

import json
import shutil
import urllib.request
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
            page.set_default_timeout(180_000)  # a busy machine draws a report slowly
            page.goto(address + path)
            return page

        yield open_page
        for page in pages:
            assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0 && image.alt)")
            page.set_viewport_size({"width": 360, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth") == 360
        browser.close()
    assert faults == [], faults


@contextmanager
def firefox(processes, port):
    """Yields a function that sends a command of WebDriver to a Firefox, whose every request goes to that local port."""
    from tests.helpers import until
    from tests.service.rig import free_port, is_listening

    program, driver = shutil.which("firefox-esr") or shutil.which("firefox"), shutil.which("geckodriver")
    if not (program and driver):
        pytest.skip("firefox and geckodriver are not both on the PATH")
    own = free_port()
    processes.start(driver, "--host", "127.0.0.1", "--port", str(own), "--websocket-port", str(free_port()))
    until(lambda: is_listening(own))

    def send(path, body, method="POST"):
        request = urllib.request.Request(
            f"http://127.0.0.1:{own}/session{path}", json.dumps(body).encode(), method=method
        )
        request.add_header("Content-Type", "application/json")
        with urllib.request.urlopen(request, timeout=300) as answer:
            return json.load(answer)["value"]

    proxy = {"proxyType": "manual", "httpProxy": f"127.0.0.1:{port}", "sslProxy": f"127.0.0.1:{port}"}
    options = {"binary": program, "args": ["-headless"], "prefs": {"network.dns.disabled": True}}
    session = send("", {"capabilities": {"alwaysMatch": {"proxy": proxy, "moz:firefoxOptions": options}}})["sessionId"]
    try:
        yield lambda command, **body: send(f"/{session}/{command}", body)
    finally:
        send(f"/{session}", {}, "DELETE")


def shown(page, key):
    """The rows that the table with that id shows."""
    rows = page.evaluate(f"[...document.querySelectorAll('#{key} tr')].map(r => [...r.cells].map(c => c.textContent))")
    return pd.DataFrame(rows[1:], columns=rows[0])
