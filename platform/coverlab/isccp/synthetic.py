"""A small archive of synthetic values, in ISCCP's formats."""

import gzip
import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.data import netcdf
from coverlab_workers.data.geography import Cells, great_circle
from coverlab_workers.engine.streams import stream
from coverlab_workers.errors import InputError, choices
from coverlab_workers.isccp import d2, grids
from coverlab_workers.isccp.d2_tables import TABLES
from coverlab_workers.isccp.files import SYNTHETIC
from coverlab_workers.isccp.names import ALL_HOURS
from coverlab_workers.isccp.vocabulary import VARIABLES

_LAST_MONTH, _MAX_MONTHS = np.datetime64("2004-12"), 258
_HOURS = (12, 15, 18, 21, ALL_HOURS)
_QUANTITIES = ("amount", "top_pressure", "top_temperature", "optical_thickness", "water_path")
# Plausible means of those, and how far each varies in proportion.
_MEANS = {
    "total": (62, 580, 262, 4, 60),
    "stratocumulus_liquid": (12, 800, 284, 7, 50),
    "stratus_liquid": (5, 790, 282, 33, 220),
    "nimbostratus_liquid": (4, 570, 270, 36, 240),
    "deep_convective": (6, 290, 235, 45, 520),
}
_SPREADS = (0.08, 0.015, 0.003, 0.04, 0.04)
# The scale, offset, valid range and units of each in a Basic file.
_PACKING = (
    (0.1, 50, -500, 500, "percent"),
    (1, 500, -495, 525, "hPa"),
    (0.1, 250, -900, 1000, "K"),
    (0.01, 225, -22500, 22500, "1"),
    (0.1, 2500, -25000, 28550, "cm"),
)
_README = """These files are SYNTHETIC. They have the names and the format of ISCCP {product} files, but no
satellite saw their values: `coverlab isccp sample` drew them at random. Keep them apart from real data.

They hold {quantities}
for {kinds}. Other variables are missing, and the continents are made up.
"""


def sample(folder: str | os.PathLike[str], *, product: str = "d2", months: int = 72) -> list[Path]:
    """Write a synthetic archive, and return the paths of its data files. The same call gives the same values.

    Each file is marked as synthetic inside, and so is any cube made from it. A note in the folder says what it holds.

    Parameters
    ----------
    folder : path
        New, empty, or from an earlier sample.
    product : {"d2", "basic-hgm"}
        D2 is gzipped, with the files for all hours and for 12, 15, 18 and 21 UTC.
    months : int
        How many, ending in December 2004.
    """
    writers = {"d2": _write_d2, "basic-hgm": _write_basic}
    if product not in writers:
        raise InputError(f"product: there is no sample of {product!r}. {choices(product, writers)}")
    if type(months) is not int or not 1 <= months <= _MAX_MONTHS:
        raise InputError(f"months: must be a whole number from 1 to {_MAX_MONTHS}, not {months!r}.")
    target = Path(folder).expanduser()
    readme = target / "SYNTHETIC.txt"
    if target.exists() and (not target.is_dir() or (any(target.iterdir()) and not readme.exists())):
        raise InputError(
            f"{target} is not an empty folder, and the sample's names are those of real files. Give a new one."
        )
    dates = itertools.product(_LAST_MONTH - np.arange(months)[::-1], _HOURS if product == "d2" else [ALL_HOURS])
    files = [(target / _file_name(product, month, hour), month, hour) for month, hour in dates]
    for path, _, _ in files:
        if path.exists() and not _is_synthetic(path):
            raise InputError(f"{path} is not a synthetic file, and would be overwritten. Give a new folder.")
    target.mkdir(parents=True, exist_ok=True)
    readme.write_text(_README.format(product=product, quantities=", ".join(_QUANTITIES), kinds=", ".join(_MEANS)))
    partial = target / ".partial"
    for path, month, hour in files:
        writers[product](partial, month, hour)
        os.replace(partial, path)
    return [path for path, _, _ in files]


def _file_name(product: str, month: np.datetime64, hour: int) -> str:
    date = f"GLOBAL.{str(month).replace('-', '.')}.99.{'9999' if hour == ALL_HOURS else f'{hour:02}00'}.GPC"
    return f"ISCCP.D2.0.{date}.gz" if product == "d2" else f"ISCCP-Basic.HGM.v01r00.{date}.10KM.CS00.EA1.00.nc"


def _is_synthetic(path: Path) -> bool:
    try:
        return SYNTHETIC in (gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes())
    except (OSError, EOFError):
        return False


def _weather(cells: Cells, month: np.datetime64, hour: int) -> dict[str, Floats]:
    """A pattern, a season, smooth departures that last some months, and noise. Cloud types have a few gaps."""
    t, lat, lon = int(month.astype(int)), np.radians(cells.latitudes), np.radians(cells.longitudes)
    waves = np.array([np.cos(k * lon + m * lat + k * m) * np.cos(lat) for k in (1, 2, 5, 9) for m in (2, 5, 11)])
    shape = (len(_MEANS) * len(_QUANTITIES), len(waves))
    strengths = sum(0.6**lag * stream("sample", t - lag).normal(size=shape) for lag in range(8))
    usual = 1.5 * np.cos(6 * lat) + np.cos(2 * lon) * np.cos(lat) + 2 * np.sin(lat) * np.cos(np.pi * (t - 6) / 6)
    rng = stream("sample", t, hour)
    scores = usual + 0.3 * np.einsum("vw,wc->vc", strengths, waves) + rng.normal(scale=0.3, size=(shape[0], len(cells)))
    found = {}
    for (kind, means), rows in zip(_MEANS.items(), scores.reshape(len(_MEANS), len(_QUANTITIES), -1), strict=True):
        unseen = rng.random(len(cells)) < (0.02 if kind != "total" and hour != ALL_HOURS else 0)
        for quantity, mean, spread, row in zip(_QUANTITIES, means, _SPREADS, rows, strict=True):
            values = np.minimum(mean * (1 + spread * row), 100 if quantity == "amount" else np.inf)
            found[f"{kind}.{quantity}"] = np.where(unseen, np.nan, values)
    return found


def _land(cells: Cells) -> Floats:
    """In percent: five round continents, very roughly where the real ones are."""
    centres = ((45, -100, 2400), (-12, -58, 2000), (5, 22, 3000), (50, 90, 3600), (-25, 134, 1500))
    inland = np.max(
        [km - great_circle(lat, lon, cells.latitudes, cells.longitudes) for lat, lon, km in centres], axis=0
    )
    return np.clip(50 + inland / 3, 0, 100).round()


def d2_content(month: np.datetime64, hour: int) -> bytes:
    """One native file."""
    cells, (zones, indices) = grids.equal_area(grids.D2_STEP), grids.zones_and_indices(grids.D2_STEP)
    assert cells.squares is not None
    columns = cells.squares[:, :2] / grids.D2_STEP
    kinds = np.select([(land := _land(cells)) <= 35, land >= 65], [1, 2], 3)
    counts = np.full((d2.RECORDS * 99, d2.BYTES), d2.MISSING, np.uint8)
    counts[: d2.CELLS, :5] = np.column_stack([zones + 1, indices + 1, columns[:, 0] + 1, columns[:, 1], kinds])
    for name, values in _weather(cells, month, hour).items():
        variable = VARIABLES[name]
        table = TABLES[variable.table]
        valid = np.flatnonzero(~np.isnan(table))
        nearest = np.interp(values, table[valid], valid).round()
        counts[: d2.CELLS, (variable.byte or 0) - 1] = np.nan_to_num(nearest, nan=d2.MISSING)
    records = np.full((d2.RECORDS, 100, d2.BYTES), d2.MISSING, np.uint8)
    records[:, 1:] = counts.reshape(d2.RECORDS, 99, -1)
    firsts, (year, within) = np.arange(0, d2.CELLS, 99), divmod(int(month.astype(int)), 12)
    records[:, 0, 0] = np.arange(1, d2.RECORDS + 1)
    records[:, 0, 1:6] = 1, (1970 + year) % 100, within + 1, d2.MISSING, d2.MISSING if hour == ALL_HOURS else hour
    records[:, 0, 6:8], records[:, 0, 8:10] = counts[firsts, :2], counts[np.minimum(firsts + 98, d2.CELLS - 1), :2]
    return records.tobytes()[: -len(SYNTHETIC)] + SYNTHETIC


def _write_d2(path: Path, month: np.datetime64, hour: int) -> None:
    path.write_bytes(gzip.compress(d2_content(month, hour), compresslevel=1, mtime=0))


def _write_basic(path: Path, month: np.datetime64, hour: int) -> None:
    import netCDF4

    cells = grids.equal_area(grids.H_STEP)
    assert cells.squares is not None
    copies = (cells.squares[:, 1] - cells.squares[:, 0]).astype(int)
    weather = _weather(cells, month, hour)
    labels = list(dict.fromkeys(str(each.part) for each in VARIABLES.values() if each.field == "cldamt_types"))
    labels = labels[:12] + labels[15:] + labels[12:15]  # high liquid cloud comes before high ice
    with netcdf.LOCK, netCDF4.Dataset(path, "w") as file:
        file.title = SYNTHETIC.decode()
        sizes = {"time": 1, "lat": 180, "lon": 360, "cloud_type": len(labels), "label_len": 80}
        for name, size in (sizes | {"satpos": 12, "satid_len": 4}).items():
            file.createDimension(name, size)

        def add(name: str, dimensions: tuple[str, ...], values: Any, **attributes: Any) -> None:
            variable = file.createVariable(name, values.dtype, dimensions, compression="zlib", complevel=1)
            variable[...] = values
            variable.setncatts(attributes)

        days = month.astype("datetime64[D]").astype(float) + 14
        add("time", ("time",), np.array([days]), units="days since 1970-01-01 00:00:00", calendar="gregorian")
        add("lat", ("lat",), np.arange(-89.5, 90, dtype="f4"), units="degrees_north")
        add("lon", ("lon",), np.arange(0.5, 360, dtype="f4"), units="degrees_east")
        add("eqland", ("lat", "lon"), _land(cells).repeat(copies).reshape(180, 360).astype("i2"), units="percent")
        text = np.frombuffer("".join(label.ljust(80) for label in labels).encode(), "S1").reshape(-1, 80)
        add("cloud_type_label", ("cloud_type", "label_len"), text)
        satellites = ("SYN1" if month < _LAST_MONTH else "SYN2").ljust(48).encode()
        add("satids", ("satpos", "satid_len"), np.frombuffer(satellites, "S1").reshape(12, 4))
        for quantity, (scale, offset, low, high, units) in zip(_QUANTITIES, _PACKING, strict=True):
            packed = np.full((1, 1 + len(labels), 180, 360), 32767 if quantity == "amount" else -32767, np.int16)
            for kind in _MEANS:
                variable = VARIABLES[f"{kind}.{quantity}"]
                row = 1 + labels.index(str(variable.part)) if variable.part else 0
                packed[0, row].flat = ((weather[variable.name] - offset) / scale).round().repeat(copies)
            attributes = {"scale_factor": np.float32(scale), "add_offset": np.float32(offset), "units": units}
            attributes |= {"valid_min": np.int16(low), "valid_max": np.int16(high)}
            field = VARIABLES[f"total.{quantity}"].field
            add(f"{field}", ("time", "lat", "lon"), packed[:, 0], **attributes)
            add(f"{field}_types", ("time", "cloud_type", "lat", "lon"), packed[:, 1:], **attributes)
