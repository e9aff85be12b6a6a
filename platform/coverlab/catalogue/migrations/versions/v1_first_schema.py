"""The ledger, studies and their figures, cubes and their files, and the public views."""

from typing import Any

import sqlalchemy as sa
from alembic import op
from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, ForeignKey, Integer

revision = "1"
down_revision = None

Text = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")

_CLOCKS = {"sqlite": "(julianday('now') - 2440587.5) * 86400", "postgresql": "date_part('epoch', clock_timestamp())"}
_SCORES = ("coverage", "below", "above", "length", "interval_score", "scaled_interval_score")
_EPISODE_SCORES = ("episode_coverage", "calm_coverage", "hit_rate", "false_alarm_rate", "warning_time", "brier")

_VIEWS = {
    "results": """
        SELECT c.study, c.source, c.n, c.method, f.horizon, f.level, f.replicates, c.failures,
            f.coverage, f.coverage_mcse, f.below, f.below_mcse, f.above, f.above_mcse, f.length, f.length_mcse,
            f.interval_score, f.interval_score_mcse, f.scaled_interval_score, f.scaled_interval_score_mcse,
            f.path_coverage, f.path_coverage_mcse, c.source_params, c.method_params, c.condition
        FROM _claim c JOIN _figure f ON f.claim = c.id
        ORDER BY c.study, c.position, f.horizon, f.level""",
    "episode_results": """
        SELECT c.study, c.source, c.n, c.method, f.horizon, f.level, f.threshold, c.failures,
            f.episodes, f.episode_coverage, f.episode_coverage_mcse, f.calm, f.calm_coverage, f.calm_coverage_mcse,
            f.hits, f.hit_rate, f.hit_rate_mcse, f.false_alarms, f.false_alarm_rate, f.false_alarm_rate_mcse,
            f.warning_time, f.warning_time_mcse, f.brier, f.brier_mcse
        FROM _claim c JOIN _episode_figure f ON f.claim = c.id
        ORDER BY c.study, c.position, f.horizon, f.level""",
    "inference_results": """
        SELECT c.study, c.source, c.n, c.method, f.level, f.measure, f.estimate, f.mcse, f.replicates, c.failures,
            f.truth, c.source_params, c.method_params, c.condition
        FROM _claim c JOIN _inference_figure f ON f.claim = c.id
        ORDER BY c.study, c.position, f.level, f.measure""",
    "series_results": """
        SELECT c.study, c.source, c.n, c.method, f.series, f.latitude, f.longitude, f.level,
            f.replicates, f.failures, f.observations,
            f.coverage, f.below, f.above, f.length, f.interval_score, f.scaled_interval_score
        FROM _claim c JOIN _series_figure f ON f.claim = c.id
        ORDER BY c.study, c.position, f.position, f.level""",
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
    "forecasts": """
        SELECT c.study, c.source, f.series, f.latitude, f.longitude, c.method, f.time, f.horizon, f.level,
            f.point, f.lower, f.upper, f.filled, f.probability
        FROM _claim c JOIN _forecast f ON f.claim = c.id
        ORDER BY c.study, c.position, f.position, f.horizon, f.level""",
    "cubes": """
        SELECT c.name, c.product, c.version, c.first_time, c.last_time, c.times, c.gaps, c.cells,
            (SELECT COUNT(*) FROM _file f WHERE f.cube = c.name AND f.state = 'ingested') AS files,
            (SELECT COUNT(*) FROM _file f WHERE f.cube = c.name AND f.state = 'failed') AS failed_files,
            CAST(c.synthetic AS INTEGER) AS synthetic, c.hours, c.box, c.variables, c.path, c.updated
        FROM _cube c
        ORDER BY c.name""",
    "files": """
        SELECT cube, name, product, version, month, day, hour, state, message, checksum, size,
            CAST(synthetic AS INTEGER) AS synthetic, path
        FROM _file
        ORDER BY cube, name, path, id""",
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
    op.create_table(
        "_figure",
        Column("claim", Integer, ForeignKey("_claim.id", ondelete="CASCADE"), primary_key=True),
        Column("horizon", Integer, primary_key=True),
        Column("level", Double, primary_key=True),
        Column("replicates", BigInteger, nullable=False),
        *(Column(name + suffix, Double) for name in (*_SCORES, "path_coverage") for suffix in ("", "_mcse")),
    )
    op.create_table(
        "_episode_figure",
        Column("claim", Integer, ForeignKey("_claim.id", ondelete="CASCADE"), primary_key=True),
        Column("horizon", Integer, primary_key=True),
        Column("level", Double, primary_key=True),
        Column("threshold", Double, nullable=False),
        *(Column(name, BigInteger, nullable=False) for name in ("episodes", "calm", "hits", "false_alarms")),
        *(Column(name + suffix, Double) for name in _EPISODE_SCORES for suffix in ("", "_mcse")),
    )
    op.create_table(
        "_inference_figure",
        Column("claim", Integer, ForeignKey("_claim.id", ondelete="CASCADE"), primary_key=True),
        Column("level", Double, primary_key=True),
        Column("measure", Text, primary_key=True),
        Column("replicates", BigInteger, nullable=False),
        *(Column(name, Double) for name in ("estimate", "mcse", "truth")),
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
    op.create_table(
        "_forecast",
        Column("claim", Integer, ForeignKey("_claim.id", ondelete="CASCADE"), primary_key=True),
        *(Column(name, Integer, primary_key=True) for name in ("position", "horizon")),
        Column("level", Double, primary_key=True),
        *(Column(name, Text, nullable=False) for name in ("series", "time")),
        *(Column(name, Double) for name in ("latitude", "longitude", "point", "probability")),
        *(Column(name, Double, nullable=False) for name in ("lower", "upper")),
        Column("filled", Integer, nullable=False),
    )
    op.create_table(
        "_cube",
        Column("name", Text, primary_key=True),
        *(Column(name, Text, nullable=False) for name in ("product", "path", "first_time", "last_time", "updated")),
        *(Column(name, Integer, nullable=False) for name in ("version", "cells", "times", "gaps")),
        *(Column(name, JSON, nullable=False) for name in ("variables", "hours")),
        Column("box", JSON),
        Column("synthetic", Boolean, nullable=False),
    )
    op.create_table(
        "_file",
        Column("id", Integer, primary_key=True),
        Column("cube", Text, nullable=False, index=True),
        *(Column(name, Text, nullable=False) for name in ("path", "name", "product", "version", "state")),
        *(Column(name, BigInteger, nullable=False) for name in ("size", "modified")),
        *(Column(name, Text) for name in ("checksum", "month", "message")),
        *(Column(name, Integer) for name in ("day", "hour")),
        *(Column(name, JSON, nullable=False) for name in ("contents", "held")),
        Column("synthetic", Boolean, nullable=False),
    )
    lapsed = f"s.state = 'running' AND s.lease < {_CLOCKS[op.get_bind().dialect.name]}"
    for name, query in _VIEWS.items():
        op.execute(f"CREATE VIEW {name} AS {query.format(lapsed=lapsed)}")


def _holder() -> list[Column[Any]]:
    kinds: dict[str, Any] = {"host": Text, "machine": Text, "pid": Integer(), "lease": Double()}
    return [Column(name, kind, nullable=False) for name, kind in kinds.items()]
