"""An experiment's generator or method: any function, with values for some of its arguments."""

import copy
import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any

from pydantic import JsonValue

from coverlab_workers.errors import InputError, choices
from coverlab_workers.usercode.component import UserCode
from coverlab_workers.usercode.state import is_constant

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
    version, directory, label : str, optional
        As for `methods.Python`.
    """

    entry = "__call__"
    expects = ()

    arguments: dict[str, JsonValue] = {}  # noqa: RUF012

    def _callable(self, target: Any) -> Callable[..., Any]:
        if isinstance(target, type) or not callable(target):
            raise InputError(f"{target!r:.60} is not a function. Pass a function, or an object that can be called.")
        return target

    def factors(self, target: Any) -> dict[str, Any]:
        """The values that it was given. Those that are not JSON are bound to the function itself."""
        return (target.keywords if isinstance(target, functools.partial) else {}) | self.arguments


class Call:
    """How a function is called in every replicate. Raises `InputError` if its arguments do not fit.

    It is passed its own arguments, and whatever it names of those `offered`. `defaults` serve only where it has none.
    `first` is what it takes by position: a method's "data", or a generator's "rng" if it has no argument of that name.
    """

    def __init__(self, function: Function, first: str, offered: dict[str, Any], defaults: dict[str, Any]) -> None:
        target = function._target()
        try:
            parameters = dict(inspect.signature(target).parameters)
        except ValueError:  # compiled code need not say what it takes
            parameters = {first: inspect.Parameter(first, inspect.Parameter.POSITIONAL_ONLY)}
        own, lead = function.factors(target), next(iter(parameters.values()), None)
        self.open = function.function.open
        self.takes_first = lead is not None and lead.kind in (*_BY_POSITION, lead.VAR_POSITIONAL)
        if lead and first == "rng":
            self.takes_first &= lead.name == "rng" or (
                "rng" not in parameters and lead.name not in own and lead.default is lead.empty
            )
        elif first != "rng" and not self.takes_first:
            raise InputError(f"it must take the {first} as its first argument.")
        named = {name: each for name, each in parameters.items() if each.kind in _BY_NAME}
        named.pop(lead.name if lead and self.takes_first else "", None)
        self.takes_rng = "rng" in named
        if not any(each.kind == each.VAR_KEYWORD for each in parameters.values()):
            _require_known(function.arguments, named)
        self.defaults = {name: each.default for name, each in named.items() if each.default is not each.empty}
        required = [name for name in named if name not in self.defaults and name != "rng"]
        self.keywords = {name: defaults[name] for name in required if name in defaults}
        self.keywords |= {
            name: offered[name] for name in named if name in offered and name not in own
        } | function.arguments
        if lacking := [name for name in required if name not in self.keywords]:
            example = f"cl.vary({function.name.partition('[')[0]}, {lacking[0]}=[1, 2])"
            raise InputError(f"nothing gives its argument {lacking[0]!r}. Give it a default, or vary it: {example}.")
        self._mutable = [name for name, value in self.keywords.items() if not is_constant(value, {})]

    def __call__(self, first: Any, rng: Any) -> Any:
        keywords = self.keywords
        if self._mutable or self.takes_rng:
            keywords = keywords | {name: copy.deepcopy(keywords[name]) for name in self._mutable}
            if self.takes_rng:
                keywords["rng"] = rng
        return self.open()(first, **keywords) if self.takes_first else self.open()(**keywords)


def _require_known(given: Collection[str], named: Collection[str]) -> None:
    for name in given:
        if name not in named or name == "rng":
            raise InputError(f"it has no argument {name!r}. {choices(name, set(named) - {'rng'})}")
