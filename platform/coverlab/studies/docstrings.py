"""What the docstrings of studies, processes and methods say, for listings, schemas and reports."""

import inspect
import re
from typing import Any, NamedTuple

from pydantic_core import to_jsonable_python

from coverlab.kinds import file_kinds
from coverlab_workers.inference import PROCEDURES
from coverlab_workers.methods import METHODS
from coverlab_workers.processes import PROCESSES
from coverlab_workers.spec import Spec

_COMMON_KEYS = {
    "label": "What the views call it. By default its type.",
    "conformal": "Replace its limits by conformal ones, from its errors at earlier origins.",
    "calibration": "How many earlier origins a conformal interval uses.",
    "bounds": "The least and the greatest value that the series can take. The limits stay within them.",
}


class Parameter(NamedTuple):
    """The `values` that it takes, and its `meaning`."""

    values: str
    meaning: str


def _sections(cls: type) -> dict[str, str]:
    parts = re.split(r"\n(\w+)\n-{3,}\n", inspect.cleandoc(cls.__doc__ or ""))
    return dict(zip(["", *parts[1::2]], parts[::2], strict=True))


def summary(cls: type) -> str:
    return " ".join(_sections(cls)[""].split("\n\n")[0].split())


def about(cls: type) -> str:
    """Give the summary, and what follows it."""
    return _sections(cls)[""].strip()


def references(cls: type) -> str:
    return " ".join(_sections(cls).get("References", "").split())


def defaults(cls: type[Spec]) -> dict[str, Any]:
    """Give the default of each optional field, as JSON."""
    fields = {name: field for name, field in cls.model_fields.items() if not field.is_required()}
    return {
        name: to_jsonable_python(field.get_default(call_default_factory=True, validated_data={}))
        for name, field in fields.items()
    }


def parameters(cls: type[Spec]) -> dict[str, Parameter]:
    """Describe each parameter, in the docstring's order. "As for `X`" is followed.

    In a list of names, "..." stands for all the others.
    """
    described: dict[str, Parameter] = {}
    for head, body in re.findall(r"(?m)^(\w.*)((?:\n {4}.*)*)", _sections(cls).get("Parameters", "")):
        listed, _, values = head.partition(" : ")
        meaning = " ".join(body.split())
        names = listed.split(", ")
        if "..." in names:
            names += [name for name in cls.model_fields if name not in described]
        other = re.match(r"As for `([\w.]+)`", meaning)
        borrowed = parameters(_named(other[1], cls)) if other else {}
        for name in names:
            described[name] = borrowed.get(name, Parameter(values, "" if other else meaning))
    for name in cls.model_fields:
        values, meaning = described.get(name, Parameter("", ""))
        described[name] = Parameter(values, meaning or _COMMON_KEYS.get(name, ""))
    return {name: parameter for name, parameter in described.items() if name in cls.model_fields}


def _named(name: str, beside: type[Spec]) -> type[Spec]:
    families: list[Any] = [METHODS, PROCESSES, PROCEDURES, file_kinds()]
    family = METHODS if "." in name else next(family for family in families if beside in family.values())
    return next(cls for cls in family.values() if cls.__name__ == name.rpartition(".")[2])
