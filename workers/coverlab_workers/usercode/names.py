"""What coverlab's own classes and functions are called in fingerprints, wherever they are defined.

A public one has the name that `names.txt` gives it, or else its public name. So no move changes a user's keys.
"""

import importlib
import importlib.util
import inspect
import operator
import pkgutil
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CellType, FunctionType, ModuleType
from typing import Any

from coverlab_workers.spec import Component, Spec
from coverlab_workers.usercode.ownership import is_ours

# These stand in for the versions. They are the texts that release 0.1.0 hashed, and must never change.
VERSIONS = {"coverlab": "coverlab 0.1.0", "coverlab_workers": "coverlab_workers "}

_ROWS = [line.split() for line in Path(__file__).with_suffix(".txt").read_text().splitlines() if line[:1].isalpha()]
FIRST_NAMES = {row[0]: row[1] for row in _ROWS}
_FIRST_OPTIONS = {row[0]: row[2:] for row in _ROWS}


def permanent_name(module: str, name: str, value: Any) -> str:
    """Give the name to hash for `value`, which is defined as `name` in one of coverlab's modules."""
    if found := _known_name(value):
        return FIRST_NAMES.get(found, found)
    owner, _, member = name.rpartition(".")
    if cls := getattr(sys.modules[module], owner, None):
        return f"{permanent_name(module, owner, cls)}.{member}"
    return f"{module}.{name}"


def without_new_options(spec: Spec, state: dict[str, Any]) -> dict[str, Any]:
    """Give its pickled state, less the options that are newer than `names.txt` and are left at their defaults."""
    base: Any = next(cls for cls in type(spec).__mro__ if is_ours(cls.__module__))
    if not (name := _known_name(base)):
        return state
    new = base.model_fields.keys() - spec.model_fields_set - {*_FIRST_OPTIONS.get(name, ())}
    defaults = {key: base.model_fields[key].get_default(call_default_factory=True, validated_data={}) for key in new}
    # A user's subclass may have a default of its own.
    new = {key for key in new if getattr(spec, key) == defaults[key]}
    return {**state, "__dict__": {key: value for key, value in state["__dict__"].items() if key not in new}}


def hash_without_new_options(cls: type[Spec], function: Any) -> Any:
    """Pydantic gives a user's subclass a `__hash__` that lists its fields. This is the one of the release."""
    base = next(each for each in cls.__mro__ if is_ours(each.__module__))
    if not (name := _known_name(base)) or not function.__module__.startswith("pydantic"):
        return function
    own = [key for each in cls.__mro__[::-1] if not is_ours(each.__module__) for key in inspect.get_annotations(each)]
    fields = [key for key in dict.fromkeys([*_FIRST_OPTIONS.get(name, ()), *own]) if key in cls.model_fields]
    closure = (CellType(operator.itemgetter(*fields) if fields else None),)
    return FunctionType(function.__code__, function.__globals__, closure=closure)


def changed_algorithms(words: set[str]) -> list[str]:
    """List the components that these words may mean, as `Sieve` and "sieve" do, if their numbers have ever changed."""
    if words & {"forecast", "check"}:
        words = words | {"auto"}  # It is the default method of those two functions.
    elif not words & {"CoverageStudy", "BacktestStudy", "ForecastStudy", "load_study"}:
        words = words - {"auto"}  # Elsewhere it is the value of an option, as in d="auto".
    found = (getattr(module, name) for _, module in _public_modules(top=False) for name in module.__all__)
    raised = (cls for cls in found if isinstance(cls, type) and issubclass(cls, Component) and cls.algorithm > 1)
    return sorted({f"{_known_name(cls)} {cls.algorithm}" for cls in raised if words & {cls.__name__, cls.type}})


def _known_name(value: Any) -> str | None:
    """Give its public name, or the one under which `names.txt` lists it."""
    word = getattr(value, "__name__", "")
    for prefix, module in _public_modules():
        if word in module.__all__ and getattr(module, word) is value:
            return f"{prefix}.{word}"
    listed = (name for name in FIRST_NAMES if name.endswith(f".{word}"))
    return next((name for name in listed if pkgutil.resolve_name(name) is value), None)


def _public_modules(top: bool = True) -> Iterator[tuple[str, ModuleType]]:
    """List the modules that a user's code can have taken a name from, with none of the platform's slow imports."""
    package = importlib.import_module("coverlab")
    if top:
        yield "coverlab", package
    for name in package.__all__:
        module = sys.modules.get(f"coverlab.{name}")
        if module is None and importlib.util.find_spec(f"coverlab_workers.{name}"):
            module = importlib.import_module(f"coverlab_workers.{name}")
        if module and hasattr(module, "__all__"):
            yield f"coverlab.{name}", module
