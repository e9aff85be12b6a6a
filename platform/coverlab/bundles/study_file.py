"""A specification as a study file, with its factors as lists or as a design."""

import itertools
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from coverlab.bundles.submitted import Submitted
from coverlab.kinds import kind_named
from coverlab.shell import toml_pairs
from coverlab.studies import docstrings
from coverlab.studies.base import ROLES
from coverlab.studies.data import Data
from coverlab.studies.descriptions import DESCRIPTIONS
from coverlab.studies.provenance import Part

Table = dict[str, Any]


@dataclass(frozen=True)
class Entry:
    """One component: its `table` without what was varied, and the `levels` of that."""

    table: Table
    levels: Table
    fingerprint: str | None


class StudyFile:
    """Writes one study. Its code will be in the folder `directory`, and its script's functions in the module `script`.

    `place` gives a copy of its argument with the paths that the files have in the bundle.
    """

    def __init__(self, study: Submitted, script: str, directory: str, place: Callable[[Any], Any]) -> None:
        self._study = study
        self._script = script
        self._directory = {} if directory == "." else {"directory": directory}
        self._place = place
        self._class = kind_named(study.specification["kind"]).study
        parts = study.provenance.parts
        # Objects must come from the same import as the functions that are passed them.
        self._has_objects = any(part.levels for some in parts.values() for part in some)

    def entries(self) -> dict[str, list[Entry]]:
        """Give the study's components, in the order in which a study lists them."""
        return {key: [self._entry(key, *pair) for pair in self._pairs(key)] for key in self._keys()}

    def text(self, entries: dict[str, list[Entry]], changes: Table) -> str:
        """Write the file. `changes` has other values for some of the specification's keys."""
        keys = self._plain_keys(changes)
        tables = {name: keys.pop(name) for name in ("data", "search") if name in keys}
        lines = toml_pairs(_with_nones(keys))
        blocks = []
        for key, some in entries.items():
            groups = [
                list(group) for _, group in itertools.groupby(some, lambda entry: _text([entry.table, *entry.levels]))
            ]
            if key == "generate" and (design := _design(groups)):
                lines += [
                    "design = [",
                    *(f"    {{ {', '.join(toml_pairs(_with_nones(row)))} }}," for row in design),
                    "]",
                ]
                written = [group[0].table for group in groups]
            else:
                written = [table for group in groups for table in _with_vary(group)]
            blocks += [line for table in written for line in ("", f"[[{ROLES[key]}]]", *_lines(table))]
        for name, table in tables.items():
            lines += ["", f"[{name}]", *toml_pairs(_with_nones(table))]
        return "\n".join([*lines, *blocks]) + "\n"

    def _keys(self) -> list[str]:
        return [key for key in reversed(ROLES) if key in self._study.specification]

    def _pairs(self, key: str) -> Iterator[tuple[Table, Part]]:
        return zip(self._study.specification[key], self._study.provenance.parts[key], strict=True)

    def _plain_keys(self, changes: Table) -> Table:
        study = self._study
        given = {
            key: value for key, value in study.specification.items() if key not in (*ROLES, DESCRIPTIONS, *changes)
        }
        keys = {"kind": given.pop("kind"), "name": given.pop("name")} | self._place(given) | changes
        keys |= {key: self._function(reference) for key, reference in study.provenance.functions.items()}
        keys["streams"] = study.streams
        if "data" in keys:
            keys["data"] = _without(keys["data"], docstrings.defaults(Data))
        return {key: value for key, value in keys.items() if value not in (None, [])}

    def _entry(self, key: str, table: Table, part: Part) -> Entry:
        cls = self._class._registries[ROLES[key]][table["type"]]
        table = dict(table)
        levels = dict(part.varied)
        if levels:
            table["label"] = table["label"].rpartition(f"[{next(iter(levels))}=")[0] or table["label"]
        usual_label = table["type"]
        if "literals" in cls.model_fields:  # what is varied are its arguments
            literals = dict(table.get("literals", {}))
            for name in levels.keys() & literals.keys():
                levels[name] = {"python": literals.pop(name)}
            table["arguments"] = {name: value for name, value in table["arguments"].items() if name not in levels}
            table["literals"] = literals
        else:
            table = self._place({name: value for name, value in table.items() if name not in levels})
            levels = {name: self._place({name: value})[name] for name, value in levels.items()}
        if part.function and table["type"] == "r":
            table.pop("directory", None)
            table |= {"function": part.function, **self._directory}
            table |= {"fixed_objects": self._object(part.fixed_objects)} if part.fixed_objects else {}
            usual_label = part.function.rpartition(":")[2]
        elif part.function:
            table.pop("directory", None)
            table |= {"function": self._function(part.function), **self._directory}
            usual_label = "" if self._has_objects else part.function.rpartition(":")[2]
        levels |= {name: self._object(reference) for name, reference in part.levels.items()}
        defaults = docstrings.defaults(cls) | {"label": usual_label}
        return Entry(_without(table, defaults), levels, part.fingerprint)

    def _function(self, reference: str) -> Any:
        return self._object(reference) if self._has_objects else self._named(reference)

    def _object(self, reference: str) -> Table:
        return {"python": self._named(reference), **self._directory}

    def _named(self, reference: str) -> str:
        return self._script + reference if reference.startswith(":") else reference


def _without(table: Table, defaults: Table) -> Table:
    return {key: value for key, value in table.items() if key not in defaults or value != defaults[key]}


def _text(value: Any) -> str:
    """Tell values apart as a label would. To Python, 1 equals True."""
    return json.dumps(value)


def _factors(group: list[Entry]) -> Table | None:
    """Give each factor's levels, if the entries are all their combinations, in order."""
    levels = {name: {_text(entry.levels[name]): entry.levels[name] for entry in group} for name in group[0].levels}
    if math.prod(map(len, levels.values())) != len(group):
        return None
    rows = [tuple(map(_text, entry.levels.values())) for entry in group]
    if rows != list(itertools.product(*levels.values())):
        return None
    return {name: list(values.values()) for name, values in levels.items()}


def _design(groups: list[list[Entry]]) -> list[Table] | None:
    """Give the rows that all generators share, unless lists of levels can say them."""
    rows = [[entry.levels for entry in group] for group in groups]
    is_shared = len(set(map(_text, rows))) == 1
    return rows[0] if is_shared and groups[0][0].levels and _factors(groups[0]) is None else None


def _with_vary(group: list[Entry], depth: int = 0) -> Iterator[Table]:
    """Give tables that make these entries, splitting them by one factor after another as far as is needed."""
    names = list(group[0].levels)
    if not names:
        yield from (entry.table for entry in group)
    elif factors := _factors(group):
        yield group[0].table | {"vary": factors}
    else:
        for _, part in itertools.groupby(group, lambda entry: _text(entry.levels[names[depth]])):
            yield from _with_vary(list(part), depth + 1)


def _lines(table: Table) -> list[str]:
    """Write a component's table, with a line for each factor."""
    lines = toml_pairs(_with_nones({key: value for key, value in table.items() if key != "vary"}))
    return lines + [f"vary.{line}" for line in toml_pairs(_with_nones(table.get("vary", {})))]


def _with_nones(value: Any) -> Any:
    """Put a table in the place of each None, which TOML lacks."""
    if isinstance(value, dict):
        return {key: _with_nones(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_with_nones, value))
    return {"python": "None"} if value is None else value
