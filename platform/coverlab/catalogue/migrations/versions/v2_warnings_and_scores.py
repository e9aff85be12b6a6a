"""The warnings of users' code and more scores, both unknown for stored replicates; and what deleting needs to know."""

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
    for view in ("results", "inference_results", "episode_results", "forecasts"):  # their kinds make them again
        op.execute(f"DROP VIEW IF EXISTS {view}")
    _change("_figure", added=("bias", "mae", "rmse", "mase"))
    _change("_episode_figure", added=("log_score",), optional=("hits", "false_alarms"))
    _change("_forecast", optional=("lower", "upper"))
    connection = op.get_bind()
    definitions = connection.execute(sa.text("SELECT condition, CAST(definition AS TEXT) FROM _claim"))
    built_in = {key for key, definition in definitions if not json.loads(definition).get("fingerprints")}
    for key, start, stop in connection.execute(sa.text("SELECT condition, start, stop FROM _block")).all():
        if key not in built_in:
            row = {"condition": key, "start": start, "replicate": start, "flags": "1" * (stop - start)}
            connection.execute(
                warning.insert(), row | {"category": "unknown", "pattern": _UNKNOWN, "message": _UNKNOWN}
            )


def _change(name: str, added: tuple[str, ...] = (), optional: tuple[str, ...] = ()) -> None:
    """Add scores to a kind's table, and let columns be NULL for a method that gives no limits."""
    if sa.inspect(op.get_bind()).has_table(name):
        with op.batch_alter_table(name) as table:
            for column in (score + suffix for score in added for suffix in ("", "_mcse")):
                table.add_column(Column(column, sa.Double))
            for column in optional:
                table.alter_column(column, nullable=True)
