"""Opening a program: importing its modules, and putting in place whatever travelled by value."""

import builtins
import importlib
import os
import sys
import tempfile
import types
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from typing import Any

from coverlab_workers.data.stamps import Stamp, stamp
from coverlab_workers.errors import InputError, RunError
from coverlab_workers.usercode import depends, pickling, queued_script, settings
from coverlab_workers.usercode.loading import import_failure, member
from coverlab_workers.usercode.modules import Importer, Module, own_modules_hidden
from coverlab_workers.usercode.program import Expected, Parcel, Program, ShippedCode
from coverlab_workers.usercode.r.function import RFunction
from coverlab_workers.usercode.r.sources import OpenSources
from coverlab_workers.usercode.reach import fingerprint
from coverlab_workers.usercode.walk import Walk

_NEEDS = (
    "The workers must have the libraries that it needs, and the files that it reads: name those in the study's "
    "`depends`. A module that is not in the store must be in the same folder, or on their PYTHONPATH."
)
_open: dict[str, "OpenProgram"] = {}


class OpenProgram:
    """Opens a program in this process, for good. The folder `scratch` gets its files, unless they are in place.

    Any code in R runs inside this process if it `is_sandbox`, and otherwise in another.

    Attributes
    ----------
    modules : list of module
        Its namespaces, in the order of their numbers.
    mirror : str
        `scratch` if that is in use, and otherwise empty.
    stamps : dict
        Those of the files that it reads in place.
    """

    def __init__(self, program: Program, parcel: Parcel, scratch: str, *, is_sandbox: bool = False) -> None:
        self._program = program
        self._parcel = parcel
        self._by_name: dict[tuple[str, str, int], Any] = {}
        self._walks: list[Walk] = []
        self._scratch = scratch
        self._is_sandbox = is_sandbox
        self._r: OpenSources | None = None
        # R is given copies of its own files, so an edit to one of those changes nothing here.
        files = {path: parcel.files[path] for path in program.terms.depends if path in parcel.files}
        self.stamps: dict[str, Stamp] = {path: stamp(path) for path in files}
        self.mirror = ""
        if not depends.are_in_place(files):
            self.mirror = scratch
            self.stamps = {}
            depends.write(parcel.files, scratch)
        self._importer = Importer(self.mirror)
        self._enter_directory()
        sys.path += [folder for folder in parcel.path if folder not in sys.path]
        self.modules = [*self._import(), *map(_script, parcel.scripts)]
        self._functions = self._unpickle() if parcel.pickled else []
        self._transcribed = self._run(parcel.transcript) if parcel.transcript else []
        if is_sandbox and program.r:  # so that its forks need not
            self._open_r()
        _open[program.key] = self

    def function(self, code: ShippedCode, directory: str | None, arguments: Any) -> Any:
        """Give one of its functions. Raises `RunError` if importing it by its name gives other code."""
        if code.position is not None:
            return self._functions[code.position]
        transcribed = next((entry for entry in self._transcribed if entry.matches(code)), None)
        key = code.reference, code.fingerprint, id(transcribed)
        if key not in self._by_name:
            target = transcribed.function if transcribed else self._find(code.reference, directory)
            if fingerprint(target, arguments, self._program.terms.streams, self.mirror) != code.fingerprint:
                raise RunError(
                    f"{code.reference} is not the code that was submitted: it, or a file that it reads, has been "
                    "edited, or it has another Python or other libraries there. Use the same on both, and submit the "
                    "study again."
                )
            self._by_name[key] = target
        return self._by_name[key]

    def r_function(self, code: ShippedCode, directory: str | None) -> RFunction:
        """Give one of its R functions. Raises `RunError` if a queued one has another R or other packages here."""
        function = self._open_r().function(code.reference, directory)
        if code.position is not None:
            return replace(self._functions[code.position], session=function.session)
        if function.fingerprint != code.fingerprint:
            raise RunError(
                f"{code.reference} has another version of R, or of a package that it names, than where it was "
                "submitted. Use the same on both, and submit the study again."
            )
        return function

    def close(self) -> None:
        _open.pop(self._program.key, None)
        if self._r:
            self._r.close()

    def all_modules(self) -> list[types.ModuleType]:
        """Give its namespaces, and the other modules of the user's that they have imported."""
        return list(dict.fromkeys([*self.modules, *self._importer.modules()]))

    def _open_r(self) -> OpenSources:
        program = self._program
        assert program.r is not None
        if self._r is None:
            places = list(program.terms.depends), self._scratch, program.directory
            self._r = OpenSources(program.r, self._parcel.files, *places, is_sandbox=self._is_sandbox)
        return self._r

    def _enter_directory(self) -> None:
        directory = self._program.directory
        if directory and self.mirror:
            os.makedirs(self.mirror + directory, exist_ok=True)
        if directory:
            with suppress(OSError):  # this machine need not have it
                os.chdir(self.mirror + directory)

    def _import(self) -> Iterator[types.ModuleType]:
        importer = self._importer
        for entry, texts in zip(self._program.imports, self._parcel.texts, strict=True):
            try:
                yield importer.from_file(entry.file) or importer.replay(entry.module, entry.directory, texts)
            except (Exception, SystemExit) as error:
                raise RunError(_not_importable(entry.reference or entry.module, error)) from None

    def _find(self, reference: str, directory: str | None) -> Any:
        name = reference.partition(":")[0]
        entries = zip(self._program.imports, self.modules, strict=False)
        by_directory = {entry.directory: module for entry, module in entries if entry.module == name}
        try:
            return member(by_directory.get(directory) or importlib.import_module(name), reference)
        except InputError as error:
            raise RunError(f"{reference} cannot be imported: {error}") from None
        except (Exception, SystemExit) as error:
            raise RunError(_not_importable(reference, error)) from None

    def _run(self, transcript: Module) -> list[queued_script.Transcribed]:
        file = {"__file__": transcript.path} if transcript.path else {}
        self.modules.append(_script({"__name__": "__main__", "is_listed": True, **file}))
        try:
            return queued_script.run(transcript, self.modules[-1])
        except (Exception, SystemExit) as error:
            raise RunError(f"the script's code cannot be rebuilt: {type(error).__name__}: {error}. {_NEEDS}") from None

    def _unpickle(self) -> list[Any]:
        assert self._parcel.pickled is not None
        try:
            self._walks = [self._settle(expected) for expected in self._parcel.expected]
            settings.write(self._parcel.settings)
            variables, functions, filters = pickling.loads(self._parcel.pickled, self._resolve)
        except RunError:
            raise
        except Exception as error:
            raise RunError(f"the study's code cannot be rebuilt: {type(error).__name__}: {error}. {_NEEDS}") from None
        for number, name, value in variables:
            vars(self.modules[number])[name] = value
        for action, message, category, module, line in reversed(filters):
            patterns = [getattr(given, "pattern", given or "") for given in (message, module)]
            warnings.filterwarnings(action, patterns[0], category, patterns[1], line)
        return functions

    def _settle(self, expected: Expected) -> Walk:
        """Make sure that a global is as the user has it, and return its walk."""
        module = self.modules[expected.namespace]
        namespace = vars(module)
        walk = Walk(namespace.get(expected.name), mirror=self.mirror)
        if walk.digest == expected.digest:
            return walk
        if expected.spare is None:
            raise RunError(
                f"importing {module.__name__} gives `{expected.name}` another value than it has where the study was "
                "submitted. Use the same libraries on both, and name any file that it reads in the study's `depends`."
            )
        namespace[expected.name] = pickling.loads(expected.spare, self._resolve)
        return Walk(namespace[expected.name])

    def _resolve(self, reference: Any) -> Any:
        match reference:
            case "module", number:
                return self.modules[number]
            case "globals", number:
                return vars(self.modules[number])
            case "variable", index:
                expected = self._parcel.expected[index]
                return vars(self.modules[expected.namespace])[expected.name]
            case "part", index, digest, position:
                return self._walks[index].parts[digest][position]
        raise ValueError(f"{reference!r} is no reference")


def opened(program: Program) -> OpenProgram | None:
    """Give the program as it is open in this process, if it is."""
    return _open.get(program.key)


def parcel_of(program: Program) -> Parcel | None:
    """Give a program's parcel, unless it is one that must be sent to this process."""
    if program.source:
        return program.source.parcel(len(program.imports))
    return program.origin.parcel if program.origin else None


@contextmanager
def opened_here(program: Program, parcel: Parcel | None = None) -> Iterator[OpenProgram]:
    """Open a program in the user's own process, and afterwards leave that as it was."""
    parcel = parcel or parcel_of(program)
    assert parcel is not None
    with (
        own_modules_hidden(),
        tempfile.TemporaryDirectory() as scratch,
        settings.preserved(),
        closing(OpenProgram(program, parcel, scratch)) as open_program,
    ):
        yield open_program


def _not_importable(reference: str, error: BaseException) -> str:
    return f"{reference} cannot be imported: {import_failure(reference.partition(':')[0], error)}. {_NEEDS}"


def _script(attributes: dict[str, Any]) -> types.ModuleType:
    """Make the empty namespace of a script. Pickling and dataclasses look for it among the modules."""
    module = types.ModuleType(attributes["__name__"])
    vars(module).update(attributes, __builtins__=builtins)
    if vars(module).pop("is_listed"):
        sys.modules[module.__name__] = module
    return module
