"""A process that runs users' code, as its worker sees it. It can be killed, so a hang or a crash costs no worker."""

import math
import os
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any

import psutil

from coverlab_workers.engine import host, pipes
from coverlab_workers.engine.child import SHOW_STACK
from coverlab_workers.errors import CoverlabError, InputError, RunError
from coverlab_workers.usercode.settings import ONE_THREAD

_POLL_SECONDS = 0.05
# Loading and the like take no longer, unless the study's time limit is longer.
LOADING_SECONDS = 300.0
_BOOT = (
    "import sys; control = int(sys.argv[1]) or None; sys.path[:] = sys.argv[2:]; del sys.argv[1:]; "
    "from coverlab_workers.engine.child import serve; serve(control)"
)
# Importing pandas would start a thread of Arrow's allocator, and a process that has a thread is not forked.
_NO_ARROW_THREAD = {"JE_ARROW_MALLOC_CONF": "background_thread:false"}
# The order of a set of texts is then the same in every process. This is the seed that Dask gives its workers.
_HASH_SEED = {"PYTHONHASHSEED": "6640"}
_EXTERNAL_SIGNALS = ("SIGKILL", "SIGTERM", "SIGHUP")


class Died(Exception):
    """The process died or was killed. After that has happened `tries` times, the replicate is marked as failed."""

    def __init__(self, error: str, message: str, stack: str, tries: int = 2) -> None:
        self.error = error
        self.message = message
        self.stack = stack
        self.tries = tries


class Process:
    """Made by `start` or by `fork`. `exit_code` waits for its end.

    Attributes
    ----------
    loaded : object
        For its owner to note what it has been sent.
    """

    def __init__(
        self, pid: int, requests: IO[bytes], answers: IO[bytes], control: Any, exit_code: Callable[[], int]
    ) -> None:
        self.pid = pid
        self.is_alive = True
        self.loaded: object = None
        self._process = psutil.Process(pid)
        self._requests = requests
        self._control = control
        self._exit_code = exit_code
        self._code = 0
        self._stack = ""
        self._answers: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._listener = threading.Thread(target=self._listen, args=[answers], daemon=True)
        self._listener.start()

    @classmethod
    def start(cls) -> "Process":
        """Start a fresh interpreter, in a process group of its own. A fork of a worker's threads could deadlock."""
        control, theirs = socket.socketpair() if hasattr(os, "fork") else (None, None)
        posix: Any = {"pass_fds": [theirs.fileno()], "process_group": 0} if theirs else {}
        child: Any = subprocess.Popen(
            [sys.executable, "-c", _BOOT, str(theirs.fileno() if theirs else 0), *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=_HASH_SEED | _NO_ARROW_THREAD | os.environ | ONE_THREAD,
            **posix,
        )
        if theirs:
            theirs.close()
        return cls(child.pid, child.stdin, child.stdout, control, child.wait)

    def fork(self) -> "Process":
        """Make a copy of it. Where the system has no fork, this starts a fresh interpreter."""
        if self._control is None:
            return self.start()
        their_requests, requests = os.pipe()
        answers, their_answers = os.pipe()
        control, their_control = socket.socketpair()
        ours = os.fdopen(requests, "wb"), os.fdopen(answers, "rb")
        with their_control, suppress(OSError):  # the call will notice that it has died
            socket.send_fds(self._control, [b"\0"], [their_requests, their_answers, their_control.fileno()])
        os.close(their_requests)
        os.close(their_answers)
        pid = self.call("fork")
        copy = Process(pid, *ours, control, lambda: self._exit_code_of(pid))
        copy.answer(LOADING_SECONDS)
        copy.loaded = self.loaded
        return copy

    def call(self, name: str, *arguments: Any, seconds: float = LOADING_SECONDS) -> Any:
        self.send(name, *arguments)
        return self.answer(seconds)

    def send(self, name: str, *arguments: Any) -> None:
        with suppress(OSError, ValueError):  # waiting for the answer will show that it has died
            pipes.send(self._requests, (name, arguments))

    def answer(
        self, seconds: float, margin: float = 0, patience: float = math.inf, if_slow: Callable[[], None] = lambda: None
    ) -> Any:
        """Wait for the next answer, for at most `seconds` and a `margin`. Call `if_slow` after `patience` seconds."""
        waited = 0.0
        while self.is_alive and not host.is_cancelled():
            began = time.monotonic()
            try:
                answer = self._answers.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                answer = pipes.Ended("") if self._has_ended() else self
            if isinstance(answer, pipes.Ended):
                self._await_end()
                break
            if isinstance(answer, CoverlabError):
                raise answer if isinstance(answer, InputError) else type(answer)(f"on {host.name()}, {answer}")
            if answer is not self:
                return answer
            # Time for which this process was itself stopped is not held against the replicate.
            waited += min(time.monotonic() - began, 1.0)
            if self._memory() > (limit := host.memory_limit()):
                cause = f"it took more than {limit / 1e9:.1f} GB of memory. Give each worker more."
                raise Died("MemoryLimit", cause, self.kill(show_stack=True))
            if waited > seconds + margin:
                cause = f"it ran for more than {seconds:g} s. If it needs longer, raise the study's time_limit."
                raise Died("TimeLimit", cause, self.kill(show_stack=True))
            if waited > patience:
                patience = math.inf
                if_slow()
        stack = self.kill()
        if host.is_cancelled():
            raise RunError("the block was cancelled.")
        raise _crash(self._code, stack)

    def kill(self, *, show_stack: bool = False) -> str:
        """Kill it and its descendants. Returns its stack trace, if it wrote one."""
        if not self.is_alive:
            return self._stack
        self.is_alive = False
        with suppress(psutil.Error):
            for descendant in self._process.children(recursive=True):
                with suppress(psutil.Error):
                    descendant.kill()
            if show_stack and SHOW_STACK:
                self._process.send_signal(SHOW_STACK)
                time.sleep(_POLL_SECONDS)
            self._process.kill()
        self._code = self._exit_code()
        self._listener.join(1)
        for connection in filter(None, (self._requests, self._control)):
            with suppress(OSError):
                connection.close()
        return self._stack

    def _exit_code_of(self, pid: int) -> int:
        try:
            return self.call("exit_code", pid)
        except (Died, RunError):  # this process is gone too, or its task was cancelled
            return -signal.SIGKILL

    def _has_ended(self) -> bool:
        try:
            return self._process.status() == psutil.STATUS_ZOMBIE and self._answers.empty()
        except psutil.Error:
            return True

    def _await_end(self) -> None:
        """Give a process that has closed its pipe a moment to exit, so that its own exit code is known."""
        deadline = time.monotonic() + 2
        while not self._has_ended() and time.monotonic() < deadline:
            time.sleep(0.002)

    def _memory(self) -> int:
        with suppress(psutil.Error):
            return self._process.memory_info().rss
        return 0

    def _listen(self, answers: IO[bytes]) -> None:
        with answers:
            while not isinstance(answer := pipes.receive(answers), pipes.Ended):
                self._answers.put(answer)
        self._stack = answer.text
        self._answers.put(answer)


def _crash(code: int, stack: str) -> Died:
    if code >= 0:
        return Died("Crash", f"it ended its process, with exit code {code}.", stack)
    name = next((each.name for each in signal.Signals if each == -code), f"signal {-code}")
    hint = ", as happens when a machine runs out of memory" if name == "SIGKILL" else ""
    return Died("Crash", f"its process was ended by {name}{hint}.", stack, 5 if name in _EXTERNAL_SIGNALS else 2)
