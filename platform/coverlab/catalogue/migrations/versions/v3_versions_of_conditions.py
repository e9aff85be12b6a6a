"""What computed each condition and when, whether a block's data are all alike, factors for SQL, and tests' nulls."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy import Column

from coverlab.catalogue.causes import cause_of
from coverlab.catalogue.factors import with_factors

revision = "3"
down_revision = "2"

Text = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")

_VIEW = """
    SELECT c.study, c.source, c.n, c.method, CAST(k.versions AS TEXT) AS versions
    FROM _claim c JOIN _condition k ON k.key = c.condition WHERE k.versions IS NOT NULL
    ORDER BY c.study, c.position"""
_FAILURES = """
    SELECT c.study, c.source, c.n, c.method, f.replicate, f.series, f.latitude, f.longitude, f.origin,
        f.error, f.message, f.traceback, CAST(f.machine_dependent AS INTEGER) AS machine_dependent, f.cause
    FROM _claim c JOIN _failure f ON f.condition = c.condition AND f.replicate < c.replicates
    ORDER BY c.study, c.position, f.replicate"""
# All that is known of a stored condition is what its earliest study has recorded.
_FROM_STUDIES = """
    UPDATE _condition SET versions = (
        SELECT s.versions FROM _claim c JOIN _study s ON s.name = c.study
        WHERE c.condition = _condition.key ORDER BY s.submitted, s.name LIMIT 1
    ) WHERE chunk IS NOT NULL"""


def upgrade() -> None:
    op.add_column("_condition", Column("versions", sa.JSON))
    op.add_column("_condition", Column("first_computed", sa.Double))
    op.add_column("_block", Column("data", Text))
    op.execute(_FROM_STUDIES)
    op.execute(f"CREATE VIEW versions AS {_VIEW}")
    op.execute("DROP VIEW IF EXISTS analysis_results")  # its kind makes it again
    op.add_column("_claim", Column("factors", sa.JSON))
    _fill_factors(op.get_bind())
    op.add_column("_failure", Column("cause", Text))
    _fill_causes(op.get_bind())
    _replace_view("failures", _FAILURES)
    op.add_column("_service", Column("waiting", Text))
    op.create_table(
        "_service_job",
        Column("token", Text, primary_key=True),
        *(Column(name, sa.Integer, nullable=False) for name in ("position", "fruitless")),
        Column("chain", sa.JSON, nullable=False),
        Column("reserved", sa.Double, nullable=False),
        *(Column(name, Text) for name in ("id", "machine", "progress")),
        Column("pid", sa.Integer),
    )
    if sa.inspect(op.get_bind()).has_table("_experiment_result"):
        op.execute("DROP VIEW IF EXISTS experiment_results")
        op.add_column("_experiment_result", Column("null_holds", sa.Integer))


def _replace_view(name: str, query: str) -> None:
    """PostgreSQL changes it in place, which keeps its grants and any views that users have built on it."""
    if op.get_bind().dialect.name == "postgresql":
        op.execute(f"CREATE OR REPLACE VIEW {name} AS {query}")
    else:
        op.execute(f"DROP VIEW {name}")
        op.execute(f"CREATE VIEW {name} AS {query}")


def _fill_causes(connection: sa.Connection) -> None:
    """Give every failure its `cause`, one condition at a time."""
    read = sa.text("SELECT replicate, message, traceback FROM _failure WHERE condition = :key")
    change = sa.text("UPDATE _failure SET cause = :cause WHERE condition = :key AND replicate = :replicate")
    for key in connection.scalars(sa.text("SELECT DISTINCT condition FROM _failure")).all():
        changes = [
            {"key": key, "replicate": row.replicate, "cause": cause_of(row.message, row.traceback)}
            for row in connection.execute(read, {"key": key})
        ]
        connection.execute(change, changes)


def _fill_factors(connection: sa.Connection) -> None:
    """Give every scenario its `factors`. Those of an experiment also go at the top of its parameters."""
    objects = (sa.column(name, sa.JSON) for name in ("source_params", "method_params", "varied", "design", "factors"))
    claim = sa.table("_claim", sa.column("id"), sa.column("study"), sa.column("n"), *objects)
    change = claim.update().where(claim.c.id == sa.bindparam("which"))
    for name in connection.scalars(sa.text("SELECT name FROM _study")).all():
        rows = [dict(row) for row in connection.execute(claim.select().where(claim.c.study == name)).mappings()]
        changes = []
        for row in with_factors(rows):
            values = {"which": row["id"], "factors": row["factors"]}
            for role in ("source", "method") if row["design"]["scores"] == ["outputs"] else ():
                table = row[f"{role}_params"]
                factors = table["arguments"] | row["varied"][role]
                values[f"{role}_params"] = table | {key: value for key, value in factors.items() if key not in table}
            changes.append(values)
        if changes:
            connection.execute(change, changes)
