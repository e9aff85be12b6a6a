"""R in a process of its own, for the user's process: to examine her code, and to replay it.

R can be neither started again nor cleaned, and she may have one of her own. So none is ever loaded into her process.
"""

import functools
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import warnings
import weakref
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

from coverlab_workers.errors import RunError
from coverlab_workers.usercode.r import embedded
from coverlab_workers.usercode.r.errors import RError, RWarning, SourcingFailed, lacks_packages
from coverlab_workers.usercode.r.function import Description, InR, Returns
from coverlab_workers.usercode.settings import ONE_THREAD

_BOOT = (
    "import sys; scratch = sys.argv[1]; sys.path[:] = sys.argv[2:]; "
    "from coverlab_workers.usercode.r.remote import serve; serve(scratch)"
)


@dataclass(frozen=True)
class _Handle(InR):
    """Stands for an object that the other process keeps."""

    number: int


class RemoteSession:
    """See `Session`. Its process ends when it is closed, or is no longer referred to.

    R begins in `directory` if this machine has that, and so reads any `.Rprofile` there.
    """

    def __init__(self, directory: str | None = None) -> None:
        embedded.require_installed()
        scratch = tempfile.mkdtemp(prefix="coverlab-")
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", _BOOT, scratch, *map(os.path.abspath, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | ONE_THREAD,
            cwd=directory if directory and os.path.isdir(directory) else None,
        )
        self.close = weakref.finalize(self, _end, self._process, scratch)

    def ask(self, name: str, *arguments: Any) -> Any:
        return self._request("ask", name, *arguments)

    def carry(self, files: Sequence[str], depends: Sequence[str], mirror: str) -> None:
        self._request("carry", files, depends, mirror)

    def describe(self, path: str, directory: str, name: str) -> Description:
        try:
            return self._request("describe", path, directory, name)
        except RError as error:
            raise SourcingFailed(f"sourcing {path} failed: {error}") from None

    def bind(self, paths: Sequence[str], name: str, names: Sequence[str], fixed: Mapping[str, Any]) -> InR:
        return self._request("bind", paths, name, names, fixed)

    def call(self, bound: InR, words: Any, given: Sequence[Any] | InR, returns: Returns) -> Any:
        return self._request("call", bound, words, given, returns)

    def to_python(self, data: InR) -> Any:
        return self._request("to_python", data)

    def _request(self, name: str, *arguments: Any) -> Any:
        try:
            request = pickle.dumps((name, arguments))
        except Exception as error:
            raise RError(f"R has no form for what it was to be passed: {error}") from None
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            answer, warned = pickle.load(self._process.stdout)
        except (OSError, EOFError, ValueError):
            raise RError(f"R has crashed, with exit code {self._process.wait()}.") from None
        except BaseException:  # the answer would be taken for that of the next request
            self.close()
            raise
        for message in warned:
            warnings.warn(message, RWarning, stacklevel=1)
        if isinstance(answer, Exception):
            raise answer
        return answer


def _end(process: Any, scratch: str) -> None:
    with suppress(OSError), process:
        process.kill()
    shutil.rmtree(scratch, ignore_errors=True)


@functools.cache
def require_packages(names: tuple[str, ...], directory: str | None) -> None:
    """Raise `RunError` unless this machine has R, the bridge and those packages."""
    embedded.require_installed()
    if not names:
        return
    with closing(RemoteSession(directory)) as session:
        if lacking := session.ask("lacking_packages", names):
            raise lacks_packages(lacking)


def installed_versions(libraries: Sequence[str]) -> dict[str, str]:
    """Give the versions of those of these libraries that are R or its packages, and are installed here."""
    names = [library.removeprefix(embedded.PACKAGE) for library in libraries if library.startswith(embedded.PACKAGE)]
    try:
        with closing(RemoteSession()) as session:
            packages = dict(session.ask("installed_versions", names))
            return {"R": session.ask("r_version")} | {embedded.PACKAGE + name: packages[name] for name in packages}
    except (RunError, RError):
        return {}


def serve(scratch: str) -> None:
    """Answer the requests on standard input until that ends."""
    requests = os.fdopen(os.dup(0), "rb")
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    session = None
    kept: list[InR] = []
    while requests.peek(1):
        request = pickle.load(requests)  # its bytes, so that one which cannot be read leaves the others whole
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                name, given = pickle.loads(request)
                arguments = [kept[value.number] if isinstance(value, _Handle) else value for value in given]
                session = session or embedded.start(scratch)
                answer = getattr(session, name)(*arguments)
            except Exception as error:
                answer = error
        if isinstance(answer, InR):
            kept.append(answer)
            answer = _Handle(len(kept) - 1)
        pickle.dump((answer, [str(entry.message) for entry in caught if entry.category is RWarning]), answers)
        answers.flush()
    shutil.rmtree(scratch, ignore_errors=True)
    os._exit(0)
