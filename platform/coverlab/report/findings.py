"""A study as its figures and its report see it. Each view is read once, so all show the same moment."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from coverlab.catalogue.query import query
from coverlab.report import style
from coverlab.report.chart import NothingToDraw
from coverlab.results import tables
from coverlab.results.stored import Stored
from coverlab_workers.errors import CoverlabError
from coverlab_workers.panel import Panel

MOST_METHODS = 30
_NAMES = {"n": "n = {}", "horizon": "horizon {}"}


def describe(place: dict[str, Any]) -> str:
    """Such as "ma2, n = 50, horizon 1, level 95%"."""
    known = {key: value for key, value in place.items() if pd.notna(value)}
    return ", ".join(
        f"level {style.percent(x)}" if key == "level" else _NAMES.get(key, "{}").format(x) for key, x in known.items()
    )


@dataclass(frozen=True)
class Findings:
    """`most` is how many panels a chart may have."""

    stored: Stored
    most: int = 12

    @cached_property
    def record(self) -> dict[str, Any]:
        """Its row of the view `studies`."""
        self.stored.status()  # says so if it has been deleted
        row = query(self.stored.database, "SELECT * FROM studies WHERE name = ?", [self.stored.name]).iloc[0].to_dict()
        return row | {key: json.loads(row[key]) for key in ("specification", "versions")}

    @cached_property
    def kind(self) -> str:
        return self.stored.kind()

    @cached_property
    def claims(self) -> dict[tuple[str, int | None, str], Any]:
        return {(claim.source, claim.n, claim.method): claim for claim in self.stored.claims()}

    def claim(self, row: Any) -> Any:
        n: Any = row.get("n") if self.kind != "forecast" else next(iter(self.claims))[1]
        return self.claims[row["source"], int(n) if pd.notna(n) else None, row["method"]]

    @cached_property
    def scores(self) -> pd.DataFrame:
        return tables.scores(self.stored)

    @cached_property
    def by_series(self) -> pd.DataFrame:
        return tables.by_series(self.stored)

    @cached_property
    def types(self) -> dict[str, str]:
        """Of the methods, by label."""
        return {claim.method: claim.method_params["type"] for claim in self.claims.values()}

    @cached_property
    def marks(self) -> dict[str, style.Mark]:
        return style.marks(self.types)

    def legend(self, frame: pd.DataFrame) -> list[style.Mark]:
        shown = set(frame["method"])
        return [mark for label, mark in self.marks.items() if label in shown]

    def panel(self, source: str) -> Panel:
        self.stored.site.check_store()
        claim = next(claim for claim in self.claims.values() if claim.source == source)
        return self.stored.store.panel(claim.definition["source"]["data"])

    def unit(self, source: str) -> str:
        try:
            units = self.panel(source).units if self.kind in ("backtest", "forecast") else None
        except CoverlabError:  # the catalogue's figures need no store
            units = None
        return style.text(units or f"units of the {'estimate' if self.kind == 'inference' else 'series'}", 30, 1)

    def select(self, measure: str, where: dict[str, Any], frame: pd.DataFrame | None = None) -> pd.DataFrame:
        """The rows that have that measure."""
        frame = tables.select(self.stored, self.scores if frame is None else frame, where)
        if measure not in frame or not (known := frame[measure].notna()).any():
            yet = " yet" * (self.record["state"] != "done")
            raise NothingToDraw(f"the {self.kind} study {self.stored.name} has no {measure}{yet}, so nothing to draw.")
        return frame[known]

    def facets(self, frame: pd.DataFrame, keys: Sequence[str]) -> tuple[list[tuple[str, pd.DataFrame]], str]:
        """A titled part for each panel, and what was left out: first some levels, horizons and lengths."""
        keys, said = [key for key in keys if key in frame and frame[key].notna().all()], []
        if "method" not in keys and len(methods := frame["method"].unique()) > MOST_METHODS:
            frame = frame[frame["method"].isin(methods[:MOST_METHODS])]
            said.append(f"the first {MOST_METHODS} of {len(methods):,} methods")
        if not keys:
            return [("", frame)], f"This shows {said[0]}." if said else ""
        total = frame.groupby(keys).ngroups
        frame = narrowed(frame, keys, self.most)
        parts: list[tuple[str, pd.DataFrame]] = []
        for values, part in frame.groupby(keys, sort=False):
            if len(parts) == self.most:
                break
            place = dict(zip(keys, values, strict=True))
            heads = [str(place.pop(key)) for key in ("method", "source") if key in place]
            parts.append(("\n".join(filter(None, [*heads, describe(place)])), part))
        said += [f"{len(parts)} of {total:,} panels"] * (len(parts) < total)
        return parts, f"This shows {' and '.join(said)}." if said else ""


def narrowed(frame: pd.DataFrame, keys: Sequence[str], most: int) -> pd.DataFrame:
    """Towards that many combinations: the level nearest 95%, then the outer horizons and n, then the first."""
    for key, ends in (("level", 1), ("horizon", 2), ("n", 2), ("horizon", 1), ("n", 1)):
        if key in keys and frame.groupby(list(keys), dropna=False).ngroups > most and frame[key].notna().all():
            values = sorted(frame[key].unique(), key=lambda x: abs(x - 0.95) if key == "level" else x)
            frame = frame[frame[key].isin([values[0], values[-1]][:ends])]
    return frame
