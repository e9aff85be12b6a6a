"""The table and the view of what searches have found. Several kinds of study fill them."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy import BigInteger, Boolean, Column, Double, Integer, MetaData, Table

from coverlab.catalogue.tables import Text, primary, required, scenario, scenario_key

metadata = MetaData()

# A search's rows belong to its first scenario, so they are copied and deleted with the study.
result = Table(
    "_search_result",
    metadata,
    scenario_key(),
    primary("position", Integer),
    *(required(name, Text) for name in ("source", "method", "measure", "factor")),
    *(Column(name, Double) for name in ("value", "lower", "upper", "estimate", "mcse")),
    required("replicates", BigInteger),
    Column("message", Text),
    Column("rises", Boolean),
)

VIEWS = {
    "search_results": """
        SELECT c.study, r.source, r.method, r.measure, r.factor, r.value, r.lower, r.upper, r.estimate, r.mcse,
            r.replicates, r.message
        FROM _claim c JOIN _search_result r ON r.claim = c.id
        ORDER BY c.study, c.position, r.position""",
}


def forget(connection: sa.Connection, study: str) -> None:
    connection.execute(result.delete().where(result.c.scenario.in_(_scenarios(study))))


def replace(connection: sa.Connection, study: str, rows: list[dict[str, Any]]) -> None:
    forget(connection, study)
    connection.execute(result.insert(), rows)


def rows_of(connection: sa.Connection, study: str) -> list[sa.Row[Any]]:
    """Give a study's rows, in the order of the view."""
    rows = result.select().join(scenario).where(scenario.c.study == study)
    return list(connection.execute(rows.order_by(scenario.c.position, result.c.position)))


def _scenarios(study: str) -> sa.Select[tuple[int]]:
    return sa.select(scenario.c.id).where(scenario.c.study == study)
