"""What users' methods and users' processes share."""

import inspect
import os
from collections.abc import Callable
from typing import Any, ClassVar, Self

from pydantic import model_validator

from coverlab_workers.errors import InputError
from coverlab_workers.spec import Component, Text
from coverlab_workers.usercode.loading import load, locations
from coverlab_workers.usercode.shipping import ShippedCode, pack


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
        if isinstance(self.function, ShippedCode):
            return self
        target = self._target()
        self._callable(target)
        named = isinstance(self.function, str)
        reference, directory = (self.function, os.path.abspath(self.directory or ".")) if named else locations(target)
        own_version = getattr(target, "version", None)
        version = self.version or (str(own_version) if isinstance(own_version, str | int) else None)
        code = pack(target, reference, versioned=version is not None)
        update = {"function": code, "version": version, "directory": directory, "label": self.name}
        return self.model_copy(update=update)

    def parameters(self) -> dict[str, Any]:
        sealed = self.sealed()
        others = sealed.model_dump(mode="json", exclude={"label", "function"})
        return {"function": sealed.function.reference, **others}

    def identity(self) -> dict[str, Any]:
        sealed = self.sealed()
        left_out = {"label", "function", "directory", *self.not_in_identity}
        given = sealed.model_dump(mode="json", exclude=left_out, exclude_defaults=True)
        return {"type": self.type, "algorithm": self.algorithm, "code": sealed.function.fingerprint, **given}

    def _function(self) -> Any:
        """What to call for one replicate. Code that has been shipped was checked before."""
        if isinstance(self.function, ShippedCode):
            return getattr(target := self.function.open(), self.entry, target)
        return self._callable(self._target())

    def _target(self) -> Any:
        if isinstance(self.function, str):
            return load(self.function, self.directory)
        return self.function.open() if isinstance(self.function, ShippedCode) else self.function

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
