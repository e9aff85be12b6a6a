"""Choosing the database for a catalogue's location."""

from pathlib import Path

from coverlab.catalogue.database import Database
from coverlab.catalogue.postgresql import PostgreSQL
from coverlab.catalogue.sqlite import SQLite


def open_database(location: Path | str) -> Database:
    return SQLite(location) if isinstance(location, Path) else PostgreSQL(location)
