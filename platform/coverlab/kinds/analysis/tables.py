"""The tables and the view of results that have no time axis.

A map has many cells, so a trend's measures share a row, and only a study's first scenario lists the cells.
"""

from sqlalchemy import Column, Double, Integer, MetaData, Table

from coverlab.catalogue.tables import Text, primary, required, scenario_key

metadata = MetaData()


def _by_cell(name: str, *columns: Column) -> Table:  # type: ignore[type-arg]
    return Table(name, metadata, scenario_key(), primary("position", Integer), *columns, sqlite_with_rowid=False)


cell = _by_cell("_analysis_cell", required("series", Text), Column("latitude", Double), Column("longitude", Double))
trend = _by_cell("_analysis_trend", *(required(name, Double) for name in ("trend", "lower", "upper", "p_value")))
value = _by_cell("_analysis_value", primary("measure", Text), required("place", Integer), required("value", Double))
# For the block from each position, 1 or 0 for whether any of its cells has a series, and whether any has named numbers.
form = _by_cell("_analysis_form", required("has_series", Integer), required("has_numbers", Integer))
# The largest p-value that is significant. It is known once all cells are.
threshold = Table("_analysis_threshold", metadata, scenario_key(), required("p_value", Double))
# The same for each effect among the named numbers. `measure` is the one that says which cells are significant, and
# `tested` the one that has their p-values.
effect = Table(
    "_analysis_effect",
    metadata,
    scenario_key(),
    primary("measure", Text),
    required("tested", Text),
    Column("p_value", Double),
)

_COLUMNS = "c.study, c.source, k.series, k.latitude, k.longitude, c.position AS variable, r.position AS cell"
_JOINS = """JOIN _claim c ON c.id = r.claim JOIN _claim f ON f.study = c.study AND f.position = 0
                JOIN _analysis_cell k ON k.claim = f.id AND k.position = r.position"""
VIEWS = {
    "analysis_results": f"""
        SELECT study, source, series, latitude, longitude, measure, value FROM (
            SELECT {_COLUMNS}, m.place, m.measure,
                CASE m.place WHEN 0 THEN r.trend WHEN 1 THEN r.lower WHEN 2 THEN r.upper WHEN 3 THEN r.p_value
                    ELSE CASE WHEN r.p_value <= t.p_value THEN 1.0 WHEN r.p_value > t.p_value THEN 0.0 END END AS value
            FROM _analysis_trend r {_JOINS}
                LEFT JOIN _analysis_threshold t ON t.claim = c.id
                CROSS JOIN (
                    SELECT 0 AS place, 'trend' AS measure UNION ALL SELECT 1, 'lower' UNION ALL SELECT 2, 'upper'
                    UNION ALL SELECT 3, 'p_value' UNION ALL SELECT 4, 'significant'
                ) AS m
            UNION ALL
            SELECT {_COLUMNS}, r.place, r.measure, r.value FROM _analysis_value r {_JOINS}
            UNION ALL
            SELECT {_COLUMNS}, r.place, e.measure,
                CASE WHEN r.value <= e.p_value THEN 1.0 WHEN r.value > e.p_value THEN 0.0 END
            FROM _analysis_value r {_JOINS}
                JOIN _analysis_effect e ON e.claim = c.id AND e.tested = r.measure
        ) AS measures
        ORDER BY study, variable, cell, place, measure""",
}
