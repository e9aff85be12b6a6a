"""Values as they cross between Python and R. A missing number is NaN in Python, and NA in R."""

import importlib
import sys
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from coverlab_workers.usercode.r.errors import RError
from coverlab_workers.usercode.r.function import Named

_NA_INTEGER = np.iinfo(np.int32).min
_NA_REAL = np.array(0x7FF8_0000_0000_07A2, np.uint64).view(float)
_VECTORS = {f"{sort}SexpVector" for sort in ("Float", "Int", "Bool", "Str", "Complex", "List")}
_SECONDS_A_DAY = 86_400
# An object whose parts refer to each other is followed no deeper.
_DEEPEST = 30


class _Bridge:
    """Stands for `rpy2.rinterface` until that is first used, since importing it loads R."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that inspect a module ask for such names
            raise AttributeError(name)
        return vars(self).setdefault(name, getattr(importlib.import_module("rpy2.rinterface"), name))


r = _Bridge()


def to_r(value: Any) -> Any:
    """Convert a number, a text, an array, a Series, a data frame, or a list or a dict of those."""
    if value is None:
        return r.NULL
    if isinstance(value, r.Sexp):
        return value
    if isinstance(value, np.ndarray):
        return _array_to_r(value)
    if _is_scalar(value):
        return _scalars_to_r([value])
    if isinstance(value, Mapping) or hasattr(value, "_asdict"):
        items = value if isinstance(value, Mapping) else value._asdict()
        return _with(list_of(list(items.values())), names=texts(list(items)))
    if isinstance(value, list | tuple | range):
        return _scalars_to_r(value) if _is_vector(value) else list_of(value)
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(value, pandas.DataFrame):
        return frame_of({name: _column_to_r(column) for name, column in value.items()}, _labels(value) or len(value))
    if pandas and isinstance(value, pandas.Series | pandas.Categorical | pandas.Index):
        series = pandas.Series(value)
        labels = _labels(series)
        return _with(_column_to_r(series), names=texts(labels)) if labels else _column_to_r(series)
    if hasattr(value, "__array__"):
        return _array_to_r(np.asarray(value))
    raise RError(
        f"R has no form for the {type(value).__name__} {value!r:.60}. Give it numbers, texts, arrays, data frames, or "
        "lists and dicts of those."
    )


def list_of(values: Sequence[Any]) -> Any:
    return r.ListSexpVector([to_r(value) for value in values])


def texts(values: Sequence[Any]) -> Any:
    return r.StrSexpVector([r.NA_Character if value is None else str(value) for value in values])


def row_of(values: Mapping[str, Any]) -> Any:
    """Make a data frame of one row. A value with several entries is in a column that is a list."""
    return frame_of({name: to_r(x) if _is_scalar(x) else list_of([x]) for name, x in values.items()}, 1)


def series_of(array: Any, period: int) -> Any:
    times = [1, 1 + (len(array) - 1) / period, period]
    return _with(to_r(array), tsp=to_r(times), **{"class": texts(["ts"])})


def frame_of(columns: Mapping[Any, Any], rows: int | list[str]) -> Any:
    """Make a data frame of these R vectors, given the number of its rows or their names."""
    row_names = r.baseenv[".set_row_names"](rows) if isinstance(rows, int) else texts(rows)
    return _with(to_r(columns), **{"row.names": row_names, "class": texts(["data.frame"])})


def _with(vector: Any, **attributes: Any) -> Any:
    return r.baseenv["structure"](vector, **attributes)


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str | Real | complex | np.bool_)


def _is_vector(values: Sequence[Any]) -> bool:
    """Tell whether they are all texts, all truth values or all numbers, apart from any None."""
    present = [value for value in values if value is not None]
    sorts = {(isinstance(value, str), isinstance(value, bool | np.bool_)) for value in present}
    return len(sorts) == 1 and all(map(_is_scalar, present))


def _scalars_to_r(values: Sequence[Any]) -> Any:
    """Make a vector. Whole numbers become doubles, as they are when typed in R, so that no product overflows."""
    present = [value for value in values if value is not None]
    if isinstance(present[0], str):
        return texts(values)
    if isinstance(present[0], bool | np.bool_):
        return r.BoolSexpVector([r.NA_Logical if value is None else bool(value) for value in values])
    is_complex = any(isinstance(value, complex) for value in present)
    return _array_to_r(
        np.array([np.nan if value is None else value for value in values], complex if is_complex else float)
    )


def _array_to_r(array: Any) -> Any:
    if np.ma.is_masked(array):
        array = array.astype(float).filled(np.nan)
    flat = np.asarray(array).ravel("F")
    kind = flat.dtype.kind
    if kind == "b":
        vector = _from_memory(r.BoolSexpVector, flat.astype(np.int32))
    elif kind in "iu" and np.abs(flat.astype(float)).max(initial=0) < -float(_NA_INTEGER):
        vector = _from_memory(r.IntSexpVector, flat.astype(np.int32))
    elif kind in "iuf":
        numbers = flat.astype(float)
        numbers[np.isnan(numbers)] = _NA_REAL
        vector = _from_memory(r.FloatSexpVector, numbers)
    elif kind == "c":
        vector = r.ComplexSexpVector(flat.tolist())
    elif kind == "M":
        vector = _times_to_r(flat)
    elif kind in "UOT":
        vector = texts(flat.tolist()) if kind == "U" or not flat.size else to_r(flat.tolist())
    else:
        raise RError(f"R has no form for an array of the type {flat.dtype}. Convert it to numbers or texts.")
    return _with(vector, dim=r.IntSexpVector(array.shape)) if array.ndim > 1 else vector


def _from_memory(vector_type: Any, array: Any) -> Any:
    return vector_type.from_memoryview(memoryview(array))


def _times_to_r(times: Any) -> Any:
    """Make dates if the times are in days or longer units, and otherwise times in UTC."""
    seconds = (times.astype("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
    if np.datetime_data(times.dtype)[0] in "YMWD":
        return _with(_array_to_r(seconds / _SECONDS_A_DAY), **{"class": texts(["Date"])})
    return _with(_array_to_r(seconds), tzone=texts(["UTC"]), **{"class": texts(["POSIXct", "POSIXt"])})


def _column_to_r(column: Any) -> Any:
    dtype = column.dtype
    if dtype.name == "category":
        codes = column.cat.codes.to_numpy(np.int32)
        vector = _from_memory(r.IntSexpVector, np.where(codes < 0, _NA_INTEGER, codes + 1).astype(np.int32))
        classes = ["ordered", "factor"] if dtype.ordered else ["factor"]
        return _with(vector, levels=texts(list(dtype.categories)), **{"class": texts(classes)})
    if dtype.kind == "M":
        return _array_to_r(column.to_numpy("datetime64[us]"))
    if dtype.kind in "iuf" and column.hasnans:
        return _array_to_r(column.to_numpy(float, na_value=np.nan))
    if dtype.kind != "O" and not column.hasnans:
        return _array_to_r(column.to_numpy(getattr(dtype, "numpy_dtype", None)))
    if column.isna().all():
        return r.BoolSexpVector([r.NA_Logical] * len(column))
    return to_r([None if is_missing else value for value, is_missing in zip(column, column.isna(), strict=True)])


def _labels(table: Any) -> list[str]:
    """Give the index of a Series or a data frame, unless it only counts the rows or has a label twice."""
    index = table.index
    return [] if index.dtype.kind in "iu" or not index.is_unique else list(map(str, index))


class Reader:
    """Converts R's values. `simplify` gives a list or a text for an object such as a formula, which comes in a list.

    A vector with names becomes a Series, and a list with names a dict. If `named` is given, it makes both instead.
    """

    def __init__(self, simplify: Callable[[Any], Any], named: type[Named] | None = None) -> None:
        self._simplify = simplify
        self._named = named

    def read(self, value: Any, depth: int = 0) -> Any:
        if value is r.NULL or depth > _DEEPEST:
            return None
        if type(value).__name__ not in _VECTORS:
            return self.read(self._simplify(r.ListSexpVector([value])), depth + 1)
        attributes = _attributes(value)
        names = [name or "" for name in _texts(attributes["names"])] if "names" in attributes else None
        if isinstance(value, r.ListSexpVector):
            return self._list(value, attributes, names, depth)
        vector = _vector(value, attributes)
        if "dim" in attributes and names is None and isinstance(vector, np.ndarray):
            return vector.reshape(tuple(attributes["dim"]), order="F").copy()
        if names is not None:
            return self._named(names, list(vector)) if self._named else _pandas().Series(vector, index=names)
        return vector[0] if len(vector) == 1 else vector

    def _list(self, value: Any, attributes: dict[str, Any], names: list[str] | None, depth: int) -> Any:
        if "data.frame" in _classes(attributes):
            return self._frame(value, names or [], attributes["row.names"], depth)
        items = [self.read(item, depth + 1) for item in value]
        if names is None:
            return items
        if self._named:
            return self._named(names, items)
        return dict(zip(names, items, strict=True)) if all(names) and len(set(names)) == len(names) else items

    def _frame(self, value: Any, names: list[str], row_names: Any, depth: int) -> Any:
        pandas = _pandas()
        columns = []
        for name, column in zip(names, value, strict=True):
            columns += self._columns(name, column, depth)
        frame = pandas.DataFrame(dict(enumerate(values for _, values in columns)), pandas.RangeIndex(len(row_names)))
        frame.columns = [name for name, _ in columns]
        if isinstance(row_names, r.StrSexpVector):
            frame.index = _texts(row_names)
        return frame

    def _columns(self, name: str, column: Any, depth: int) -> list[tuple[str, Any]]:
        """Give a column with its name. A matrix or a data frame in its place gives several, as R prints them."""
        attributes = _attributes(column)
        if "data.frame" in _classes(attributes):
            return [(f"{name}.{inner}", values.array) for inner, values in self.read(column, depth + 1).items()]
        if isinstance(column, r.ListSexpVector):
            return [(name, _pandas().Series([self.read(item, depth + 1) for item in column], dtype=object))]
        vector = _vector(column, attributes)
        if "dim" in attributes and np.prod(shape := tuple(attributes["dim"])) > shape[0]:
            return [(f"{name}.{number}", part) for number, part in enumerate(vector.reshape(-1, shape[0]), start=1)]
        if isinstance(column, r.BoolSexpVector) and vector.dtype != bool:
            vector = _pandas().array(vector, "boolean")
        return [(name, vector)]


def _pandas() -> Any:
    import pandas

    return pandas


def _attributes(value: Any) -> dict[str, Any]:
    return {name: value.do_slot(name) for name in value.list_attrs()}


def _classes(attributes: dict[str, Any]) -> list[Any]:
    return _texts(attributes["class"]) if "class" in attributes else []


def _texts(vector: Any) -> list[Any]:
    return [None if text is r.NA_Character else text for text in vector]


def _vector(value: Any, attributes: dict[str, Any]) -> Any:
    """Give the entries of an atomic vector. Whole numbers and truth values become floats if any is missing."""
    if isinstance(value, r.StrSexpVector):
        return np.array(_texts(value), object)
    if isinstance(value, r.ComplexSexpVector):
        return np.array([complex(number) for number in value], complex)
    entries = np.asarray(value).flatten("F")
    classes = _classes(attributes)
    if "integer64" in classes:
        entries = entries.view(np.int64)
    is_missing = np.isnan(entries) if entries.dtype == float else entries == np.iinfo(entries.dtype).min
    if "factor" in classes:
        codes = np.where(is_missing, 0, entries) - 1
        levels = ["<NA>" if level is None else level for level in _texts(attributes["levels"])]
        return _pandas().Categorical.from_codes(codes, levels, ordered="ordered" in classes)
    if entries.dtype == float or is_missing.any():
        entries = np.where(is_missing, np.nan, entries)
    else:
        entries = entries.astype(bool if isinstance(value, r.BoolSexpVector) else np.int64)
    if "Date" in classes:
        return np.floor(entries).astype("datetime64[D]")
    if "POSIXct" in classes:
        return np.round(entries * 1e6).astype("datetime64[us]")
    return entries
