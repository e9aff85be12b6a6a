"""A JSON Schema of study files. It has the keys, their types and their ranges; `load_study` checks the rest."""

from collections.abc import Mapping
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from coverlab.kinds import DEFAULT_WITH_DATA, DEFAULT_WITHOUT_DATA, file_kinds
from coverlab.studies import docstrings
from coverlab.studies.base import ROLES
from coverlab.studies.components import REGISTRIES
from coverlab.studies.data import Data
from coverlab.studies.factors import varies_arguments
from coverlab_workers.spec import Spec

Schema = dict[str, Any]


class _ForToml(GenerateJsonSchema):
    """TOML has no null, and what our own validators check is left open."""

    ignored_warning_kinds = {"non-serializable-default", "skipped-choice"}  # noqa: RUF012

    def nullable_schema(self, schema: Any) -> Schema:
        return self.generate_inner(schema["schema"])

    def function_plain_schema(self, schema: Any) -> Schema:
        return {}

    def function_before_schema(self, schema: Any) -> Schema:
        """These let one value stand for a list, or a date or a number for text."""
        inner = self.generate_inner(schema["schema"])
        if "items" in inner:
            return {"anyOf": [inner["items"], inner]}
        return {"type": ["string", "integer"]} if inner.get("type") == "string" else inner

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def schema() -> Schema:
    shared: Schema = {}
    shared["data"] = _table(Data, shared)
    del shared["data"]["properties"]["values"]
    cases = []
    for kind, cls in file_kinds().items():
        table = _table(cls, shared)
        keys: Schema = {"kind": {}} | {ROLES.get(key, key): x for key, x in table["properties"].items()}
        table["properties"] = keys
        table["required"] = [ROLES.get(key, key) for key in table["required"]]
        if "search" in keys and "n" in keys:  # a search may choose n
            table["anyOf"] = [{"required": ["n"]}, {"required": ["search"]}]
        if "data" in keys:
            keys["data"] = {"$ref": "#/definitions/data"}
        for role in keys.keys() & cls._registries.keys():
            registry = cls._registries[role]
            name = role if registry is REGISTRIES.get(role) else f"{kind}-{role}"
            shared[name] = {"type": "array", "minItems": 1, "items": _components(registry, shared)}
            keys[role] = {"$ref": f"#/definitions/{name}"}
        named: Schema = {"properties": {"kind": {"const": kind}}, "required": ["kind"]}
        unnamed = {DEFAULT_WITHOUT_DATA: {"not": {"required": ["data"]}}, DEFAULT_WITH_DATA: {"required": ["data"]}}
        if kind in unnamed:
            named = {"anyOf": [named, {"allOf": [{"not": {"required": ["kind"]}}, unnamed[kind]]}]}
        cases.append({"if": named, "then": table})
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A coverlab study file",
        "type": "object",
        "properties": {"kind": {"enum": list(file_kinds())}},
        "allOf": cases,
        "definitions": shared,
    }


def _table(cls: type[Spec], shared: Schema) -> Schema:
    table = cls.model_json_schema(schema_generator=_ForToml, ref_template="#/definitions/{model}")
    shared |= table.pop("$defs", {})
    for name, (_, meaning) in docstrings.parameters(cls).items():
        entry = {key: x for key, x in table["properties"].get(name, {}).items() if x is not None}
        table["properties"][name] = entry | ({"description": meaning} if meaning else {})
    return table | {"description": docstrings.summary(cls)}


def _components(registry: Mapping[str, type[Spec]], shared: Schema) -> Schema:
    cases = []
    for kind, cls in registry.items():
        table = _table(cls, shared)
        keys = table["properties"]
        options = {"type": "array", "minItems": 1}
        lists = {key: options for key in keys if key not in ("label", "function", "directory")}
        vary = {"type": "object", "properties": lists, "additionalProperties": False}
        if varies_arguments(cls):  # any other key is one of its arguments, and those are what it varies
            table["additionalProperties"] = True
            vary = {"type": "object", "additionalProperties": options}
        keys |= {"type": {}, "vary": vary | {"description": "A copy is made for each combination of these values."}}
        table.pop("required", None)  # `vary` may give them
        cases.append({"if": {"properties": {"type": {"const": kind}}, "required": ["type"]}, "then": table})
    return {"type": "object", "required": ["type"], "properties": {"type": {"enum": list(registry)}}, "allOf": cases}
