"""Sharing the workers. Dask runs tasks of one priority in order, so a study's share is how many it has sent."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sized
from contextlib import contextmanager

Group = tuple[str, int]
"""An owner and a priority."""


class FairShare:
    """Each group has one window, however many studies it runs, and they divide it.

    A study may use the part that the others leave idle, but never has to wait for its own part.
    """

    def __init__(self) -> None:
        self._in_flight: defaultdict[Group, list[Sized]] = defaultdict(list)
        self._lock = threading.Lock()

    @contextmanager
    def joined(self, group: Group, in_flight: Sized) -> Iterator[None]:
        with self._lock:
            self._in_flight[group].append(in_flight)
        try:
            yield
        finally:
            with self._lock:
                self._in_flight[group] = [each for each in self._in_flight[group] if each is not in_flight]

    def has_room(self, group: Group, in_flight: Sized, threads: int) -> bool:
        """Two blocks for each thread, so that none waits while its last is recorded."""
        window = 2 * threads + 1
        with self._lock:
            studies = self._in_flight[group]
            return len(in_flight) < max(1, window // len(studies)) or sum(map(len, studies)) < window
