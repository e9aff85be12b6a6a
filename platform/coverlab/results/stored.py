"""A study as the catalogue and the store have it."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from coverlab.catalogue import studies
from coverlab.catalogue.database import Database
from coverlab.catalogue.query import query
from coverlab.scheduling.site import Site
from coverlab_workers.errors import InputError, choices

if TYPE_CHECKING:
    from coverlab_workers.store import Store

WITH_REPLICATES = ("coverage", "backtest", "forecast", "inference")
_INSTEAD = {
    "coverage": "It is simulated: read the view results.",
    "backtest": "Read the views results and series_results.",
    "forecast": "Read the view forecasts, or run a backtest to score the methods.",
    "inference": "Read the view inference_results.",
    "ingest": "Read the views cubes and files.",
}


@dataclass(frozen=True)
class Stored:
    name: str
    site: Site

    @property
    def database(self) -> Database:
        return self.site.database

    @property
    def store(self) -> "Store":
        return self.site.store

    def status(self) -> dict[str, Any]:
        with self.database.reading() as connection:
            return studies.status(connection, self.name)

    def kind(self) -> str:
        """The kind whose results it has: its own, or the one that its class derives from."""
        if (kind := self.status()["kind"]) in _INSTEAD:
            return kind
        from coverlab.studies.files import KINDS

        return next(base for base in _INSTEAD if base in KINDS and issubclass(KINDS[kind], KINDS[base]))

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
                values = self.among(key, given, labels(claims, key))
                claims = [claim for claim in claims if getattr(claim, key) in values]
        return claims

    def among(self, key: str, given: Any, present: list[Any]) -> list[Any]:
        """A value or a list of them, as a list. Each must be `present`."""
        values = list(given) if isinstance(given, list | tuple) else [given]
        for value in values or [values]:
            if value not in present:
                raise InputError(f"study {self.name} has no {key} {value!r}. {choices(value, present)}")
        return values


def labels(claims: list[Any], key: str) -> list[Any]:
    """The values of `source`, `n` or `method`, in the study's order."""
    return list(dict.fromkeys(getattr(claim, key) for claim in claims))
