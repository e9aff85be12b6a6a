"""An R function as a part of a study."""

import json
import os
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from coverlab_workers.errors import InputError
from coverlab_workers.usercode import depends
from coverlab_workers.usercode.function import Function
from coverlab_workers.usercode.opening import OpenProgram
from coverlab_workers.usercode.program import ShippedCode
from coverlab_workers.usercode.r.function import FIXED_OBJECTS, RFunction
from coverlab_workers.usercode.r.sources import Gatherer, Location, with_objects

_FORM = 'cl.R("methods.R", "fit"), or in a study file function = "methods.R:fit"'


@dataclass(frozen=True, eq=False)
class WithObjects:
    """The function "file:name", with values of its arguments that JSON cannot hold."""

    reference: str
    objects: dict[str, Any]


class R(Function):
    """A function in an R file, as a generator or a method: `cl.R("methods.R", "fit")`.

    It is passed its arguments by name, and R's random generator is seeded for each call. A method in an experiment
    returns a number, or a named list or vector. Names among `estimate`, `se`, `df`, `lower`, `upper` and `p_value` make
    one `Estimate`, and any other names are targets. A function whose first argument is `condition` is called as
    SimDesign calls it. In a coverage study or a backtest, it stands for `methods.R`.

    Parameters
    ----------
    function : str
        The function's name, after the path of its file; or both in one, as "methods.R:fit".
    fixed_objects : optional
        Passed to the argument of that name. A method that is given none gets those of its R generator.
    arguments : dict, optional
        Passed to it by name. In a study file, any other key is one of these.
    literals, version, directory, label : optional
        As for a function in Python.

    Examples
    --------
    >>> import coverlab as cl
    >>> [method.name for method in cl.vary(cl.R("methods.R", "trimmed"), trim=[0.1, 0.2])]
    ['trimmed[trim=0.1]', 'trimmed[trim=0.2]']
    """

    type = "r"

    fixed_objects: Any = None

    def __init__(self, file: str | os.PathLike[str] | None = None, function: Any = None, **keys: Any) -> None:
        if file is not None:
            if not isinstance(file, str | os.PathLike) or not isinstance(function, str | None):
                raise InputError(f"give the path of an R file and the name of a function in it: {_FORM}.")
            function = os.fspath(file) + ("" if function is None else f":{function}")
        if not isinstance(function, ShippedCode | WithObjects):
            _check_reference(function)
        if keys.get(FIXED_OBJECTS) is not None:
            try:
                keys[FIXED_OBJECTS] = json.loads(json.dumps(keys[FIXED_OBJECTS], allow_nan=False, default=_number))
            except (TypeError, ValueError):
                function = _with_more(function, {FIXED_OBJECTS: keys.pop(FIXED_OBJECTS)})
        super().__init__(function=function, **keys)

    @property
    def name(self) -> str:
        return self.label or self._reference.rpartition(":")[2]

    @property
    def _reference(self) -> str:
        return self.function if isinstance(self.function, str) else self.function.reference

    @property
    def _objects(self) -> dict[str, Any]:
        """Until it is sealed, the values of its arguments that JSON cannot hold."""
        return self.function.objects if isinstance(self.function, WithObjects) else {}

    @property
    def _location(self) -> Location:
        return Location.of(self._reference, self.directory)

    def _bound(self, values: dict[str, Any]) -> WithObjects:
        return _with_more(self.function, values)

    def _callable(self, target: Any) -> Any:
        return target

    def _found_in(self, program: OpenProgram, code: ShippedCode) -> RFunction:
        return program.r_function(code, self.directory)

    def _held(self) -> dict[str, Any]:
        """R keeps its own copies of the arguments, and watches its own state."""
        return {}

    def _target(self) -> RFunction:
        if isinstance(self.function, ShippedCode):
            return super()._target()
        location = self._location
        if not depends.are_in_place(_gatherer(location, os.getcwd()).files):
            _gatherer.cache_clear()
        gatherer = _gatherer(location, os.getcwd())
        try:
            return replace(with_objects(gatherer.function(location), self._objects), session=gatherer.session)
        except InputError:
            _gatherer.cache_clear()
            raise


@lru_cache(maxsize=1)
def _gatherer(location: Location, working_directory: str) -> Gatherer:
    """Keep the R of the latest function that was used outside a study, as by `predict`."""
    return Gatherer()


def _check_reference(reference: Any) -> None:
    file, _, name = reference.rpartition(":") if isinstance(reference, str) else ("", "", "")
    if not (file and name and reference.isprintable()):
        raise InputError(f"{reference!r:.60} must name a file and a function in it: {_FORM}.")


def _with_more(function: str | WithObjects, objects: dict[str, Any]) -> WithObjects:
    if isinstance(function, WithObjects):
        return WithObjects(function.reference, function.objects | objects)
    return WithObjects(function, objects)


def _number(value: Any) -> Any:
    if isinstance(value, np.number | np.bool_):
        return value.item()
    raise TypeError
