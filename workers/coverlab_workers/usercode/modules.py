"""Importing the user's modules afresh from their text, and taking that text as they are imported."""

import importlib
import importlib.util
import linecache
import sys
import threading
import types
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.machinery import ModuleSpec, SourceFileLoader
from pathlib import Path
from typing import Any, NamedTuple

from coverlab_workers.errors import InputError
from coverlab_workers.usercode.compiled import without_disk_cache
from coverlab_workers.usercode.ownership import file_of, is_own_source

# Held by whoever changes which of the user's modules are in `sys.modules`.
SWAPPING = threading.RLock()
_being_imported: ContextVar[str | None] = ContextVar("being_imported", default=None)


class Module(NamedTuple):
    """`path` is where it was, which its `__file__` keeps. A package has its `folder`."""

    text: str
    path: str | None
    folder: str | None


class Importer:
    """Imports the user's modules, each once. Their paths begin with `mirror`, if it is given.

    Use it within `own_modules_hidden`.
    """

    def __init__(self, mirror: str = "") -> None:
        self._mirror = mirror
        self._texts: dict[str, Module] = {}
        self._by_file: dict[str, types.ModuleType] = {}
        self._files: Mapping[str, str] | None = None

    def replay(self, name: str, directory: str | None, texts: Mapping[str, Module]) -> types.ModuleType:
        """Import a module, with those `texts` before any file."""
        for other, text in texts.items():
            if self._texts.get(other) != text:
                sys.modules.pop(other, None)  # a module from another folder has this name
        self._texts |= texts
        return self._import(name, directory)

    def record(self, name: str, directory: str | None, files: Mapping[str, str]) -> dict[str, Module]:
        """Import a module from the disk, and return the texts that this needed. `files` says where modules are."""
        for other in self._texts.keys() & files.keys():
            if (self._texts[other].path or self._texts[other].folder) != files[other]:
                del self._texts[other]
                sys.modules.pop(other, None)
        before = set(self._texts)
        self._files = files
        try:
            self._import(name, directory)
        finally:
            self._files = None
        return {other: text for other, text in self._texts.items() if other not in before}

    def from_file(self, file: str | None) -> types.ModuleType | None:
        """Give the module that was imported from the text of that file, if one was."""
        return self._by_file.get(file or "")

    def modules(self) -> list[types.ModuleType]:
        """Give all that it has imported from text."""
        self._note_imported()
        return list(self._by_file.values())

    def withdraw(self) -> None:
        """Import no more, and remove what it has imported. That includes packages whose folders are not here."""
        sys.meta_path.remove(self)
        for name in self._texts:
            sys.modules.pop(name, None)

    def _note_imported(self) -> None:
        for name, text in self._texts.items():
            if name in sys.modules:
                self._by_file[text.path or text.folder or ""] = sys.modules[name]

    def _import(self, name: str, directory: str | None) -> types.ModuleType:
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)
        if directory:
            sys.path.insert(0, directory)
        importlib.invalidate_caches()
        try:
            with importing(name):
                return importlib.import_module(name)
        finally:
            self._note_imported()

    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        if self._files is not None and name not in self._texts:
            file = self._files.get(name) or self._find_file(name, path)
            if file and is_own_source(file, name):
                self._texts[name] = _read(file)
        if not (module := self._texts.get(name)):
            return None
        loader = _TextLoader(name, module, self._mirror) if module.path else None
        spec = ModuleSpec(name, loader, origin=loader.path if loader else None)
        spec.has_location = loader is not None
        spec.submodule_search_locations = [module.folder] if module.folder else None
        return spec

    def _find_file(self, name: str, path: Sequence[str] | None) -> str | None:
        for finder in sys.meta_path:
            if finder is not self and (spec := finder.find_spec(name, path)):
                return spec.origin if spec.has_location else next(iter(spec.submodule_search_locations or ()), None)
        return None


class _TextLoader(SourceFileLoader):
    """Loads a module from its text. All else, such as a package's data, comes from the disk as usual."""

    def __init__(self, name: str, module: Module, mirror: str) -> None:
        super().__init__(name, f"{mirror}{module.path}")
        self._text = module.text

    def get_source(self, fullname: str) -> str:
        return self._text

    def get_code(self, fullname: str) -> types.CodeType:
        # A traceback must show this text, whatever the file has now.
        linecache.cache[self.path] = (len(self._text), None, self._text.splitlines(keepends=True), self.path)
        return compile(self._text, self.path, "exec", dont_inherit=True)


def own_files() -> dict[str, str]:
    """Give the files of the user's modules that are imported, by name."""
    files = {name: file_of(getattr(module, "__dict__", {})) for name, module in list(sys.modules.items())}
    return {name: file for name, file in files.items() if file and is_own_source(file, name)}


@contextmanager
def own_modules_hidden() -> Iterator[None]:
    """Meanwhile this process seems to have imported none of the user's modules. Afterwards it is as it was."""
    with SWAPPING:
        hidden = {name: sys.modules.pop(name) for name in own_files()}
        main = sys.modules["__main__"]
        path = list(sys.path)
        try:
            yield
        finally:
            for name, file in own_files().items():
                del sys.modules[name]
                linecache.cache.pop(file, None)
            for importer in [finder for finder in sys.meta_path if isinstance(finder, Importer)]:
                importer.withdraw()
            sys.modules.update(hidden, __main__=main)
            sys.path[:] = path


@contextmanager
def importing(name: str) -> Iterator[None]:
    """Meanwhile coverlab runs the top level of that module of the user's."""
    token = _being_imported.set(name)
    try:
        with without_disk_cache():
            yield
    finally:
        _being_imported.reset(token)


def refuse_while_importing() -> None:
    """Keep a module that submits a study at its top level from doing so each time that coverlab imports it."""
    if name := _being_imported.get():
        raise InputError(f'{name} submits a study as it is imported. Put that under `if __name__ == "__main__":`')


def _read(file: str) -> Module:
    path = Path(file)
    if path.is_dir():
        return Module("", None, file)
    text = importlib.util.decode_source(path.read_bytes())
    return Module(text, file, str(path.parent) if path.stem == "__init__" else None)
