"""What becomes of the replicates in which a method has failed (Pawel, Bartoš, Siepe and Lohmann 2026).

Whatever is done, a method's `failure_rate` stays its own: its rows mark where it failed, and where it did not.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from coverlab.results import masked
from coverlab.results.masked import Replicates
from coverlab_workers.arrays import Bools
from coverlab_workers.errors import InputError, choices, listed, note
from coverlab_workers.experiments.outputs import array_names, missing_name
from coverlab_workers.experiments.scores import Scoring, targets_in
from coverlab_workers.storage.rows import MISSING, STATUS, Rows

Policy = str | Mapping[str, str]
Conditions = dict[str, dict[str, Replicates]]
"""By source, and then by method."""

_OMIT = "omit"
_LISTWISE = "listwise"


def checked(policy: Any, methods: Collection[str]) -> Policy:
    """Raise `InputError` unless it is one of the words, or a dict of stand-ins among those methods."""
    if not isinstance(policy, Mapping):
        if not isinstance(policy, str) or policy not in (_OMIT, _LISTWISE):
            cure = 'It may also give a method that stands in for another, as in {"ml": "firth"}.'
            raise InputError(f"on_failure: {policy!r:.60} is not known. {choices(policy, (_OMIT, _LISTWISE))} {cure}")
        return policy
    for name in (*policy, *policy.values()):
        if not isinstance(name, str) or name not in methods:
            raise InputError(f"on_failure: there is no method {name!r:.60}. {choices(name, methods)}")
    for method in policy:
        chain = [method]
        while chain[-1] in policy:
            if policy[chain[-1]] in chain:
                raise InputError(f"on_failure: {method} would stand in for itself. End the chain with another method.")
            chain.append(policy[chain[-1]])
    return dict(policy) or _OMIT


def in_words(policy: Policy) -> str | None:
    """Say which replicates the measures are of, unless each method simply has its own successes."""
    if isinstance(policy, str):
        return "Only the replicates in which every method succeeded are scored." if policy == _LISTWISE else None
    stand_ins = "; ".join(f"where {method} failed, {other} stands in" for method, other in policy.items())
    return f"{stand_ins[0].upper()}{stand_ins[1:]}."


def handled(conditions: Conditions, policy: Policy, levels: list[float]) -> Conditions:
    """Give the replicates as they are to be scored."""
    if policy == _OMIT:
        return conditions
    scoring = Scoring(levels)
    targets = _targets(conditions)
    if not isinstance(policy, str):
        return {
            source: {method: _with_stand_in(method, methods, policy, targets, scoring) for method in methods}
            for source, methods in conditions.items()
        }
    shared = {source: _shared(methods, targets, scoring) for source, methods in conditions.items()}
    if empty := [source for source, masks in shared.items() if not all(mask.any() for mask in masks.values())]:
        note(f"for some target, there is no replicate in which every method succeeded on {listed(empty, 4)}.")
    return {
        source: {method: _Listwise(replicates, scoring, shared[source]) for method, replicates in methods.items()}
        for source, methods in conditions.items()
    }


def _targets(conditions: Conditions) -> dict[str, set[str]]:
    """Give the targets that each method has anywhere. One that always failed is taken to have them all."""
    targets = defaultdict(set)
    for methods in conditions.values():
        for method, replicates in methods.items():
            targets[method].update(targets_in(replicates.arrays))
    return {method: own or set().union(*targets.values()) for method, own in targets.items()}


def _shared(methods: dict[str, Replicates], targets: dict[str, set[str]], scoring: Scoring) -> dict[str, Bools]:
    """Tell for each target in which replicates all the methods that have it succeeded."""
    count = max(replicates.replicates for replicates in methods.values())
    present = targets_in(name for replicates in methods.values() for name in replicates.arrays)
    shared = {target: np.ones(count, bool) for target in present}
    for method, replicates in methods.items():
        given = {target: np.zeros(count, bool) for target in targets[method] & shared.keys()}
        for first, (rows,) in masked.batches(replicates):
            for target, mask in given.items():
                mask[first : first + len(rows[STATUS])] = scoring.output(rows, target).is_given
        for target, mask in given.items():
            shared[target] &= mask
    return shared


def _with_stand_in(
    method: str,
    methods: dict[str, Replicates],
    policy: Mapping[str, str],
    targets: dict[str, set[str]],
    scoring: Scoring,
) -> Replicates:
    if policy.get(method) not in methods:
        return methods[method]
    stand_in = _with_stand_in(policy[method], methods, policy, targets, scoring)
    return _Replaced(methods[method], scoring, stand_in, targets[method].intersection(targets_in(stand_in.arrays)))


@dataclass(frozen=True)
class _Handled:
    original: Replicates
    scoring: Scoring

    @property
    def replicates(self) -> int:
        return self.original.replicates

    @property
    def arrays(self) -> Collection[str]:
        return self.original.arrays

    @property
    def row_size(self) -> int:
        return self.original.row_size

    def _names(self, target: str) -> tuple[str, ...]:
        return array_names(target, len(self.scoring.levels))


@dataclass(frozen=True)
class _Listwise(_Handled):
    """Keeps each target in the replicates that are `shared`."""

    shared: dict[str, Bools]

    def read(self, first: int, last: int) -> Rows:
        rows = self.original.read(first, last)
        for target in targets_in(rows):
            rows[missing_name(target)] = 1.0 - self.scoring.output(rows, target).is_given
            for name in rows.keys() & self._names(target):
                rows[name] = np.where(self.shared[target][first:last], rows[name], np.nan)
        return rows


@dataclass(frozen=True)
class _Replaced(_Handled):
    """Takes these `targets` from the `stand_in` wherever they are missing."""

    stand_in: Replicates
    targets: set[str]

    @property
    def arrays(self) -> Collection[str]:
        """A condition with no block yet has none."""
        return self.original.arrays and {*self.original.arrays, *map(missing_name, self.targets)}

    def read(self, first: int, last: int) -> Rows:
        rows = self.original.read(first, last)
        others = self._stand_in_rows(first, last)
        for target in self.targets:
            has_failed = ~self.scoring.output(rows, target).is_given & (rows[STATUS] != MISSING)
            rows[missing_name(target)] = has_failed.astype(float)
            for name in (rows.keys() | others.keys()) & set(self._names(target)):
                rows[name] = np.where(has_failed, others.get(name, np.nan), rows.get(name, np.nan))
        return rows

    def _stand_in_rows(self, first: int, last: int) -> Rows:
        """It may have stopped sooner, at a precision."""
        stop = min(last, self.stand_in.replicates)
        rows = self.stand_in.read(first, stop) if first < stop and self.targets else {}
        return {name: np.append(values, np.full(last - stop, np.nan)) for name, values in rows.items()}
