"""The tasks that a study has sent out. One that meets a fault of the store is sent again after a pause."""

import time
from collections import Counter
from collections.abc import Iterator

from coverlab.scheduling.places import Place, Returned
from coverlab.scheduling.tasks import Task
from coverlab_workers.errors import StoreError

_POLL_SECONDS = 0.2
_STORE_PAUSES = (0.5, 1.0, 2.0, 4.0)


class InFlight:
    def __init__(self, place: Place) -> None:
        self._place = place
        self._count = 0
        self._store_faults: Counter[Task] = Counter()
        self._paused_until: dict[Task, float] = {}

    def __len__(self) -> int:
        return self._count

    def send(self, task: Task) -> None:
        self._place.send(task)
        self._count += 1

    def receive(self) -> Iterator[Returned]:
        """Give the tasks that have succeeded, or none after a moment. Then raise the error of any that has failed."""
        for task, due in list(self._paused_until.items()):
            if due <= time.monotonic():
                del self._paused_until[task]
                self._place.send(task)
        errors = []
        for returned in self._place.receive(_POLL_SECONDS):
            task = returned.task
            if returned.error is None:
                self._count -= 1
                self._store_faults.pop(task, None)
                yield returned
            elif isinstance(returned.error, StoreError) and self._store_faults[task] < len(_STORE_PAUSES):
                self._paused_until[task] = time.monotonic() + _STORE_PAUSES[self._store_faults[task]]
                self._store_faults[task] += 1
            else:
                errors.append(returned.error)
        if errors:
            raise errors[0]
