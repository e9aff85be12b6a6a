"""Running a few tasks that compute no replicates, before a stage begins and in the place where it will run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from coverlab.scheduling.holding import Hold
from coverlab.scheduling.in_flight import InFlight
from coverlab.scheduling.placement import Nearest
from coverlab.scheduling.schedule import Schedule
from coverlab.scheduling.tasks import Task
from coverlab.scheduling.work import Progress
from coverlab_workers.engine.interpreters import close_idle


@dataclass(frozen=True, eq=False)
class _CallTask(Task):
    made: partial[Any]
    results: list[Any] = field(default_factory=list)

    @property
    def computes(self) -> bool:
        return False

    def call(self, *, is_suspect: bool = False) -> partial[Any]:
        return self.made

    def accept(self, result: Any) -> list[Progress]:
        self.results.append(result)
        return []


def ask(hold: Hold, schedule: Schedule, call: partial[Any]) -> Any:
    """Give the result of a call that needs the program of the stage's code."""
    task = _CallTask([schedule.waiting[0]], call)
    run(hold, schedule, [task])
    return task.results[0]


def run(hold: Hold, schedule: Schedule, tasks: Sequence[Task]) -> None:
    """Run the tasks, and pass each its result."""
    place = Nearest(hold, schedule)
    in_flight = InFlight(place)
    try:
        if hold.job.backend.cluster.is_at_hand():  # its workers have a sandbox ready
            place.move_to_workers()
        for task in tasks:
            in_flight.send(task)
        while in_flight:
            hold.require_running()
            for returned in in_flight.receive():
                returned.task.accept(returned.result)
    finally:
        place.close()
        close_idle()
