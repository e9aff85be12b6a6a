"""Running one stage of a study: keep a window of tasks in flight, and record their blocks as they return."""

from coverlab.scheduling.holding import Hold
from coverlab.scheduling.in_flight import InFlight
from coverlab.scheduling.places import Place
from coverlab.scheduling.recording import Recorder
from coverlab.scheduling.schedule import Schedule


def dispatch(hold: Hold, schedule: Schedule, place: Place) -> None:
    """Run the schedule's tasks in that place. Raises `Stopped` if the study is interrupted, cancelled or taken over."""
    fair_share = hold.job.backend.fair_share
    group = hold.job.run_options.group
    in_flight = InFlight(place)
    with fair_share.joined(group, in_flight), Recorder(hold) as recorder:
        while not schedule.is_finished:
            hold.require_running()
            threads = place.threads()
            while fair_share.has_room(group, in_flight, threads) and (task := schedule.next_task(threads)):
                in_flight.send(task)
            if recorder.is_due() or not in_flight:
                schedule.settle(recorder.record(schedule.time_left.seconds(threads)))
                continue
            for returned in in_flight.receive():
                for progress in returned.task.accept(returned.result):
                    schedule.time_left.update(progress)
                    recorder.add(progress)
