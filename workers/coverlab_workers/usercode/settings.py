"""The settings of Python and of libraries that can change what code computes, such as `np.seterr`."""

import decimal
import functools
import importlib
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from coverlab_workers.usercode import generators

Values = dict[str, Any]
Saved = dict[str, Values]
"""Settings, by the name of their library."""

# The environment of a process that runs users' code, since the number of threads can change the last bits.
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")

# These options of pandas change no number.
_PRESENTATION = ("display", "styler", "plotting", "io")
_DECIMAL = ("prec", "rounding", "Emin", "Emax")


@dataclass(frozen=True)
class Settings:
    """How to read and to write the settings of one library. Both functions take its module."""

    title: str
    read: Callable[[Any], Values]
    write: Callable[[Any, Values], object]


@functools.cache
def _pandas_names(pandas: Any) -> list[str]:
    def below(group: Any, prefix: str) -> Iterator[str]:
        for name in dir(group):
            member = getattr(group, name)
            if type(member) is type(group):
                yield from below(member, f"{prefix}{name}.")
            else:
                yield prefix + name

    return [name for name in below(pandas.options, "") if not name.startswith(_PRESENTATION)]


def _read_pandas(pandas: Any) -> Values:
    with warnings.catch_warnings(action="ignore"):  # some options are deprecated
        return {name: pandas.get_option(name) for name in _pandas_names(pandas)}


def _write_pandas(pandas: Any, values: Values) -> None:
    with warnings.catch_warnings(action="ignore"):
        for name, value in values.items():
            pandas.set_option(name, value)


def _write_decimal(_: Any, values: Values) -> None:
    for name, value in values.items():
        setattr(decimal.getcontext(), name, value)


_LIBRARIES = {
    "numpy": Settings("np.seterr", lambda _: dict(np.geterr()), lambda _, values: np.seterr(**values)),
    "pandas": Settings("pd.set_option", _read_pandas, _write_pandas),
    "scipy.special": Settings(
        "scipy.special.seterr", lambda module: module.geterr(), lambda module, values: module.seterr(**values)
    ),
    "sklearn": Settings(
        "sklearn.set_config", lambda module: module.get_config(), lambda module, values: module.set_config(**values)
    ),
    "xarray": Settings(
        "xr.set_options",
        lambda module: {name: value for name, value in module.get_options().items() if "display" not in name},
        lambda module, values: module.set_options(**values),
    ),
    "decimal": Settings(
        "decimal.getcontext()",
        lambda _: {name: getattr(decimal.getcontext(), name) for name in _DECIMAL},
        _write_decimal,
    ),
    "sys": Settings(
        "sys.setrecursionlimit",
        lambda _: {"limit": sys.getrecursionlimit()},
        lambda _, values: sys.setrecursionlimit(values["limit"]),
    ),
}


def read() -> Saved:
    """Read the settings of the libraries that have been imported."""
    saved = {}
    for name, settings in _LIBRARIES.items():
        with suppress(KeyError, AttributeError):  # it is not imported, or another thread is importing it
            saved[name] = settings.read(sys.modules[name])
    return saved


def write(saved: Saved) -> None:
    """Make these the settings. Any that this version of a library lacks is left out."""
    for name, values in saved.items():
        module = importlib.import_module(name)
        present = _LIBRARIES[name].read(module)
        changes = {key: value for key, value in values.items() if key in present and present[key] != value}
        if changes:
            _LIBRARIES[name].write(module, changes)


def observe() -> dict[str, object]:
    """Give all the settings and the process's surroundings, under the names by which users know them."""
    settings: dict[str, object] = {_LIBRARIES[name].title: values for name, values in read().items()}
    settings["os.environ"] = dict(os.environ)
    settings["os.chdir"] = working_directory()
    return settings


def working_directory() -> str | None:
    """Give the working directory, or None if it has been deleted."""
    try:
        return os.getcwd()
    except OSError:
        return None


@contextmanager
def preserved() -> Iterator[None]:
    """Afterwards, restore the settings, the surroundings, the warnings' filters and the global generators."""
    saved = read()
    environment = dict(os.environ)
    directory = working_directory()
    try:
        with generators.preserved(), warnings.catch_warnings():
            yield
    finally:
        write(saved)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
        os.environ.update(environment.items() - os.environ.items())
        if directory and directory != working_directory():
            os.chdir(directory)
