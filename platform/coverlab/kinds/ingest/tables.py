"""Cubes and their files. A file may be recorded with no cube, if all failed."""

from sqlalchemy import JSON, BigInteger, Boolean, Column, Integer, MetaData, Table

from coverlab.catalogue.tables import Text, primary, required

metadata = MetaData()

cube = Table(
    "_cube",
    metadata,
    primary("name", Text),
    *(required(name, Text) for name in ("product", "path", "first_time", "last_time", "updated")),
    *(required(name, Integer) for name in ("version", "cells", "times", "gaps")),
    *(required(name, JSON) for name in ("variables", "hours")),
    Column("box", JSON(none_as_null=True)),
    required("synthetic", Boolean),
)

file = Table(
    "_file",
    metadata,
    primary("id", Integer),
    Column("cube", Text, nullable=False, index=True),
    *(required(name, Text) for name in ("path", "name", "product", "version", "state")),
    *(required(name, BigInteger) for name in ("size", "modified")),
    *(Column(name, Text) for name in ("checksum", "month", "message")),
    *(Column(name, Integer) for name in ("day", "hour")),
    *(required(name, JSON) for name in ("contents", "held")),
    required("synthetic", Boolean),
)

VIEWS = {
    "cubes": """
        SELECT c.name, c.product, c.version, c.first_time, c.last_time, c.times, c.gaps, c.cells,
            (SELECT COUNT(*) FROM _file f WHERE f.cube = c.name AND f.state = 'ingested') AS files,
            (SELECT COUNT(*) FROM _file f WHERE f.cube = c.name AND f.state = 'failed') AS failed_files,
            CAST(c.synthetic AS INTEGER) AS synthetic, c.hours, c.box, c.variables, c.path, c.updated
        FROM _cube c
        ORDER BY c.name""",
    "files": """
        SELECT cube, name, product, version, month, day, hour, state, message, checksum, size,
            CAST(synthetic AS INTEGER) AS synthetic, path
        FROM _file
        ORDER BY cube, name, path, id""",
}
