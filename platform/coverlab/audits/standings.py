"""How the models of an audit stand against each other in each group of forecasts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from coverlab.audits.comparisons import Pairs
from coverlab.readers.forecasts import Forecasts
from coverlab.report.ranking import Contest, rank, ratio
from coverlab_workers.arrays import Bools, Floats, Ints

# Two models that share fewer forecasts than this are not ranked.
FEWEST_SHARED = 5


@dataclass(frozen=True)
class Standing:
    """The models in one group, by their numbers in `Pairs.models`.

    `ratios` and `shared` are as `rank` takes them. `answered` is how many forecasts each model gave with all of its
    quantiles, and `asked` is how many the models of its contest have between them. `holds` marks the group's forecasts.
    """

    place: str
    holds: Bools
    ratios: Floats
    shared: Ints
    contests: list[Contest]
    answered: Ints
    asked: Ints


def standings(found: Forecasts, pairs: Pairs, by: Sequence[str]) -> list[Standing]:
    """Rank the models in each group, every pair by the weighted interval score of the forecasts that it shares."""
    codes, labels = found.groups(by)
    size = len(pairs.models)
    totals = np.zeros((len(labels), size, size))
    shared = np.zeros(totals.shape, int)
    for i, j, first, second in pairs.all():
        kept = (codes[first] == codes[second]) & pairs.share_a_limit(first, second)
        groups = codes[first[kept]]
        shared[:, i, j] = shared[:, j, i] = np.bincount(groups, minlength=len(labels))
        for one, other, scores in zip((i, j), (j, i), pairs.wis(first[kept], second[kept]), strict=True):
            totals[:, one, other] = np.bincount(groups, scores, len(labels))

    quantiles = np.count_nonzero(~np.isnan(found.quantiles)[found.probabilities != 0.5], axis=0)
    result = []
    for group, (_, label) in enumerate(labels.iterrows()):
        holds = codes == group
        rows = [own[holds[own] & (quantiles[own] > 0)] for own in pairs.rows.values()]
        np.fill_diagonal(shared[group], [own.size for own in rows])
        answered = np.array([np.count_nonzero(quantiles[own] == quantiles[own].max(initial=0)) for own in rows])
        ratios = ratio(totals[group], totals[group].T)
        contests = rank(ratios, shared[group], FEWEST_SHARED)
        asked = np.zeros(size, int)
        for contest in contests:
            asked[contest.members] = pairs.count(np.concatenate([rows[i] for i in contest.members]))
        result.append(Standing(place(label, by), holds, ratios, shared[group], contests, answered, asked))
    return result


def place(row: Any, by: Sequence[str]) -> str:
    """Name a group, such as "Cases" or "horizon 2"."""
    texts = [str(row[key]).removesuffix(" 00:00:00") for key in by]
    return ", ".join(x if x[:1].isalpha() else f"{key} {x}" for key, x in zip(by, texts, strict=True))


def gaps(groups: Sequence[Standing], model: int) -> str:
    """Say how many forecasts a model answered in those groups, or nothing if it answered all."""
    answered = sum(group.answered[model] for group in groups)
    asked = sum(group.asked[model] for group in groups)
    in_part = sum(group.shared[model, model] for group in groups) > answered
    return f"answered {answered:,} of {asked:,} forecasts{' in full' * bool(in_part)}" if answered < asked else ""
