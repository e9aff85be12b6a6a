"""Finding the object that the text "module:name" stands for, and the text for an object."""

import importlib
import importlib.machinery
import sys
import traceback
import types
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from coverlab_workers.errors import InputError, choices
from coverlab_workers.usercode import settings
from coverlab_workers.usercode.compiled import without_disk_cache
from coverlab_workers.usercode.modules import SWAPPING
from coverlab_workers.usercode.ownership import is_own, lies_in


class Loader:
    """Imports the modules that one study names. Each is read afresh, so that an edit takes effect, and only once.

    They do not stay among this process's modules, and change none of its settings.
    """

    def __init__(self) -> None:
        self._modules: defaultdict[Path, dict[str, types.ModuleType]] = defaultdict(dict)

    def load(self, reference: str, directory: str | None) -> Any:
        return member(self.module(reference, directory), reference)

    def module(self, reference: str, directory: str | None) -> types.ModuleType:
        """Import the module of `reference`, from `directory` if that has it."""
        name, colon, attribute = reference.partition(":")
        if not (name and colon and attribute) or name.endswith(".py") or "/" in name:
            raise InputError(f'{reference!r} must have the form "module:name", as in "my_methods:my_interval".')
        if module := self.modules_in(directory).get(name):
            return module
        try:
            with self.inside(reference, directory), settings.preserved():
                return importlib.import_module(name)
        except (Exception, SystemExit) as error:
            top = name.partition(".")[0]
            folder = _folder(directory)
            if isinstance(error, ModuleNotFoundError) and error.name == top:
                beside = choices(top, sorted(path.stem for path in folder.glob("*.py")))
                raise InputError(f"there is no module {top!r} in {folder}, nor installed. {beside}") from None
            raise InputError(import_failure(name, error)) from error

    def modules_in(self, directory: str | None) -> dict[str, types.ModuleType]:
        """Give the modules that it has imported from that folder."""
        return self._modules[_folder(directory)]

    @contextmanager
    def inside(self, reference: str, directory: str | None) -> Iterator[None]:
        """Meanwhile imports go as they do for that code: its folder is first on the path, and has its modules."""
        folder = _folder(directory)
        top = reference.partition(":")[0].partition(".")[0]
        with SWAPPING, without_disk_cache():
            importlib.invalidate_caches()
            spec = importlib.machinery.PathFinder.find_spec(top, [str(folder)])
            if spec is None or (spec.origin is None and top in sys.modules):
                yield
                return
            loaded = self._modules[folder]
            names = [name for name in list(sys.modules) if name.partition(".")[0] == top or name in loaded]
            hidden = {name: sys.modules.pop(name) for name in names}
            before = set(sys.modules)
            quiet = sys.dont_write_bytecode
            sys.modules.update(loaded)
            sys.path.insert(0, str(folder))
            # Python trusts cached bytecode if the file's size and its time in whole seconds are unchanged.
            sys.dont_write_bytecode = True
            try:
                yield
            finally:
                sys.dont_write_bytecode = quiet
                new = {name: sys.modules[name] for name in set(sys.modules) - before}
                loaded |= {name: module for name, module in new.items() if lies_in(module, folder)}
                for module in loaded.values():
                    if "__path__" in vars(module):  # that of a package with no file would look for its parent
                        module.__path__ = list(module.__path__)
                for name in loaded:
                    sys.modules.pop(name, None)
                sys.path.remove(str(folder))
                sys.modules.update(hidden)


def load(reference: str, directory: str | None) -> Any:
    """Import one object by itself."""
    return Loader().load(reference, directory)


def member(module: types.ModuleType, reference: str) -> Any:
    """Give the object of that module which `reference` names."""
    value: Any = module
    for part in reference.partition(":")[2].split("."):
        if not hasattr(value, part):
            public = [key for key in dir(value) if not key.startswith("_")]
            raise InputError(f"{module.__name__!r} has no {reference.partition(':')[2]!r}. {choices(part, public)}")
        value = getattr(value, part)
    return value


def import_failure(name: str, error: BaseException) -> str:
    """Say why a module could not be imported, and where."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    location = "" if isinstance(error, SyntaxError) else f" ({last.filename}, line {last.lineno})"
    return f"importing {name!r} failed: {type(error).__name__}: {error}{location}"


def locations(target: Any) -> tuple[str, str | None]:
    """Give the reference and the directory with which a `Loader` would find `target`, if anything can."""
    named = target if hasattr(target, "__qualname__") else type(target)
    module_name = getattr(named, "__module__", None) or "__main__"
    namespace = getattr(sys.modules.get(module_name), "__dict__", {})
    directory = None
    if module_name != "__main__" and namespace.get("__file__") and is_own(namespace):
        file = Path(namespace["__file__"]).resolve()
        directory = str(file.parents[module_name.count(".") + (file.stem == "__init__")])
    return f"{module_name}:{named.__qualname__}", directory


def _folder(directory: str | None) -> Path:
    return Path(directory or ".").resolve()
