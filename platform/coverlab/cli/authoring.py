"""Commands that help to write a study file."""

import json
import sys
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import typer

from coverlab.cli import output
from coverlab.cli.output import Format, note
from coverlab.cli.session import Style
from coverlab.shell import command
from coverlab_workers.errors import InputError, choices

# Each template's other files.
_TEMPLATES = {
    "coverage": [],
    "own-method": ["my_method.py"],
    "experiment": ["my_experiment.py"],
    "backtest": [],
    "forecast": [],
    "inference": [],
    "episodes": [],
    "analysis": [],
}
Type = Annotated[str | None, typer.Argument(metavar="[TYPE]", help="Describe this one and its parameters.")]


def init(
    template: Annotated[
        str, typer.Argument(metavar="[TEMPLATE]", help=f"One of {', '.join(_TEMPLATES)}.")
    ] = "coverage",
    path: Annotated[Path | None, typer.Option("--output", "-o", help="Default: TEMPLATE.toml.")] = None,
) -> None:
    """Write a commented study file that runs as it is."""
    if template not in _TEMPLATES:
        raise InputError(f"there is no template {template!r}. {choices(template, _TEMPLATES)}")
    path = path or Path(f"{template}.toml")
    if path.suffix != ".toml" or not path.parent.is_dir():
        raise InputError(f"cannot write {path}. Name a file that ends in .toml, in a folder that exists.")
    files = {path: f"{template}.toml"} | {path.with_name(name): name for name in _TEMPLATES[template]}
    for taken in (each for each in files if each.exists() or each.is_symlink()):
        raise InputError(f"{taken} exists, and is left as it is. Move it, or choose another place with --output.")
    for place, name in files.items():
        place.write_bytes(resources.files("coverlab.studies").joinpath("templates", name).read_bytes())
    steps = [command("run", str(path)), command("report", str(path), output=path.with_suffix(".html"))]
    note(f"Wrote {' and '.join(map(str, files))}. Next:\n  " + "\n  ".join(steps))


def methods(kind: Type = None, style: Style = Format.table) -> None:
    """List the built-in methods, with their parameters."""
    from coverlab_workers.inference import PROCEDURES
    from coverlab_workers.methods import METHODS

    _list({"intervals": METHODS, "inference": PROCEDURES}, kind, style)


def processes(kind: Type = None, style: Style = Format.table) -> None:
    """List the simulated processes, with their parameters."""
    from coverlab_workers.processes import PROCESSES

    _list({"simulation": PROCESSES}, kind, style)


def steps(kind: Type = None, style: Style = Format.table) -> None:
    """List the steps of an analysis, with their parameters."""
    from coverlab_workers.steps import STEPS

    _list({"analyses": STEPS}, kind, style)


def schema() -> None:
    """Print a JSON Schema of study files, for editors."""
    from coverlab.studies.schema import schema

    print(json.dumps(schema(), indent=1))


def _list(registries: dict[str, Mapping[str, Any]], kind: str | None, style: Format) -> None:
    import pandas as pd

    from coverlab.studies import docstrings

    entries = [(use, name, cls) for use, registry in registries.items() for name, cls in sorted(registry.items())]
    chosen = [entry for entry in entries if kind in (None, entry[1])]
    if not chosen:
        raise InputError(
            f"there is no type {kind!r}. {choices(kind, dict.fromkeys(entry[1] for entry in entries), 40)}"
        )
    rows: list[dict[str, Any]] = []
    for use, name, cls in chosen:
        parameters, usual = docstrings.parameters(cls), docstrings.defaults(cls)
        if style != Format.table and kind is None:
            rows.append(
                {"type": name, "for": use, "about": docstrings.summary(cls), "parameters": " ".join(parameters)}
            )
        elif style != Format.table:
            for key, (values, meaning) in parameters.items():
                default = None if usual.get(key) is None else json.dumps(usual[key])
                rows.append({"for": use, "parameter": key, "values": values, "default": default, "meaning": meaning})
        elif kind is None:
            print(f"{name} (for {use})\n{_indented(docstrings.summary(cls))}\n{_indented(', '.join(parameters))}\n")
        else:
            print(f"{name} (for {use})\n\n{docstrings.about(cls)}\n")
            for key, (values, meaning) in parameters.items():
                default = "" if usual.get(key) is None else f" = {json.dumps(usual[key])}"
                values = values.partition(", default ")[0] if default else values
                print(f"{key}{default}" + f"  ({values})" * bool(values) + f"\n{_indented(meaning)}" * bool(meaning))
            print(f"\n{docstrings.references(cls)}".rstrip())
    if rows:
        output.table(pd.DataFrame(rows), style, sys.stdout)


def _indented(text: str) -> str:
    import textwrap

    return textwrap.fill(text, 100, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False)
