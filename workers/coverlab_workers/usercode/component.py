"""What users' methods and users' processes share."""

import inspect
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from coverlab_workers.errors import InputError, RunError
from coverlab_workers.spec import Component, Text
from coverlab_workers.usercode.generators import seeded_globals
from coverlab_workers.usercode.loading import load
from coverlab_workers.usercode.opening import OpenProgram, opened
from coverlab_workers.usercode.program import ShippedCode, Terms
from coverlab_workers.usercode.sealing import Unsealed, seal

_REVISION = "revision"


class UserCode(Component):
    """Wraps a function, or an object with the method `entry`, that takes the arguments `expects`."""

    type = "python"
    entry: ClassVar[str]
    expects: ClassVar[tuple[str, ...]]

    function: Any
    version: Text | None = None
    directory: str | None = None

    @model_validator(mode="after")
    def _can_be_called(self) -> Self:
        if not isinstance(self.function, str | ShippedCode):
            self._callable(self.function)
        return self

    @property
    def name(self) -> str:
        if self.label:
            return self.label
        if isinstance(self.function, str):
            return self.function.rpartition(":")[2]
        target = getattr(self.function, "func", self.function)  # functools.partial
        return getattr(target, "__name__", type(target).__name__).strip("<>")

    def sealed(self) -> Self:
        """Seal it alone. A study seals all its functions together."""
        if isinstance(self.function, ShippedCode):
            return self
        return seal([Unsealed(self)], Terms(), {})[0]

    def parameters(self) -> dict[str, Any]:
        sealed = self.sealed()
        others = sealed.model_dump(mode="json", exclude={"label", "function"})
        return {"function": sealed.function.reference, **others}

    def identity(self) -> dict[str, Any]:
        sealed = self.sealed()
        code = sealed.function
        terms = sealed.function.program.terms
        left_out = {"label", "function", "directory", *self.not_in_identity}
        given = sealed.model_dump(mode="json", exclude=left_out, exclude_defaults=True)
        identity = {"type": self.type, "algorithm": self.algorithm, "code": code.fingerprint, **given}
        if terms.streams == 1:
            identity.pop("literals", None)
        else:
            identity |= {"streams": terms.streams, "common": sorted(terms.common), "factors": dict(code.factors)}
        if revision := terms.revision():
            identity[_REVISION] = revision
        return identity

    def _passed(self) -> Any:
        """Give the arguments that the study passes it by name."""
        return getattr(self, "arguments", {})

    def _held(self) -> dict[str, Any]:
        """Give the objects that last from one replicate to the next, by the names that a message would use."""
        return {f"`{self.name}`": (self._target(), self._passed())}

    def _seeded(self, rng: np.random.Generator) -> AbstractContextManager[None]:
        """Seed the global generators for a call, unless the study's condition has done so."""
        return nullcontext() if has_new_streams(self) else seeded_globals(rng)

    def _function(self) -> Any:
        """Give what to call. Code that has been sealed was checked before."""
        target = self._target()
        return getattr(target, self.entry, target) if isinstance(self.function, ShippedCode) else self._callable(target)

    def _target(self) -> Any:
        code = self.function
        if isinstance(code, str):
            return load(code, self.directory)
        if not isinstance(code, ShippedCode):
            return code
        if program := opened(code.program):
            return self._found_in(program, code)
        if code.program.origin is None or code.position is None:
            raise RunError(f"the code of {code.reference} is not open in this process.")
        return code.program.origin.functions[code.position]

    def _found_in(self, program: OpenProgram, code: ShippedCode) -> Any:
        return program.function(code, self.directory, self._passed())

    def _callable(self, target: Any) -> Callable[..., Any]:
        wanted = f"({', '.join(self.expects)})"
        if isinstance(target, type):
            raise InputError(f"{target.__name__} is a class. Pass an instance of it: {target.__name__}(...).")
        function = getattr(target, self.entry, target)
        if not callable(function):
            raise InputError(
                f"{target!r:.60} is neither a function {wanted} nor an object with a method `{self.entry}`."
            )
        try:
            signature = inspect.signature(function)
        except ValueError:  # compiled code need not say what it takes
            return function
        try:
            signature.bind(*self.expects)
        except TypeError:
            name = getattr(function, "__qualname__", type(function).__name__)
            raise InputError(f"{name} must take {wanted}, but it takes {signature}.") from None
        return function


def has_new_streams(component: Component) -> bool:
    """Tell whether it is sealed code of the user's, whose random numbers do not depend on that code."""
    code = getattr(component, "function", None)
    return isinstance(code, ShippedCode) and code.program.terms.streams > 1


def first_identity(component: Component) -> dict[str, Any]:
    """Give the identity from which its stream follows, where streams follow from identities."""
    return {key: value for key, value in component.identity().items() if key != _REVISION}
