"""Reading an ISCCP file of any product: its content chooses the reader, and its name gives the date."""

import bz2
import gzip
import hashlib
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from coverlab_workers import limits
from coverlab_workers.arrays import Floats
from coverlab_workers.data import netcdf
from coverlab_workers.data.geography import Cells, in_box
from coverlab_workers.errors import InputError
from coverlab_workers.isccp import d2, grids, names
from coverlab_workers.isccp.vocabulary import VARIABLES

if TYPE_CHECKING:
    from coverlab_workers.isccp import hseries

SYNTHETIC = b"SYNTHETIC sample made by coverlab"
"""Stands in a D2 file's spare room, and in an attribute of a netCDF file."""

_HDF5 = b"\x89HDF"


@dataclass(frozen=True)
class Selection:
    """What a cube takes from each file. `grid` is the key of the cells that every file must have."""

    product: str
    grid: str
    variables: tuple[str, ...]
    box: tuple[float, ...] | None

    @property
    def dtype(self) -> np.dtype[Any]:
        """D2 stays in counts until `decode`, which keeps its pieces small."""
        return np.dtype(np.uint8 if self.product == "d2" else np.float32)

    def decode(self, rows: NDArray[Any], variable: str) -> NDArray[np.float32]:
        return d2.decode(rows, variable) if self.product == "d2" else rows


@dataclass(frozen=True)
class Reading:
    """`slots` has, for each hour in the file, an array by variable and cell."""

    checksum: bytes
    synthetic: bool
    slots: dict[int, NDArray[Any]]


def describe(path: Path) -> tuple[str, Cells, list[str]]:
    """The file's product, cells and variables."""
    name = _name(path)
    if name.kind == "d2":
        return "d2", grids.equal_area(grids.D2_STEP), [key for key, variable in VARIABLES.items() if variable.byte]
    with _netcdf(_unpacked(_load(path)), name) as file:
        if not (variables := file.variables()):
            raise InputError("it has none of ISCCP's variables. Copy it again.")
        return names.product(name.kind, file.basic), file.cells(), variables


def land(path: Path) -> Floats | None:
    """Each cell's land fraction in percent. D2 knows only water, land and coast, which count as 0, 100 and 50."""
    name, content = _name(path), _unpacked(_load(path))
    if name.kind == "d2":
        counts = d2.read(content, name)
        kinds = d2.select(list(counts.values())[-1], ("surface.kind",))[0]
        return np.select([kinds == 1, kinds == 2, kinds == 3], [0.0, 100.0, 50.0], np.nan)
    with _netcdf(content, name) as file:
        return file.land()


def read(path: Path, selection: Selection) -> Reading:
    name, stored = _name(path), _load(path)
    content = _unpacked(stored)
    if name.kind == "d2":
        cells = grids.equal_area(grids.D2_STEP)
        counts = d2.read(content, name)
        slots = {hour: d2.select(each, selection.variables) for hour, each in counts.items()}
        synthetic = content.endswith(SYNTHETIC)
    else:
        with _netcdf(content, name) as file:
            cells = file.cells()
            if cells.key != selection.grid:
                raise InputError(f"its grid is not that of this {selection.product} cube. Ingest it into another.")
            slots = {name.slot: np.stack(list(file.read(selection.variables)))}
        synthetic = SYNTHETIC in content
    if selection.box:
        inside = in_box(cells, selection.box)
        slots = {hour: values.take(inside, axis=1) for hour, values in slots.items()}
    return Reading(hashlib.sha256(stored).digest(), synthetic, slots)


def _name(path: Path) -> names.Name:
    name = names.parse(path.name)
    assert name is not None
    assert name.time  # raises if the date is impossible
    return name


def _load(path: Path) -> bytes:
    try:
        _check_size(path.stat().st_size)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None


def _check_size(size: int) -> None:
    if size > limits.ISCCP_FILE_BYTES:
        raise InputError(f"it holds over {limits.ISCCP_FILE_BYTES // 10**6} MB, far more than any ISCCP file.")


def _unpacked(content: bytes) -> bytes:
    if content.startswith((b"\x1f\x8b", b"BZh")):
        try:
            with (bz2.open if content.startswith(b"BZh") else gzip.open)(io.BytesIO(content)) as file:
                content = file.read(limits.ISCCP_FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"this compressed file is damaged or cut short ({error}). Copy it again.") from None
        _check_size(len(content))
    if not content:
        raise InputError("it is empty. Copy it again.")
    if content.startswith(b"\x1f\x9d"):
        raise InputError("it is packed by Unix compress. Unpack it first: gzip -d FILE")
    if content[:200].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
        raise InputError("it is an HTML or XML page, such as a server's error message. Download it again.")
    return content


@contextmanager
def _netcdf(content: bytes, name: names.Name) -> Iterator["hseries.File"]:
    from coverlab_workers.isccp import hseries

    if not content.startswith((_HDF5, b"CDF")):
        raise InputError("it is not netCDF, as an H-series file must be. Download it again.")
    with netcdf.LOCK, hseries.opened(content) as file:
        file.check_date(name)
        yield file
