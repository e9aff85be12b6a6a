"""Where a task runs."""

import queue
import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from coverlab.scheduling.tasks import Task

T = TypeVar("T")


@dataclass(frozen=True)
class Returned:
    """A task that has ended, with its result or else its error."""

    task: Task
    result: Any = None
    error: BaseException | None = None


class Place(ABC):
    """Runs each task that it is sent, and returns it once. It deals with its own faults, as a worker's death."""

    @abstractmethod
    def threads(self) -> int:
        """Say how many tasks can run at once."""

    @abstractmethod
    def send(self, task: Task) -> None:
        """Start a task, or queue it. This does not wait."""

    @abstractmethod
    def receive(self, seconds: float) -> list[Returned]:
        """Give the tasks that have ended, waiting at most that long for the first."""

    @abstractmethod
    def close(self) -> None:
        """Drop the tasks that have not been received. One that is running may still write its blocks."""


class Here(Place):
    """This process. Tasks run one after another in a thread, so that a study can stop without waiting for them."""

    def __init__(self) -> None:
        self._waiting: queue.SimpleQueue[Task | None] = queue.SimpleQueue()
        self._returned: queue.SimpleQueue[Returned] = queue.SimpleQueue()
        self._is_closed = False
        threading.Thread(target=self._run, name="coverlab task", daemon=True).start()

    def threads(self) -> int:
        return 1

    def send(self, task: Task) -> None:
        self._waiting.put(task)

    def receive(self, seconds: float) -> list[Returned]:
        return list(drain(self._returned, seconds))

    def close(self) -> None:
        self._is_closed = True
        self._waiting.put(None)

    def _run(self) -> None:
        while (task := self._waiting.get()) and not self._is_closed:
            try:
                self._returned.put(Returned(task, task.call()()))
            except BaseException as error:
                self._returned.put(Returned(task, error=error))


def drain(items: "queue.SimpleQueue[T]", seconds: float) -> Iterator[T]:
    """Take what is in a queue, waiting at most that long for the first item."""
    with suppress(queue.Empty):
        yield items.get(timeout=seconds)
        while True:
            yield items.get_nowait()
