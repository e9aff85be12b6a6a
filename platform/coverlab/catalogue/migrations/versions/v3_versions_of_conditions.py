"""The versions that computed each condition, when it was first computed, and whether a block's data are all alike."""

import sqlalchemy as sa
from alembic import op
from sqlalchemy import Column

revision = "3"
down_revision = "2"

Text = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")

_VIEW = """
    SELECT c.study, c.source, c.n, c.method, CAST(k.versions AS TEXT) AS versions
    FROM _claim c JOIN _condition k ON k.key = c.condition WHERE k.versions IS NOT NULL
    ORDER BY c.study, c.position"""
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
