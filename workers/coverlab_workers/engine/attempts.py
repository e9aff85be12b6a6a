"""Evaluating replicates one after another, and catching what each raises or warns."""

import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from coverlab_workers.arrays import Ints
from coverlab_workers.engine import host
from coverlab_workers.engine.conditions import Condition, Panels
from coverlab_workers.engine.sharing import Shared
from coverlab_workers.errors import RunError, SomeFailed
from coverlab_workers.storage.rows import Rows

# These speak of the code and not of the data, and mostly come from whichever replicate first imports a library.
NOT_RECORDED = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
_MAX_WARNINGS_PER_REPLICATE = 20


class Caught(NamedTuple):
    """A warning that a replicate gave."""

    replicate: int
    category: str
    message: str


@dataclass
class Outcomes:
    """Of some replicates of one condition. `rows` has the measures of those that were `scored`.

    `data` has digests of the data that the user's generator gave: one if all were alike, and else two.
    """

    scored: list[int] = field(default_factory=list)
    rows: Rows = field(default_factory=dict)
    failures: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[Caught] = field(default_factory=list)
    data: frozenset[str] = frozenset()
    seconds: float = 0.0

    def fail(self, replicate: int, error: str, message: str, stack: str, *, machine_dependent: bool) -> None:
        texts = {"error": error, "message": _storable(message[:2000]), "traceback": _storable(stack[-8000:])}
        self.failures.append({"replicate": replicate, **texts, "machine_dependent": machine_dependent})

    def fail_with(self, replicate: int, error: BaseException) -> None:
        summary = traceback.TracebackException.from_exception(error, limit=-12)
        stack = "".join(summary.format())
        self.fail(
            replicate, type(error).__name__, str(summary), stack, machine_dependent=isinstance(error, MemoryError)
        )

    def __len__(self) -> int:
        return len(self.scored) + len(self.failures)


def attempt(
    conditions: Sequence[Condition],
    steps: Ints,
    panels: Panels,
    seconds: float,
    shared: Shared | None = None,
    after_step: Callable[[int, int, float], float] | None = None,
) -> Iterator[list[Outcomes]]:
    """Run the steps, each a replicate and the position of its condition. Every `seconds`, yield what they gave.

    Warnings are recorded only for users' code. That runs alone in its process, where other threads cannot add any.
    `after_step` is called with each step once it has run, and the time. It returns the time at which it ends.
    """
    if len(conditions) == 1 and (together := _attempt_together(conditions[0], steps[:, 0])) is not None:
        yield [together]
        return
    shared = shared or Shared()
    shared.is_wanted = len(np.unique(steps[:, 1])) > 1
    is_recorded = any(condition.has_user_code for condition in conditions)
    left = iter(steps.tolist())
    count = len(steps)
    while count:
        outcomes = [Outcomes() for _ in conditions]
        measured = [list[dict[str, Any]]() for _ in conditions]
        with _catching(is_recorded) as caught:
            shared.caught = caught
            filters = list(warnings.filters)
            now = time.perf_counter()
            deadline = now + seconds
            for replicate, which in left:
                count -= 1
                outcome = outcomes[which]
                measures = _evaluate(conditions[which], replicate, panels, shared)
                if isinstance(measures, BaseException):
                    outcome.fail_with(replicate, measures)
                else:
                    measured[which].append(measures)
                    outcome.scored.append(replicate)
                if caught:
                    outcome.warnings += _distinct(replicate, caught)
                    caught.clear()
                began = now
                now = time.perf_counter()
                outcome.seconds += now - began
                if after_step:
                    now = after_step(replicate, which, now)
                if warnings.filters != filters:  # they must not reach the next step
                    shared.data = None
                    break
                if now >= deadline:
                    break
        for outcome, measures_of_each in zip(outcomes, measured, strict=True):
            outcome.rows = _columns(measures_of_each)
            outcome.data = frozenset(shared.digests)
        yield outcomes


@contextmanager
def _catching(is_recorded: bool) -> Iterator[list[warnings.WarningMessage]]:
    """Record every warning, except those that the user's code has turned into errors; or else ignore them all."""
    if is_recorded:
        with warnings.catch_warnings(record=True) as caught:
            filters: Any = warnings.filters
            filters[:] = [("error" if action == "error" else "always", *rest) for action, *rest in filters]
            warnings.simplefilter("always", append=True)
            yield caught
    elif not host.address() and threading.current_thread() is not threading.main_thread():
        # Python's filters are those of the whole process, so a thread of the user's own program must leave them alone.
        with np.errstate(all="ignore"):
            yield []
    else:
        with warnings.catch_warnings(action="ignore"):
            yield []


def _attempt_together(condition: Condition, replicates: Ints) -> Outcomes | None:
    """Evaluate them at once. Gives None if they must run one by one, which also shows where an error lies."""
    outcomes = Outcomes()
    began = time.perf_counter()
    while replicates.size and not outcomes.scored:
        try:
            if (rows := condition.evaluate_together(replicates)) is None:
                return None
            outcomes.scored = replicates.tolist()
            outcomes.rows = rows
        except SomeFailed as error:
            for replicate, cause in error.causes.items():
                outcomes.fail(replicate, type(error).__name__, cause, "", machine_dependent=False)
            replicates = np.setdiff1d(replicates, list(error.causes))
        except RunError:
            raise
        except Exception:
            return None
    outcomes.seconds = time.perf_counter() - began
    return outcomes


def _evaluate(condition: Condition, replicate: int, panels: Panels, shared: Shared) -> dict[str, Any] | BaseException:
    if shared.replicate != replicate or not shared.is_wanted:
        shared.replicate = replicate
        shared.data = None
    try:
        measures = condition.evaluate_beside(replicate, panels, shared)
        if shared.caught and condition.warnings == "error":
            _raise_first(shared.caught)
    except RunError:
        raise  # the store's fault, not the replicate's
    except (Exception, SystemExit) as error:
        return error
    return measures


def _raise_first(caught: list[warnings.WarningMessage]) -> None:
    """After the replicate has ended, since its own code could swallow an exception."""
    for each in caught:
        if isinstance(each.message, Warning) and not isinstance(each.message, NOT_RECORDED):
            each.message.add_note(f"It was a warning, from {each.filename}, line {each.lineno}.")
            raise each.message


def _distinct(replicate: int, caught: list[warnings.WarningMessage]) -> list[Caught]:
    said = {(each.category, str(each.message)): None for each in caught if not issubclass(each.category, NOT_RECORDED)}
    kept = list(said)[:_MAX_WARNINGS_PER_REPLICATE]
    return [Caught(replicate, category.__name__, _storable(message.strip()[:500])) for category, message in kept]


def _columns(found: list[dict[str, Any]]) -> Rows:
    """NaN stands for a measure that a replicate did not give."""
    examples = {name: value for each in {tuple(each): each for each in found}.values() for name, value in each.items()}
    absent = {name: np.full(np.shape(value), np.nan) if np.ndim(value) else np.nan for name, value in examples.items()}
    return {name: np.array([each.get(name, nan) for each in found], float) for name, nan in absent.items()}


def _storable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\0")
