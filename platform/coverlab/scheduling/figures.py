"""Tallies and forecasts as rows of the catalogue."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from coverlab.studies.base import Claim
from coverlab_workers.arrays import Ints
from coverlab_workers.conditions import DETAIL, SCORED, STATUS
from coverlab_workers.tally import Tally
from coverlab_workers.tasks import Receipt


def figures(claim: Claim, tally: Tally) -> list[dict[str, Any]]:
    if not claim.design.scores:
        return []
    counts, means, errors = claim.design.estimates(tally)
    scores, coordinates = claim.design.scores, claim.condition.coordinates()
    return [
        {
            "horizon": horizon,
            "level": level,
            "replicates": int(counts[h, j, 0]),
            **_named(scores, means[h, j]),
            **_named((f"{name}_mcse" for name in scores), errors[h, j]),
        }
        for h, horizon in enumerate(coordinates["horizon"])
        for j, level in enumerate(coordinates["level"])
    ]


def series_figures(claim: Claim, tally: Tally, changed: Ints | None) -> list[dict[str, Any]]:
    """Of the series whose positions are `changed`, or of all."""
    if claim.panel is None or tally.by_series is None or tally.outcomes is None:
        return []
    positions = tally.by_series.groups if changed is None else changed
    sums, outcomes = tally.by_series.select(positions), tally.outcomes.select(positions).counts.tolist()
    means = sums.means()
    return [
        {
            "position": position,
            **claim.panel.describe(position),
            "level": level,
            "replicates": outcomes[i][0],
            "failures": outcomes[i][1],
            "observations": int(sums.counts[i, j, 0]),
            **_named(claim.design.scores, means[i, j]),
        }
        for i, position in enumerate(positions.tolist())
        for j, level in enumerate(claim.condition.coordinates()["level"])
    ]


def forecasts(claim: Claim, receipt: Receipt) -> list[dict[str, Any]]:
    """Of a block of a forecast study, where replicate r is series r."""
    panel, rows, coordinates = claim.panel, receipt.rows, claim.condition.coordinates()
    assert panel is not None
    found = []
    times: dict[int, list[str]] = {}
    for row in np.flatnonzero(rows[STATUS] == SCORED).tolist():
        position = receipt.start + row
        last = int(panel.firsts[position] + panel.offsets[position + 1] - panel.offsets[position] - 1)
        if last not in times:
            times[last] = panel.axis.labels(last + np.array(coordinates["horizon"]))
        filled = int(rows[DETAIL + "filled"][row]) if panel.field else 0
        series = {"position": position, **panel.describe(position), "filled": filled}
        point, lower, upper = (rows[name][row].tolist() for name in ("point", "lower", "upper"))
        for h, horizon in enumerate(coordinates["horizon"]):
            step = {"horizon": horizon, "time": times[last][h], "point": point[h] if math.isfinite(point[h]) else None}
            for j, level in enumerate(coordinates["level"]):
                found.append({**series, **step, "level": level, "lower": lower[h][j], "upper": upper[h][j]})
    return found


def _named(names: Iterable[str], values: np.ndarray[Any, Any]) -> dict[str, float | None]:
    return {name: x if math.isfinite(x) else None for name, x in zip(names, values.tolist(), strict=True)}
