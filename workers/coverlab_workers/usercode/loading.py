"""Finding the object that the text "module:name" stands for, and the text for an object."""

import importlib
import importlib.machinery
import sys
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from coverlab_workers.errors import InputError, choices
from coverlab_workers.usercode.compiled import without_disk_cache
from coverlab_workers.usercode.modules import Importer
from coverlab_workers.usercode.ownership import is_own, lies_in

_IMPORTING = threading.RLock()


def load(reference: str, directory: str | None, importer: Importer | None = None) -> Any:
    """Import `reference`. A module in `directory` is read afresh, so that an edit always takes effect.

    The modules that an `importer` has come before any others.
    """
    module_name, colon, name = reference.partition(":")
    if not (module_name and colon and name) or module_name.endswith(".py") or "/" in module_name:
        raise InputError(f'{reference!r} must have the form "module:name", as in "my_methods:my_interval".')
    folder = Path(directory or ".").resolve()
    top = module_name.partition(".")[0]
    try:
        with (
            _IMPORTING,
            without_disk_cache(),
            _importing_from(folder, top),
            importer.installed() if importer else nullcontext(),
        ):
            found: Any = importlib.import_module(module_name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and error.name == top:
            beside = choices(top, sorted(path.stem for path in folder.glob("*.py")))
            raise InputError(f"there is no module {top!r} in {folder}, nor installed. {beside}") from None
        last = traceback.extract_tb(error.__traceback__)[-1]
        location = "" if isinstance(error, SyntaxError) else f" ({last.filename}, line {last.lineno})"
        raise InputError(f"importing {module_name!r} failed: {type(error).__name__}: {error}{location}") from error
    for part in name.split("."):
        if not hasattr(found, part):
            public = [key for key in dir(found) if not key.startswith("_")]
            raise InputError(f"{module_name!r} has no {name!r}. {choices(part, public)}")
        found = getattr(found, part)
    return found


@contextmanager
def _importing_from(folder: Path, top: str) -> Iterator[None]:
    """Put `folder` first on the path, and afterwards forget the modules that came from it."""
    importlib.invalidate_caches()
    spec = importlib.machinery.PathFinder.find_spec(top, [str(folder)])
    if spec is None or (spec.origin is None and top in sys.modules):
        yield
        return
    hidden = {name: sys.modules.pop(name) for name in list(sys.modules) if name.partition(".")[0] == top}
    before, quiet = set(sys.modules), sys.dont_write_bytecode
    sys.path.insert(0, str(folder))
    # Python trusts cached bytecode if the file's size and its time in whole seconds are unchanged.
    sys.dont_write_bytecode = True
    try:
        yield
    finally:
        sys.dont_write_bytecode = quiet
        for name in [name for name in set(sys.modules) - before if lies_in(sys.modules[name], folder)]:
            del sys.modules[name]
        sys.path.remove(str(folder))
        sys.modules.update(hidden)


def locations(target: Any) -> tuple[str, str | None]:
    """The reference and directory with which `load` would find `target`, if anything can."""
    named = target if hasattr(target, "__qualname__") else type(target)
    module_name = getattr(named, "__module__", None) or "__main__"
    namespace = getattr(sys.modules.get(module_name), "__dict__", {})
    directory = None
    if module_name != "__main__" and namespace.get("__file__") and is_own(namespace):
        file = Path(namespace["__file__"]).resolve()
        directory = str(file.parents[module_name.count(".") + (file.stem == "__init__")])
    return f"{module_name}:{named.__qualname__}", directory
