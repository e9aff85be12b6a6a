"""H-series files in netCDF: Basic ones on squares of one degree, and full ones on equal-area cells."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import cftime
import netCDF4
import numpy as np
from numpy.typing import NDArray

from coverlab_workers.arrays import Floats
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.packing import decimal, unpack
from coverlab_workers.errors import InputError
from coverlab_workers.isccp.grids import H_STEP, area
from coverlab_workers.isccp.names import Name, date_mismatch
from coverlab_workers.isccp.vocabulary import VARIABLES, Variable

_NO_COUNT = 255
# HGG writes these for missing values, and does not always declare them.
_NO_SHORT = (32767, -32767, -32768)


@contextmanager
def opened(content: bytes) -> Iterator["File"]:
    try:
        with netCDF4.Dataset("in memory", memory=content) as dataset:
            dataset.set_auto_maskandscale(False)
            dataset.set_auto_chartostring(False)
            yield File(dataset)
    except (OSError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"this netCDF file is damaged or cut short ({cause}). Copy it again.") from None


class File:
    """The dimensions tell the layout. The global attributes do not: a Basic file has those of its full parent."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset
        self.basic = "eqcell" not in dataset.dimensions
        self._space = ("lat", "lon") if self.basic else ("eqcell",)

    def cells(self) -> Cells:
        if self.basic:
            latitudes, longitudes = (decimal(self._needed(name)) for name in self._space)
            latitudes, longitudes = (each.ravel() for each in np.meshgrid(latitudes, longitudes, indexing="ij"))
            west, east, areas = longitudes - H_STEP / 2, longitudes + H_STEP / 2, area(latitudes, H_STEP, H_STEP)
        else:
            # The indices are from 1, and inclusive.
            latitudes = -90 + H_STEP * (self._needed("eqlat_index") - 0.5)
            longitudes, areas = self._needed("eqlon").astype(float).round(4), self._needed("eqarea").astype(float)
            west, east = H_STEP * (self._needed("sqlon_beg") - 1.0), H_STEP * self._needed("sqlon_end")
        return Cells(latitudes, longitudes, areas, np.column_stack([west, east, np.full(west.size, H_STEP)]))

    def variables(self) -> list[str]:
        """The known variables that the file has, and whose units it declares or implies."""
        return [name for name, variable in VARIABLES.items() if self._find(variable) is not None]

    def land(self) -> Floats | None:
        """The land fraction in percent."""
        field = self._dataset.variables.get("eqland")
        if field is None or not set(self._space) <= set(field.dimensions):
            return None
        values = unpack(self._rows(field).ravel(), field.__dict__)
        return np.where((values >= 0) & (values <= 100), values, np.nan)

    def check_date(self, name: Name) -> None:
        """A full file may have no time, and what HGH's says of the hour is not known."""
        time = self._dataset.variables.get("time")
        if time is None or "units" not in time.ncattrs():
            return
        if time.size != 1:
            raise InputError(f"it holds {time.size} times, and an ISCCP file has one. Use it as `path` in a study.")
        try:
            found: Any = cftime.num2pydate(float(time[...].item()), time.units)
        except (ValueError, OverflowError):
            raise InputError(f"its time, {time[...].item()} {time.units}, is no date. Copy it again.") from None
        agrees = (found.year, found.month) == (name.year, name.month)
        if not (abs(found - name.time) <= timedelta(minutes=90) if name.kind == "hgg" else agrees):
            form = "%Y-%m-%d %H:%M" if name.kind == "hgg" else "%Y-%m"
            raise date_mismatch(f"{found:{form}}", f"{name.time:{form}}")

    def read(self, variables: tuple[str, ...]) -> Iterator[NDArray[np.float32]]:
        """Yield each variable as a row of cells. A field's cloud types share a chunk, so a field is read once."""
        fields: dict[str, NDArray[Any]] = {}
        for name in variables:
            variable = VARIABLES[name]
            if (found := self._find(variable)) is None:
                raise InputError(f"it lacks {name}, which the cube has. Ingest it into a cube of its own.")
            field, part = found
            if field.name not in fields:
                fields[field.name] = self._rows(field)
            yield self._decode(field, fields[field.name][part], variable).astype(np.float32)

    def _rows(self, field: Any) -> NDArray[Any]:
        """Its packed values, with a column for each cell."""
        axes = [field.dimensions.index(dimension) for dimension in self._space]
        packed = np.moveaxis(field[...], axes, range(-len(axes), 0))
        return packed.reshape(-1, np.prod(packed.shape[-len(axes) :]))

    def _needed(self, name: str) -> NDArray[Any]:
        if name not in self._dataset.variables or self._dataset[name].ndim != 1:
            raise InputError(f"it has no coordinate {name}, so it is not an H-series file. Copy it again.")
        return self._dataset[name][:]

    def _find(self, variable: Variable) -> tuple[Any, int] | None:
        field = self._dataset.variables.get(variable.field)
        if field is None or not set(self._space) <= set(field.dimensions):
            return None
        declared = {"scale_factor", "add_offset", "conversion_table"} & set(field.ncattrs())
        if not (declared or field.dtype.kind == "f" or variable.table == "number" or self._is_in_tenths(field)):
            return None
        others = [name for name in field.dimensions if name not in (*self._space, "time")]
        if len(others) != (variable.part is not None):
            return None
        if isinstance(variable.part, str):
            labels = self._labels(others[0])
            return (field, labels.index(variable.part)) if variable.part in labels else None
        return field, variable.part or 0

    def _labels(self, dimension: str) -> list[str]:
        """A label's first word is the type's name."""
        if (labels := self._dataset.variables.get(f"{dimension}_label")) is None:
            return []
        rows = np.asarray(labels[...]).reshape(len(self._dataset.dimensions[dimension]), -1)
        texts = (row[0] if isinstance(row[0], str) else row.tobytes().decode("latin-1") for row in rows)
        return [text.replace("\0", " ").strip().partition(" ")[0].lower() for text in texts]

    def _is_in_tenths(self, field: Any) -> bool:
        return not self.basic and field.name.startswith("cldamt") and field.dtype == np.int16

    def _decode(self, field: Any, packed: NDArray[Any], variable: Variable) -> Floats:
        attributes = field.__dict__
        if (name := attributes.get("conversion_table")) is not None:
            if name not in self._dataset.variables or self._dataset[name].shape != (256,) or packed.itemsize != 1:
                raise InputError(f"it lacks the conversion table {name} for the bytes of {field.name}. Copy it again.")
            table = unpack(self._dataset[name][:], self._dataset[name].__dict__)
            table[_NO_COUNT] = np.nan
            values = table[packed.view(np.uint8)]
            if "_FillValue" in attributes:
                values[packed == attributes["_FillValue"]] = np.nan
        else:
            values = unpack(packed, {"scale_factor": 0.1, **attributes} if self._is_in_tenths(field) else attributes)
            values[np.isin(packed, _NO_SHORT if packed.itemsize > 1 else _NO_COUNT)] = np.nan
        # No quantity here can be negative: such values are flags.
        values[(values < 0) | (values > (100 if variable.units == "%" else np.inf))] = np.nan
        return values
