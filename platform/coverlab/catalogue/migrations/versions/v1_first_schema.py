"""The ledger and the studies. Each kind of study adds its own tables and views when a catalogue lacks them."""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, ForeignKey, Integer

revision = "1"
down_revision = None

Text = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")

_CLOCKS = {"sqlite": "(julianday('now') - 2440587.5) * 86400", "postgresql": "date_part('epoch', clock_timestamp())"}

_VIEWS = {
    "studies": """
        SELECT s.name, s.kind, s.owner,
            CASE WHEN NOT ({lapsed}) THEN s.state WHEN s.detached THEN 'queued' ELSE 'interrupted' END AS state,
            CASE WHEN {lapsed} THEN 'the process that ran it is gone or stalled' ELSE s.message END AS message,
            s.priority, COUNT(c.id) AS conditions,
            CAST(COALESCE(SUM(c.blocks_done), 0) AS BIGINT) AS blocks_done,
            CAST(COALESCE(SUM(c.blocks_planned), 0) AS BIGINT) AS blocks_planned,
            CAST(COALESCE(SUM(c.replicates_done), 0) AS BIGINT) AS replicates_done,
            CAST(COALESCE(SUM(c.replicates_planned), 0) AS BIGINT) AS replicates_planned,
            s.computed AS replicates_computed, CAST(COALESCE(SUM(c.failures), 0) AS BIGINT) AS failures,
            s.submitted, s.finished, CASE WHEN NOT ({lapsed}) THEN s.seconds_left END AS seconds_left,
            s.specification, s.versions, s.host
        FROM _study s LEFT JOIN _claim c ON c.study = s.name
        GROUP BY s.name
        ORDER BY s.name""",
    "failures": """
        SELECT c.study, c.source, c.n, c.method, f.replicate, f.series, f.latitude, f.longitude, f.origin,
            f.error, f.message, f.traceback, CAST(f.machine_dependent AS INTEGER) AS machine_dependent
        FROM _claim c JOIN _failure f ON f.condition = c.condition AND f.replicate < c.replicates
        ORDER BY c.study, c.position, f.replicate""",
}


def upgrade() -> None:
    op.create_table("_setting", Column("name", Text, primary_key=True), Column("value", Text, nullable=False))
    op.create_table(
        "_condition",
        Column("key", Text, primary_key=True),
        Column("chunk", Integer),
    )
    op.create_table(
        "_block",
        Column("condition", Text, ForeignKey("_condition.key"), primary_key=True),
        Column("start", BigInteger, primary_key=True),
        Column("stop", BigInteger, nullable=False),
        Column("checksum", Text, nullable=False),
        Column("seconds", Double, nullable=False),
    )
    op.create_table(
        "_failure",
        Column("condition", Text, ForeignKey("_condition.key"), primary_key=True),
        Column("replicate", BigInteger, primary_key=True),
        *(Column(name, Text, nullable=False) for name in ("error", "message", "traceback")),
        *(Column(name, Text) for name in ("series", "origin")),
        *(Column(name, Double) for name in ("latitude", "longitude")),
        Column("machine_dependent", Boolean, nullable=False),
    )
    op.create_table("_service", Column("token", Text, primary_key=True), *_holder())
    op.create_table(
        "_study",
        Column("name", Text, primary_key=True),
        *(Column(name, Text, nullable=False) for name in ("kind", "owner", "state", "submitted", "token")),
        *_holder(),
        Column("detached", Boolean, nullable=False),
        Column("checked", Boolean),
        *(Column(name, Integer, nullable=False) for name in ("priority", "setbacks")),
        *(Column(name, JSON, nullable=False) for name in ("specification", "versions", "options")),
        *(Column(name, Text) for name in ("message", "finished")),
        Column("seconds_left", Double),
        Column("computed", BigInteger, nullable=False),
    )
    counts = ("replicates", "summarised", "failures")
    progress = ("replicates_done", "replicates_planned", "blocks_done", "blocks_planned")
    op.create_table(
        "_claim",
        Column("id", Integer, primary_key=True),
        Column("study", Text, ForeignKey("_study.name"), nullable=False, index=True),
        Column("condition", Text, ForeignKey("_condition.key"), nullable=False, index=True),
        Column("position", Integer, nullable=False),
        *(Column(name, Text, nullable=False) for name in ("source", "method")),
        Column("n", Integer),
        *(Column(name, JSON, nullable=False) for name in ("source_params", "method_params", "varied", "design")),
        Column("definition", JSON, nullable=False),
        Column("finished", Boolean, nullable=False),
        *(Column(name, BigInteger, nullable=False) for name in counts + progress),
    )
    lapsed = f"s.state = 'running' AND s.lease < {_CLOCKS[op.get_bind().dialect.name]}"
    for name, query in _VIEWS.items():
        op.execute(f"CREATE VIEW {name} AS {query.format(lapsed=lapsed)}")


def _holder() -> list[Column[Any]]:
    kinds: dict[str, Any] = {"host": Text, "machine": Text, "pid": Integer(), "lease": Double()}
    return [Column(name, kind, nullable=False) for name, kind in kinds.items()]
