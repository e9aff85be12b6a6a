"""A study as the catalogue and the store have it."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from coverlab.catalogue import ledger, studies
from coverlab.catalogue.database import Database
from coverlab.catalogue.query import query
from coverlab_workers.errors import InputError, choices
from coverlab_workers.store import Store

WITH_INTERVALS = ("coverage", "backtest", "forecast")
_INSTEAD = {
    "coverage": "It is simulated: read the view results.",
    "backtest": "Read the views results and series_results.",
    "forecast": "Read the view forecasts, or run a backtest to score the methods.",
    "ingest": "Read the views cubes and files.",
}


def check_store(database: Database, store: Store) -> None:
    """The ledger speaks of one store. With another, its blocks would read as missing."""
    with database.reading() as connection:
        expected = ledger.store_identity(connection)
    if expected not in (None, found := store.identity()):
        cause = "is a different one" if found else "is missing"
        raise InputError(
            f"the catalogue {database.path} has its replicates in a store, but {store.path} {cause}. Point "
            "COVERLAB_STORE at the right store, or start afresh with a new COVERLAB_HOME."
        )


@dataclass(frozen=True)
class Stored:
    name: str
    database: Database
    store: Store

    def kind(self) -> str:
        return str(query(self.database, "SELECT kind FROM studies WHERE name = ?", [self.name])["kind"][0])

    def require(self, what: str, *kinds: str) -> None:
        if (kind := self.kind()) not in kinds:
            raise InputError(f"{self.name} is of the kind {kind}, so it has no {what}. {_INSTEAD[kind]}")

    def view(self, view: str) -> pd.DataFrame:
        """The study's rows of one of the public views."""
        return query(self.database, f"SELECT * FROM {view} WHERE study = ?", [self.name]).drop(columns="study")

    def claims(self, **wanted: Any) -> list[Any]:
        """The claims with that `source`, `n` and `method`. Each is a value, a list of them, or None for any."""
        with self.database.reading() as connection:
            claims = studies.claims_of(connection, self.name)
        for key, given in wanted.items():
            if given is not None:
                values = list(given) if isinstance(given, list | tuple) else [given]
                present = labels(claims, key)
                for value in values or [values]:
                    if value not in present:
                        raise InputError(f"study {self.name} has no {key} {value!r}. {choices(value, present)}")
                claims = [claim for claim in claims if getattr(claim, key) in values]
        return claims


def labels(claims: list[Any], key: str) -> list[Any]:
    """The values of `source`, `n` or `method`, in the study's order."""
    return list(dict.fromkeys(getattr(claim, key) for claim in claims))
