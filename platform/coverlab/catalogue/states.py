"""The state of studies as it is now, for readers that may not write, and finding studies by it."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import sqlalchemy as sa

from coverlab.catalogue import leases
from coverlab.catalogue.studies import INTERRUPTED, QUEUED, RUNNING, Record
from coverlab.catalogue.tables import scenario, study

_ACCENTS = re.compile("[\u0300-\u036f]")


def _total(column: Any) -> Any:
    return sa.select(sa.func.coalesce(sa.func.sum(column), 0)).where(scenario.c.study == study.c.name).scalar_subquery()


_PROGRESS = 1.0 * _total(scenario.c.replicates_done) / sa.func.nullif(_total(scenario.c.replicates_planned), 0)

ORDERS = {name: study.c[name] for name in ("name", "owner", "kind", "state", "submitted")} | {
    "progress": sa.func.coalesce(_PROGRESS, 0),
    "failures": _total(scenario.c.failures),
}


def corrections(connection: sa.Connection, *conditions: sa.ColumnElement[bool]) -> dict[str, Record]:
    """Give the true status of each such study that is recorded as running, though its process is gone or stalled."""
    columns = (*study.c["name", "detached", "machine", "pid"], (study.c.lease < leases.Clock()).label("has_lapsed"))
    found = {}
    for row in connection.execute(sa.select(*columns).where(study.c.state == RUNNING, *conditions)):
        if row.has_lapsed or leases.is_dead(row):
            message = "the process that ran it is gone or stalled"
            state = QUEUED if row.detached else INTERRUPTED
            found[row.name] = {"state": state, "message": message, "seconds_left": None}
    return found


def matching(connection: sa.Connection, words: Sequence[str]) -> sa.ColumnElement[bool]:
    """Give the condition that a study has each word in its name, owner, kind or true state.

    Text is compared here, since each database has its own idea of the case of letters that are not ASCII.
    """
    if not words:
        return sa.true()
    wanted = list(map(_folded, words))
    rows = connection.execute(sa.select(*study.c["name", "owner", "kind"], _true_state(connection)))
    texts = {row.name: _folded(" ".join(row)) for row in rows}
    return study.c.name.in_([name for name, text in texts.items() if all(word in text for word in wanted)])


def ordering(connection: sa.Connection, order: str, *, descending: bool) -> sa.ColumnElement[Any]:
    """Give what sorts the studies in one of the `ORDERS`."""
    key = _true_state(connection) if order == "state" else ORDERS[order]
    return key.desc() if descending else key.asc()


def _true_state(connection: sa.Connection) -> sa.ColumnElement[str]:
    states = {name: status["state"] for name, status in corrections(connection).items()}
    return sa.case(states, value=study.c.name, else_=study.c.state) if states else study.c.state


def _folded(text: str) -> str:
    """Give a form of the text in which case, accents and the way that letters are encoded make no difference.

    >>> _folded("Étude") == _folded("E\\u0301TUDE"), _folded("Straße") == _folded("STRASSE")
    (True, True)
    """
    letters = unicodedata.normalize("NFKD", unicodedata.normalize("NFKD", text).upper().casefold())
    return _ACCENTS.sub("", letters)
