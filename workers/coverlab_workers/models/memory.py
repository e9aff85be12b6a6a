"""The cases that a forecaster learns from: the latest, or a historical matrix (Prada-Sánchez and Febrero-Bande 1997).

A matrix keeps the latest cases of each stratum. Putting each new case in, and the oldest of its stratum out, leaves
just those. So it is found by walking back from the origin, and no state passes from one origin to the next.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from coverlab_workers.arrays import Floats, Ints

Kind = Literal["window", "level", "current-level", "shape"]
Term = tuple[str, int]
"""A variable, "" for the series itself, and how many steps after the origin it is taken."""

SHAPES = ("rise", "fall", "plateau", "change", "other")
# How many values make a shape, how many origins are read at a time, and about how many are sampled of a long series.
_CURVE, _CHUNK, _SAMPLE = 6, 4096, 20_000
_RAREST = 0.01


@dataclass(frozen=True)
class Cases:
    """A row of `values` for each, oldest first. `times` are their origins, and negative for those of a file.

    `weights` undo strata that depend on the response. They are all 1 unless they were asked for.
    """

    values: Floats
    times: Floats
    strata: Ints
    empty_strata: int
    weights: Floats


@dataclass(frozen=True)
class Memory:
    kind: Kind
    size: int
    strata: int
    edges: Sequence[float] | Literal["equal"] | None
    flat: float | None
    floor: float | None = None
    weighted: bool = False

    def recall(self, past: Mapping[str, Floats], terms: Sequence[Term], seeds: Mapping[Term, Floats]) -> Cases:
        """The complete cases that it holds at the end of `past`. The last term is the response.

        `seeds` are cases from before the series, oldest first, by variable and steps after their own response.
        """
        step, series = terms[-1][1], past[""]
        seeds = {(name, offset + step): values for (name, offset), values in seeds.items()}
        seeds = seeds if self.kind != "window" and all(term in seeds for term in terms) else {}
        marks = [("", 0)] if self.kind == "current-level" else [terms[-1]]
        if self.kind == "shape":
            marks = [("", offset) for offset in range(step + 1 - _CURVE, step + 1)]
        edges = self._edges(series, seeds.get(terms[-1]))
        count = {"window": 1, "shape": len(SHAPES)}.get(self.kind, edges.size + 1)
        room, found = np.full(count, max(1, self.size // count)), []

        def classify(marked: Floats) -> Ints:
            """Cases that belong to no stratum get -1."""
            if self.kind == "shape":
                return _shape(marked, edges[0])
            known = np.isfinite(marked[:, -1]) & (self.floor is None or marked[:, -1] > self.floor)
            return np.where(known | (self.kind == "window"), np.searchsorted(edges, marked[:, -1]), -1)

        def keep(values: Floats, strata: Ints, times: Floats) -> None:
            """Rows come newest first."""
            complete = np.isfinite(values).all(axis=1)
            for stratum in np.flatnonzero(room):
                rows = np.flatnonzero(complete & (strata == stratum))[: room[stratum]]
                room[stratum] -= rows.size
                if rows.size:
                    found.append((values[rows], times[rows], strata[rows]))

        for last in range(series.size - 1 - step, -1, -_CHUNK):
            origins = np.arange(last, max(last - _CHUNK, -1), -1)
            keep(take(past, terms, origins), classify(take(past, marks, origins)), origins.astype(float))
            if not room.any():
                break
        seeded = np.empty(0, np.int64)
        if seeds:
            own = sorted(term for term in seeds if term[0] == "")[-_CURVE:] if self.kind == "shape" else marks
            table = [np.column_stack([seeds.get(term, seeds[terms[-1]]) for term in each]) for each in (terms, own)]
            seeded = classify(table[1][::-1])
            # They are far apart in time, so that leaving one out leaves out no other.
            keep(table[0][::-1], seeded, np.arange(1, seeded.size + 1, dtype=float) * -1e6)
        if not found:
            return Cases(np.empty((0, len(terms))), np.empty(0), np.empty(0, np.int64), count, np.empty(0))
        values, times, strata = map(np.concatenate, zip(*found, strict=True))
        order, kept, weights = np.argsort(times), np.bincount(strata, minlength=count), np.ones(strata.size)
        if self.weighted and self.kind in ("level", "shape"):
            stride = 1 + 2 * (series.size // _SAMPLE // 2)
            origins = np.arange(0, series.size - step, stride)
            sample = classify(take(past, marks, origins[np.isfinite(take(past, terms, origins)).all(axis=1)]))
            seen, before = (np.bincount(each[each >= 0], minlength=count) for each in (sample, seeded))
            weights = np.maximum(stride * seen + before, kept)[strata] / kept[strata]
        return Cases(
            values[order], times[order], strata[order], int((kept == 0).sum()), weights[order] / weights.mean()
        )

    def _edges(self, series: Floats, seeded: Floats | None) -> Floats:
        """The edges between strata of levels; or, for shapes, the largest change that counts as none.

        They come from the seeds, or else from the series up to a power of two, so they move only when it doubles.
        """
        if self.kind == "window":
            return np.empty(0)
        if (given := self.edges if self.kind != "shape" else self.flat and [self.flat]) not in (None, "equal"):
            return np.array(given, float)
        length = 1 << (series.size.bit_length() - 1)
        positions = np.arange(1, length, 1 + 2 * (length // _SAMPLE // 2))
        if self.kind == "shape":
            changes = np.abs(series[positions] - series[positions - 1])
            return np.array([np.nanmean(changes) / 2 if np.isfinite(changes).any() else 0.0])
        values = series[positions] if seeded is None else seeded
        if not (values := values[np.isfinite(values) & (self.floor is None or values > self.floor)]).size:
            return np.empty(0)
        if self.edges == "equal":
            return np.unique(np.quantile(values, np.arange(1, self.strata) / self.strata))
        # Each stratum is rarer than the one below, up to the top hundredth.
        return np.unique(np.quantile(values, 1 - _RAREST ** (np.arange(1, self.strata) / (self.strata - 1))))


def take(past: Mapping[str, Floats], terms: Sequence[Term], origins: Ints) -> Floats:
    """By origin and term. NaN before the series begins."""
    columns = [np.where(origins + at >= 0, past[name][np.maximum(origins + at, 0)], np.nan) for name, at in terms]
    return np.column_stack(columns)


def _shape(curves: Floats, flat: float) -> Ints:
    """Classify curves by the signs of their changes (Fernández de Castro, Guillas and González Manteiga 2005)."""
    changes = np.diff(curves, axis=1)
    up, down, level = changes > flat, changes < -flat, np.abs(changes) <= flat
    return np.select([each.all(axis=1) for each in (up, down, level, up | down)], range(4), 4)
