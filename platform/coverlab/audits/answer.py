"""What an audit found. The answer is that of all its forecasts, and the user's groups only add to it."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from coverlab.audits import scores, verdicts, winners
from coverlab.audits.standings import Standing, gaps, standings
from coverlab.report.answer import Statement
from coverlab_workers.judge import SHORT

if TYPE_CHECKING:
    from coverlab.audits.audit import Audit

# Among more groups than this, the models are not ranked in each.
_MOST_GROUPS = 200


class Answer:
    def __init__(self, audit: "Audit") -> None:
        self._audit = audit

    @cached_property
    def statements(self) -> list[Statement]:
        audit = self._audit
        rows = verdicts.judged(audit._summary(audit._targets))
        horizons = scores.summarise(audit._found, [audit._found.horizon]) if audit._found.horizon else None
        own = {
            model: verdicts.of_model(
                rows[rows["model"] == model],
                audit._targets,
                gaps(self._standings, audit._pairs.models.index(model)),
                None if horizons is None else horizons[horizons["model"] == model],
            )
            for model in self.models
        }
        short = [model for model in own if own[model].tone == SHORT]
        doubtful = [model for model in own if own[model].tag == verdicts.DOUBTFUL]
        ranked = winners.Winners(audit._pairs, self._standings, short, doubtful)
        found = list(ranked.statements())
        if audit._baseline is not None:
            found += ranked.against(audit._baseline)
        found += [*verdicts.of_models(own), *verdicts.of_errors(rows)]
        if audit._is_log:
            found.append(Statement("note", "Scale", "The scores and lengths are those of log(1 + value)."))
        return [*found, *self._by_group()]

    @cached_property
    def models(self) -> list[str]:
        """The models that have intervals: the leaders, then the other contenders, each in the order of their skill."""
        audit = self._audit
        names = audit._pairs.models
        contests = [each for group in self._standings for each in group.contests if len(each.members) > 1]
        leaders = {names[contest.leader] for contest in contests if contest.leader is not None}
        contenders = {names[i] for contest in contests for i in contest.contenders}
        table = audit._summary(audit._targets).drop_duplicates(["model", *audit._targets])
        with np.errstate(all="ignore"):
            skill = np.log(table["relative_skill"]).groupby(table["model"]).mean()
        by_skill = skill.sort_values(kind="stable").index
        return sorted(by_skill, key=lambda model: (model not in leaders, model not in contenders))

    @cached_property
    def _standings(self) -> list[Standing]:
        return standings(self._audit._found, self._audit._pairs, self._audit._targets)

    def _by_group(self) -> Iterator[Statement]:
        audit = self._audit
        table = audit._summary(audit._apart)
        groups = len(table.drop_duplicates(audit._apart)) if (cuts := audit._cuts(audit._by)) else 0
        if groups <= len(self._standings):
            return
        tag = f"By {' and '.join(cuts)}"
        if len(self.models) > 1:
            text = "The answer above pools these groups, so those with the largest scores count most in it."
            if groups <= _MOST_GROUPS:
                ranked = standings(audit._found, audit._pairs, audit._apart)
                text = f"{winners.by_group(audit._pairs.models, ranked)} {text}"
            yield Statement("note", tag, text)
        for text in verdicts.of_groups(verdicts.judged(table, cuts), audit._apart, self.models):
            yield Statement(SHORT, tag, text)
