"""The warnings of users' code. A block has a row for each kind of warning, with a flag for each replicate.

Messages that differ only in their numbers are of one kind. The row with no category flags the replicates that had any.
"""

import re
from collections import defaultdict
from collections.abc import Sequence

import sqlalchemy as sa

from coverlab.catalogue.tables import warning
from coverlab_workers.errors import KEEPS_STATE, NOT_REPRODUCIBLE

# The category of replicates that were stored before warnings were recorded.
UNKNOWN = "unknown"
_NUMBER = re.compile(r"0x[0-9a-f]+|[-+]?\d+(\.\d*)?(e[-+]?\d+)?")

WARNED = f"""(
    SELECT CASE WHEN MAX(w.category) = '{UNKNOWN}' THEN NULL ELSE CAST(COALESCE(SUM(
        LENGTH(REPLACE(SUBSTR(w.flags, 1, CAST(c.replicates - w.replicate AS INTEGER)), '0', ''))), 0) AS BIGINT) END
    FROM _warning w
    WHERE w.condition = c.condition AND w.replicate < c.replicates AND w.category IN ('', '{UNKNOWN}')
) AS warned"""
"""For a kind's view: how many replicates of the scenario `c` gave a warning, or NULL if that is unknown."""


def among(connection: sa.Connection, key: str, start: int, stop: int) -> list[tuple[int, str, str]]:
    """The replicate, category and message of each. All of one kind in a block have the message of the first."""
    ends = warning.c.replicate + sa.func.length(warning.c.flags)
    ours = (warning.c.condition == key) & (warning.c.category != "") & (warning.c.replicate < stop) & (ends > start)
    return [
        (replicate, row.category, row.message)
        for row in connection.execute(warning.select().where(ours))
        for replicate, flag in enumerate(row.flags, row.replicate)
        if flag == "1" and start <= replicate < stop
    ]


def replace(
    connection: sa.Connection, key: str, start: int, computed: list[int], new: Sequence[tuple[int, str, str]]
) -> None:
    """Make these the warnings of the replicates that were just `computed`, in the block from `start`."""
    this = (warning.c.condition == key) & (warning.c.start == start)
    last = connection.scalar(sa.select(sa.func.max(warning.c.replicate + sa.func.length(warning.c.flags))).where(this))
    again = set(computed)
    kept = [each for each in among(connection, key, start, last) if each[0] not in again] if last else []
    flagged: defaultdict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for replicate, category, message in sorted([*kept, *new], key=lambda each: each[0]):
        flagged[category, _NUMBER.sub("0", message)].setdefault(replicate, message)
        if category not in (UNKNOWN, NOT_REPRODUCIBLE, KEEPS_STATE):
            flagged["", ""][replicate] = ""
    connection.execute(warning.delete().where(this))
    for (category, pattern), messages in flagged.items():
        first, flags = min(messages), "".join("01"[k in messages] for k in range(min(messages), max(messages) + 1))
        row = {"category": category, "pattern": pattern, "message": messages[first], "replicate": first, "flags": flags}
        connection.execute(warning.insert(), {"condition": key, "start": start, **row})
