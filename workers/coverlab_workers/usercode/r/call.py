"""Which arguments an R function gets, and calling it with them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from coverlab_workers.errors import InputError, choices
from coverlab_workers.usercode.function import Call
from coverlab_workers.usercode.r.component import R
from coverlab_workers.usercode.r.errors import RError
from coverlab_workers.usercode.r.function import CONDITION, DOTS, FIXED_OBJECTS, STATE_WORDS, InR, Returns, Row

# The values that a function takes by position, by what it returns.
_LEADING = {"data": (), "outputs": ("data",), "forecast": ("series", "horizon", "levels")}


class RCall:
    """How an R function is called in every replicate. Raises `InputError` if its arguments do not fit.

    It is as `Call` for a function in Python. It gets whatever it names of the values `offered`. `generator` is the
    call that makes its data, if it is a method in an experiment.

    Attributes
    ----------
    factors, defaults : dict
        The values that it was given, and the constants that are the defaults of its other arguments.
    """

    def __init__(
        self, component: R, returns: Returns, offered: Mapping[str, Any], generator: "Call | RCall | None" = None
    ) -> None:
        function = self._function = component._target()
        self._returns = returns
        leading = _LEADING[returns]
        self.factors = {**function.objects, **component.values()}
        self.defaults = dict(function.defaults)
        self._fixed_objects: Any = self.factors.pop(FIXED_OBJECTS, component.fixed_objects)
        is_simdesign = function.is_for_simdesign
        names = self._leading_names(leading, is_simdesign)
        named = [name for name in function.arguments[is_simdesign:] if name not in (*names, DOTS)]
        keywords = {name: value for name, value in offered.items() if name in named}
        if generator:
            usual = {name: value for name, value in generator.defaults.items() if name in function.required}
            keywords = {name: value for name, value in usual.items() if name in named} | keywords
        if is_simdesign:
            keywords |= {name: value for name, value in self.factors.items() if name in named}
            row = {name: value for name, value in self.factors.items() if not (leading and name in named)}
            keywords[CONDITION] = Row((generator.factors if generator else {}) | row)
        else:
            self._require_known(named)
            keywords |= self.factors
        keywords |= self._fixed(generator)
        if lacking := [name for name in function.required if name not in (*names, *keywords)]:
            raise InputError(_nothing_gives(lacking[0]))
        # A method also sees its generator's script, where the methods of the data's class may be.
        scripts = [generator._function.path] if isinstance(generator, RCall) else []
        paths = [*(path for path in scripts if path != function.path), function.path]
        try:
            self._bound = function.session.bind(paths, function.name, names, keywords) if function.session else None
        except RError as error:
            raise InputError(str(error)) from None

    def __call__(self, first: Any, rng: np.random.Generator) -> Any:
        """Call a generator, which ignores `first`, or a method on the data `first`."""
        if self._returns == "data":
            return self.with_values([], rng)
        return self.with_values(first if isinstance(first, InR) else [first], rng)

    def with_values(self, given: Sequence[Any] | InR, rng: np.random.Generator) -> Any:
        assert self._function.session is not None
        assert self._bound is not None
        words = rng.bit_generator.random_raw(STATE_WORDS // 2).view(np.int32)
        return self._function.session.call(self._bound, words, given, self._returns)

    def to_python(self, data: InR) -> Any:
        """Convert the data that it has made."""
        assert self._function.session is not None
        return self._function.session.to_python(data)

    def held(self) -> dict[str, Any]:
        return {}

    def _leading_names(self, leading: Sequence[str], is_simdesign: bool) -> list[str]:
        """Name the arguments that get the values of each call. Those that go to `...` have names that R leaves out."""
        arguments = self._function.arguments
        if is_simdesign and leading:
            arguments = (
                ("dat",) if "dat" in arguments else tuple(name for name in arguments[1:] if name != FIXED_OBJECTS)
            )
        names = list(arguments[: len(leading)])
        if DOTS in names:
            return names[: names.index(DOTS)] + [f".given{k}" for k in range(names.index(DOTS), len(leading))]
        if len(names) < len(leading):
            wanted = "condition, dat, fixed_objects" if is_simdesign else ", ".join(leading)
            raise InputError(f"it must take ({wanted}), but it takes ({', '.join(self._function.arguments)}).")
        return names

    def _require_known(self, named: list[str]) -> None:
        unknown = [name for name in self.factors if name not in named]
        if unknown and DOTS not in self._function.arguments:
            raise InputError(f"it has no argument {unknown[0]!r}. {choices(unknown[0], named)}")

    def _fixed(self, generator: "Call | RCall | None") -> dict[str, Any]:
        """Give the argument `fixed_objects`, if it is to have one. SimDesign passes NULL where there are none."""
        function = self._function
        value = self._fixed_objects
        if FIXED_OBJECTS in function.arguments:
            if value is None and isinstance(generator, RCall):
                value = generator._fixed_objects
            return {FIXED_OBJECTS: value} if value is not None or FIXED_OBJECTS in function.required else {}
        if value is not None and DOTS not in function.arguments:
            raise InputError(f"it is given {FIXED_OBJECTS}, and has no argument of that name.")
        return {} if value is None else {FIXED_OBJECTS: value}


def _nothing_gives(argument: str) -> str:
    if argument == "rng":
        return "an R function gets no `rng`. Remove that argument: R's own generator is seeded for each replicate."
    example = f"cl.vary(cl.R(...), {argument}=[1, 2])"
    return f"nothing gives its argument {argument!r}. Give it a default, or vary it: {example}."
