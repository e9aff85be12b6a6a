"""What the docstrings of studies, processes and methods say, for listings, schemas and reports."""

import inspect
import re
from typing import Any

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


def _sections(cls: type) -> dict[str, str]:
    parts = re.split(r"\n(\w+)\n-{3,}\n", inspect.cleandoc(cls.__doc__ or ""))
    return dict(zip(["", *parts[1::2]], parts[::2], strict=True))


def summary(cls: type) -> str:
    return " ".join(_sections(cls)[""].split("\n\n")[0].split())


def about(cls: type) -> str:
    """The summary, and what follows it."""
    return _sections(cls)[""].strip()


def references(cls: type) -> str:
    return " ".join(_sections(cls).get("References", "").split())


def defaults(cls: type[Spec]) -> dict[str, Any]:
    """The default of each optional field, as JSON."""
    fields = {name: field for name, field in cls.model_fields.items() if not field.is_required()}
    return {
        name: to_jsonable_python(field.get_default(call_default_factory=True, validated_data={}))
        for name, field in fields.items()
    }


def parameters(cls: type[Spec]) -> dict[str, tuple[str, str]]:
    """The values that each takes and what it means, in the docstring's order. "As for `X`" is followed.

    In a list of names, "..." stands for all the others.
    """
    found: dict[str, tuple[str, str]] = {}
    for head, body in re.findall(r"(?m)^(\w.*)((?:\n {4}.*)*)", _sections(cls).get("Parameters", "")):
        (names, _, values), meaning = head.partition(" : "), " ".join(body.split())
        other = re.match(r"As for `([\w.]+)`", meaning)
        listed = names.split(", ")
        for name in listed + [name for name in cls.model_fields if "..." in listed and name not in found]:
            found[name] = parameters(_named(other[1], cls)).get(name, (values, "")) if other else (values, meaning)
    for name in cls.model_fields:
        values, meaning = found.get(name, ("", ""))
        found[name] = (values, meaning or _COMMON_KEYS.get(name, ""))
    return {name: entry for name, entry in found.items() if name in cls.model_fields}


def _named(name: str, beside: type[Spec]) -> type[Spec]:
    families: list[Any] = [METHODS, PROCESSES, PROCEDURES, file_kinds()]
    family = METHODS if "." in name else next(each for each in families if beside in each.values())
    return next(cls for cls in family.values() if cls.__name__ == name.rpartition(".")[2])
