"""An experiment's generator or method: any function, with values for some of its arguments."""

import ast
import functools
import inspect
import json
from collections.abc import Callable, Collection
from typing import Any

from pydantic import JsonValue, field_validator

from coverlab_workers.errors import InputError, choices
from coverlab_workers.usercode.component import UserCode, has_new_streams

_BY_NAME = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
_BY_POSITION = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


class Function(UserCode):
    """Your own function, in an experiment. In a study file, any other key is one of its arguments.

    Parameters
    ----------
    function : callable or str
        The function, or "module:name".
    arguments : dict, optional
        Passed to it by name.
    literals : dict, optional
        For an argument that has a tuple in it, which a file cannot say: its value as Python writes it.
    version, directory, label : str, optional
        As for `methods.Python`.
    """

    entry = "__call__"
    expects = ()

    arguments: dict[str, JsonValue] = {}  # noqa: RUF012
    literals: dict[str, str] = {}  # noqa: RUF012

    @field_validator("literals")
    @classmethod
    def _are_literals(cls, literals: dict[str, str]) -> dict[str, str]:
        for name, text in literals.items():
            try:
                ast.literal_eval(text)
            except (SyntaxError, ValueError, TypeError):
                raise InputError(f'{name} must be a value as Python writes it, such as "(1, 2)".') from None
        return literals

    def parameters(self) -> dict[str, Any]:
        return {key: value for key, value in super().parameters().items() if key != "literals" or value}

    def _callable(self, target: Any) -> Callable[..., Any]:
        if isinstance(target, type) or not callable(target):
            raise InputError(f"{target!r:.60} is not a function. Pass a function, or an object that can be called.")
        return target

    def _bound(self, values: dict[str, Any]) -> Any:
        """Give its `function` with these values, which JSON cannot hold, bound to it."""
        return functools.partial(self._target(), **values)

    def values(self) -> dict[str, Any]:
        """Give its `arguments`. The first streams go with lists in place of tuples."""
        values = dict(self.arguments)
        for name, text in self.literals.items() if has_new_streams(self) else ():
            literal = ast.literal_eval(text)
            if json.dumps(literal, default=str) == json.dumps(values.get(name)):  # or it has been edited since
                values[name] = literal
        return values


class Call:
    """How a function is called in every replicate. Raises `InputError` if its arguments do not fit.

    It is passed its own arguments, and whatever it names of those `offered`. `defaults` serve only where it has none.
    `first` is what it takes by position: a method's "data", or a generator's "rng" if it has no argument of that name.

    Attributes
    ----------
    factors, defaults : dict
        The values that it was given, and those of its other arguments.
    """

    def __init__(self, function: Function, first: str, offered: dict[str, Any], defaults: dict[str, Any]) -> None:
        self._name = function.name.partition("[")[0]
        self._target = function._target()
        try:
            parameters = dict(inspect.signature(self._target).parameters)
        except ValueError:  # compiled code need not say what it takes
            parameters = {first: inspect.Parameter(first, inspect.Parameter.POSITIONAL_ONLY)}
        given = function.values()
        # Values that are not JSON are bound to the function itself.
        bound = self._target.keywords if isinstance(self._target, functools.partial) else {}
        self.factors = bound | given
        self._takes_first = _takes_first(parameters, first, self.factors)
        others = list(parameters.values())[1:] if self._takes_first else parameters.values()
        named = {parameter.name: parameter for parameter in others if parameter.kind in _BY_NAME}
        self.takes_rng = "rng" in named
        if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
            _require_known(given, named)
        self.defaults = {name: each.default for name, each in named.items() if each.default is not each.empty}
        required = [name for name in named if name not in self.defaults and name != "rng"]
        self._keywords = {name: defaults[name] for name in required if name in defaults}
        self._keywords |= {name: offered[name] for name in named if name in offered and name not in self.factors}
        self._keywords |= given
        if lacking := [name for name in required if name not in self._keywords]:
            example = f"cl.vary({self._name}, {lacking[0]}=[1, 2])"
            raise InputError(f"nothing gives its argument {lacking[0]!r}. Give it a default, or vary it: {example}.")

    def __call__(self, first: Any, rng: Any) -> Any:
        keywords = self._keywords | {"rng": rng} if self.takes_rng else self._keywords
        return self._target(first, **keywords) if self._takes_first else self._target(**keywords)

    def held(self) -> dict[str, Any]:
        """Give the function and its arguments, by the names that a message would use."""
        target = self._target
        function = (target.func, target.args) if isinstance(target, functools.partial) else target
        arguments = self.factors | self._keywords
        named = {f"the argument `{name}` of {self._name}": value for name, value in arguments.items()}
        return {f"`{self._name}`": function, **named}


def _takes_first(parameters: dict[str, inspect.Parameter], first: str, given: Collection[str]) -> bool:
    lead = next(iter(parameters.values()), None)
    if lead is None or lead.kind not in (*_BY_POSITION, lead.VAR_POSITIONAL):
        if first != "rng":
            raise InputError(f"it must take the {first} as its first argument.")
        return False
    if first != "rng" or lead.name == "rng":
        return True
    return "rng" not in parameters and lead.name not in given and lead.default is lead.empty


def _require_known(given: Collection[str], named: Collection[str]) -> None:
    for name in given:
        if name not in named or name == "rng":
            raise InputError(f"it has no argument {name!r}. {choices(name, set(named) - {'rng'})}")
