"""The state of studies as it is now, for readers that may not write, and finding studies by it."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import leases
from coverlab.catalogue.studies import INTERRUPTED, QUEUED, RUNNING, Record
from coverlab.catalogue.tables import scenario, study

_SEARCHED = ("name", "owner", "kind", "state")
_ACCENTS = re.compile("[\u0300-\u036f]")


def _total(column: Any) -> Any:
    return sa.select(sa.func.sum(column)).where(scenario.c.study == study.c.name).scalar_subquery()


ORDERS = {name: study.c[name] for name in (*_SEARCHED, "submitted")} | {
    "progress": 1.0 * _total(scenario.c.replicates_done) / sa.func.nullif(_total(scenario.c.replicates_planned), 0),
    "failures": _total(scenario.c.failures),
}


def corrections(connection: sa.Connection) -> dict[str, Record]:
    """Give the true status of each study that is recorded as running, though its process has died or stalled."""
    columns = (*study.c["name", "detached", "machine", "pid"], (study.c.lease < leases.Clock()).label("has_lapsed"))
    found = {}
    for row in connection.execute(sa.select(*columns).where(study.c.state == RUNNING)):
        if row.has_lapsed or leases.is_dead(row):
            message = "the process that ran it is gone or stalled"
            state = QUEUED if row.detached else INTERRUPTED
            found[row.name] = {"state": state, "message": message, "seconds_left": None}
    return found


def matching(connection: sa.Connection, words: Sequence[str], order: str, *, descending: bool) -> list[str]:
    """Name the studies that have each word in their name, owner, kind or true state, in one of the `ORDERS`.

    Text is compared here, since each database has its own idea of the case of letters that are not ASCII.
    """
    states = {name: status["state"] for name, status in corrections(connection).items()}
    key = ORDERS[order].desc() if descending else ORDERS[order].asc()
    rows = connection.execute(sa.select(*study.c[_SEARCHED]).order_by(key.nulls_last(), study.c.name)).all()
    found = [(name, owner, kind, states.get(name, state)) for name, owner, kind, state in rows]
    if order == "state":
        found.sort(key=lambda row: row[-1], reverse=descending)
    for word in map(_folded, words):
        found = [row for row in found if word in _folded(" ".join(row))]
    return [name for name, *_ in found]


def _folded(text: str) -> str:
    """Give a form of the text in which case, accents and the way that letters are encoded make no difference.

    >>> _folded("Étude") == _folded("E\\u0301TUDE"), _folded("Straße") == _folded("STRASSE")
    (True, True)
    """
    letters = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).upper().casefold())
    return _ACCENTS.sub("", letters)
