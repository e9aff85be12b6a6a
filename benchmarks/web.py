"""The page that lists the studies."""

import tempfile
from collections.abc import Callable
from functools import partial

import coverlab as cl
from benchmarks.timing import seconds, spread
from coverlab.settings import Settings
from coverlab.web import app


def _page(home: str, count: int) -> Callable[[str], object]:
    """Of a home with so many queued studies, each of four conditions."""
    with cl.Client(home) as client:
        for k in range(count):
            study = cl.CoverageStudy(name=f"s{k}", processes="arima", methods=["sieve", "oracle"], n=[30, 60], seed=k)
            client.submit(study, detach=True)
    visitor = app.create(Settings.resolve(home, None, None, None, None)).test_client()
    assert f"of {count:,} studies" in visitor.get("/").text
    return visitor.get


def listing() -> str:
    lines = ["With 2,000 studies, beside 20. Target: 2."]
    with tempfile.TemporaryDirectory() as folder:
        pages = [_page(f"{folder}/{count}", count) for count in (2000, 20)]
        for path in ("/", "/?sort=owner", "/?search=s", "/?sort=progress"):
            turns = [[seconds(partial(page, path)) for page in pages] for _ in range(31)]
            lines.append(f"{path} takes {spread([many / few for many, few in turns])} times as long.")
    return "\n  ".join(lines)
