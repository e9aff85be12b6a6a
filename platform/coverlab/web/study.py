"""One study: its report as it stands, with filters, failures and downloads."""

import io
import json
import tempfile
import threading
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from flask import Response, abort, render_template, request
from werkzeug.exceptions import NotFound

from coverlab.catalogue import queue, studies
from coverlab.report import page
from coverlab.report.base import Report
from coverlab.report.chart import SUFFIXES, NothingToDraw
from coverlab.results.base import Results
from coverlab.results.export import export
from coverlab.shell import command
from coverlab.web import cells
from coverlab.web.context import backend, download
from coverlab.web.studies import waiting
from coverlab_workers.errors import CoverlabError, InputError

# Matplotlib's settings are those of the whole process.
_DRAWING = threading.Lock()
_MOST_CAUSES, _MOST_CHOICES = 50, 200
_FORMATS = ("csv", "xlsx", "tex", "nc")


def study() -> str:
    results, filters = _selected()
    with results.database.reading() as connection:
        status = studies.status(connection, results.name)
        status["reason"] = waiting(connection, queue.workers_by_service(connection))(status)
    shown: dict[str, Any] = {"status": status, "filters": filters, "is_live": status["state"] in studies.UNFINISHED}
    if results.only == frozenset():
        return render_template("study.html", **shown, absent="No condition has all of those values.")
    try:
        with _DRAWING:
            report, content = _drawn(results, _version(results, status))
            shown |= vars(content) | {"grid": cells.explorer(report)}
    except CoverlabError as error:
        shown["absent"] = f"The report cannot be made just now: {error}"
    return render_template("study.html", **shown, causes=_causes(results), tables=_tables(results, status))


def _version(results: Results, status: dict[str, Any]) -> str:
    """It changes whenever the report may."""
    progress = [(each.id, each.summarised, each.failures, each.finished) for each in results.scenarios()]
    return repr([status | {"seconds_left": None}, progress])


@lru_cache(maxsize=8)
def _drawn(results: Results, version: str) -> tuple[Report, page.Page]:
    report = Report.of(results, page.MAX_PANELS)
    return report, page.of_study(report)


def _selected() -> tuple[Results, dict[str, list[str]]]:
    """The results of the conditions that the filters keep, and the values that each filter can take."""
    name, home = request.args.get("name", "").replace("\0", ""), backend()
    try:
        results = Results.of(name, home)
    except InputError:
        abort(404, f"There is no study {name!r}. It may have been deleted.")
    scenarios = results.scenarios() if Report.of(results).has_filters else []
    factors = [_factors(each) for each in scenarios]
    keys = dict.fromkeys(key for own in factors for key in own)
    values = {key: list(dict.fromkeys(own[key] for own in factors if key in own)) for key in keys}
    filters = {key: each for key, each in values.items() if 1 < len(each) <= _MOST_CHOICES}
    if wanted := {key: value for key in values if (value := request.args.get(f"by.{key}"))}:
        # A condition that lacks a factor, as the oracle lacks those of other methods, stays for comparison.
        kept = [
            each
            for each, own in zip(scenarios, factors, strict=True)
            if all(own.get(k, x) == x for k, x in wanted.items())
        ]
        results = replace(results, only=frozenset((each.source, each.n, each.method) for each in kept))
    return results, filters


def _factors(scenario: Any) -> dict[str, str]:
    found = {"method": scenario.method, "source": scenario.source} | ({"n": scenario.n} if scenario.n else {})
    for role in ("source", "method"):
        found |= {f"{role} {key}" if key in found else key: x for key, x in scenario.varied[role].items()}
    return {key: x if isinstance(x, str) else json.dumps(x) for key, x in found.items()}


def _causes(results: Results) -> list[dict[str, Any]]:
    """The commonest causes of failure, each with its first case. Messages that differ only in numbers are one."""
    frame = results.failure_causes()
    flags, causes = results.backend.settings.flags(), []
    frame["cause"] = frame["message"].astype(str).str.replace(r"\d+(\.\d+)?(e[-+]?\d+)?", "#", regex=True)
    for _, rows in frame.groupby(["error", "cause"], sort=False):
        first = rows.astype(object).where(rows.notna(), None).iloc[0].to_dict()
        which = {key: first[key] for key in ("source", "n", "method", "replicate")}
        replay = command("replay", results.name, **which, **flags) if results.has_replicates else ""
        causes.append(first | {"count": int(rows["count"].sum()), "methods": rows["method"].unique(), "replay": replay})
    return sorted(causes, key=lambda cause: -cause["count"])[:_MOST_CAUSES]


def _tables(results: Results, status: dict[str, Any]) -> list[tuple[str, str]]:
    """What can be downloaded, and in which format."""
    found = [("results", "csv"), *(("results", each) for each in ("xlsx", "tex") if results.has_scores)]
    found += [("results", "nc")] * (results.has_replicates and not results.has_scores)
    for what, reader in (("series", "by_series"), ("estimates", "estimates")):
        found += [(what, "csv")] * (getattr(type(results), reader) is not getattr(Results, reader))
    with suppress(InputError):
        found += [("episodes", "csv")] * bool(len(results.episodes()))
    found += [("failures", "csv")] * bool(status["failures"])
    return found + [("warnings", "csv")] * bool(len(results.view("warnings")))


def _nonempty() -> Results:
    if (results := _selected()[0]).only == frozenset():
        abort(404, "No condition has all of those values.")
    return results


def table() -> Response:
    results, what, suffix = _nonempty(), request.args.get("what", "results"), request.args.get("format", "csv")
    # Passwords are hidden only in CSV, so the other formats are for tables with no messages.
    if suffix not in (_FORMATS if what == "results" else ("csv",)) or what == "replicates":
        abort(404, "That cannot be downloaded here. Use: coverlab export")
    with tempfile.TemporaryDirectory() as folder:
        export(results, path := Path(folder, f"table.{suffix}"), what)
        return download(path.read_bytes(), f"{results.name}-{what}", suffix)


def figure() -> Response:
    results, title, suffix = _nonempty(), request.args.get("title"), request.args.get("format", "svg")
    with _DRAWING:
        for name, _, make in Report.of(results).charts() if f".{suffix}" in SUFFIXES else ():
            with suppress(NothingToDraw):
                if name == title:
                    make().figure().savefig(content := io.BytesIO(), format=suffix)
                    return download(content.getvalue(), f"{results.name}-{title}", suffix)
    raise NotFound("The study has no such figure.")


def report_file() -> Response:
    results = _nonempty()
    with _DRAWING:
        return download(page.render(page.with_failures(results)), results.name, "html")
