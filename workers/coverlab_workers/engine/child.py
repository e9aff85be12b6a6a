"""The program of the processes in which users' code runs. Each answers the requests of its worker, one at a time."""

import faulthandler
import gc
import importlib
import os
import pickle
import signal
import socket
import sys
import warnings
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numba
import numpy as np
import psutil

from coverlab_workers.arrays import Ints
from coverlab_workers.data.stamps import Stamp
from coverlab_workers.engine import pipes, versions
from coverlab_workers.engine.attempts import Outcomes, attempt
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.sharing import Shared
from coverlab_workers.engine.watch import StateChanged, Step, Watch
from coverlab_workers.errors import CoverlabError, InputError
from coverlab_workers.kernels.compiler import side_by_side
from coverlab_workers.storage.store import Store
from coverlab_workers.usercode import depends
from coverlab_workers.usercode.opening import OpenProgram
from coverlab_workers.usercode.ownership import is_own
from coverlab_workers.usercode.program import Parcel, Program
from coverlab_workers.usercode.r import embedded
from coverlab_workers.usercode.state import State

SHOW_STACK = getattr(signal, "SIGUSR1", None)


@dataclass(frozen=True)
class Warmth:
    """Work that a replicate has done, and that another process can do beforehand with no effect on any result.

    That is importing `libraries`, R's among them, and compiling the user's Numba functions for the pickled
    `signatures`, by name.
    """

    libraries: tuple[str, ...] = ()
    signatures: frozenset[tuple[str, bytes]] = frozenset()

    def __or__(self, other: "Warmth") -> "Warmth":
        return Warmth(tuple(dict.fromkeys(self.libraries + other.libraries)), self.signatures | other.signatures)


@dataclass(frozen=True)
class Loaded:
    """Whether a process with the conditions loaded can be forked, and the modules that it has not named before."""

    can_fork: bool
    modules: list[str]


@dataclass(frozen=True)
class Report:
    """What steps have done to their process. `changed` names the state that is no longer as it was.

    `latest`, `borrowers` and `caches` are as `Watch` gives them.
    """

    versions: dict[str, str]
    warmth: Warmth
    changed: list[str] = field(default_factory=list)
    latest: list[Step] = field(default_factory=list)
    borrowers: list[Step] = field(default_factory=list)
    caches: list[tuple[str, frozenset[str] | None]] = field(default_factory=list)


class Child:
    """A request names one of the public methods. `run` answers many times, and the others once."""

    def __init__(self, requests: int, answers: int, control: int | None) -> None:
        self._connect(requests, answers, control)
        self._program: OpenProgram | None = None
        self._conditions: Sequence[Condition] = ()
        self._store: Any = None
        self._watch = Watch()
        self._modules: set[str] = set()

    def serve(self) -> None:
        with suppress(OSError):  # the worker has gone
            while not isinstance(request := pipes.receive(self._requests), pipes.Ended):
                name, arguments = request
                try:
                    answer = getattr(self, name)(*arguments)
                    for part in answer if isinstance(answer, Iterator) else [answer]:
                        with suppress(OSError, ValueError):
                            sys.stdout.flush()
                        pipes.send(self._answers, part)
                except CoverlabError as error:
                    pipes.send(self._answers, error)
        os._exit(0)

    def fork(self) -> int:
        """Fork, onto the pipes that come over the control socket. The new process answers with its id."""
        assert self._control is not None
        descriptors = socket.recv_fds(self._control, 1, 3)[1]
        gc.freeze()  # or collecting garbage would copy every page
        with warnings.catch_warnings(action="ignore"):  # Python warns of any thread, even an allocator's
            pid = os.fork()
        if pid:
            for descriptor in descriptors:
                os.close(descriptor)
            return pid
        for connection in (self._requests, self._answers, self._control):
            connection.close()
        self._connect(*descriptors)
        return os.getpid()

    def exit_code(self, pid: int) -> int:
        return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])

    def prepare(self, conditions: Sequence[Condition], libraries: Sequence[str]) -> None:
        """Do what would otherwise be done again for each study. None of it runs a user's code."""
        _import(libraries)
        light = [c for c in conditions if not any(component.loads_model for component in c.components().values())]
        side_by_side([condition.warm_up for condition in light])
        versions.of_all_imported()

    def open(self, program: Program, parcel: Parcel, scratch: str) -> Mapping[str, Stamp]:
        """Open a program. Returns the stamps of the files that it reads in place."""
        depends.refuse_originals({path: parcel.files[path] for path in parcel.files.keys() & program.terms.depends})
        self._program = OpenProgram(program, parcel, scratch, is_sandbox=True)
        return self._program.stamps

    def load(self, conditions: Sequence[Condition], store: Store | None, warmth: Warmth) -> Loaded:
        """Get ready to run these conditions, and take note of the state that they begin with."""
        self._conditions = conditions
        self._store = store
        _import(warmth.libraries)
        side_by_side([condition.load for condition in conditions])
        values = defaultdict(list)
        for condition in conditions:
            for name, value in condition.held().items():
                values[name].append(value)
        self._watch.follow(self._program.all_modules() if self._program else [], values)
        state = self._watch.state
        _compile(state, warmth.signatures)
        versions.of_all_imported()
        imported = [name for name in (*sys.modules, *embedded.packages()) if name not in self._modules]
        self._modules.update(imported)
        self._signatures = _signatures(state)
        return Loaded(self._can_fork(), imported)

    def run(self, steps: Ints, seconds: float, is_watched: bool) -> Iterator[list[Outcomes] | Report]:
        """Run steps as `attempt` does. If watched steps change the state, the last answer is a report of that."""
        shared = Shared(self._watch.state.objects)
        after_step = self._watch.after_step if is_watched else None
        if not is_watched:
            self._watch.unchecked += steps.tolist()
        try:
            yield from attempt(self._conditions, steps, self._store.panel, seconds, shared, after_step)
        except StateChanged as changed:
            yield self._report_of(changed)

    def report(self, is_watched: bool) -> Report:
        """Say what the steps since the last report have done."""
        watch = self._watch
        try:
            if is_watched:
                watch.look()
        except StateChanged as changed:
            return self._report_of(changed)
        self._refuse_generators()
        steps = watch.take_latest(), watch.take_borrowers()
        return Report(versions.of_all_imported(), self._warmth(), [], *steps, watch.cache_entries())

    def _report_of(self, changed: StateChanged) -> Report:
        self._refuse_generators()
        return Report(versions.of_all_imported(), self._warmth(), changed.args[0])

    def _refuse_generators(self) -> None:
        """Refuse a generator of the user's that the steps have drawn from, unless they seed it first.

        To tell, they are run again. A generator that they seed then ends where it did before.
        """
        state = self._watch.state
        if not state.generators_used():
            return
        before = state.generator_states()
        for _ in attempt(self._conditions, np.array(self._watch.unchecked), self._store.panel, np.inf):
            pass
        if used := state.generators_used(before):
            raise InputError(
                f"{used[0]} holds a random generator that is made outside the function that draws from it, so every "
                "replicate would get the same numbers. Draw from the argument `rng` instead."
            )

    def _warmth(self) -> Warmth:
        new = [(name, module) for name, module in list(sys.modules.items()) if name not in self._modules]
        libraries = tuple(name for name, module in new if not is_own(getattr(module, "__dict__", {})))
        libraries += tuple(name for name in embedded.packages() if name not in self._modules)
        return Warmth(libraries, _signatures(self._watch.state) - self._signatures)

    def _connect(self, requests: int, answers: int, control: int | None) -> None:
        self._requests = os.fdopen(requests, "rb")
        self._answers = os.fdopen(answers, "wb")
        self._control = None if control is None else socket.socket(fileno=control)
        faulthandler.enable(self._answers, all_threads=False)
        if SHOW_STACK:
            faulthandler.register(SHOW_STACK, self._answers, all_threads=False)
        self._resources = _resources()

    def _can_fork(self) -> bool:
        """Tell whether a fork is faithful. It would lack the user's threads, and would share her open files."""
        with suppress(ValueError):
            # This raises an error until Numba has set up its threads.
            numba.threading_layer()  # type: ignore[attr-defined]
            return False
        return self._control is not None and _resources() == self._resources


def _resources() -> tuple[int, int]:
    process = psutil.Process()
    return process.num_threads(), process.num_fds() if os.name == "posix" else 0


def _import(libraries: Sequence[str]) -> None:
    embedded.load_packages(libraries)
    for name in libraries:
        if name not in sys.modules and not name.startswith(embedded.PACKAGE):
            with suppress(Exception):  # some modules are only made by others
                importlib.import_module(name)


def _signatures(state: State) -> frozenset[tuple[str, bytes]]:
    signatures = set()
    for position, compiled in enumerate(state.compiled):
        for signature in compiled.value.signatures:
            with suppress(Exception):  # then each process compiles it
                signatures.add((f"{position} {compiled.name}", pickle.dumps(signature)))
    return frozenset(signatures)


def _compile(state: State, signatures: frozenset[tuple[str, bytes]]) -> None:
    functions = {f"{position} {compiled.name}": compiled.value for position, compiled in enumerate(state.compiled)}
    for name, pickled in sorted(signatures):
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            functions[name].compile(pickle.loads(pickled))


def serve(control: int | None) -> None:
    """Begin as a fresh interpreter, whose standard input and output are its pipes."""
    requests = os.dup(0)
    answers = os.dup(1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        with suppress(OSError):  # if the machine runs out of memory, these are the processes to end
            Path("/proc/self/oom_score_adj").write_text("1000")
    Child(requests, answers, control).serve()
