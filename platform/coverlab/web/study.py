"""One study: its report as it stands, with its filters, its map and its failures."""

from functools import lru_cache, partial
from typing import Any

from flask import Response, render_template, request

from coverlab.catalogue import queue, studies
from coverlab.report import page
from coverlab.report.base import Report
from coverlab.results.base import Results
from coverlab.results.causes import causes, replay_command
from coverlab.web import cells, downloads
from coverlab.web.context import DRAWING
from coverlab.web.filters import NONE_KEPT, selected
from coverlab.web.studies import waiting
from coverlab_workers.errors import CoverlabError
from coverlab_workers.hashing import digest


def study() -> Response | str:
    """An open page keeps asking, and names the version that it has. It is sent nothing while that is current."""
    results, filters = selected()
    status = results.status()
    with results.database.reading() as connection:
        status["reason"] = waiting(connection, queue.workers_by_service(connection))(status)
    version = _version(results, status)
    shown: dict[str, Any] = {"version": digest([version, status["seconds_left"]]), "status": status, "filters": filters}
    if request.if_none_match.contains(shown["version"]):
        return Response(status=304)
    shown["is_live"] = status["state"] in studies.UNFINISHED
    if results.only == frozenset():
        return render_template("study.html", **shown, absent=NONE_KEPT)
    if results.has_replicates:
        shown["replay"] = partial(replay_command, results)
    with DRAWING:
        try:
            report, content = _drawn(results, version)
            shown |= vars(content) | {"downloads": downloads.tables_of(results)}
        except CoverlabError as error:
            shown |= {"absent": f"The report cannot be made just now: {error}", "version": ""}
            return render_template("study.html", **shown, causes=causes(results))
        try:
            shown["view"] = cells.view(report)
        except CoverlabError as error:
            shown |= {"no_view": f"The map and the series cannot be drawn just now: {error}", "version": ""}
    return render_template("study.html", **shown)


def _version(results: Results, status: dict[str, Any]) -> str:
    """It changes whenever the report may."""
    progress = [(each.id, each.summarised, each.failures, each.finished) for each in results.scenarios()]
    return repr([status | {"seconds_left": None}, progress])


@lru_cache(maxsize=8)
def _drawn(results: Results, version: str) -> tuple[Report, page.Page]:
    report = Report.of(results, page.MAX_PANELS)
    return report, page.of_study(report)
