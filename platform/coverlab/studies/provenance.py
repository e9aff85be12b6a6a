"""What a bundle will need of a study, and only the submitting process has: the text of its code, and its factors."""

import ast
import functools
import importlib.util
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from importlib.machinery import PathFinder
from pathlib import Path
from typing import Any, Self

from coverlab.studies import named_files
from coverlab.studies.base import Study
from coverlab_workers.spec import Component
from coverlab_workers.usercode.component import UserCode
from coverlab_workers.usercode.depends import checksum
from coverlab_workers.usercode.excerpts import NoText
from coverlab_workers.usercode.modules import Module, own_files
from coverlab_workers.usercode.ownership import is_own_source, root_of
from coverlab_workers.usercode.program import Program
from coverlab_workers.usercode.r.component import R
from coverlab_workers.usercode.r.function import FIXED_OBJECTS
from coverlab_workers.usercode.settings import working_directory
from coverlab_workers.usercode.transcript import Transcript


@dataclass(frozen=True)
class Part:
    """A process, a method or a step. References are "module:name", or ":name" for what the `script` defines.

    `levels` has the references of the factors' values that JSON cannot hold, and `fixed_objects` that of an R
    function's, likewise. The `function` of that is "file:name".
    """

    varied: dict[str, Any] = field(default_factory=dict)
    function: str | None = None
    levels: dict[str, str] = field(default_factory=dict)
    fingerprint: str | None = None
    fixed_objects: str | None = None


@dataclass(frozen=True)
class Source:
    """A module of the user's. Its `text` is kept only if it lies beside the study's code, as in the queue."""

    path: str
    checksum: str
    text: str | None

    @classmethod
    def of(cls, path: str, text: str) -> Self:
        return cls(path, checksum(text.encode()), text)

    def on_disk(self) -> str | None:
        """Give the file's text, if that is still the same."""
        with suppress(OSError, SyntaxError, UnicodeError):
            text = read_source(self.path)
            return text if checksum(text.encode()) == self.checksum else None
        return None


@dataclass(frozen=True)
class Provenance:
    """It is stored with the study.

    Attributes
    ----------
    directory : str
        The working directory.
    folders : list of str
        Those from which its code was imported.
    parts : dict
        For each key that holds components, one for each of them.
    functions : dict
        The references of the other keys that hold functions, such as `truth`.
    modules : dict
        By name.
    script : Source or None
        Its `text` is a module with the functions that cannot be imported. Its checksum is that of the script's file.
    obstacle : str or None
        Why the code cannot be had as text.
    data : dict
        The marks of the files at each location.
    r_files : dict
        The text of each R file that is in UTF-8, by path.
    """

    directory: str
    folders: list[str] = field(default_factory=list)
    parts: dict[str, list[Part]] = field(default_factory=dict)
    functions: dict[str, str] = field(default_factory=dict)
    modules: dict[str, Source] = field(default_factory=dict)
    script: Source | None = None
    obstacle: str | None = None
    data: dict[str, dict[str, str]] = field(default_factory=dict)
    r_files: dict[str, str] = field(default_factory=dict)

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        parts = {key: [Part(**part) for part in some] for key, some in fields["parts"].items()}
        modules = {name: Source(**source) for name, source in fields["modules"].items()}
        script = Source(**fields["script"]) if fields["script"] else None
        return replace(cls(**fields), parts=parts, modules=modules, script=script)


def record(given: Study, sealed: Study, specification: dict[str, Any]) -> dict[str, Any]:
    """Take a study's provenance, as JSON. Whatever goes wrong is kept for the bundle to say, and stops no study."""
    directory = working_directory() or os.sep
    try:
        data: dict[str, dict[str, str]] = {}
        named_files.with_data_files(
            specification, directory, lambda location: str(data.setdefault(location, named_files.marks(location)))
        )
        return _Recorder(given, sealed, directory).fields() | {"data": data}
    except Exception as error:
        cause = str(error) if isinstance(error, NoText) else f"{type(error).__name__}: {error}"
        return asdict(Provenance(directory, obstacle=cause))


class _Recorder:
    def __init__(self, given: Study, sealed: Study, directory: str) -> None:
        self._given = given
        self._sealed = sealed
        self._directory = directory
        self._program = sealed._program()
        self._script_file = vars(sys.modules["__main__"]).get("__file__")
        beside = [os.path.dirname(os.path.abspath(self._script_file))] if self._script_file else []
        passed = [part._passed() for _, part in given._components() if isinstance(part, UserCode)]
        texts = {value for arguments in passed for value in arguments.values() if isinstance(value, str)}
        self._transcript = Transcript([*beside, directory], texts)
        self._changed = self._program.origin.changed if self._program and self._program.origin else []
        self._bases: dict[tuple[Any, ...], Any] = {}

    def fields(self) -> dict[str, Any]:
        transcript = self._transcript
        for variable in self._changed:
            module, _, name = variable.rpartition(".")
            if module in sys.modules:  # one that only the study has imported differs by chance, as a time does
                transcript.assign(sys.modules[module], name)
        parts: dict[str, list[dict[str, Any]]] = {}
        for (key, given), (_, sealed) in zip(self._given._components(), self._sealed._components(), strict=True):
            parts.setdefault(key, []).append(vars(self._part(given, sealed)))
        functions = {}
        for key, value in self._given:
            if callable(value):
                functions[key] = self._reference(value, key)
            elif isinstance(value, str) and key not in ("name", "aims") and is_reference(value):
                functions[key] = value
                transcript.modules.add(value.partition(":")[0])
        code = self._code(self._program) if self._program else {}
        return vars(Provenance(self._directory, functions=functions)) | code | {"parts": parts}

    def _part(self, given: Component, sealed: Any) -> Part:
        if not isinstance(given, UserCode):
            return Part(given._varied)
        fingerprint = sealed.function.fingerprint
        if isinstance(given, R):
            references = {name: self._reference(value, name) for name, value in given._objects.items()}
            fixed_objects = references.pop(FIXED_OBJECTS, None)
            return Part(given._varied, sealed.function.reference, references, fingerprint, fixed_objects)
        if isinstance(given.function, str):
            self._transcript.modules.add(given.function.partition(":")[0])
            return Part(given._varied, given.function, {}, fingerprint)
        function = given._target()
        bound = function.keywords if isinstance(function, functools.partial) else {}
        levels = {name: bound[name] for name in given._varied if name in bound and name not in given._passed()}
        if levels:
            function = self._without(function, levels)
        references = {name: self._reference(value, name) for name, value in levels.items()}
        return Part(given._varied, self._reference(function, given.name.partition("[")[0]), references, fingerprint)

    def _without(self, function: functools.partial[Any], levels: Mapping[str, Any]) -> Any:
        """Give the function as it was before `vary` bound those values. All its copies get the same object."""
        rest = {name: value for name, value in function.keywords.items() if name not in levels}
        key = id(function.func), *map(id, function.args), *rest, *map(id, rest.values())
        base = functools.partial(function.func, *function.args, **rest) if rest or function.args else function.func
        return self._bases.setdefault(key, base)

    def _reference(self, value: Any, hint: str) -> str:
        return self._transcript.reference(value, hint, here=bool(self._changed))

    def _code(self, program: Program) -> dict[str, Any]:
        assert program.origin is not None
        text = self._transcript.text()
        known = {name: module for some in program.origin.parcel.texts for name, module in some.items()}
        folders = [entry.directory for entry in program.imports if entry.directory]
        folders += [script.directory for script in program.r.scripts] if program.r else []
        script = None
        if text is not None:
            file = next(
                (namespace["__file__"] for namespace in self._transcript.scripts if "__file__" in namespace), ""
            )
            path = os.path.abspath(file) if os.path.isfile(file) else ""
            script = Source(path, checksum(read_source(path).encode()) if path else "", text)
            folders += [os.path.dirname(path)] if path else []
        modules = sources([*self._transcript.modules, *known], known, [*folders, *sys.path])
        folders += [str(root_of(modules[name].path, name)) for name in self._transcript.modules & modules.keys()]
        kept = {name: _kept(source, folders) for name, source in modules.items()}
        code = {"folders": list(dict.fromkeys(folders)), "modules": kept, "script": script and vars(script)}
        return code | {"r_files": _r_texts(program)}


def _r_texts(program: Program) -> dict[str, str]:
    assert program.origin is not None
    texts = {}
    for path in program.r.files if program.r else ():
        with suppress(UnicodeError):
            texts[path] = program.origin.parcel.files[path].decode()
    return texts


def _kept(source: Source, folders: list[str]) -> dict[str, Any]:
    path = Path(source.path).resolve()
    is_beside = any(path.is_relative_to(Path(folder).resolve()) for folder in folders)
    return vars(source) | ({} if is_beside else {"text": None})


def is_reference(text: str) -> bool:
    """Tell whether a text has the form "module:name"."""
    module, _, name = text.partition(":")
    return all(part.isidentifier() for part in (*module.replace("-", "_").split("."), *name.split(".")))


def read_source(path: str) -> str:
    return importlib.util.decode_source(Path(path).read_bytes())


def sources(names: Iterable[str], known: Mapping[str, Module], folders: list[str]) -> dict[str, Source]:
    """Give those of these modules that are the user's, and all that they import. Nothing is run."""
    imported = own_files()
    modules: dict[str, Source] = {}
    seen = set()
    waiting = sorted(names)
    while waiting:
        name = waiting.pop()
        if not name or name in seen:
            continue
        seen.add(name)
        waiting.append(name.rpartition(".")[0])
        path = known[name].path if name in known else _find(name, folders) or imported.get(name)
        if path and (name in known or (path.endswith(".py") and is_own_source(path, name))):
            text = known[name].text if name in known else read_source(path)
            modules[name] = Source.of(path, text)
            waiting += _imported_by(text, name if Path(path).stem == "__init__" else name.rpartition(".")[0])
    return dict(sorted(modules.items()))


def _find(name: str, folders: list[str]) -> str | None:
    """Find a module's file without importing its package."""
    parts = name.split(".")
    if parts[0] in sys.stdlib_module_names:
        return None
    spec = PathFinder.find_spec(parts[0], folders)
    if spec is None or len(parts) == 1:
        return spec.origin if spec else None
    for folder in spec.submodule_search_locations or ():
        inner = Path(folder, *parts[1:])
        for file in (inner / "__init__.py", inner.with_suffix(".py")):
            if file.is_file():
                return str(file)
    return None


def _imported_by(text: str, package: str) -> Iterator[str]:
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):  # it is relative, and there is no package
                module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (module, *(f"{module}.{alias.name}" for alias in node.names))
