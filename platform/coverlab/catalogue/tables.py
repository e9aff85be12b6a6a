"""The tables as they are today. A change here needs a migration; a test compares the two."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, ForeignKey, Integer, MetaData, Table

metadata = MetaData()
# Sorted by its bytes, as in SQLite, whatever the server's locale.
Text = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def _needed(name: str, kind: Any, *extra: Any) -> Column[Any]:
    return Column(name, kind, *extra, nullable=False)


def _holder() -> list[Column[Any]]:
    return [*(_needed(name, Text) for name in ("host", "machine")), _needed("pid", Integer), _needed("lease", Double)]


def _key(name: str, kind: Any, *extra: Any) -> Column[Any]:
    return Column(name, kind, *extra, primary_key=True)


setting = Table("_setting", metadata, _key("name", Text), _needed("value", Text))

# The ledger: what the store holds. Studies share it.

condition = Table("_condition", metadata, _key("key", Text), Column("chunk", Integer))

block = Table(
    "_block",
    metadata,
    _key("condition", Text, ForeignKey("_condition.key")),
    _key("start", BigInteger),
    _needed("stop", BigInteger),
    _needed("checksum", Text),  # empty once the block is known to be damaged
    _needed("seconds", Double),
)

failure = Table(
    "_failure",
    metadata,
    _key("condition", Text, ForeignKey("_condition.key")),
    _key("replicate", BigInteger),
    *(_needed(name, Text) for name in ("error", "message", "traceback")),
    *(Column(name, Text) for name in ("series", "origin")),
    *(Column(name, Double) for name in ("latitude", "longitude")),
    _needed("machine_dependent", Boolean),
)

# Studies, their claims on conditions, and the figures for those claims.

study = Table(
    "_study",
    metadata,
    _key("name", Text),
    *(_needed(name, Text) for name in ("kind", "owner", "state", "submitted", "token")),
    *_holder(),
    _needed("detached", Boolean),
    Column("checked", Boolean),
    *(_needed(name, Integer) for name in ("priority", "setbacks")),
    *(_needed(name, JSON) for name in ("specification", "versions", "options")),
    *(Column(name, Text) for name in ("message", "finished")),
    Column("seconds_left", Double),
    _needed("computed", BigInteger),
)

service = Table("_service", metadata, _key("token", Text), *_holder())

claim = Table(
    "_claim",
    metadata,
    _key("id", Integer),
    Column("study", Text, ForeignKey("_study.name"), nullable=False, index=True),
    Column("condition", Text, ForeignKey("_condition.key"), nullable=False, index=True),
    _needed("position", Integer),
    *(_needed(name, Text) for name in ("source", "method")),
    Column("n", Integer),
    *(_needed(name, JSON) for name in ("source_params", "method_params", "varied", "design", "definition")),
    _needed("finished", Boolean),  # since the study was last submitted
    # `summarised` counts the replicates that the figures stand on, `failures` included.
    *(_needed(name, BigInteger) for name in ("replicates", "summarised", "failures")),
    *(_needed(name, BigInteger) for name in ("replicates_done", "replicates_planned", "blocks_done", "blocks_planned")),
)

SCORES = ("coverage", "below", "above", "length", "interval_score", "scaled_interval_score")

figure = Table(
    "_figure",
    metadata,
    _key("claim", Integer, ForeignKey("_claim.id", ondelete="CASCADE")),
    _key("horizon", Integer),
    _key("level", Double),
    _needed("replicates", BigInteger),
    *(Column(name + suffix, Double) for name in (*SCORES, "path_coverage") for suffix in ("", "_mcse")),
)

_EPISODE_SCORES = ("episode_coverage", "calm_coverage", "hit_rate", "false_alarm_rate", "warning_time", "brier")

episode_figure = Table(
    "_episode_figure",
    metadata,
    _key("claim", Integer, ForeignKey("_claim.id", ondelete="CASCADE")),
    _key("horizon", Integer),
    _key("level", Double),
    _needed("threshold", Double),
    *(_needed(name, BigInteger) for name in ("episodes", "calm", "hits", "false_alarms")),
    *(Column(name + suffix, Double) for name in _EPISODE_SCORES for suffix in ("", "_mcse")),
)

inference_figure = Table(
    "_inference_figure",
    metadata,
    _key("claim", Integer, ForeignKey("_claim.id", ondelete="CASCADE")),
    _key("level", Double),
    _key("measure", Text),
    _needed("replicates", BigInteger),
    *(Column(name, Double) for name in ("estimate", "mcse", "truth")),
)

FIGURES = {"results": figure, "episode_results": episode_figure, "inference_results": inference_figure}
"""By the view that shows each."""

series_figure = Table(
    "_series_figure",
    metadata,
    _key("claim", Integer, ForeignKey("_claim.id", ondelete="CASCADE")),
    _key("position", Integer),
    _key("level", Double),
    _needed("series", Text),
    *(Column(name, Double) for name in ("latitude", "longitude")),
    *(_needed(name, BigInteger) for name in ("replicates", "failures", "observations")),
    *(Column(name, Double) for name in SCORES),
)

forecast = Table(
    "_forecast",
    metadata,
    _key("claim", Integer, ForeignKey("_claim.id", ondelete="CASCADE")),
    _key("position", Integer),
    _key("horizon", Integer),
    _key("level", Double),
    *(_needed(name, Text) for name in ("series", "time")),
    *(Column(name, Double) for name in ("latitude", "longitude", "point", "probability")),
    *(_needed(name, Double) for name in ("lower", "upper")),
    _needed("filled", Integer),
)

# ISCCP cubes. A file may be recorded with no cube, if all failed.

cube = Table(
    "_cube",
    metadata,
    _key("name", Text),
    *(_needed(name, Text) for name in ("product", "path", "first_time", "last_time", "updated")),
    *(_needed(name, Integer) for name in ("version", "cells", "times", "gaps")),
    *(_needed(name, JSON) for name in ("variables", "hours")),
    Column("box", JSON(none_as_null=True)),
    _needed("synthetic", Boolean),
)

file = Table(
    "_file",
    metadata,
    _key("id", Integer),
    Column("cube", Text, nullable=False, index=True),
    *(_needed(name, Text) for name in ("path", "name", "product", "version", "state")),
    *(_needed(name, BigInteger) for name in ("size", "modified")),
    *(Column(name, Text) for name in ("checksum", "month", "message")),
    *(Column(name, Integer) for name in ("day", "hour")),
    *(_needed(name, JSON) for name in ("contents", "held")),
    _needed("synthetic", Boolean),
)
