"""Tallies and forecasts as rows of the catalogue."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from coverlab.catalogue.tables import SCORES
from coverlab.studies.base import Claim
from coverlab_workers.arrays import Ints
from coverlab_workers.conditions import DETAIL, SCORED, STATUS
from coverlab_workers.scoring import EPISODE_SCORES
from coverlab_workers.tally import Tally
from coverlab_workers.tasks import Receipt


def figures(claim: Claim, tally: Tally) -> dict[str, list[dict[str, Any]]]:
    """The claim's rows, by the view that shows them."""
    if not (scores := claim.design.scores):
        return {}
    counts, means, errors = claim.design.estimates(tally)
    request, found = claim.condition.definition(), defaultdict(list)
    for at in np.ndindex(counts.shape[:-1]):
        count, mean, error = (
            dict(zip(scores, counts[at].tolist(), strict=True)),
            _named(scores, means[at]),
            _named(scores, errors[at]),
        )
        place = {"level": request["levels"][at[-1]]}
        if not claim.design.horizons:
            # A condition with only failures still gets a row, in which they show.
            for name in [name for name in scores if count[name]] or [scores[request["truth"] is not None]]:
                figure = {"estimate": mean[name], "mcse": error[name], "replicates": count[name]}
                found["inference_results"].append({**place, "measure": name, **figure, "truth": request["truth"]})
            continue
        row: dict[str, Any] = {**place, "horizon": request["horizons"][at[0]]}
        rows = {"results": row | {"replicates": count["coverage"]}}
        if "threshold" in request:
            rows["episode_results"] = row | {"threshold": request["threshold"]}
            for cases, alarms, rate in (("episodes", "hits", "hit_rate"), ("calm", "false_alarms", "false_alarm_rate")):
                rows["episode_results"] |= {cases: count[rate], alarms: round(count[rate] * (mean[rate] or 0))}
        for name in scores:
            rows["episode_results" if name in EPISODE_SCORES else "results"] |= {
                name: mean[name],
                f"{name}_mcse": error[name],
            }
        for view, each in rows.items():
            found[view].append(each)
    return found


def series_figures(claim: Claim, tally: Tally, changed: Ints | None) -> list[dict[str, Any]]:
    """Of the series whose positions are `changed`, or of all."""
    if claim.panel is None or tally.by_series is None or tally.outcomes is None:
        return []
    positions = tally.by_series.groups if changed is None else changed
    positions = positions[~claim.panel.empty[positions]]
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
            **{name: x for name, x in _named(claim.design.scores, means[i, j]).items() if name in SCORES},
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
        lower, upper = rows["lower"][row].tolist(), rows["upper"][row].tolist()
        centres = np.column_stack(
            [rows["point"][row], rows["probability"][row] if "probability" in rows else np.nan * rows["point"][row]]
        )
        for h, horizon in enumerate(coordinates["horizon"]):
            step = {"horizon": horizon, "time": times[last][h], **_named(("point", "probability"), centres[h])}
            for j, level in enumerate(coordinates["level"]):
                found.append({**series, **step, "level": level, "lower": lower[h][j], "upper": upper[h][j]})
    return found


def _named(names: Iterable[str], values: np.ndarray[Any, Any]) -> dict[str, float | None]:
    return {name: x if math.isfinite(x) else None for name, x in zip(names, values.tolist(), strict=True)}
