"""The versions of the libraries that compute a block."""

import functools
import platform
import sys
from collections import defaultdict
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from coverlab_workers.usercode.ownership import file_of, is_installed, root_of

_ALWAYS = ("coverlab", "numpy", "scipy", "numba", "pandas", "statsmodels", "dask", "distributed", "zarr")
# The modules that some built-in methods need.
_OPTIONAL = ("sklearn", "torch", "chronos")
# These only bring the code to a worker.
_CARRIERS = {"cloudpickle"}


def of_coverlab() -> dict[str, str]:
    """Give those that built-in methods and processes use."""
    return _always() | _of_modules([name for name in _OPTIONAL if name in sys.modules])


def of_all_imported() -> dict[str, str]:
    """Give those of every library that this process has imported."""
    names = {name for name in list(sys.modules) if "." not in name} - _CARRIERS
    return _always() | _of_modules(sorted(names))


def installed(library: str) -> str | None:
    """Give the version of a library here, or that of "python"."""
    with suppress(metadata.PackageNotFoundError, ValueError):
        return platform.python_version() if library == "python" else metadata.version(library)
    return None


@functools.cache
def _always() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: metadata.version(name) for name in _ALWAYS}}


def _of_modules(names: list[str]) -> dict[str, str]:
    return {library: version for name in names for library, version in _of_module(name).items()}


@functools.cache
def _of_module(name: str) -> dict[str, str]:
    """Give the versions of the packages that provide a module, as they are when it is first asked for."""
    namespace = getattr(sys.modules[name], "__dict__", {})
    file = file_of(namespace)
    if name in sys.stdlib_module_names or name.startswith("_") or file is None:
        return {}
    folder = root_of(file, name)
    with suppress(OSError):
        if packages := _packages(folder, folder.stat().st_mtime).get(name):
            return {package.name: package.version for package in packages}
    with suppress(metadata.PackageNotFoundError):  # it may be installed in place, for editing
        return {metadata.distribution(name).name: metadata.version(name)}
    return {name: str(namespace.get("__version__", "unknown"))} if is_installed(file) else {}


@functools.cache
def _packages(folder: Path, changed: float) -> dict[str, list[metadata.Distribution]]:
    """List a folder's packages by the modules that they provide. Python's own function takes several times as long."""
    packages = defaultdict(list)
    for package in metadata.distributions(path=[str(folder)]):
        listed = (package.read_text("top_level.txt") or "").split()
        files = [] if listed else (package.read_text("RECORD") or "").splitlines()
        for name in {*listed, *(file.partition("/")[0].partition(".")[0] for file in files)}:
            packages[name].append(package)
    return packages
