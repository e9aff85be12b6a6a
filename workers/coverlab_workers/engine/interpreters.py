"""The processes that a worker keeps for users' code, from block to block.

Each thread of a worker has a *base*: an interpreter that never runs a user's code. For each study the base is forked
into a *template*, which imports her code and runs no replicate. A fork of the template is therefore as a process that
has just imported her code, and takes milliseconds to make.
"""

import os
import queue
import shutil
import tempfile
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from coverlab_workers.data.stamps import Stamp, are_unchanged
from coverlab_workers.engine import host, parcels
from coverlab_workers.engine.child import Loaded, Warmth
from coverlab_workers.engine.conditions import Condition
from coverlab_workers.engine.process import Process
from coverlab_workers.storage.store import Store
from coverlab_workers.usercode.program import Program

_MAX_WORKSPACES = 4
# coverlab itself may import these at any time, so no code can depend on their absence. The base imports those of their
# modules that an earlier study has needed.
_USUAL_LIBRARIES = ("coverlab", "coverlab_workers", "numba", "numpy", "pandas", "scipy", "statsmodels", "xarray")

_idle: queue.SimpleQueue["Interpreter"] = queue.SimpleQueue()


@dataclass(frozen=True, eq=False)
class Assignment:
    """The conditions of one task, which may take `seconds` to load."""

    conditions: Sequence[Condition]
    store: Store | None
    seconds: float


class Interpreter:
    """A base, with a workspace for each of the latest programs."""

    def __init__(self) -> None:
        self.base = Process.start()
        self.is_new = True
        self.libraries: dict[str, None] = {}
        self.scratch = tempfile.mkdtemp(prefix="coverlab-")
        # A hung method would never notice that its worker has died.
        self._guard = host.at_death('kill -9 "-$1"; rm -rf "$2"', str(self.base.pid), self.scratch)
        self._workspaces: dict[str | None, Workspace] = {}

    @classmethod
    def take(cls) -> "Interpreter":
        try:
            return _idle.get_nowait()
        except queue.Empty:
            return cls()

    def give_back(self) -> None:
        self.is_new = False
        if _idle.qsize() < host.threads():
            _idle.put(self)
        else:
            self.close()

    def note_modules(self, modules: Iterable[str]) -> None:
        """Have the base import those of these modules that belong to the usual libraries, before it is next forked."""
        self.libraries |= dict.fromkeys(name for name in modules if name.partition(".")[0] in _USUAL_LIBRARIES)

    def workspace(self, program: Program | None) -> "Workspace":
        """Give that of a program, and close those that have not been used of late."""
        key = program.key if program else None
        now = time.monotonic()
        workspace = self._workspaces.pop(key, None) or Workspace(self, program)
        for other in list(self._workspaces):
            if len(self._workspaces) >= _MAX_WORKSPACES or now - self._workspaces[other].used > parcels.KEPT_SECONDS:
                self._workspaces.pop(other).close()
        self._workspaces[key] = workspace
        return workspace

    def close(self) -> None:
        for workspace in self._workspaces.values():
            workspace.close()
        self.base.kill()
        host.call_off(self._guard)
        shutil.rmtree(self.scratch, ignore_errors=True)


def close_idle() -> None:
    """End the processes that are kept for later blocks."""
    while not _idle.empty():
        Interpreter.take().close()


class Workspace:
    """The processes of one program, and what has been learnt of its code.

    Attributes
    ----------
    warmth : Warmth
        What each process does before it runs a replicate.
    isolated : dict
        For each condition whose replicates need processes of their own, by its key, the reason.
    probed : set
        The functions for which a replicate has been compared with one in a fresh process.
    probe_seconds : float
        The time that may still be spent on further such comparisons.
    """

    def __init__(self, interpreter: Interpreter, program: Program | None) -> None:
        self.used = time.monotonic()
        self.warmth = Warmth()
        self.isolated: dict[str, str] = {}
        self.probed: set[tuple[str, ...]] = set()
        self.probe_seconds = 0.1
        self._interpreter = interpreter
        self._program = program
        self._scratch = os.path.join(interpreter.scratch, program.key if program else "none")
        self._stamps: Mapping[str, Stamp] = {}
        self._template: Process | None = None
        self._can_fork = False
        self._runner: Process | None = None

    def runner(self, assignment: Assignment) -> Process:
        """Give the process that runs replicates one after another, for as long as they leave it as it was."""
        if self._runner is None or not self._runner.is_alive:
            self._runner = self.fresh(assignment)
            self._runner.loaded = assignment
        if self._runner.loaded is not assignment:
            self._load(self._runner, assignment, Warmth())
            self._runner.loaded = assignment
        return self._runner

    def fresh(self, assignment: Assignment) -> Process:
        """Make a process that has just imported the code. The caller kills it."""
        if self._template is None or not self._template.is_alive:
            self._template = self._open(assignment)
        template = self._template
        if template.loaded != (assignment, self.warmth):
            self._can_fork = self._load(template, assignment, self.warmth).can_fork
            template.loaded = assignment, self.warmth
        if self._can_fork:
            return template.fork()
        self._template = None
        return template

    def has_same_files(self) -> bool:
        """Tell whether the files that it reads in place are as they were when it began."""
        return are_unchanged(dict(self._stamps))

    def drop_runner(self) -> None:
        if self._runner:
            self._runner.kill()

    def close(self) -> None:
        """End its processes. They start again if they are asked for."""
        self.drop_runner()
        if self._template:
            self._template.kill()
        self._stamps = {}
        shutil.rmtree(self._scratch, ignore_errors=True)

    def _open(self, assignment: Assignment) -> Process:
        interpreter = self._interpreter
        parcel = parcels.find(self._program) if self._program else None
        interpreter.note_modules(parcel.settings if parcel else ())
        interpreter.base.call("prepare", assignment.conditions, list(interpreter.libraries), seconds=assignment.seconds)
        self._template = template = interpreter.base.fork()
        if parcel:
            stamps = template.call("open", self._program, parcel, self._scratch, seconds=assignment.seconds)
            self._stamps = {**stamps, **self._stamps}
        return template

    def _load(self, process: Process, assignment: Assignment, warmth: Warmth) -> Loaded:
        loaded = process.call("load", assignment.conditions, assignment.store, warmth, seconds=assignment.seconds)
        self._interpreter.note_modules(loaded.modules)
        return loaded
