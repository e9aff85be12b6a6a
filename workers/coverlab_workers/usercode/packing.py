"""Packing the functions of one study into a program.

The user's modules travel as text, and are imported. Only the globals that differ from a fresh import travel by value.
A script or a notebook cannot be imported, so all of it that the functions can read travels by value, in one pickle.
"""

import inspect
import sys
import types
import uuid
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from coverlab_workers.errors import InputError, note
from coverlab_workers.usercode import generators, settings
from coverlab_workers.usercode.loading import Loader, import_failure
from coverlab_workers.usercode.modules import Importer, Module, own_files, own_modules_hidden
from coverlab_workers.usercode.ownership import file_of, is_own, root_of
from coverlab_workers.usercode.pickling import Pickler, named_globals
from coverlab_workers.usercode.program import Expected, Import, Origin, Parcel, Program, Terms
from coverlab_workers.usercode.reach import Reach, Walks
from coverlab_workers.usercode.views import View, shared_views
from coverlab_workers.usercode.walk import CACHED, Namespace, Variable, Walk


@dataclass(frozen=True)
class Home:
    """A namespace of the user's, and how to import it, if it can be. `files` says where its neighbours are."""

    namespace: Namespace
    entry: Import | None
    files: Mapping[str, str]


class Packer:
    """Gathers functions, with all that they can read, and then packs them."""

    def __init__(self) -> None:
        self.loader = Loader()
        self.walks = Walks()
        self._functions: list[Any] = []
        self._reaches: list[Reach] = []
        self._homes: dict[int, Home] = {}
        self._variables: dict[tuple[int, str], Variable] = {}
        self._running = running_namespaces()
        self._files = own_files()

    def add_module(self, reference: str, directory: str | None) -> None:
        """Have the module of `reference` imported, even if the function is defined in another."""
        namespace = vars(self.loader.module(reference, directory))
        if is_own(namespace):
            self._add_home(namespace, directory, reference)

    def add(self, target: Any, reach: Reach, directory: str | None) -> int:
        """Add a function, and return its position. `directory` is where the loader found it, if it did."""
        for namespace in reach.namespaces.values():
            self._add_home(namespace, directory)
        self._variables |= reach.variables
        self._functions.append(target)
        self._reaches.append(reach)
        return len(self._functions) - 1

    def pack(self, terms: Terms, files: Mapping[str, bytes]) -> Program:
        self._add_named_parts()
        live = {key: self.walks.of(variable) for key, variable in self._variables.items()}
        views = shared_views([*live.values(), *(reach.walks[0] for reach in self._reaches)])
        session = settings.read(), _strict_filters()
        scripts = {key: _attributes(home.namespace) for key, home in self._homes.items()}
        path = tuple(folder for folder in sys.path if isinstance(folder, str))
        with own_modules_hidden(), settings.preserved():
            fresh = self._import_afresh()
            order = [*fresh, *(key for key in self._homes if key not in fresh)]
            pickler = _ProgramPickler({key: number for number, key in enumerate(order)}, views)
            changed = self._sort_variables(live, fresh, pickler)
            has_script = any(self._is_from_script(reach, fresh) for reach in self._reaches)
            saved, filters = session if has_script else ({}, [])
            pickled = self._dump(pickler, filters)
        parcel = Parcel(
            texts=tuple(imported.texts for imported in fresh.values()),
            files=files,
            pickled=pickled,
            scripts=tuple(scripts[key] for key in order[len(fresh) :]),
            expected=tuple(pickler.expected),
            settings=saved,
            path=path,
        )
        imports = tuple(imported.entry for imported in fresh.values())
        origin = Origin(parcel, self._functions, self.loader, changed)
        return Program(uuid.uuid4().hex, terms, imports, settings.working_directory(), origin=origin)

    def _add_home(self, namespace: Namespace, directory: str | None, reference: str | None = None) -> None:
        if id(namespace) in self._homes:
            return
        name = namespace.get("__name__", "")
        file = file_of(namespace)
        is_module = getattr(namespace.get("__spec__"), "name", None) == name != "__main__"
        if not (file and is_module) or id(namespace) in self._running:
            self._homes[id(namespace)] = Home(namespace, None, {})
            return
        loaded = self.loader.modules_in(directory) if directory else {}
        neighbours = {other: file_of(vars(module)) or "" for other, module in loaded.items()}
        entry = Import(name, directory if reference else str(root_of(file, name).resolve()), file, reference)
        self._homes[id(namespace)] = Home(namespace, entry, self._files | neighbours | {name: file})

    def _add_named_parts(self) -> None:
        """Add the globals whose values the functions hold, such as a factor's class, so that there is one of each."""
        held = {id(part) for reach in self._reaches for parts in reach.walks[0].parts.values() for part in parts}
        for home in list(self._homes.values()):
            for name, value in list(home.namespace.items()) if home.entry else ():
                if id(value) in held:
                    self._variables.setdefault((id(home.namespace), name), Variable(home.namespace, name))

    def _import_afresh(self) -> dict[int, "_Imported"]:
        importer = Importer()
        generators.seed(uuid.uuid4().int)  # a worker's are not in the state that they have here
        fresh = {}
        for key, home in self._homes.items():
            if not (entry := home.entry):
                continue
            try:
                texts = (
                    {} if importer.from_file(entry.file) else importer.record(entry.module, entry.directory, home.files)
                )
            except (Exception, SystemExit) as error:
                note(
                    f"{import_failure(entry.module, error)}. So its functions travel to the workers as a script's do, "
                    "and its top level does not run there."
                )
                continue
            fresh[key] = _Imported(entry, importer.from_file(entry.file) or sys.modules[entry.module], texts)
        return fresh

    def _sort_variables(
        self, live: Mapping[tuple[int, str], Walk], fresh: Mapping[int, "_Imported"], pickler: "_ProgramPickler"
    ) -> list[str]:
        """Tell the pickler which globals travel by value. Returns the names of those that importing gives otherwise."""
        imported = {
            key: vars(fresh[key[0]].module)[key[1]]
            for key in self._variables
            if key[0] in fresh and key[1] in vars(fresh[key[0]].module)
        }
        changed = {key for key, value in imported.items() if Walk(value).digest != live[key].digest}
        for key, variable in self._variables.items():
            # A compiled or cached function may have taken in a global's value as its module was imported.
            is_stale = changed and _remembers(live[key]) and not changed.isdisjoint(self.walks.reached_from(variable))
            if key in imported and key not in changed and not is_stale:
                pickler.expect(variable, live[key])
            else:
                pickler.send(variable)
        return sorted(f"{self._variables[key].namespace['__name__']}.{key[1]}" for key in changed)

    def _is_from_script(self, reach: Reach, fresh: Mapping[int, "_Imported"]) -> bool:
        return bool(reach.namespaces) and next(iter(reach.namespaces)) not in fresh

    def _dump(self, pickler: "_ProgramPickler", filters: list[Any]) -> bytes:
        try:
            return pickler.dumps((pickler.variables, self._functions, filters))
        except Exception as error:
            doubts = [doubt for variable in pickler.sent.values() for doubt in self.walks.of(variable).doubts]
            raise InputError(
                f"your code cannot be sent to the workers: {doubts[0] if doubts else error}. Open files and "
                "connections inside the function, or at the top of a module that your script imports."
            ) from None


@dataclass(frozen=True)
class _Imported:
    entry: Import
    module: types.ModuleType
    texts: Mapping[str, Module]


class _ProgramPickler(Pickler):
    """Refers to the namespaces by their `numbers`, and to whatever importing gives by its place."""

    def __init__(self, numbers: Mapping[int, int], views: Mapping[int, View]) -> None:
        super().__init__()
        self.expected: list[Expected] = []
        self.sent: dict[tuple[int, str], Variable] = {}
        self.variables: list[tuple[int, str, Any]] = []
        self._numbers = numbers
        self._views = views
        self._places: dict[int, object] = {}

    def expect(self, variable: Variable, walk: Walk) -> None:
        """Note a global that importing gives."""
        index = len(self.expected)
        spare = None
        if not (walk.namespaces or walk.doubts):
            with suppress(Exception):
                spare = _ProgramPickler({}, {}).dumps(variable.value)
        self.expected.append(Expected(self._numbers[id(variable.namespace)], variable.name, walk.digest, spare))
        self._places[id(variable.value)] = "variable", index
        for digest, parts in walk.parts.items():
            for position, part in enumerate(parts):
                self._places.setdefault(id(part), ("part", index, digest, position))

    def send(self, variable: Variable) -> None:
        """Note a global that travels by value."""
        self.sent[variable.key] = variable
        self.variables.append((self._numbers[id(variable.namespace)], variable.name, variable.value))

    def reference(self, value: Any) -> object | None:
        if id(value) in self._numbers:
            return "globals", self._numbers[id(value)]
        if isinstance(value, types.ModuleType) and id(vars(value)) in self._numbers:
            return "module", self._numbers[id(vars(value))]
        return self._places.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        if view := self._views.get(id(value)):
            return np.ndarray, tuple(view)
        return super().reducer_override(value)

    def globals_to_send(self, function: types.FunctionType) -> Namespace:
        namespace = function.__globals__
        return {name: namespace[name] for name in named_globals(function) if (id(namespace), name) in self.sent}


def _remembers(walk: Walk) -> bool:
    return "numba" in walk.libraries or any(type(part) is CACHED for parts in walk.parts.values() for part in parts)


def running_namespaces() -> set[int]:
    """Find the modules whose top level has not ended. Such a one is submitting the study, as a script would."""
    running = set()
    frame = inspect.currentframe()
    while frame:
        if frame.f_code.co_name == "<module>":
            running.add(id(frame.f_globals))
        frame = frame.f_back
    return running


def _attributes(namespace: Namespace) -> dict[str, Any]:
    name = namespace.get("__name__") or "__main__"
    kept = {key: namespace[key] for key in ("__file__", "__package__") if isinstance(namespace.get(key), str)}
    return {**kept, "__name__": name, "is_listed": getattr(sys.modules.get(name), "__dict__", None) is namespace}


def _strict_filters() -> list[Any]:
    """Give this session's filters of warnings, up to the last that turns some into errors."""
    filters = list(warnings.filters)
    strict = [position for position, (action, *_) in enumerate(filters) if action == "error"]
    return filters[: strict[-1] + 1] if strict else []
