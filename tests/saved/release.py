"""The public names and the keys of a release. With that release on the path: python -m tests.saved.release COMMIT"""

import inspect
import json
import pkgutil
import sqlite3
import sys
import tempfile
from contextlib import closing, suppress
from pathlib import Path

import typer

import coverlab as cl
from coverlab.cli.main import app
from coverlab.results.printed_tables import Table
from coverlab_workers.usercode.fingerprint import Fingerprint

PARTS = ("methods", "processes", "inference", "steps", "isccp", "figures")
MODULES = ("coverlab", *(f"coverlab.{name}" for name in PARTS))
# The manual teaches these. The other attributes of studies, methods and processes are the engine's.
TAUGHT = {
    "coverlab.methods": ("predict", "cases", "fit", "windows", "block_acf"),
    "coverlab.processes": ("simulate",),
    "coverlab.inference": ("run",),
}
REQUIRED = {"below": -0.5, "above": 0.5}


def public():
    """Every public module, class, function and method by its name, and the classes that they return."""
    for module in map(pkgutil.resolve_name, MODULES):
        yield module.__name__, module
        for name in module.__all__:
            yield from _members(f"{module.__name__}.{name}", getattr(module, name), TAUGHT.get(module.__name__, ()))
    yield from _members("coverlab.Run.table()", Table, ())


def _members(name, value, taught):
    yield name, value
    if inspect.isclass(value):
        for member in taught if hasattr(value, "model_fields") else _attributes(value):
            if inspect.isfunction(function := getattr(value, member, None)):
                yield from _members(f"{name}.{member}", function, ())
    elif inspect.isfunction(value) and "()" not in name and value is not cl.load_study:
        returned = inspect.signature(value).return_annotation
        returned = value.__globals__.get(returned) if isinstance(returned, str) else returned
        if inspect.isclass(returned) and "coverlab" in returned.__module__ and returned.__name__ not in cl.__all__:
            yield from _members(f"{name}()", returned, ())


def _attributes(cls):
    ours = [each for each in cls.__mro__ if "coverlab" in each.__module__]
    return sorted({name for each in ours for name in (*vars(each), *inspect.get_annotations(each)) if name[0] != "_"})


def _arguments(function):
    """One that can be passed by position is written with its position."""
    parameters = enumerate(inspect.signature(function).parameters.values())
    return [f"{i}:{each.name}" if each.kind < each.VAR_POSITIONAL else each.name for i, each in parameters]


def _commands(name, command):
    words = []
    for each in command.params:
        words += [*each.opts, *each.secondary_opts] if each.param_type_name == "option" else [f"<{len(words)}>"]
    yield name, words
    for word, each in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {word}", each)


def surface():
    """The arguments or attributes of each public name, the flags of each command, and the columns of each view."""
    found = dict(_commands("$ coverlab", typer.main.get_command(app)))
    for name, value in public():
        if hasattr(value, "model_fields") and inspect.isclass(value):
            found[name] = list(value.model_fields)
        elif inspect.isclass(value):
            made = inspect.isfunction(value.__init__) and value is not cl.Run and "()" not in name
            found[name] = _attributes(value) + (_arguments(value) if made else [])
        else:
            found[name] = _arguments(value) if inspect.isfunction(value) else []
    with tempfile.TemporaryDirectory() as home, cl.Client(home, catalogue=Path(home, "c.sqlite")) as client:
        client.query("select * from studies")
        with closing(sqlite3.connect(Path(home, "c.sqlite"))) as connection:
            for (view,) in connection.execute("select name from sqlite_master where type = 'view'").fetchall():
                found[f"view {view}"] = list(client.query(f"select * from {view}"))
    return {name: " ".join(words) for name, words in found.items()}


def _at_defaults(module):
    for name in module.__all__:
        cls = getattr(module, name)
        required = {key for key, field in cls.model_fields.items() if field.is_required()}
        if required <= REQUIRED.keys() and cls is not getattr(cl.methods, "Chronos", None):  # it would ask the Hub
            yield f"{module.__name__}.{name}", cls(**{key: REQUIRED[key] for key in required})


def condition_keys():
    """Of every built-in method, process and inference method at its defaults."""
    given = {"name": "keys", "n": 200, "processes": cl.processes.Arima(ar=0.5, period=4), "methods": "sieve"}
    studies = {name: cl.CoverageStudy(**given | {"methods": each}) for name, each in _at_defaults(cl.methods)}
    studies |= {name: cl.CoverageStudy(**given | {"processes": each}) for name, each in _at_defaults(cl.processes)}
    studies |= {name: cl.InferenceStudy(**given | {"methods": each}) for name, each in _at_defaults(cl.inference)}
    keys = {}
    for name, study in studies.items():
        with suppress(cl.InputError):  # it needs two series, or a threshold
            keys[name] = study._scenarios()[0].condition.key
    return keys


def fingerprints():
    """Of each public name, with its methods and an instance, as a user's code may hold them."""
    held = {name: [value] for name, value in public()}
    for module in (cl.methods, cl.processes, cl.inference):
        for name, each in _at_defaults(module):
            held[name].append(each)
    held["coverlab.Data"].append(cl.Data(example="elnino"))
    return {name: Fingerprint(values).digest[:8] for name, values in held.items()}


def subclass_fingerprints():
    found = {}
    for module in (cl.methods, cl.processes, cl.inference):
        for name in module.__all__:

            class Mine(getattr(module, name)):
                more: int = 1

            found[f"{module.__name__}.{name}"] = Fingerprint(Mine).digest
    return found


if __name__ == "__main__":
    found = {each.__name__: each() for each in (surface, condition_keys, fingerprints)}
    with Path(__file__).with_name(f"release-{sys.argv[1]}.json").open("x") as file:
        print(json.dumps(found, indent=0), file=file)
