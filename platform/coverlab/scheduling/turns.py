"""Fair turns. Dask runs tasks of one priority in the order of their coming, so a study's share is its window."""

import threading
from collections import defaultdict
from collections.abc import Iterator, Sized
from contextlib import contextmanager

Party = tuple[str, int]
"""An owner and a priority."""


class Turns:
    """Each party has one window, however many studies it runs, and they divide it.

    A study may use the part that the others leave idle, but never has to wait for its own part.
    """

    def __init__(self) -> None:
        self._flights: defaultdict[Party, list[Sized]] = defaultdict(list)
        self._lock = threading.Lock()

    @contextmanager
    def joined(self, party: Party, flights: Sized) -> Iterator[None]:
        with self._lock:
            self._flights[party].append(flights)
        try:
            yield
        finally:
            with self._lock:
                self._flights[party] = [each for each in self._flights[party] if each is not flights]

    def has_room(self, party: Party, flights: Sized, threads: int) -> bool:
        """Two blocks for each thread, so that none waits while its last is recorded."""
        window = 2 * threads + 1
        with self._lock:
            studies = self._flights[party]
            return len(flights) < max(1, window // len(studies)) or sum(map(len, studies)) < window
