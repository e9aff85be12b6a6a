"""The table and the view of forecasts."""

from sqlalchemy import Column, Double, Integer, MetaData, Table

from coverlab.catalogue.tables import Text, primary, required, scenario_key

metadata = MetaData()

forecast = Table(
    "_forecast",
    metadata,
    scenario_key(),
    primary("position", Integer),
    primary("horizon", Integer),
    primary("level", Double),
    *(required(name, Text) for name in ("series", "time")),
    *(Column(name, Double) for name in ("latitude", "longitude", "point", "probability", "lower", "upper")),
    required("filled", Integer),
)


VIEWS = {
    "forecasts": """
        SELECT c.study, c.source, f.series, f.latitude, f.longitude, c.method, f.time, f.horizon, f.level,
            f.point, f.lower, f.upper, f.filled, f.probability
        FROM _claim c JOIN _forecast f ON f.claim = c.id
        ORDER BY c.study, c.position, f.position, f.horizon, f.level""",
}
