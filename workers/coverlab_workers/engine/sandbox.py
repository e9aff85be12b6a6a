"""Replicates in a process that can be killed, so that a hang, a crash or a lack of memory never costs a worker.

Users' code always runs here, since nothing within a process can stop every kind of hang. Each thread of a worker keeps
such a process from block to block. It is a fresh interpreter, because a fork of a worker's threads could deadlock.
"""

import faulthandler
import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Self

import psutil

from coverlab_workers.arrays import Ints
from coverlab_workers.engine import host
from coverlab_workers.engine.attempts import Outcomes, attempt
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.errors import CoverlabError, RunError
from coverlab_workers.kernels.compiler import side_by_side
from coverlab_workers.storage.store import Store
from coverlab_workers.usercode import generators

_POLL_SECONDS, _ANSWER_SECONDS = 0.05, 0.1
# In a block that was sized for a few seconds, a replicate this slow is probably hung.
_HUNG_SECONDS = 5.0
_BOOT = f"import sys; sys.path[:] = sys.argv[1:]; del sys.argv[1:]; from {__name__} import serve; serve()"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_EXTERNAL_SIGNALS = ("SIGKILL", "SIGTERM", "SIGHUP")
_SHOW_STACK = getattr(signal, "SIGUSR1", None)

_idle: queue.SimpleQueue["_Child"] = queue.SimpleQueue()


class _ChildDied(Exception):
    """The child died or was killed. After that has happened `tries` times, the replicate is marked as failed."""

    def __init__(self, error: str, message: str, stack: str, tries: int = 2) -> None:
        self.error, self.message, self.stack, self.tries = error, message, stack, tries


class Sandbox:
    """Evaluates one task's replicates in a child. `slow` says that they are known to take seconds each."""

    def __init__(
        self, conditions: Sequence[Condition], store: Store | None, seconds: float | None, *, slow: bool
    ) -> None:
        self._conditions, self._store, self._seconds = conditions, store, seconds or math.inf
        # The child answers for many replicates at once. After a death it answers for each, to show which is at fault.
        self._answer_seconds = _ANSWER_SECONDS
        self._hung_seconds = math.inf if slow else _HUNG_SECONDS
        self._child: _Child | None = None
        self._known_failures: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *_: object) -> None:
        if self._child and error is None and _idle.qsize() < host.threads():
            _idle.put(self._child)
        elif self._child:
            self._child.kill()

    def run(self, steps: Ints) -> Iterator[list[Outcomes]]:
        """As `attempt`. A child may die by chance, so a step is retried, unless another in this task failed so."""
        tries, unexplained = 0, ""
        while len(steps):
            child = self.load()
            child.send((steps, self._answer_seconds))
            try:
                while len(steps):
                    began = time.monotonic()
                    outcomes = self._answer(child, self._seconds + self._answer_seconds)
                    steps, tries = steps[sum(map(len, outcomes)) :], 0
                    yield outcomes
            except _ChildDied as death:
                self._child = None
                if self._answer_seconds:
                    self._answer_seconds, unexplained = 0.0, death.message
                    continue
                tries, unexplained = tries + 1 + (death.message == unexplained), ""
                if tries >= death.tries or death.message in self._known_failures:
                    self._known_failures.add(death.message)
                    outcomes, (replicate, which) = [Outcomes() for _ in self._conditions], steps[0].tolist()
                    outcomes[which].fail(replicate, death.error, death.message, death.stack, machine_dependent=True)
                    outcomes[which].seconds = time.monotonic() - began
                    steps, tries = steps[1:], 0
                    yield outcomes

    def load(self) -> "_Child":
        """A child that has the conditions, and has imported their code."""
        tries = 0
        while self._child is None:
            try:
                child, reused = _idle.get_nowait(), True
            except queue.Empty:
                child, reused = _Child(), False
            try:
                child.send((list(self._conditions), self._store))
                self._answer(child, max(self._seconds, 300), loading=True)
                self._child = child
            except CoverlabError:
                child.kill()
                if not reused:  # a reused child may merely hold a module from before its last edit
                    raise
            except _ChildDied as death:
                if not reused and (tries := tries + 1) >= death.tries:
                    raise RunError(f"{host.name()} cannot load the study's code: {death.message}") from None
        return self._child

    def _answer(self, child: "_Child", seconds: float, *, loading: bool = False) -> Any:
        waited, limit = 0.0, host.memory_limit()
        while not host.is_cancelled():
            began = time.monotonic()
            with suppress(queue.Empty):
                answer = child.answers.get(timeout=_POLL_SECONDS)
                if isinstance(answer, CoverlabError):
                    raise type(answer)(f"on {host.name()}, {answer}")
                if answer is not None:
                    return answer
            # Time for which this process was itself stopped is not held against the replicate.
            waited += min(time.monotonic() - began, 1.0)
            if (code := child.process.poll()) is not None:
                raise _crash(code, child.kill())
            if child.memory() > limit:
                cause = f"it took more than {limit / 1e9:.1f} GB of memory. Give each worker more."
                raise _ChildDied("MemoryLimit", cause, child.kill(show_stack=True))
            if waited > seconds:
                cause = f"it ran for more than {self._seconds:g} s. If it needs longer, raise the study's time_limit."
                raise _ChildDied("TimeLimit", cause, child.kill(show_stack=True))
            if waited > self._hung_seconds and not loading:
                self._hung_seconds = math.inf
                host.release_thread()
        child.kill()
        raise RunError("the block was cancelled.")


def help_to_compile(conditions: Sequence[Condition]) -> threading.Thread:
    """Have a child compile some of their kernels while this process compiles others. The thread ends with the child."""

    def run() -> None:
        if hasattr(signal, "pthread_sigmask"):  # the child inherits this, and so leaves Ctrl-C to its parent
            signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        with suppress(CoverlabError, OSError):  # this process then compiles them all
            Sandbox(conditions, None, None, slow=True).load().kill()

    thread = threading.Thread(target=run, name="coverlab compiler", daemon=True)
    thread.start()
    return thread


def _crash(code: int, stack: str) -> _ChildDied:
    if code >= 0:
        return _ChildDied("Crash", f"it ended its process, with exit code {code}.", stack)
    name = next((each.name for each in signal.Signals if each == -code), f"signal {-code}")
    hint = ", as happens when a machine runs out of memory" if name == "SIGKILL" else ""
    return _ChildDied("Crash", f"its process was ended by {name}{hint}.", stack, 5 if name in _EXTERNAL_SIGNALS else 2)


class _Child:
    def __init__(self) -> None:
        self.process: Any = subprocess.Popen(
            [sys.executable, "-c", _BOOT, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | _ONE_THREAD,
        )
        # A hung method would never notice that its worker has died.
        self._guard = host.at_death('kill -9 "$1"', str(self.process.pid))
        self.answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._stack_trace = ""
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def send(self, request: Any) -> None:
        with suppress(OSError):  # the caller will notice that the child has died
            _send(self.process.stdin, request)

    def memory(self) -> int:
        with suppress(psutil.Error):
            return psutil.Process(self.process.pid).memory_info().rss
        return 0

    def kill(self, *, show_stack: bool = False) -> str:
        """Kill the child and its descendants. Returns its stack trace, if it wrote one."""
        if self.process.poll() is None:
            with suppress(psutil.Error):
                for each in psutil.Process(self.process.pid).children(recursive=True):
                    each.kill()
            if show_stack and _SHOW_STACK:
                self.process.send_signal(_SHOW_STACK)
                time.sleep(_POLL_SECONDS)
            self.process.kill()
            self.process.wait()
        host.call_off(self._guard)
        self._listener.join(1)
        with suppress(OSError):
            self.process.stdin.close()
        return self._stack_trace

    def _listen(self) -> None:
        with self.process.stdout as pipe:
            while isinstance(answer := _receive(pipe), tuple):
                self.answers.put(answer[0])
        self._stack_trace = answer.decode(errors="replace").replace("\0", "")[:8000]
        self.answers.put(None)


def _send(pipe: IO[bytes], message: Any) -> None:
    pickled = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    pipe.write(b"\0" + len(pickled).to_bytes(8) + pickled)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> tuple[Any] | bytes:
    """The next message, in a tuple. At the end of the pipe: any other bytes, which are a dying process's stack."""
    if (mark := pipe.read(1)) != b"\0":
        return mark + pipe.read()
    size = int.from_bytes(pipe.read(8))
    pickled = pipe.read(size)
    return (pickle.loads(pickled),) if size and len(pickled) == size else b""


def serve() -> None:
    """The child's program. A request is conditions with their store, or steps with the time between answers."""
    requests, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    faulthandler.enable(answers, all_threads=False)
    if _SHOW_STACK:
        faulthandler.register(_SHOW_STACK, answers, all_threads=False)
    if sys.platform == "linux":
        with suppress(OSError):  # if the machine runs out of memory, this is the process to end
            Path("/proc/self/oom_score_adj").write_text("1000")
    generators.belong_to_user()
    with suppress(OSError):  # the worker has gone
        while isinstance(message := _receive(requests), tuple):
            try:
                if isinstance((request := message[0])[0], list):
                    conditions, store = request
                    side_by_side([condition.load for condition in conditions])
                    _send(answers, True)
                    continue
                for outcomes in attempt(conditions, request[0], store.panel, request[1]):
                    with suppress(OSError, ValueError):
                        sys.stdout.flush()
                    _send(answers, outcomes)
            except CoverlabError as error:
                _send(answers, error)
    os._exit(0)
