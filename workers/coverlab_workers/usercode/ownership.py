"""Telling the user's own code, which she edits, from installed libraries, which have versions."""

import sys
import sysconfig
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any


def is_ours(module: str) -> bool:
    return module.partition(".")[0] in ("coverlab", "coverlab_workers")


def is_own(namespace: Mapping[str, Any]) -> bool:
    """Whether the module with these globals is a script, a notebook, or a file outside any installation."""
    name, file = namespace.get("__name__") or "", namespace.get("__file__")
    if name == "__main__":
        return True
    if is_ours(name):
        return False
    file = file or next(iter(namespace.get("__path__") or []), None)
    if file is None:
        return name.partition(".")[0] not in sys.stdlib_module_names
    return not is_installed(file)


def lies_in(module: Any, folder: Path) -> bool:
    """Whether it is a module of the user's, from that folder."""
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
