"""The view of every coverage, which is put together from the tables of all kinds."""

from collections.abc import Iterable
from dataclasses import dataclass

NAME = "all_coverage"


@dataclass(frozen=True, kw_only=True)
class Coverages:
    """Where a kind has its coverages: SQL for the rows `r` of its `table`, beside their scenario `c`."""

    table: str
    where: str = "r.coverage IS NOT NULL"
    target: str = "CAST(NULL AS TEXT)"
    horizon: str = "CAST(NULL AS INTEGER)"
    coverage: str = "r.coverage"
    mcse: str = "r.coverage_mcse"
    failures: str = "c.failures"


def view(parts: Iterable[Coverages]) -> str:
    """Give the query of the view."""
    selects = [
        f"""SELECT c.study, s.kind, c.source, c.method, {part.target} AS target, {part.horizon} AS horizon, r.level,
            {part.coverage} AS coverage, {part.mcse} AS mcse, r.replicates, {part.failures} AS failures, c.factors,
            c.position
        FROM _study s JOIN _claim c ON c.study = s.name JOIN {part.table} r ON r.claim = c.id WHERE {part.where}"""
        for part in parts
    ]
    return f"""
        SELECT study, kind, source, method, target, horizon, level, coverage, mcse, replicates, failures, factors
        FROM ({" UNION ALL ".join(selects)}) AS coverages ORDER BY study, position, target, horizon, level"""
