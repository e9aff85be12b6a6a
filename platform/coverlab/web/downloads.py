"""A study's downloads. Each states any filter: in its name, and in its title, its note or a column."""

import io
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
from flask import Response, abort, request
from werkzeug.exceptions import NotFound

from coverlab.report import page
from coverlab.report.base import Report
from coverlab.report.chart import SUFFIXES, Chart, NothingToDraw
from coverlab.results.base import Results
from coverlab.results.export import export, with_filter
from coverlab.results.searches import found, search_of
from coverlab.results.text import write_csv
from coverlab.web import cells
from coverlab.web.context import DRAWING, download
from coverlab.web.filters import NONE_KEPT, selected
from coverlab_workers.errors import InputError

_FORMATS = ("csv", "xlsx", "tex", "nc")


def tables_of(results: Results) -> list[tuple[str, str]]:
    """List the tables that have anything to download, each with a format."""
    scenarios = results.scenarios()
    tables = [("found", "csv")] if search_of(results) and len(found(results)) else []
    if any(scenario.summarised > scenario.failures for scenario in scenarios) or not results.has_replicates:
        tables += [("results", "csv")] * results.fits_a_table()
        tables += [("results", suffix) for suffix in ("xlsx", "tex") if results.has_scores]
        tables += [("results", "nc")] * (results.has_replicates and not results.has_scores)
        for what, reader in (("series", "by_series"), ("estimates", "estimates")):
            tables += [(what, "csv")] * (getattr(type(results), reader) is not getattr(Results, reader))
        with suppress(InputError):
            tables += [("episodes", "csv")] * bool(len(results.episodes()))
    tables += [("failures", "csv")] * any(scenario.failures for scenario in scenarios)
    return tables + [("warnings", "csv")] * bool(len(results.view("warnings")))


def table() -> Response:
    results = _nonempty()
    what = request.args.get("what", "results")
    suffix = request.args.get("format", "csv")
    # Passwords are hidden only in CSV, so the other formats are for tables with no messages.
    if suffix not in (_FORMATS if what == "results" else ("csv",)) or what == "replicates":
        abort(404, "That cannot be downloaded here. Use: coverlab export")
    with tempfile.TemporaryDirectory() as folder:
        export(results, path := Path(folder, f"table.{suffix}"), what)
        return _named(path.read_bytes(), results, what, suffix)


def figure() -> Response:
    results = _nonempty()
    with DRAWING:
        for title, _, make in Report.of(results).charts():
            with suppress(NothingToDraw):
                if title == request.args.get("title"):
                    return _picture(make(), results, title)
    raise NotFound("The study has no such figure.")


def chosen_map() -> Response:
    results = _nonempty()
    with DRAWING:
        explorer = cells.explorer_of(Report.of(results))
        what = "-".join(["map", *(menu.chosen for menu in explorer.menus.values())])
        if request.args.get("format") == "csv":
            return _numbers(explorer.values(), results, what)
        return _picture(explorer.map(), results, what)


def chosen_series() -> Response:
    results = _nonempty()
    with DRAWING:
        explorer = cells.explorer_of(Report.of(results))
        try:
            index = cells.chosen(explorer)
        except cells.NoSuchSeries as error:
            abort(404, str(error))
        if index is None:
            abort(404, "No cell is chosen. Give its latitude and longitude.")
        what = f"{explorer.source} at {explorer.names[index]}"
        if request.args.get("format") == "csv":
            return _numbers(explorer.series(index), results, what)
        return _picture(explorer.chart(index), results, what, what)


def report_file() -> Response:
    results = _nonempty()
    with DRAWING:
        return _named(page.render(page.with_failures(results)), results, "", "html")


def _nonempty() -> Results:
    results, _ = selected()
    if results.only == frozenset():
        abort(404, NONE_KEPT)
    return results


def _picture(chart: Chart, results: Results, what: str, heading: str = "") -> Response:
    suffix = request.args.get("format", "svg")
    if f".{suffix}" not in SUFFIXES:
        abort(404, "A figure can be downloaded as svg, png or pdf.")
    filtered = results.selection and f"Filtered to {results.selection}"
    chart.figure("\n".join(filter(None, [heading, filtered]))).savefig(content := io.BytesIO(), format=suffix)
    return _named(content.getvalue(), results, what, suffix)


def _numbers(frame: pd.DataFrame, results: Results, what: str) -> Response:
    write_csv(with_filter(results, frame), content := io.StringIO())
    return _named(content.getvalue(), results, what, "csv")


def _named(content: Any, results: Results, what: str, suffix: str) -> Response:
    parts = results.name, what, results.selection.replace(" = ", "=")
    return download(content, "-".join(filter(None, parts)), suffix)
