"""The warnings of users' code, which are unknown for stored replicates; and what deleting needs to know."""

import json

import sqlalchemy as sa
from alembic import op
from sqlalchemy import BigInteger, Column, ForeignKey

revision = "2"
down_revision = "1"

Text = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")

_VIEW = """
    SELECT study, source, n, method, category, message, count, first_replicate FROM (
        SELECT c.study, c.position, c.source, c.n, c.method, w.category, w.message, w.replicate AS first_replicate,
            CAST(SUM(LENGTH(REPLACE(SUBSTR(w.flags, 1, CAST(c.replicates - w.replicate AS INTEGER)), '0', '')))
                OVER alike AS BIGINT) AS count,
            MIN(w.replicate) OVER alike AS earliest
        FROM _claim c JOIN _warning w ON w.condition = c.condition AND w.replicate < c.replicates AND w.category <> ''
        WINDOW alike AS (PARTITION BY c.id, w.category, w.pattern)
    ) AS blocks WHERE first_replicate = earliest
    ORDER BY study, position, first_replicate, category, message"""
_UNKNOWN = "these replicates were stored before coverlab recorded warnings, so they may have given some."


def upgrade() -> None:
    op.create_table("_leftover", *(Column(name, Text, primary_key=True) for name in ("study", "folder")))
    holder = {"host": Text, "machine": Text, "pid": sa.Integer, "lease": sa.Double}
    op.create_table(
        "_upload",
        Column("token", Text, primary_key=True),
        *(Column(name, kind, nullable=False) for name, kind in holder.items()),  # type: ignore[arg-type]
    )
    warning = op.create_table(
        "_warning",
        Column("condition", Text, ForeignKey("_condition.key"), primary_key=True),
        Column("start", BigInteger, primary_key=True),
        *(Column(name, Text, primary_key=True) for name in ("category", "pattern")),
        Column("message", Text, nullable=False),
        Column("replicate", BigInteger, nullable=False),
        Column("flags", Text, nullable=False),
    )
    op.execute(f"CREATE VIEW warnings AS {_VIEW}")
    for view in ("results", "inference_results"):  # their kinds make them again, with the column `warned`
        op.execute(f"DROP VIEW IF EXISTS {view}")
    connection = op.get_bind()
    definitions = connection.execute(sa.text("SELECT condition, CAST(definition AS TEXT) FROM _claim"))
    built_in = {key for key, definition in definitions if not json.loads(definition).get("fingerprints")}
    for key, start, stop in connection.execute(sa.text("SELECT condition, start, stop FROM _block")).all():
        if key not in built_in:
            row = {"condition": key, "start": start, "replicate": start, "flags": "1" * (stop - start)}
            connection.execute(
                warning.insert(), row | {"category": "unknown", "pattern": _UNKNOWN, "message": _UNKNOWN}
            )
