"""Asking the workers whether they have a study's coverlab, its store and its code, and retiring those that do not."""

import logging
import time
from collections import defaultdict
from collections.abc import Callable, Sized
from contextlib import suppress
from typing import TYPE_CHECKING

from coverlab.scheduling import queued_code
from coverlab.scheduling.backend import Backend
from coverlab.scheduling.cluster import scheduler_lost
from coverlab.scheduling.job import Job
from coverlab.studies import recipes
from coverlab_workers.engine import worker_checks
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.errors import RunError, StoreError, UnfitWorker, listed
from coverlab_workers.usercode.program import Program

if TYPE_CHECKING:
    from distributed import Client

_ANSWER_SECONDS = 30
_ALONE_SECONDS = 60
_SPARE_RETIREMENTS = 3
_log = logging.getLogger("coverlab")


def check_workers(
    client: "Client",
    environment: worker_checks.Environment | None,
    job: Job,
    queued: list[Condition],
    retire: Callable[[UnfitWorker], None] | None = None,
    program: Program | None = None,
) -> bool:
    """Check the workers, and say whether any answered.

    One that does not, or joins later, is checked by each task that it runs.
    Workers that lack the store are retired, if there are others.
    """
    described = [recipes.recipe(condition, job.sources) for condition in queued_code.references(queued).values()]
    try:
        answers = client.run(
            worker_checks.examine,
            environment,
            [recipes.condition(job.kind.study, each, job.backend.store.path) for each in described],
            program,
            on_error="return",
            callback_timeout=_ANSWER_SECONDS,
        )
    except TimeoutError:
        return False
    except OSError:
        raise scheduler_lost() from None
    faults: defaultdict[str, list[str]] = defaultdict(list)
    libraries = {}
    for worker, answer in sorted(answers.items()):
        if isinstance(answer, tuple):
            fault = answer[0]
            libraries[answer[1]] = worker
        elif isinstance(answer, ImportError | AttributeError | TypeError):
            fault = f"lacks this coverlab ({type(answer).__name__}: {answer}). Install the same on both."
        else:  # it has just left
            continue
        if fault:
            faults[fault].append(worker)
    if retire and len(answers) > sum(map(len, faults.values())):
        for fault in [
            fault for fault in faults if fault.startswith((worker_checks.NO_STORE, worker_checks.WRONG_STORE))
        ]:
            for worker in faults.pop(fault):
                retire(UnfitWorker(worker, fault))
    if faults:
        said = (f"worker {listed(workers, 5)} {fault}" for fault, workers in faults.items())
        only_store = all(fault.startswith(worker_checks.NO_STORE) for fault in faults)
        raise (StoreError if only_store else RunError)(" ".join(said))
    if len(libraries) > 1:
        kinds = "; ".join(f"{worker} has {versions}" for versions, worker in libraries.items())
        _log.warning("the workers' libraries differ, so the last digits may depend on who ran a block: %s.", kinds)
    return bool(libraries)


class Retirements:
    """Retires the workers that cannot run a study, until it seems that none can."""

    def __init__(self, backend: Backend, environment: worker_checks.Environment) -> None:
        self._backend = backend
        self._environment = environment
        self._retired: set[str] = set()
        # Those since the last task that succeeded, and when the latest was retired.
        self._in_a_row: list[UnfitWorker] = []
        self._when = 0.0

    def retire(self, unfit: UnfitWorker) -> None:
        if unfit.address in self._retired:
            return
        if self._environment.fault():  # then it is not the worker's fault
            raise StoreError(str(unfit))
        cluster = self._backend.cluster
        self._retired.add(unfit.address)
        self._in_a_row.append(unfit)
        self._when = time.monotonic()
        if len(self._in_a_row) > cluster.threads() + _SPARE_RETIREMENTS:
            raise self._none_left()
        _log.warning("worker %s is retired, and the study goes on without it. It %s", unfit.address, unfit.fault)
        with suppress(OSError):  # the client will say so if the scheduler is gone
            cluster.connect().retire_workers([unfit.address], close_workers=True)

    def watch(self, arrivals: Sized) -> None:
        if arrivals:
            self._in_a_row.clear()
        elif self._in_a_row and time.monotonic() - self._when > _ALONE_SECONDS:
            self._when = time.monotonic()
            if not self._backend.cluster.expects_workers():
                raise self._none_left()

    def _none_left(self) -> RunError:
        return RunError(f"no worker is left that can run it. The last {self._in_a_row[-1]}")
