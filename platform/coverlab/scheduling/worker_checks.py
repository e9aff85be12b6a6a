"""Asking the workers, before a study starts, whether they have its coverlab, its store and its code."""

import logging
from collections import defaultdict

from distributed import Client

from coverlab.scheduling.cluster import scheduler_lost
from coverlab.studies import recipes
from coverlab.studies.base import Study
from coverlab_workers.engine import worker_checks
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.errors import RunError, StoreError, listed

_ANSWER_SECONDS = 30
_log = logging.getLogger("coverlab")


def check_workers(
    client: Client, environment: worker_checks.Environment | None, study: type[Study], queued: list[Condition]
) -> bool:
    """Returns whether any worker answered. One that does not, or joins later, is checked by each block that it runs."""
    samples = {code: each for each in queued if each.has_user_code for code in recipes.locations(each)}
    try:
        answers = client.run(
            worker_checks.examine,
            environment,
            [recipes.condition(study, recipes.recipe(each)) for each in samples.values()],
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
            fault, libraries[answer[1]] = answer[0], worker
        elif isinstance(answer, ImportError | AttributeError | TypeError):
            fault = f"lacks this coverlab ({type(answer).__name__}: {answer}). Install the same on both."
        else:  # it has just left
            continue
        if fault:
            faults[fault].append(worker)
    if faults:
        said = (f"worker {listed(workers, 5)} {fault}" for fault, workers in faults.items())
        only_store = all(fault.startswith(worker_checks.NO_STORE) for fault in faults)
        raise (StoreError if only_store else RunError)(" ".join(said))
    if len(libraries) > 1:
        kinds = "; ".join(f"{worker} has {versions}" for versions, worker in libraries.items())
        _log.warning("the workers' libraries differ, so the last digits may depend on who ran a block: %s.", kinds)
    return bool(libraries)
