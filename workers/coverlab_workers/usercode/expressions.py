"""Values as Python expressions that make them again, to the last bit."""

import copyreg
import dataclasses
import enum
import functools
import math
import os
import re
import sys
import types
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from coverlab_workers import limits
from coverlab_workers.usercode.excerpts import NoText

_RESTORED = '''def _restored(cls, state):
    """Make an object with the attributes that it had when the study was submitted."""
    made = cls.__new__(cls)
    if hasattr(made, "__setstate__"):
        made.__setstate__(state)
    else:
        vars(made).update(state)
    return made'''


class Expressions:
    """Writes values. Paths within `folders` are written relative to the module that will have the text."""

    def __init__(self, folders: Iterable[str]) -> None:
        self._folders = [folder for folder in folders if folder != os.path.dirname(folder)]
        self._count = 0
        self._texts: set[str] = set()

    def name_of(self, value: Any) -> str | None:
        """Give the name of a module, a function, a class or any other value that has one."""
        raise NotImplementedError

    def define(self, text: str) -> None:
        """Have a helper defined."""
        raise NotImplementedError

    def of(self, value: Any) -> str:
        return self.name_of(value) or self.spelled(value)

    def spelled(self, value: Any) -> str:
        """Write a value by its contents. Raises `NoText` if that cannot be done."""
        self._spend(1)
        kind = type(value)
        if kind is float and not math.isfinite(value):
            return f'float("{value}")'
        if kind is str:
            self._spend(len(value) // 20)
            self._texts.add(value)
            return f"str({path})" if (path := self._relative(value)) else repr(value)
        if kind in (type(None), bool, int, float, bytes, range):
            return repr(value)
        if kind is complex:
            return f"complex({self.of(value.real)}, {self.of(value.imag)})"
        if kind is tuple:
            return f"({self._listed(value)}{',' if len(value) == 1 else ''})"
        if kind is list:
            return f"[{self._listed(value)}]"
        if kind in (set, frozenset):
            return f"{kind.__name__}([{', '.join(sorted(map(self.of, value)))}])"
        if kind is dict:
            return "{" + ", ".join(f"{self.of(key)}: {self.of(item)}" for key, item in value.items()) + "}"
        if isinstance(value, PurePath):
            return self._relative(os.fspath(value)) or f"{self.of(Path)}({os.fspath(value)!r})"
        if kind is np.ndarray or isinstance(value, np.generic):
            return self._array(value)
        return self._of_pandas(value) or self._object(value)

    def _listed(self, values: Iterable[Any]) -> str:
        return ", ".join(map(self.of, values))

    def _call(self, function: Any, arguments: Iterable[Any], keywords: Mapping[str, Any]) -> str:
        named = [f"{name}={self.of(value)}" for name, value in keywords.items()]
        return f"{self.of(function)}({', '.join([*map(self.of, arguments), *named])})"

    def _spend(self, values: int) -> None:
        self._count += values
        if self._count > limits.SCRIPT_VALUES:
            raise NoText(f"the script's variables hold more than {limits.SCRIPT_VALUES:,} values")

    def _relative(self, path: str) -> str | None:
        for folder in self._folders:
            if path == folder or path.startswith(folder + os.sep):
                rest = os.path.relpath(path, folder)
                return f"({self.of(Path)}(__file__).parent / {rest!r})"
        return None

    def _array(self, value: Any) -> str:
        dtype = value.dtype
        if dtype.kind not in "biufcUOMm" or (dtype.kind in "fc" and np.finfo(dtype).bits > 64):
            raise NoText(f"an array of {dtype} cannot be written as text")
        if value.size > limits.SCRIPT_VALUES:
            self._spend(value.size)
        items = value.astype(np.int64) if dtype.kind in "Mm" else value
        name = dtype.str if dtype.kind == "U" else str(dtype)
        text = f"{self.of(np)}.array({self.spelled(np.asarray(items).tolist())}, {name!r})"
        if isinstance(value, np.generic):
            return f"{text}[()]"
        if not value.size:
            return f"{text}.reshape({value.shape})"
        # The layout in memory can change the last bits of a sum.
        return f'{text}.copy("F")' if value.flags.f_contiguous and not value.flags.c_contiguous else text

    def _of_pandas(self, value: Any) -> str | None:
        pandas = sys.modules.get("pandas")
        if pandas is None or not isinstance(value, pandas.DataFrame | pandas.Series | pandas.Index):
            return None
        module = self.of(pandas)
        if isinstance(value, pandas.DataFrame):
            columns = ", ".join(f"{self.of(name)}: {self._column(column)}" for name, column in value.items())
            return f"{module}.DataFrame({{{columns}}}, index={self.of(value.index)})"
        if isinstance(value, pandas.Series):
            return f"{module}.Series({self._column(value)}, index={self.of(value.index)}, name={self.of(value.name)})"
        if isinstance(value, pandas.RangeIndex):
            return f"{module}.RangeIndex({value.start}, {value.stop}, {value.step})"
        if isinstance(value, pandas.DatetimeIndex):
            return f"{module}.DatetimeIndex({self._column(value)}, freq={value.freqstr!r}, name={value.name!r})"
        return f"{module}.Index({self._column(value)}, name={self.of(value.name)})"

    def _column(self, column: Any) -> str:
        pandas = sys.modules["pandas"]
        dtype = column.dtype
        if isinstance(dtype, np.dtype):
            return self._array(column.to_numpy())
        if isinstance(dtype, pandas.CategoricalDtype):
            codes = self.spelled(column.array.codes.tolist())
            return f"{self.of(pandas)}.Categorical.from_codes({codes}, {self.of(dtype.categories)}, {dtype.ordered})"
        items = [None if pandas.isna(item) else item for item in column.tolist()]
        return f"{self.of(pandas)}.array({self.spelled(items)}, {str(dtype)!r})"

    def _object(self, value: Any) -> str:
        kind = type(value)
        if kind is functools.partial:
            return self._call(kind, (value.func, *value.args), value.keywords)
        if kind is object:
            return "object()"
        if kind is re.Pattern:
            return self._call(re.compile, (value.pattern, value.flags), {})
        if kind is types.MethodType:
            return f"{self.of(value.__self__)}.{value.__name__}"
        if kind is types.SimpleNamespace:
            return self._call(kind, (), vars(value))
        if isinstance(value, enum.Enum):
            return f"{self.of(kind)}[{value.name!r}]"
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            return self._call(kind, value, {})
        if kind.__module__.startswith("scipy.stats") and hasattr(value, "dist"):  # a frozen distribution
            return self._call(getattr(sys.modules["scipy.stats"], value.dist.name), value.args, value.kwds)
        if dataclasses.is_dataclass(kind) and not hasattr(kind, "__post_init__"):
            fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(kind) if field.init}
            if getattr(value, "__dict__", fields).keys() == fields.keys():
                return self._call(kind, (), fields)
        return self._from_state(value)

    def _from_state(self, value: Any) -> str:
        """Write an object as `copy` would make it again."""
        refusal = NoText(f"an object of the class {type(value).__name__} cannot be written as text")
        try:
            reduced: Any = (*value.__reduce_ex__(4), None, None, None)
            make, arguments, state, items, pairs = reduced[:5]
        except Exception:
            raise refusal from None
        if items or pairs or not callable(make):
            raise refusal
        if make is copyreg.__newobj__:  # type: ignore[attr-defined]
            if len(arguments) > 1 or not isinstance(state, dict | None):
                raise refusal
            self.define(_RESTORED)
            return f"_restored({self.of(arguments[0])}, {self.spelled(state or {})})"
        if state:
            raise refusal
        return self._call(make, arguments, {})
