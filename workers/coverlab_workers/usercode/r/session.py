"""R inside this process, through rpy2."""

import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np

from coverlab_workers.errors import InputError, RunError, choices
from coverlab_workers.hashing import digest
from coverlab_workers.usercode.r import values
from coverlab_workers.usercode.r.errors import RError, RWarning, SourcingFailed, lacks_packages
from coverlab_workers.usercode.r.function import (
    STATE_WORDS,
    Description,
    InR,
    Named,
    Returns,
    RFunction,
    Row,
    TimeSeries,
)
from coverlab_workers.usercode.r.values import r


class _Reference(InR):
    """An R object. Data are the first item of a list, since R would evaluate a formula or a call that it is passed."""

    def __init__(self, session: "EmbeddedSession", value: Any) -> None:
        self.value = value
        self._session = session

    def copier(self) -> Callable[[], "_Reference"] | None:
        contents = self._session.runtime["to_bytes"](self.value)
        return None if contents is r.NULL else partial(self._copy, contents)

    def _copy(self, contents: Any) -> "_Reference":
        return _Reference(self._session, self._session.runtime["unserialize"](contents))

    def __reduce__(self) -> tuple[Any, ...]:
        """Give what tells these data from others."""
        contents = self._session.runtime["to_bytes"](self.value)
        if contents is r.NULL:
            raise TypeError("the data hold an environment")
        return bytes, (self._session.runtime["as_words"](contents).memoryview().tobytes(),)


class EmbeddedSession:
    """See `Session`. A process can start R only once.

    Attributes
    ----------
    runtime : dict
        The functions of the R files in this folder, by name.
    """

    def __init__(self) -> None:
        from rpy2.rinterface_lib import callbacks, embedded

        if not embedded.isinitialized():
            embedded.set_initoptions(("coverlab", "--quiet", "--no-save", "--no-restore"))
        callbacks.consolewrite_print = callbacks.consolewrite_warnerror = _write
        r.initr(interactive=False)
        environment = r.baseenv["new.env"](parent=r.baseenv)
        for file in sorted(Path(__file__).parent.glob("*.R")):
            r.baseenv["sys.source"](values.texts([file]), environment)
        self.runtime = {name: environment[name] for name in environment} | {"unserialize": r.baseenv["unserialize"]}
        self._data = values.Reader(self.runtime["simplified"])
        self._outputs = values.Reader(self.runtime["simplified"], Named)
        self._finishers = {returns: self.runtime[f"as_{returns}"] for returns in get_args(Returns)}
        # Making an R object takes longer than a cheap replicate does, so these two serve for all calls.
        self._words = r.IntSexpVector([0] * STATE_WORDS)
        self._nothing = r.ListSexpVector([])
        self._words_in_r = np.asarray(self._words.memoryview())
        self.ask("start")

    def ask(self, name: str, *arguments: Any) -> Any:
        """Call one of our own R functions, and convert what it gives."""
        result = self.runtime["attempt"](self.runtime[name], values.list_of(arguments))
        return self._data.read(self._checked(result, warns=False)[0])

    def carry(self, files: Sequence[str], depends: Sequence[str], mirror: str) -> None:
        self.ask("carry", files, depends, os.path.realpath(mirror))

    def describe(self, path: str, directory: str, name: str) -> Description:
        try:
            facts = self.ask("describe", path, directory, name)
        except RError as error:
            raise SourcingFailed(f"sourcing {path} failed: {error}") from None
        if "functions" in facts:
            raise InputError(f"{path} has no function {name!r}. {choices(name, sorted(facts['functions']))}")
        code = sorted([os.path.basename(file) * (file != path), text] for file, text in facts["code"].items())
        defaults = {key: np.asarray(value).tolist() for key, value in dict(facts["defaults"]).items()}
        fingerprint = digest([name, code, facts["versions"]])[:32]
        whole = {key: int(x) if isinstance(x, float) and x.is_integer() else x for key, x in defaults.items()}
        function = RFunction(path, name, tuple(facts["arguments"]), tuple(facts["required"]), whole, fingerprint)
        files = {file: np.asarray(contents, np.uint8).tobytes() for file, contents in facts["files"].items()}
        return Description(function, files, tuple(facts["needs"]))

    def bind(self, paths: Sequence[str], name: str, names: Sequence[str], fixed: Mapping[str, Any]) -> InR:
        converted = {key: _to_r(value) for key, value in fixed.items()}
        return _Reference(self, self.runtime["bind"](*map(values.to_r, (paths, name, names, converted))))

    def call(self, bound: InR, words: Any, given: Sequence[Any] | InR, returns: Returns) -> Any:
        assert isinstance(bound, _Reference)
        if isinstance(given, InR):
            assert isinstance(given, _Reference)
            arguments = given.value
        else:
            arguments = r.ListSexpVector(list(map(_to_r, given))) if given else self._nothing
        self._words_in_r[:] = words
        try:
            result = bound.value(self._words, arguments, self._finishers[returns])
        except r.embedded.RRuntimeError as error:  # it has stopped with a condition that is no error
            raise RError(str(error).strip()) from None
        self._checked(result, warns=True)
        if returns == "data":
            return _Reference(self, result)
        return self._outputs.read(result[0])

    def to_python(self, data: InR) -> Any:
        assert isinstance(data, _Reference)
        return self._data.read(data.value[0])

    def _checked(self, result: Any, *, warns: bool) -> Any:
        """Raise the failure in what the R function `caught` has given, if there is one."""
        if len(result) == 1:
            return result
        for message in self._data.read(result[1]) if warns else ():
            warnings.warn(message, RWarning, stacklevel=1)
        failure = self._data.read(result[2])
        if failure is None:
            return result
        if failure["kind"] == "package":
            raise lacks_packages(failure["message"].split())
        if failure["kind"] == "unfit":
            raise RunError(failure["message"])
        error = RError(failure["message"])
        if failure["calls"]:
            error.add_note(f"R's calls, the last one innermost:\n{failure['calls']}")
        raise error


def _to_r(value: Any) -> Any:
    if isinstance(value, Row):
        return values.row_of(value.values)
    if isinstance(value, TimeSeries):
        return values.series_of(value.values, value.period)
    return values.to_r(value)


def _write(text: str) -> None:
    """Standard output is for results."""
    sys.stderr.write(text)
