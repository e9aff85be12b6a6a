"""Telling the user's own code, which she edits, from installed libraries, which have versions."""

import os
import sys
import sysconfig
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

# These are libraries wherever they lie, as when `pip install --target` has put another version on the path.
_ALWAYS_LIBRARIES = ("numpy", "scipy", "pandas", "numba")


def is_ours(module: str) -> bool:
    return module.partition(".")[0] in ("coverlab", "coverlab_workers")


def is_own(namespace: Mapping[str, Any]) -> bool:
    """Tell whether the module with these globals is a script, a notebook, or a file outside any installation."""
    name = namespace.get("__name__") or ""
    file = namespace.get("__file__")
    if name == "__main__":
        return True
    if is_ours(name) or name.partition(".")[0] in _ALWAYS_LIBRARIES:
        return False
    file = file or next(iter(namespace.get("__path__") or []), None)
    if file is None:
        return name.partition(".")[0] not in sys.stdlib_module_names
    return not is_installed(file)


def lies_in(module: Any, folder: Path) -> bool:
    """Tell whether it is a module of the user's, from that folder."""
    namespace = getattr(module, "__dict__", {})
    file = namespace.get("__file__") or next(iter(namespace.get("__path__") or []), None)
    return isinstance(file, str) and is_own(namespace) and Path(file).resolve().is_relative_to(folder)


def is_own_module(name: str) -> bool:
    return name not in sys.modules or is_own(vars(sys.modules[name]))


@cache
def is_installed(file: str) -> bool:
    path = Path(file).resolve()
    standard = Path(sysconfig.get_path("stdlib")).resolve()
    return path.is_relative_to(standard) or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def is_own_source(file: str, name: str) -> bool:
    """Tell whether the module `name` in that file is Python text of the user's, which can travel to a worker."""
    if is_ours(name) or name in ("__main__", "__mp_main__") or is_installed(os.path.dirname(file)):
        return False
    path = Path(file).resolve()
    if not path.is_dir() and path.suffix != ".py":
        return False
    # `pip install --target` leaves packages in any folder, beside their metadata.
    return not any(root_of(file, name).glob("*.dist-info"))


def root_of(file: str, name: str) -> Path:
    """Give the folder from which the module `name` is imported. `file` is its file, or a package's folder."""
    path = Path(file).absolute()
    if path.stem == "__init__":
        path = path.parent
    return path.parents[min(name.count("."), len(path.parents) - 1)]


def file_of(namespace: Mapping[str, Any]) -> str | None:
    """Give the file of the module with these globals, or the folder of a package that has no file."""
    file = namespace.get("__file__")
    if file is None and namespace.get("__spec__") is not None:
        file = next(iter(namespace.get("__path__") or []), None)
    return file if isinstance(file, str) else None


def library_name(value: Any) -> tuple[str, str] | None:
    """Give the module and the name under which a library keeps `value`, as SciPy keeps `norm`."""
    name: str | None
    if isinstance(value, type | FunctionType):
        module = value.__module__
        name = value.__qualname__
    else:
        module = type(value).__module__
        name = None if is_own_module(module) else _names_by_id(module).get(id(value))
    if not isinstance(module, str) or name is None or is_own_module(module):
        return None
    kept: Any = sys.modules[module]
    for part in name.split("."):
        kept = getattr(kept, part, None)
    return (module, name) if kept is value else None


@cache
def _names_by_id(module: str) -> dict[int, str]:
    # An interactive session keeps its last result among the built-in names.
    variables = {} if module == "builtins" else vars(sys.modules[module])
    return {id(value): name for name, value in list(variables.items()) if not name.startswith("__")}
