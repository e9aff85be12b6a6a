"""The list of studies, and the services that run them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import sqlalchemy as sa
from flask import render_template, request

from coverlab.catalogue import queue, service_jobs, states
from coverlab.catalogue.database import NoCatalogue
from coverlab.catalogue.studies import QUEUED, RUNNING, STATUS
from coverlab.catalogue.tables import study
from coverlab.web.context import backend

_PAGE = 20
# The host of each, and its number of workers.
Services = list[tuple[str, int | None]]


# With no type, PostgreSQL would take an empty list for one of numbers.
_NAMES = sa.bindparam("names", type_=sa.Text(), expanding=True)
_ROWS = sa.text(f"SELECT {STATUS} FROM studies WHERE name IN :names").bindparams(_NAMES)
# The view `warnings` would count those of every study first.
_WARNINGS = sa.text("""
    SELECT c.study, SUM(LENGTH(REPLACE(SUBSTR(w.flags, 1, CAST(c.replicates - w.replicate AS INTEGER)), '0', '')))
    FROM _claim c JOIN _warning w ON w.condition = c.condition AND w.replicate < c.replicates AND w.category <> ''
    WHERE c.study IN :names GROUP BY c.study""").bindparams(_NAMES)


def studies() -> str:
    """The names are chosen first, since the view `studies` sums up the conditions of each that it is asked for."""
    words = request.args.get("search", "").split()
    sort = request.args.get("sort", "")
    sort = sort if sort.removeprefix("-") in states.ORDERS else "-submitted"
    with (database := backend().database).reading() as connection:
        matching = states.matching(connection, words)
        total = connection.scalar(sa.select(sa.func.count()).select_from(study).where(matching)) or 0
        services = queue.workers_by_service(connection)
        if not (total or words or services):
            raise NoCatalogue(database)
        pages = max(1, -(-total // _PAGE))
        page = min(max(request.args.get("page", 1, int), 1), pages)
        ordering = states.ordering(connection, sort.removeprefix("-"), descending=sort.startswith("-"))
        chosen = sa.select(study.c.name).where(matching).order_by(ordering, study.c.name)
        names = {"names": list(connection.scalars(chosen.limit(_PAGE).offset(_PAGE * (page - 1))))}
        corrections = states.corrections(connection, study.c.name.in_(names["names"]))
        found = {row.name: row._asdict() | corrections.get(row.name, {}) for row in connection.execute(_ROWS, names)}
        warned = {name: int(count) for name, count in connection.execute(_WARNINGS, names)}
        why_waiting = waiting(connection, services)
    rows = [
        found[name] | {"warnings": warned.get(name, 0), "reason": why_waiting(found[name])} for name in names["names"]
    ]
    return render_template("studies.html", rows=rows, total=total, page=page, pages=pages, sort=sort, services=services)


def waiting(connection: sa.Connection, services: Services) -> Callable[[dict[str, Any]], str]:
    """A function from a study's status to the reason why it waits, which is empty if it does not."""
    served = sa.select(study.c.name, study.c.owner, study.c.priority).where(study.c.detached, study.c.state == RUNNING)
    jobs = [job.id for job in service_jobs.listed(connection) if job.id]
    return partial(_why_waiting, connection.execute(served).all() if services else [], services, jobs)


def _why_waiting(served: Sequence[Any], services: Services, batch_jobs: list[str], status: dict[str, Any]) -> str:
    if status["state"] not in (QUEUED, RUNNING):
        return ""
    running = [name for name, *group in served if group == [status["owner"], status["priority"]]]
    if status["state"] == RUNNING:
        is_idle = status["name"] in running and services and all(workers == 0 for _, workers in services)
        return "The service has no workers just now." if is_idle else ""
    if not services and batch_jobs:
        return f"It waits for the service's batch job {batch_jobs[0]}. For the reason, run: coverlab status"
    if not services:
        return "It waits because no service is up. Start one with: coverlab serve"
    if len(running) >= queue.STUDIES_AT_ONCE:
        return f"It waits its turn: {status['owner']} already has {len(running)} studies of this priority running."
    return "It waits to be tried again." if status["message"] else "A service is about to take it."
