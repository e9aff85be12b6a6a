"""The ledger, studies and their figures, and the views `results`, `series_results`, `studies`, `failures`."""

from alembic import op
from sqlalchemy import JSON, BigInteger, Column, Double, ForeignKey, Integer, Text

revision = "1"
down_revision = None

_SCORES = ("coverage", "below", "above", "length", "interval_score", "scaled_interval_score")

_VIEWS = {
    "results": """
        SELECT c.study, c.source, c.n, c.method, f.horizon, f.level, f.replicates, c.failures,
            f.coverage, f.coverage_mcse, f.below, f.below_mcse, f.above, f.above_mcse, f.length, f.length_mcse,
            f.interval_score, f.interval_score_mcse, f.scaled_interval_score, f.scaled_interval_score_mcse,
            c.source_params, c.method_params, c.condition
        FROM _claim c JOIN _figure f ON f.claim = c.id
        ORDER BY c.study, c.position, f.horizon, f.level""",
    "series_results": """
        SELECT c.study, c.source, c.n, c.method, f.series, f.latitude, f.longitude, f.level,
            f.replicates, f.failures, f.observations,
            f.coverage, f.below, f.above, f.length, f.interval_score, f.scaled_interval_score
        FROM _claim c JOIN _series_figure f ON f.claim = c.id
        ORDER BY c.study, c.position, f.position, f.level""",
    "studies": """
        SELECT s.name, s.kind, s.owner, s.state, s.message, t.conditions, t.blocks_done, t.blocks_planned,
            t.replicates_done, t.replicates_planned, s.computed AS replicates_computed, t.failures,
            s.submitted, s.finished, s.seconds_left, s.specification, s.versions, s.host
        FROM _study s JOIN (
            SELECT study, COUNT(*) AS conditions, SUM(failures) AS failures,
                SUM(blocks_done) AS blocks_done, SUM(blocks_planned) AS blocks_planned,
                SUM(replicates_done) AS replicates_done, SUM(replicates_planned) AS replicates_planned
            FROM _claim GROUP BY study
        ) t ON t.study = s.name
        ORDER BY s.name""",
    "failures": """
        SELECT c.study, c.source, c.n, c.method, f.replicate, f.series, f.latitude, f.longitude, f.origin,
            f.error, f.message, f.traceback
        FROM _claim c JOIN _failure f ON f.condition = c.condition AND f.replicate < c.replicates
        ORDER BY c.study, c.position, f.replicate""",
}


def upgrade() -> None:
    op.create_table("_setting", Column("name", Text, primary_key=True), Column("value", Text, nullable=False))
    op.create_table(
        "_condition",
        Column("key", Text, primary_key=True),
        Column("definition", JSON, nullable=False),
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
    )
    op.create_table(
        "_study",
        Column("name", Text, primary_key=True),
        *(Column(name, Text, nullable=False) for name in ("kind", "owner", "host", "state", "submitted", "token")),
        Column("pid", Integer, nullable=False),
        *(Column(name, JSON, nullable=False) for name in ("specification", "versions")),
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
        Column("condition", Text, ForeignKey("_condition.key"), nullable=False),
        Column("position", Integer, nullable=False),
        *(Column(name, Text, nullable=False) for name in ("source", "method")),
        Column("n", Integer),
        *(Column(name, JSON, nullable=False) for name in ("source_params", "method_params", "varied", "design")),
        *(Column(name, BigInteger, nullable=False) for name in counts + progress),
    )
    op.create_table(
        "_figure",
        Column("claim", Integer, ForeignKey("_claim.id", ondelete="CASCADE"), primary_key=True),
        Column("horizon", Integer, primary_key=True),
        Column("level", Double, primary_key=True),
        Column("replicates", BigInteger, nullable=False),
        *(Column(name + suffix, Double) for name in _SCORES for suffix in ("", "_mcse")),
    )
    op.create_table(
        "_series_figure",
        Column("claim", Integer, ForeignKey("_claim.id", ondelete="CASCADE"), primary_key=True),
        Column("position", Integer, primary_key=True),
        Column("level", Double, primary_key=True),
        Column("series", Text, nullable=False),
        *(Column(name, Double) for name in ("latitude", "longitude")),
        *(Column(name, BigInteger, nullable=False) for name in ("replicates", "failures", "observations")),
        *(Column(name, Double) for name in _SCORES),
    )
    for name, query in _VIEWS.items():
        op.execute(f"CREATE VIEW {name} AS {query}")
