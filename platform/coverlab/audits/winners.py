"""Which model of an audit is best, or why none is, in plain words."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from coverlab.audits.comparisons import Pairs
from coverlab.audits.standings import FEWEST_SHARED, Standing, gaps
from coverlab.report.answer import LISTED, Statement
from coverlab.report.ranking import Contest, Outcome, rank, why_no_best
from coverlab.results.rounding import significant
from coverlab_workers.errors import counted, listed
from coverlab_workers.judge import RISK

Held = tuple[Standing, Contest]
"""A contest, and the group in which it was held."""


@dataclass(frozen=True)
class Winners:
    """`groups` are the kinds of target. The models `short` fall short, and those `doubtful` look as if they do."""

    pairs: Pairs
    groups: Sequence[Standing]
    short: Collection[str]
    doubtful: Collection[str]

    def statements(self) -> Iterator[Statement]:
        held = [(group, each) for group in self.groups for each in group.contests if each.outcome is not Outcome.ALONE]
        wins: defaultdict[int, list[Held]] = defaultdict(list)
        for group, contest in held[:LISTED]:
            if contest.best is not None:
                wins[contest.best].append((group, contest))
        for best, won in wins.items():
            yield Statement("note", "Best model", self._best(best, won))
        for group, contest in held[:LISTED]:
            if contest.best is None:
                why = why_no_best(contest, self.pairs.models, group.shared, "forecasts")
                yield Statement("note", "No winner", f"No model can be named best{self._scope(group, contest)}. {why}")
        for group, contest in held[:LISTED]:
            if contest.leader is not None:
                yield Statement("note", "Scores", self._beside(contest.leader, group))
        if rest := held[LISTED:]:
            text = f"There are {len(rest):,} more groups of models that overlap. Choose one with --where."
            yield Statement("note", "Not ranked", text)
        yield from self._unranked(are_all=not held)

    def against(self, baseline: str) -> Iterator[Statement]:
        """Set the other models beside the baseline."""
        number = self.pairs.models.index(baseline)
        for group in self.groups:
            if _rivals(number, group):
                yield Statement("note", "Baseline", self._beside(number, group))

    def _scope(self, group: Standing, contest: Contest) -> str:
        """Say among what a contest was held, unless that is everything."""
        scope = f" for {group.place}" if group.place else ""
        if len(group.contests) > 1:
            members = listed([self.pairs.models[i] for i in contest.members], LISTED)
            scope += f" among {members} ({counted(group.asked[contest.members[0]], 'forecast')})"
        return scope

    def _best(self, best: int, won: list[Held]) -> str:
        models = self.pairs.models
        scope = " and".join(self._scope(*each) for each in won)
        text = f"{models[best]} has the best weighted interval score{scope}."
        text += " That score rewards narrow intervals and penalises misses."
        if answered := gaps([group for group, _ in won], best):
            text += f" But it {answered}, and would be flattered if it left out the hard ones."
        if models[best] in self.short:
            text += f" {'And' if answered else 'But'} its intervals are too narrow. {self._instead(won)}"
        elif not answered:
            doubt = ", though its intervals may be too narrow" if models[best] in self.doubtful else ""
            there = " there" if len(won) < sum(len(group.contests) for group in self.groups) else ""
            text += f" It is the one to prefer{there}{doubt}."
        rivals = [(i, group) for group, _ in won for i in _rivals(best, group)]
        behind = {i for i, group in rivals if self._is_sure(i, best, group)}
        if close := dict.fromkeys(models[i] for i, _ in rivals if i not in behind):
            text += f" Its lead over {listed(list(close), 3)} is not shown to be more than chance."
        unmet = [models[i] for group, contest in won for i in contest.members if not group.shared[best, i]]
        if unmet:
            text += f" It shares no forecast with {listed(list(dict.fromkeys(unmet)), 3)}, which gave too few to rank."
        return text

    def _instead(self, won: list[Held]) -> str:
        """Advise on a winner that falls short. Another is named only if it answered all, and wins among the sound."""
        models = self.pairs.models
        named = set()
        for group, contest in won:
            sound = [i for i in contest.members if models[i] not in self.short]
            among = np.ix_(sound, sound)
            contests = rank(group.ratios[among], group.shared[among], FEWEST_SHARED) if sound else []
            if not contests or contests[0].leader is None or contests[0].outcome not in (Outcome.BEST, Outcome.ALONE):
                return "Widen them first."
            named.add(sound[contests[0].leader])
        other = named.pop()
        if named or gaps([group for group, _ in won], other):
            return "Widen them first."
        return f"Widen them first, or use {models[other]}, which leads those that are not shown to fall short."

    def _beside(self, model: int, group: Standing) -> str:
        rivals = _rivals(model, group)
        said = []
        has_stars = False
        for i in rivals[:LISTED]:
            star = "" if self._is_sure(i, model, group) else "*"
            has_stars |= bool(star)
            fewer = f" (on {group.shared[i, model]:,})" * bool(group.shared[i, model] < group.shared[model, model])
            said.append(f"{self.pairs.models[i]} {_in_words(group.ratios[i, model])}{star}{fewer}")
        if rest := rivals[LISTED:]:
            said.append(f"and {len(rest):,} more")
        scope = f" for {group.place}" if group.place else ""
        text = f"Beside {self.pairs.models[model]}{scope}, on the same forecasts: {'; '.join(said)}."
        return text + " A star marks a gap that is not shown to be more than chance." * has_stars

    def _is_sure(self, i: int, j: int, group: Standing) -> bool:
        """Test a gap. The best was chosen by these same scores, so allow for every pair that might have been made."""
        first, second = self.pairs.of(self.pairs.models[i], self.pairs.models[j])
        kept = group.holds[first] & self.pairs.share_a_limit(first, second)
        made = sum(np.count_nonzero(np.triu(each.shared, 1)) for each in self.groups)
        return self.pairs.p_value(first[kept], second[kept]) < RISK / made

    def _unranked(self, *, are_all: bool) -> Iterator[Statement]:
        models = self.pairs.models
        if len(models) < 2:
            return
        alone = [
            models[contest.members[0]] + f" for {group.place}" * bool(group.place)
            for group in self.groups
            for contest in group.contests
            if contest.outcome is Outcome.ALONE
        ]
        if are_all:
            text = "No two models share a forecast and a level, so they cannot be compared."
            yield Statement("note", "No comparison", text)
        elif alone:
            text = f"No other model shares a forecast and a level with {listed(alone, LISTED)}."
            yield Statement("note", "Not ranked", text)
        if bare := [name for i, name in enumerate(models) if not any(group.shared[i, i] for group in self.groups)]:
            yield Statement("note", "Not ranked", f"There is a median and no interval from {listed(bare, LISTED)}.")


def by_group(models: Sequence[str], groups: Sequence[Standing]) -> str:
    """Say which models win the groups that the user asked for."""
    wins: defaultdict[int, list[Standing]] = defaultdict(list)
    for group in groups:
        if (best := group.contests[0].best if len(group.contests) == 1 else None) is not None:
            wins[best].append(group)
    said = []
    for best, won in sorted(wins.items(), key=lambda item: -len(item[1]))[:LISTED]:
        details = [group.place for group in won if len(won) <= 2]
        if answered := gaps(won, best):
            details.append(f"it {answered} there")
        said.append(f"{models[best]} wins {len(won):,}" + f" ({'; '.join(details)})" * bool(details))
    if others := sum(sorted(map(len, wins.values()), reverse=True)[LISTED:]):
        said.append(f"other models win {others:,}")
    if undecided := len(groups) - sum(map(len, wins.values())):
        said.append(f"no winner can be named in {undecided:,}")
    return f"Of the {len(groups):,} groups, {'; '.join(said)}."


def _rivals(model: int, group: Standing) -> list[int]:
    """Give the models that share forecasts with that one, from the best beside it to the worst."""
    rivals = [i for i in np.flatnonzero(group.shared[model]).tolist() if i != model]
    return sorted(rivals, key=lambda i: group.ratios[i, model])


def _in_words(ratio: float) -> str:
    if np.isclose(ratio, 1, rtol=1e-9, atol=0):
        return "scores the same"
    if np.isinf(ratio):
        return "scores infinitely worse"
    if ratio >= 100:
        return f"scores {ratio:,.0f} times as badly"
    if ratio >= 2:
        return f"scores {significant(ratio, 2)} times as badly"
    return f"is {significant(100 * abs(ratio - 1), 2)}% {'worse' if ratio > 1 else 'better'}"
