"""Watching replicates that run one after another in a process, for anything that one leaves to the next."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from coverlab_workers.usercode.state import State, entries

Step = tuple[int, int]
"""A replicate, and the position of its condition."""

# The state is looked at after every step for as long as that has taken only this time, and this share of all time.
_GRACE_SECONDS = 0.05
_SHARE = 0.02
# A look that takes longer would count against a replicate's time limit, so it is made only at the end.
_LONGEST_LOOK = 0.1


class StateChanged(Exception):
    """Its argument lists what has changed."""


@dataclass
class _Cache:
    """A cached function, with the `entries` that it had when last looked at, and those that have been `verified`.

    `borrower` is the step that relied most on what other replicates had left in it: it missed only `fewest` times.
    """

    function: Any
    entries: frozenset[str]
    verified: frozenset[str]
    hits: int
    misses: int
    filled_by: int | None = None
    borrower: Step | None = None
    fewest: float = math.inf

    def is_full(self) -> bool:
        """Tell whether it may have dropped entries."""
        counts = self.function.cache_info()
        return counts.currsize == counts.maxsize

    def count_uses(self, step: Step, is_repeat: bool) -> None:
        counts = self.function.cache_info()
        missed = counts.misses - self.misses
        if counts.hits > self.hits and missed <= self.fewest and not is_repeat and step[0] != self.filled_by:
            self.borrower = step
            self.fewest = missed
        if missed:
            self.filled_by = step[0]
        self.hits = counts.hits
        self.misses = counts.misses


class Watch:
    """Compares the state with what it was when it began to `follow` it.

    A function under `functools.cache` may gain entries. Whether those are what any replicate would have computed is
    left for a fresh process to show.

    Attributes
    ----------
    state : State
    unchecked : list
        The steps since the last look.
    """

    def __init__(self) -> None:
        self._known_caches: dict[int, _Cache] = {}
        self._has_run = False
        self._next_look = -math.inf

    def follow(self, modules: Iterable[ModuleType], values: Mapping[str, Any]) -> None:
        """Begin with the state of these, for new conditions."""
        began = time.perf_counter()
        self.state = State(modules, values)
        self.unchecked: list[Step] = []
        self._looks_often = time.perf_counter() - began < _LONGEST_LOOK
        self._highest: dict[int, int] = {}
        self._latest: dict[int, int] = {}
        self._caches = {held: self._cache(held.value) for held in self.state.caches}

    def after_step(self, replicate: int, which: int, now: float) -> float:
        """Note a step that has ended `now`, and look at the state if that is due. Returns the time afterwards."""
        self.unchecked.append((replicate, which))
        is_repeat = replicate <= self._highest.get(which, -1)
        if not is_repeat:
            self._highest[which] = replicate
            if self._has_run:
                self._latest[which] = replicate
            self._has_run = True
        for cache in self._caches.values():
            cache.count_uses((replicate, which), is_repeat)
        if now < self._next_look or not self._looks_often:
            return now
        self.look()
        ended = time.perf_counter()
        self._next_look = max(self._next_look, now - _GRACE_SECONDS / _SHARE) + (ended - now) / _SHARE
        return ended

    def look(self) -> None:
        """Raise `StateChanged` if anything has."""
        changed = self.state.changes()
        for held, cache in self._caches.items():
            before = cache.entries
            cache.entries = entries(cache.function)
            if not (before <= cache.entries or cache.is_full()):
                changed.append(f"what {held.name} has cached")
        if changed:
            raise StateChanged(changed)
        self.unchecked.clear()

    def take_latest(self) -> list[Step]:
        """Give each condition's latest step since the last call, unless it was the first that this process ran."""
        latest = self._latest
        self._latest = {}
        return [(replicate, which) for which, replicate in latest.items()]

    def take_borrowers(self) -> list[Step]:
        """Give a step for each cache that has new entries, which would be wrong if those were."""
        steps = []
        for cache in self._caches.values():
            if cache.borrower and cache.entries != cache.verified:
                steps.append(cache.borrower)
                cache.verified = cache.entries
            cache.borrower = None
            cache.fewest = math.inf
        return steps

    def cache_entries(self) -> list[tuple[str, frozenset[str] | None]]:
        """Give each cache's name and entries, or None for the entries if it may have dropped some."""
        caches = self._caches.items()
        return [(held.name, None if cache.is_full() else entries(cache.function)) for held, cache in caches]

    def _cache(self, function: Any) -> _Cache:
        if id(function) not in self._known_caches:
            kept = entries(function)
            counts = function.cache_info()
            self._known_caches[id(function)] = _Cache(function, kept, kept, counts.hits, counts.misses)
        return self._known_caches[id(function)]
