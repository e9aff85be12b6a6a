"""Which of some rivals is best, when each pair can be compared only on what the two share."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from coverlab_workers.arrays import Floats, Ints
from coverlab_workers.errors import listed

# A contender has at least this part of the results of the rival that has most.
_CONTENDER = 1 / 2
# Two contenders must share this part of the results of the one that has fewer.
_OVERLAP = 1 / 4
# Scores that differ by less than this part are the same, but for rounding.
_ROUNDING = 1e-9
_LISTED = 6


class Outcome(Enum):
    BEST = auto()  # nothing beats the leader
    ALONE = auto()  # the leader shares nothing with any other
    TIE = auto()  # the leader and the `obstacles` have the same score
    THIN = auto()  # the leader shares too little with the `obstacles`
    UPSET = auto()  # the `obstacles` beat the leader, but have too few results to contend
    CIRCLE = auto()  # each of the `obstacles` is beaten by the next, and the last by the first


@dataclass(frozen=True)
class Contest:
    """Rivals that are linked by what they share, by their numbers. No contender beats the `leader`, if there is one."""

    members: list[int]
    contenders: list[int]
    outcome: Outcome
    leader: int | None
    obstacles: list[int]

    @property
    def best(self) -> int | None:
        return self.leader if self.outcome is Outcome.BEST else None


def ratio(score: Any, other: Any) -> Floats:
    """Divide scores, where two that are both zero or both infinite are equal."""
    with np.errstate(all="ignore"):
        return np.where(score == other, 1.0, np.divide(score, other))


def rank(ratios: Floats, shared: Ints, fewest: int = 1) -> list[Contest]:
    """Hold a contest in each group of rivals that overlap, the largest first.

    Parameters
    ----------
    ratios
        The score of each row's rival over that of each column's, on the results that both have. Lower is better.
    shared
        How many results those are. The diagonal has each rival's own number, and one that has none takes no part.
    fewest
        How many shared results it takes to rank two rivals.
    """
    groups = connected_components(shared > 0, directed=False)[1]
    present = shared.diagonal() > 0
    contests = [
        _contest(np.flatnonzero(groups == group).tolist(), ratios, shared, fewest)
        for group in np.unique(groups[present])
    ]
    return sorted(contests, key=lambda contest: -shared.diagonal()[contest.members].sum())


def _contest(members: list[int], ratios: Floats, shared: Ints, fewest: int) -> Contest:
    sizes = shared.diagonal()
    contenders = [i for i in members if sizes[i] >= _CONTENDER * sizes[members].max()]
    is_beaten = (shared > 0) & (ratios > 1 + _ROUNDING)
    leaders = [i for i in contenders if not is_beaten[i, contenders].any()]
    if not leaders:
        return Contest(members, contenders, Outcome.CIRCLE, None, _circle(contenders, is_beaten))

    leader = max(leaders, key=lambda i: sizes[i])
    rivals = [j for j in members if j != leader]
    if not rivals:
        return Contest(members, contenders, Outcome.ALONE, leader, [])

    needed = np.maximum(fewest, _OVERLAP * np.minimum(sizes, sizes[leader]))
    thin = [j for j in rivals if shared[leader, j] < needed[j]]
    obstacles = {
        Outcome.THIN: thin if thin == rivals else [j for j in thin if j in contenders],
        Outcome.TIE: [j for j in contenders if j != leader and not is_beaten[j, leader]],
        Outcome.UPSET: [j for j in rivals if is_beaten[leader, j]],
    }
    outcome = next((outcome for outcome, found in obstacles.items() if found), Outcome.BEST)
    return Contest(members, contenders, outcome, leader, obstacles.get(outcome, []))


def _circle(contenders: list[int], is_beaten: Any) -> list[int]:
    """Go from each contender to the strongest one that beats it, until one comes round again."""
    strongest_first = sorted(contenders, key=lambda i: is_beaten[i, contenders].sum())
    path = [strongest_first[0]]
    while (victor := next(j for j in strongest_first if is_beaten[path[-1], j])) not in path:
        path.append(victor)
    return path[path.index(victor) :]


def why_no_best(contest: Contest, names: Sequence[str], shared: Ints, things: str) -> str:
    """Say why a contest of several rivals has no winner. `things` are what they share, such as "forecasts"."""
    obstacles = [names[j] for j in contest.obstacles]
    if contest.leader is None:
        beats = [f"{victor} beats {loser}" for loser, victor in zip(obstacles, np.roll(obstacles, -1), strict=True)]
        return f"The comparisons go in a circle. On the {things} that each pair shares, {', '.join(beats[::-1])}."
    leader = names[contest.leader]
    if contest.outcome is Outcome.TIE:
        return f"{leader} ties with {listed(obstacles, _LISTED)} on the {things} that they share."
    counts = listed([f"{shared[contest.leader, j]:,} with {names[j]}" for j in contest.obstacles], _LISTED)
    if contest.outcome is Outcome.THIN:
        own = shared[contest.leader, contest.leader]
        return f"The overlap is too thin to rank. Of its {own:,} {things}, {leader} shares {counts}."
    most = shared.diagonal()[contest.members].max()
    counts = listed([f"{names[j]} ({shared[j, j]:,} of {most:,})" for j in contest.obstacles], _LISTED)
    lead = f"{leader} beats every rival that has" if len(contest.contenders) > 1 else f"Only {leader} has"
    return f"{lead} enough {things} to rank. But on those that they share, it loses to {counts}."
