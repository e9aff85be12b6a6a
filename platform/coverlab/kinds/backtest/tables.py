"""A backtest's scores for each series."""

from sqlalchemy import BigInteger, Column, Double, Integer, MetaData, Table

from coverlab.catalogue.tables import Text, primary, required, scenario_key
from coverlab.kinds.coverage.tables import SCORES

metadata = MetaData()

series_result = Table(
    "_series_figure",
    metadata,
    scenario_key(),
    primary("position", Integer),
    primary("level", Double),
    required("series", Text),
    *(Column(name, Double) for name in ("latitude", "longitude")),
    *(required(name, BigInteger) for name in ("replicates", "failures", "observations")),
    *(Column(name, Double) for name in SCORES),
)


VIEWS = {
    "series_results": """
        SELECT c.study, c.source, c.n, c.method, f.series, f.latitude, f.longitude, f.level,
            f.replicates, f.failures, f.observations,
            f.coverage, f.below, f.above, f.length, f.interval_score, f.scaled_interval_score
        FROM _claim c JOIN _series_figure f ON f.claim = c.id
        ORDER BY c.study, c.position, f.position, f.level""",
}
