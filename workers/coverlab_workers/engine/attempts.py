"""Evaluating replicates one after another, and catching what each raises or warns."""

import threading
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from coverlab_workers.arrays import Ints
from coverlab_workers.engine import host
from coverlab_workers.engine.conditions import Condition, Panels
from coverlab_workers.errors import RunError, SomeFailed
from coverlab_workers.storage.rows import Rows
from coverlab_workers.usercode import generators

Caught = tuple[int, str, str]
"""A warning: its replicate, its category and its message."""

# These speak of the code and not of the data, and mostly come from whichever replicate first imports a library.
NOT_RECORDED = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
_MAX_WARNINGS_PER_REPLICATE = 20
# With this many between two answers, the seeding of the global generators is a large part of their cost.
_CHEAP_STEPS = 50


@dataclass
class Outcomes:
    """Of some replicates of one condition. `rows` has the measures of those that were `scored`."""

    scored: list[int] = field(default_factory=list)
    rows: Rows = field(default_factory=dict)
    failures: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[Caught] = field(default_factory=list)
    seconds: float = 0.0

    def fail(self, replicate: int, error: str, message: str, stack: str, *, machine_dependent: bool) -> None:
        texts = {"error": error, "message": _storable(message[:2000]), "traceback": _storable(stack[-8000:])}
        self.failures.append({"replicate": replicate, **texts, "machine_dependent": machine_dependent})

    def __len__(self) -> int:
        return len(self.scored) + len(self.failures)


def attempt(conditions: Sequence[Condition], steps: Ints, panels: Panels, seconds: float) -> Iterator[list[Outcomes]]:
    """Run the steps, each a replicate and the position of its condition. Every `seconds`, yield what they gave.

    Warnings are recorded only for users' code. That runs alone in its process, where other threads cannot add any.
    Cheap steps run without seeding the global generators. If one uses them, it and the rest run with seeding.
    """
    if len(conditions) == 1 and (together := _attempt_together(conditions[0], steps[:, 0])) is not None:
        yield [together]
        return
    left, shared, done, may_skip = steps.tolist(), dict[str, Any](), 0, True
    action: Any = "always" if any(each.has_user_code for each in conditions) else "ignore"
    is_cheap, were_used = False, None
    while done < len(left):
        outcomes, found = [Outcomes() for _ in conditions], [list[dict[str, Any]]() for _ in conditions]
        with _catching(action) as caught, ExitStack() as stack:
            # Data that were drawn without seeding are never used with it, nor the reverse.
            if shared.get("replicate") == left[done][0]:  # a change now would draw this replicate's data twice
                is_cheap = bool(were_used)
            before, were_used = were_used, stack.enter_context(generators.unseeded()) if may_skip and is_cheap else None
            shared = shared if bool(before) == bool(were_used) else {}
            filters, now = list(warnings.filters), time.perf_counter()
            deadline = now + seconds
            while done < len(left):
                replicate, which = left[done]
                if len(conditions) > 1 and shared.get("replicate") != replicate:
                    shared = {"replicate": replicate}
                measures = _evaluate(conditions[which], replicate, panels, shared, caught)
                if were_used and were_used():
                    may_skip = False
                    break
                own, done = outcomes[which], done + 1
                if isinstance(measures, BaseException):
                    summary = traceback.TracebackException.from_exception(measures, limit=-12)
                    cause = type(measures).__name__, str(summary), "".join(summary.format())
                    own.fail(replicate, *cause, machine_dependent=isinstance(measures, MemoryError))
                else:
                    found[which].append(measures)
                    own.scored.append(replicate)
                if caught:
                    own.warnings += _distinct(replicate, caught)
                    caught.clear()
                began, now = now, time.perf_counter()
                own.seconds += now - began
                # Filters that a replicate has set must not reach the next.
                if now >= deadline or warnings.filters != filters:
                    break
        is_cheap = sum(map(len, outcomes)) >= _CHEAP_STEPS
        for own, measured in zip(outcomes, found, strict=True):
            own.rows = _columns(measured)
        yield outcomes


@contextmanager
def _catching(action: Any) -> Iterator[list[warnings.WarningMessage] | None]:
    """Python's filters are those of the whole process, so a thread of the user's own program must leave them alone."""
    if action == "ignore" and not host.address() and threading.current_thread() is not threading.main_thread():
        with np.errstate(all="ignore"):
            yield None
    else:
        with warnings.catch_warnings(record=action == "always", action=action) as caught:
            yield caught


def _attempt_together(condition: Condition, replicates: Ints) -> Outcomes | None:
    """None if they must run one by one, which also shows where any unforeseen error lies."""
    outcomes, began = Outcomes(), time.perf_counter()
    while replicates.size and not outcomes.scored:
        try:
            if (rows := condition.evaluate_together(replicates)) is None:
                return None
            outcomes.scored, outcomes.rows = replicates.tolist(), rows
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


def _evaluate(
    condition: Condition, replicate: int, panels: Panels, shared: dict[str, Any], caught: Any
) -> dict[str, Any] | BaseException:
    try:
        if shared:
            shared["caught"] = caught
        measures = condition.evaluate_beside(replicate, panels, shared)
        if caught and condition.warnings == "error":
            _raise_first(caught)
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
    return [(replicate, category.__name__, _storable(message.strip()[:500])) for category, message in kept]


def _columns(found: list[dict[str, Any]]) -> Rows:
    """NaN stands for a measure that a replicate did not give."""
    examples = {name: value for each in {tuple(each): each for each in found}.values() for name, value in each.items()}
    absent = {name: np.full(np.shape(value), np.nan) if np.ndim(value) else np.nan for name, value in examples.items()}
    return {name: np.array([each.get(name, nan) for each in found], float) for name, nan in absent.items()}


def _storable(text: str) -> str:
    return text.encode(errors="backslashreplace").decode().replace("\0", "\\0")
