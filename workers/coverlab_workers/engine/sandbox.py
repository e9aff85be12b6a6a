"""Running replicates of users' code so that each gives what it would just after that code was imported.

They first run plainly, one after another. That is accepted if the user's variables and the libraries' settings are as
they were, and a replicate gives the same bits in a fresh process. Otherwise each replicate gets a process of its own.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NoReturn, Self

import numpy as np

from coverlab_workers.arrays import Ints
from coverlab_workers.engine import differences, host
from coverlab_workers.engine.attempts import Caught, Outcomes
from coverlab_workers.engine.child import Report
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.interpreters import Assignment, Interpreter, Workspace
from coverlab_workers.engine.process import LOADING_SECONDS, Died, Process
from coverlab_workers.engine.watch import Step
from coverlab_workers.errors import KEEPS_STATE, LacksCode, RunError, listed
from coverlab_workers.storage.store import Store

_ANSWER_SECONDS = 0.1
# In a block that was sized for a few seconds, a replicate this slow is probably hung.
_HUNG_SECONDS = 5.0
# Beyond the first for each function, comparisons with a fresh process take at most this share of the time.
_PROBE_SHARE = 0.03
_MAX_RESTARTS = 8


class StartAgain(Exception):
    """What a sandbox has given so far is not to be trusted. It is ready to run the same steps again."""


@dataclass(frozen=True)
class Afresh:
    """What a step gave in a process of its own. There is no report if that process died."""

    outcomes: list[Outcomes]
    result: differences.Result | None
    report: Report | None


class Sandbox:
    """Evaluates one task's replicates. `slow` says that they are known to take seconds each.

    Attributes
    ----------
    versions : dict
        Those of the libraries that the replicates have loaded.
    """

    def __init__(
        self, conditions: Sequence[Condition], store: Store | None, seconds: float | None, *, slow: bool
    ) -> None:
        self.versions: dict[str, str] = {}
        self._conditions = conditions
        self._seconds = seconds or math.inf
        self._assignment = Assignment(list(conditions), store, max(self._seconds, LOADING_SECONDS))
        # A process answers for many replicates at once. After a death it answers for each, to show which is at fault.
        self._answer_seconds = _ANSWER_SECONDS
        self._hung_seconds = math.inf if slow else _HUNG_SECONDS
        self._known_failures: set[str] = set()
        self._interpreter: Interpreter | None = None
        self._unverified: list[list[Outcomes]] = []
        self._restarts = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, *_: object) -> None:
        if self._interpreter and (error is None or isinstance(error, LacksCode)):
            self._workspace.used = time.monotonic()
            self._interpreter.give_back()
        elif self._interpreter:
            self._interpreter.close()

    def load(self) -> None:
        """Import the conditions' code, and compile their kernels."""
        if not self._reason_to_isolate():
            self._process(Workspace.runner)

    def run(self, steps: Ints) -> Iterator[list[Outcomes]]:
        """Run steps as `attempt` does. Nothing counts until `verify` has returned. Either may raise `StartAgain`."""
        reason = self._reason_to_isolate()
        if not reason:
            for outcomes in self._attempt(steps, lambda: self._process(Workspace.runner), is_watched=True):
                self._unverified.append(outcomes)
                self._workspace.probe_seconds += _PROBE_SHARE * sum(outcome.seconds for outcome in outcomes)
                yield outcomes
            return
        for replicate, which in steps.tolist():
            outcomes = self.afresh((replicate, which)).outcomes
            outcomes[which].warnings.append(Caught(replicate, KEEPS_STATE, reason))
            yield outcomes

    def afresh(self, step: Step) -> Afresh:
        """Run one step in a process that has just imported the code."""
        began = time.perf_counter()
        started: list[Process] = []

        def start() -> Process:
            started.append(self._process(Workspace.fresh))
            return started[-1]

        try:
            (outcomes,) = self._attempt(np.array([step]), start, is_watched=False)
            report = self._report(started[-1], is_watched=False)
        finally:
            for process in started:
                process.kill()
        replicate, which = step
        outcomes[which].seconds = time.perf_counter() - began
        return Afresh(outcomes, differences.result_of([outcomes[which]], replicate), report)

    def verify(self) -> None:
        """Make sure that no step since the last call was affected by another, or by an edit to a file."""
        if self._interpreter and not self._workspace.has_same_files():
            self._workspace.close()  # it opens again with copies of the files as they were submitted
            self._start_again()
        unverified = self._unverified
        self._unverified = []
        if not unverified or not (report := self._report(self._process(Workspace.runner), is_watched=True)):
            return
        workspace = self._workspace
        began = time.perf_counter()
        functions = {_functions(condition) for condition in self._conditions}
        is_first = not functions <= workspace.probed
        is_due = report.latest and (is_first or workspace.probe_seconds > 0) and self._conditions[0].has_user_code
        for replicate, which in dict.fromkeys(report.borrowers + (report.latest if is_due else [])):
            plain = differences.result_of((outcomes[which] for outcomes in unverified), replicate)
            if plain:
                self._probe((replicate, which), plain, report)
        workspace.probed |= functions if is_due else set()
        workspace.probe_seconds -= time.perf_counter() - began

    def _probe(self, step: Step, plain: differences.Result, report: Report) -> None:
        """Compare a step with the same in a fresh process, and so too what each has left in the user's caches."""
        fresh = self.afresh(step)
        if not (fresh.result and fresh.report):
            return
        caches = zip(report.caches, fresh.report.caches, strict=False)
        for (name, kept), (_, made) in caches:
            if kept is not None and made is not None and not made <= kept:
                self._isolate(f"what {name} has cached depends on the replicate that filled it, or is changed later")
        suspects = differences.differing(plain, fresh.result)
        if step not in report.borrowers:  # a library may well warn only once
            suspects.discard(differences.WARNINGS)
        if differences.reproducible(suspects, fresh.result, lambda: self.afresh(step).result):
            cached = listed([name for name, _ in report.caches], 3) if step in report.borrowers else ""
            keeper = f"the cache of {cached}" if cached else "your code or a library that it calls"
            self._isolate(
                f"replicate {step[0]} gave other results after other calls than alone, so {keeper} keeps state"
            )

    def _attempt(self, steps: Ints, start: Callable[[], Process], *, is_watched: bool) -> Iterator[list[Outcomes]]:
        """Run steps in a process. That may die by chance, so a step is retried, unless another has failed alike."""
        tries = 0
        unexplained = ""
        while len(steps):
            process = start()
            process.send("run", steps, self._answer_seconds, is_watched)
            try:
                while len(steps):
                    began = time.monotonic()
                    outcomes = self._answer(process)
                    steps = steps[sum(map(len, outcomes)) :]
                    tries = 0
                    yield outcomes
            except Died as death:
                if self._answer_seconds:
                    self._answer_seconds = 0.0
                    unexplained = death.message
                    continue
                tries = tries + 1 + (death.message == unexplained)
                unexplained = ""
                if tries >= death.tries or death.message in self._known_failures:
                    self._known_failures.add(death.message)
                    outcomes = [Outcomes() for _ in self._conditions]
                    (replicate, which) = steps[0].tolist()
                    outcomes[which].fail(replicate, death.error, death.message, death.stack, machine_dependent=True)
                    outcomes[which].seconds = time.monotonic() - began
                    steps = steps[1:]
                    tries = 0
                    yield outcomes

    def _answer(self, process: Process) -> list[Outcomes]:
        answer = process.answer(self._seconds, 2 * _ANSWER_SECONDS, self._hung_seconds, self._release_thread)
        if isinstance(answer, Report):
            self._accept(answer)
        return answer

    def _report(self, process: Process, *, is_watched: bool) -> Report | None:
        try:
            report = process.call("report", is_watched, seconds=self._assignment.seconds)
        except Died:
            if is_watched:
                self._start_again()
            return None
        self._accept(report)
        return report

    def _accept(self, report: Report) -> None:
        """Learn from a report, and start again if the state has changed."""
        workspace = self._workspace
        self.versions |= report.versions
        workspace.warmth |= report.warmth
        # Importing a library may itself have changed a setting. The next runner has it from the start.
        if report.changed and report.warmth.libraries and self._restarts < _MAX_RESTARTS / 2:
            self._start_again()
        if report.changed:
            self._isolate(f"a replicate changes {listed(report.changed, 3)}")

    def _isolate(self, reason: str) -> NoReturn:
        self._workspace.isolated |= {condition.key: reason for condition in self._conditions}
        self._start_again()

    def _start_again(self) -> NoReturn:
        self._restarts += 1
        if self._restarts > _MAX_RESTARTS:
            raise RunError(
                f"on {host.name()}, the study's process keeps dying, or the files in `depends` keep changing."
            )
        self._unverified.clear()
        self._workspace.drop_runner()
        raise StartAgain

    def _reason_to_isolate(self) -> str | None:
        reasons = [self._workspace.isolated.get(condition.key) for condition in self._conditions]
        return next(filter(None, reasons), None)

    def _release_thread(self) -> None:
        self._hung_seconds = math.inf
        host.release_thread()

    @property
    def _workspace(self) -> Workspace:
        if self._interpreter is None:
            self._interpreter = Interpreter.take()
            self._kept_workspace = self._interpreter.workspace(self._conditions[0].program)
        return self._kept_workspace

    def _process(self, make: Callable[[Workspace, Assignment], Process]) -> Process:
        """Get a process from the workspace. If one dies as it loads, all begin anew."""
        tries = 0
        while True:
            workspace = self._workspace
            try:
                return make(workspace, self._assignment)
            except Died as death:
                assert self._interpreter is not None
                tries += self._interpreter.is_new
                self._interpreter.close()
                self._interpreter = None
                if tries >= death.tries:
                    raise RunError(f"{host.name()} cannot load the study's code: {death.message}") from None
                self._workspace.isolated |= workspace.isolated


def _functions(condition: Condition) -> tuple[str, ...]:
    return tuple(code.function.fingerprint for code in condition.user_code().values())
