"""The tables that all kinds of study share. A change here needs a migration; a test compares the two."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy import JSON, BigInteger, Boolean, Column, Double, ForeignKey, Integer, MetaData, Table

metadata = MetaData()
# Sorted by its bytes, as in SQLite, whatever the server's locale.
Text = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def required(name: str, kind: Any, *extra: Any) -> Column[Any]:
    return Column(name, kind, *extra, nullable=False)


def primary(name: str, kind: Any, *extra: Any) -> Column[Any]:
    return Column(name, kind, *extra, primary_key=True)


def _lease_columns() -> list[Column[Any]]:
    return [required("host", Text), required("machine", Text), required("pid", Integer), required("lease", Double)]


setting = Table("_setting", metadata, primary("name", Text), required("value", Text))

# The ledger: what the store holds. Studies share it.

condition = Table(
    "_condition",
    metadata,
    primary("key", Text),
    Column("chunk", Integer),
    Column("versions", JSON(none_as_null=True)),  # of the libraries that computed its blocks
    Column("first_computed", Double),
)

block = Table(
    "_block",
    metadata,
    primary("condition", Text, ForeignKey("_condition.key")),
    primary("start", BigInteger),
    required("stop", BigInteger),
    required("checksum", Text),  # empty once the block is known to be damaged
    required("seconds", Double),
    Column("data", Text),  # a digest of the data, if the user's generator gave the same in every replicate
)

failure = Table(
    "_failure",
    metadata,
    primary("condition", Text, ForeignKey("_condition.key")),
    primary("replicate", BigInteger),
    *(required(name, Text) for name in ("error", "message", "traceback")),
    *(Column(name, Text) for name in ("series", "origin")),
    *(Column(name, Double) for name in ("latitude", "longitude")),
    required("machine_dependent", Boolean),
    Column("cause", Text),
)

warning = Table(
    "_warning",
    metadata,
    primary("condition", Text, ForeignKey("_condition.key")),
    primary("start", BigInteger),
    *(primary(name, Text) for name in ("category", "pattern")),
    required("message", Text),
    required("replicate", BigInteger),  # the first that is flagged
    required("flags", Text),  # a 0 or a 1 for each replicate from there on
)

# Studies, and their scenarios. A scenario is one study's use of a condition.

study = Table(
    "_study",
    metadata,
    primary("name", Text),
    *(required(name, Text) for name in ("kind", "owner", "state", "submitted", "token")),
    *_lease_columns(),
    required("detached", Boolean),
    Column("checked", Boolean),
    *(required(name, Integer) for name in ("priority", "setbacks")),
    *(required(name, JSON) for name in ("specification", "versions", "options")),
    *(Column(name, Text) for name in ("message", "finished")),
    Column("seconds_left", Double),
    required("computed", BigInteger),
)

# `waiting` says what its workers' batch jobs wait for.
service = Table("_service", metadata, primary("token", Text), *_lease_columns(), Column("waiting", Text))

# The batch jobs that run a service, or wait to.
service_job = Table(
    "_service_job",
    metadata,
    primary("token", Text),
    *(required(name, Integer) for name in ("position", "fruitless")),
    required("chain", JSON),
    required("reserved", Double),
    *(Column(name, Text) for name in ("id", "machine", "progress")),
    Column("pid", Integer),
)

# The processes that are putting things in the store which the catalogue does not list yet.
upload = Table("_upload", metadata, primary("token", Text), *_lease_columns())

# The folders of the store that a study has ceased to use. They go when it is deleted, unless another uses them.
leftover = Table("_leftover", metadata, primary("study", Text), primary("folder", Text))

scenario = Table(
    "_claim",
    metadata,
    primary("id", Integer),
    Column("study", Text, ForeignKey("_study.name"), nullable=False, index=True),
    Column("condition", Text, ForeignKey("_condition.key"), nullable=False, index=True),
    required("position", Integer),
    *(required(name, Text) for name in ("source", "method")),
    Column("n", Integer),
    *(required(name, JSON) for name in ("source_params", "method_params", "varied", "design", "definition")),
    required("finished", Boolean),  # since the study was last submitted
    # `summarised` counts the replicates that the results are based on, `failures` included.
    *(required(name, BigInteger) for name in ("replicates", "summarised", "failures")),
    *(required(name, BigInteger) for name in ("replicates_done", "replicates_planned")),
    *(required(name, BigInteger) for name in ("blocks_done", "blocks_planned")),
    Column("factors", JSON),  # of its source and its method, in one flat object
)


def scenario_key() -> Column[Any]:
    """The first column of a kind's table. Its rows are then copied and deleted with their study."""
    return Column("claim", Integer, ForeignKey(scenario.c.id, ondelete="CASCADE"), primary_key=True, key="scenario")
