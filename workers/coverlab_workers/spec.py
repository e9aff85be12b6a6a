"""Frozen, keyword-only specifications, with errors that name the argument, the cause and the cure."""

import os
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pydantic
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Discriminator, Field, PrivateAttr, Tag

from coverlab_workers import limits
from coverlab_workers.errors import InputError, choices


class Spec(pydantic.BaseModel):
    """Checks its arguments strictly: `"100"` and `True` are not numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)

    def __init__(self, /, *unnamed: Any, **arguments: Any) -> None:
        keys = list(type(self).model_fields)
        if unnamed:
            raise InputError(f"{type(self).__name__} takes its arguments by name: {', '.join(keys)}.")
        for key in arguments:
            if key not in keys:
                raise InputError(f"unknown key {key!r:.80}. {choices(key, keys)}")
        try:
            super().__init__(**{key: _plain(value) for key, value in arguments.items()})
        except pydantic.ValidationError as error:
            raise InputError(_explain(error.errors(include_url=False)[0])) from None
        except RecursionError:
            raise InputError(TOO_DEEP) from None
        except OverflowError:
            raise InputError("a number is too large to compute with. Use one below 1e308.") from None

    @classmethod
    def __get_pydantic_core_schema__(cls, source: Any, handler: pydantic.GetCoreSchemaHandler) -> Any:
        return _stop_at_first_error(handler(source))


def _stop_at_first_error(schema: Any) -> Any:
    """Only the first error is reported, and making an error for each item of a long list would take seconds."""
    if isinstance(schema, dict):
        if schema.get("type") == "tuple":
            schema["fail_fast"] = True
        for part in schema.values():
            _stop_at_first_error(part)
    return schema


TOO_DEEP = f"tables or lists are nested more than {limits.DEPTH} deep. Use fewer levels."
TOO_LONG = f"a whole number has more than {limits.DIGITS:,} digits. Use a smaller one."
_TOO_LARGE = 10**limits.DIGITS


def count_values(value: Any, depth: int = 0) -> int:
    """Count the values in it; a long text counts as several. Refuses what is too deep or too long to print."""
    if depth > limits.DEPTH:
        raise InputError(TOO_DEEP)
    if isinstance(value, int) and abs(value) >= _TOO_LARGE:
        raise InputError(TOO_LONG)
    if isinstance(value, dict):
        return 1 + sum([len(str(key)) // 100 + count_values(item, depth + 1) for key, item in value.items()])
    if isinstance(value, (list, tuple)):
        return 1 + sum([count_values(item, depth + 1) for item in value])
    return 1 + len(value) // 100 if isinstance(value, str) else 1


def _plain(value: Any) -> Any:
    """Lists, ranges and arrays as tuples, and NumPy's scalars as Python's."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, range) and value[limits.LENGTH :]:
        raise InputError(f"{value} is too long: the limit is {limits.LENGTH:,} values.")
    if type(value) not in (list, tuple, range):
        return value
    return tuple(value if set(map(type, value)) <= {int, float, str} else map(_plain, value))


_CAUSES = {
    "int_type": "must be a whole number",
    "float_type": "must be a number",
    "finite_number": "must be finite",
    "bool_type": "must be true or false",
    "string_type": "must be text",
    "tuple_type": "must be a list",
    "dict_type": "must be a table of names and values",
    "greater_than": "must be above {gt:,}",
    "greater_than_equal": "must be at least {ge:,}",
    "less_than_equal": "must be at most {le:,}",
    "too_long": "must have at most {max_length:,} values",
    "too_short": "must have at least {min_length:,} value",
}


def _explain(error: Any) -> str:
    parts = [part for part in error["loc"] if part not in (TEXT.tag, NUMBERS.tag)]
    location = ", ".join(f"item {part + 1}" if isinstance(part, int) else part for part in parts)
    context, given = error.get("ctx", {}), error["input"]
    if error["type"] == "missing":
        return f"{location} is missing."
    if error["type"] == "value_error":
        cause = context["error"]
        return f"{location}: {cause}" if location and not isinstance(cause, PlacedError) else str(cause)
    count_values(given)  # or it may not be printable
    shown = repr(list(given) if isinstance(given, tuple) else given)
    shown = shown if len(shown) <= 60 else shown[:57] + "..."
    if error["type"] == "literal_error":
        valid = [name.strip("'") for name in context["expected"].replace(" or ", ", ").split(", ")]
        return f"{location}: {shown} is not known. {choices(given, valid)}"
    cause = _CAUSES[error["type"]].format(**context) if error["type"] in _CAUSES else error["msg"].lower()
    return f"{location}: {cause}, not {shown}."


class PlacedError(InputError):
    """An error whose message already says where in the study it is."""


def as_tuple(value: Any) -> Any:
    """Lets one value stand for a list of one."""
    return value if isinstance(value, tuple) else (value,)


def check_text(text: str) -> str:
    if not text.strip() or len(text) > 200 or not text.isprintable():
        raise InputError(f"must be 1 to 200 printable characters, not {text[:60]!r}.")
    return text


def check_levels(levels: tuple[float, ...]) -> tuple[float, ...]:
    for level in levels:
        if not 0 < level < 1:
            cure = f" Did you mean {level / 100:g}?" if 1 < level < 100 else " For 95%, write 0.95."
            raise InputError(f"a level is a fraction between 0 and 1, not {level:g}.{cure}")
    return distinct(levels)


def path_as_text(given: Any) -> Any:
    return os.fspath(given) if isinstance(given, os.PathLike) else given


def distinct(values: tuple[Any, ...]) -> tuple[Any, ...]:
    seen = set()
    for value in values:
        if value in seen:
            raise InputError(f"{value!r} is given twice. Keep one.")
        seen.add(value)
    return values


# For a key that takes a word or numbers. An error is then about the one that was meant.
TEXT, NUMBERS = Tag("as text"), Tag("as numbers")
TEXT_OR_NUMBERS = Discriminator(lambda given: (TEXT if isinstance(given, str) else NUMBERS).tag)

Text = Annotated[str, AfterValidator(check_text)]
Positive = Annotated[float, Field(gt=0)]
Period = Annotated[int, Field(ge=1, le=limits.PERIOD)]
Paths = Annotated[int, Field(ge=1, le=limits.PATHS)]
Horizon = Annotated[int, Field(ge=1, le=limits.HORIZON)]
Levels = Annotated[
    tuple[float, ...],
    Field(min_length=1, max_length=limits.LEVELS),
    BeforeValidator(as_tuple),
    AfterValidator(check_levels),
]


class Component(Spec):
    """A process or a method: the parts that studies are made of."""

    type: ClassVar[str]
    # Raise this with any change to the numbers that the component gives, a change of default included.
    algorithm: ClassVar[int] = 1
    # Arguments that change none of its numbers, and so are left out of its `identity`.
    not_in_identity: ClassVar[tuple[str, ...]] = ()
    # Whether it holds a large model in memory, which only workers should.
    loads_model: ClassVar[bool] = False

    label: Text | None = None
    _varied: dict[str, Any] = PrivateAttr(default_factory=dict)

    @property
    def name(self) -> str:
        """Its name in the results."""
        return self.label or self.type

    def parameters(self) -> dict[str, Any]:
        """Its arguments as JSON, from which it can be built again."""
        return self.model_dump(mode="json", exclude={"label"})

    def identity(self) -> dict[str, Any]:
        """All that decides its numbers. Defaults are left out, so that a new option changes no existing key."""
        given = self.model_dump(mode="json", exclude={"label", *self.not_in_identity}, exclude_defaults=True)
        return {"type": self.type, "algorithm": self.algorithm, **given}

    def sealed(self) -> Self:
        """A snapshot to send to a worker. Later edits to the user's code do not change it."""
        return self

    def warm_up(self) -> None:
        """Compile its kernels, before anything is timed."""

    def _arguments(self) -> str:
        """The arguments that were passed, as text."""
        return ", ".join(f"{key} = {value!r:.60}" for key, value in self.__repr_args__() if key != "label")

    def __repr_args__(self) -> Any:
        return [(key, value) for key, value in super().__repr_args__() if key in self.model_fields_set]


def as_table(component: Component) -> dict[str, Any]:
    """Its type and its arguments, as a study file would give them."""
    return {"type": component.type, **component.parameters()}
