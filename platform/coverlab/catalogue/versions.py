"""The versions of libraries that have computed each condition, and so each study."""

from collections.abc import Iterable, Mapping

import sqlalchemy as sa

from coverlab.catalogue.tables import condition, scenario, study

Versions = Mapping[str, str]
"""By library. Where blocks were computed under several, they are joined by commas."""


def merged(several: Iterable[Versions]) -> dict[str, str]:
    """Join the versions of each library, in the order in which they come."""
    distinct = dict.fromkeys(tuple(versions.items()) for versions in several if versions)
    if len(distinct) == 1:
        return dict(*distinct)
    met: dict[str, dict[str, None]] = {}
    for versions in distinct:
        for library, joined in versions:
            met.setdefault(library, {}).update(dict.fromkeys(joined.split(", ")))
    return {library: ", ".join(versions) for library, versions in met.items()}


def gather(connection: sa.Connection, name: str) -> None:
    """Make the versions of a study those that computed its conditions, if any are stored."""
    ours = sa.select(condition.c.versions).join(scenario).where(scenario.c.study == name).order_by(scenario.c.position)
    if versions := merged(filter(None, connection.scalars(ours))):
        connection.execute(study.update().where(study.c.name == name).values(versions=versions))
