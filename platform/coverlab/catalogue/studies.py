"""Studies in the catalogue: their definitions, their state, and their figures."""

import getpass
import os
import platform
import socket
import uuid
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import psutil
import sqlalchemy as sa

from coverlab.catalogue.database import Database
from coverlab.catalogue.tables import claim, condition, figure, forecast, series_figure, study
from coverlab_workers.errors import InputError, choices

RUNNING, DONE, FAILED, CANCELLED, INTERRUPTED = "running", "done", "failed", "cancelled", "interrupted"
_PACKAGES = ("coverlab", "numpy", "scipy", "numba", "pandas", "statsmodels", "dask", "distributed", "zarr")

Record = dict[str, Any]


@dataclass(frozen=True)
class Submission:
    """One run's hold on a study. A later submission under the same name ends it."""

    name: str
    token: str

    @property
    def current(self) -> sa.ColumnElement[bool]:
        return (study.c.name == self.name) & (study.c.token == self.token)


def register(connection: sa.Connection, specification: Record) -> Submission:
    """Make this the study's definition."""
    submission = Submission(specification["name"], uuid.uuid4().hex)
    values = {
        "kind": specification["kind"],
        "owner": _owner(),
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "token": submission.token,
        "state": RUNNING,
        "submitted": now(),
        "specification": specification,
        "versions": {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}},
        "computed": 0,
        **dict.fromkeys(("message", "finished", "seconds_left")),
    }
    if not connection.execute(study.update().where(study.c.name == submission.name).values(values)).rowcount:
        connection.execute(study.insert().values(name=submission.name, **values))
    return submission


def enter_claims(connection: sa.Connection, submission: Submission, claims: list[Record]) -> list[Any]:
    """Make these the study's claims. Returns each one's id, and how many replicates its figures cover.

    A claim that only grows keeps its figures until newer ones replace them.
    """
    ours = sa.select(claim).where(claim.c.study == submission.name)
    unused = {(row.condition, row.source, row.method): row for row in connection.execute(ours)}
    kept, added = [], []
    for position, new in enumerate(claims):
        place = (new["condition"], new["source"], new["method"])
        if place in unused and unused[place].replicates <= new["replicates"]:
            kept.append({**new, "position": position, "which": unused.pop(place).id})
        else:
            added.append({**new, "position": position, "study": submission.name, "summarised": 0, "failures": 0})
    which = claim.c.id == sa.bindparam("which")
    dropped = [{"which": row.id} for row in unused.values()]
    for change, rows in (
        (claim.delete().where(which), dropped),
        (claim.update().where(which), kept),
        (claim.insert(), added),
    ):
        if rows:
            connection.execute(change, rows)
    entered = ours.with_only_columns(claim.c.id, claim.c.summarised).order_by(claim.c.position)
    return list(connection.execute(entered))


def state_of(connection: sa.Connection, submission: Submission) -> str | None:
    """None once a later submission has taken the study over."""
    return connection.scalar(sa.select(study.c.state).where(submission.current))


def status(connection: sa.Connection, name: str) -> Record:
    row = connection.execute(sa.text("SELECT * FROM studies WHERE name = :name"), {"name": name}).mappings().one()
    return {key: value for key, value in row.items() if key not in ("specification", "versions")}


def report(connection: sa.Connection, submission: Submission, computed: int, seconds_left: float | None) -> bool:
    """Note the progress, and say whether this submission may still write the study's figures."""
    left = sa.case((study.c.state == RUNNING, sa.literal(seconds_left, sa.Double)))
    change = study.update().where(submission.current).values(computed=computed, seconds_left=left)
    return bool(connection.execute(change).rowcount)


def publish(
    connection: sa.Connection, claim_id: int, counts: Record, figures: list[Record], series: list[Record]
) -> None:
    """Replace a claim's counts, its figures if any are given, and those of the series given."""
    connection.execute(claim.update().where(claim.c.id == claim_id).values(counts))
    if figures:
        connection.execute(figure.delete().where(figure.c.claim == claim_id))
        connection.execute(figure.insert().values(claim=claim_id), figures)
    if series:
        stale = (series_figure.c.claim == claim_id) & (series_figure.c.position == sa.bindparam("number"))
        numbers = [{"number": number} for number in {row["position"] for row in series}]
        connection.execute(series_figure.delete().where(stale), numbers)
        connection.execute(series_figure.insert().values(claim=claim_id), series)


def publish_forecasts(connection: sa.Connection, claim_id: int, start: int, stop: int, rows: list[Record]) -> None:
    """Replace those of the series from `start` to `stop`."""
    among = (forecast.c.position >= start) & (forecast.c.position < stop)
    connection.execute(forecast.delete().where(forecast.c.claim == claim_id, among))
    if rows:
        connection.execute(forecast.insert().values(claim=claim_id), rows)


def finish(connection: sa.Connection, which: sa.ColumnElement[bool], state: str, message: str | None = None) -> bool:
    """End a study that is running, and say whether it was."""
    change = study.update().where(which, study.c.state == RUNNING)
    return bool(
        connection.execute(change.values(state=state, message=message, finished=now(), seconds_left=None)).rowcount
    )


def cancel(connection: sa.Connection, name: str) -> bool:
    return finish(connection, study.c.name == name, CANCELLED)


def mark_abandoned(database: Database) -> None:
    """A run that was killed outright could not say so. Say it for those of this machine."""
    with database.reading() as connection:
        here = sa.select(study.c.name, study.c.token, study.c.pid).where(
            study.c.state == RUNNING, study.c.host == socket.gethostname()
        )
        dead = [row for row in connection.execute(here) if not _is_alive(row.pid)]
    for row in dead:
        with database.writing() as connection:
            finish(connection, Submission(row.name, row.token).current, INTERRUPTED, "its process was killed")


def require_study(connection: sa.Connection, name: str) -> None:
    names = connection.scalars(sa.select(study.c.name).order_by(study.c.name)).all()
    if name not in names:
        cure = choices(name, names) if names else "It has none yet: run one, or check COVERLAB_HOME."
        raise InputError(f"the catalogue has no study {name!r}. {cure}")


def claims_of(connection: sa.Connection, name: str) -> list[sa.Row[Any]]:
    """Each with its condition's definition."""
    joined = sa.select(claim, condition.c.definition).join(condition).where(claim.c.study == name)
    return list(connection.execute(joined.order_by(claim.c.position)))


def _is_alive(pid: int) -> bool:
    try:
        return bool(psutil.Process(pid).status() != psutil.STATUS_ZOMBIE)
    except psutil.Error:
        return bool(psutil.pid_exists(pid))


def _owner() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
