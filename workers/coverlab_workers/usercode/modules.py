"""The text of the user's modules: taking it as her code is imported, and importing from it elsewhere."""

import importlib.util
import linecache
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from coverlab_workers.usercode.ownership import is_installed, is_ours, lies_in


class Module(NamedTuple):
    """`path` is where it was, which its `__file__` keeps. A package has its `folder`."""

    text: str
    path: str | None
    folder: str | None


class Importer:
    """Imports from `modules`. With a `root`, it first adds to them each module of hers that it is asked for there."""

    def __init__(self, modules: dict[str, Module], root: Path | None = None) -> None:
        self.modules, self._root = modules, root

    @contextmanager
    def installed(self) -> Iterator[None]:
        """Meanwhile the modules of those names that are already imported are hidden."""
        own = [name for name, each in list(sys.modules.items()) if self._root and lies_in(each, self._root)]
        names = {name for name in (*own, *self.modules) if name not in ("__main__", "__mp_main__")}
        hidden = {name: sys.modules.pop(name) for name in names if name in sys.modules}
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)
            for name in self.modules:
                sys.modules.pop(name, None)
            sys.modules.update(hidden)

    def find_spec(self, name: str, path: Sequence[str] | None, _: Any = None) -> ModuleSpec | None:
        if self._root and name not in self.modules and (found := _read(name, path, self._root)):
            self.modules[name] = found
        if not (module := self.modules.get(name)):
            return None
        spec = ModuleSpec(name, self, origin=module.path)  # type: ignore[arg-type]
        spec.has_location = module.path is not None
        spec.submodule_search_locations = [module.folder] if module.folder else None
        return spec

    def create_module(self, _: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        text, path, _ = self.modules[module.__name__]
        if path and not self._root:  # for tracebacks
            linecache.cache[path] = (len(text), None, text.splitlines(keepends=True), path)
        exec(compile(text, path or "", "exec", dont_inherit=True), vars(module))


def root_of(reference: str, directory: str | None) -> Path | None:
    """The folder from which that code is imported, unless it is installed."""
    spec = PathFinder.find_spec(reference.partition(":")[0].partition(".")[0], [directory or ".", *sys.path])
    place = spec and next(iter(spec.submodule_search_locations or ()), spec.origin)
    return Path(place).resolve().parent if place and not is_installed(place) else None


def _read(name: str, path: Sequence[str] | None, root: Path) -> Module | None:
    """Only Python source below the root is hers, and not even that if it belongs to an installed package."""
    spec = None if is_ours(name) or name in sys.builtin_module_names else PathFinder.find_spec(name, path)
    if spec is None:
        return None
    folder = next(iter(spec.submodule_search_locations or ()), None)
    place = Path(spec.origin or folder or "").resolve()
    if not place.is_relative_to(root) or is_installed(str(place)) or (spec.origin and place.suffix != ".py"):
        return None
    if any(Path(folder or place).resolve().parents[name.count(".")].glob("*.dist-info")):
        return None
    return Module(importlib.util.decode_source(place.read_bytes()) if spec.origin else "", spec.origin, folder)
