"""Synthetic ISCCP files, written from the formats' descriptions. Nothing here comes from coverlab."""

import math
from datetime import datetime
from pathlib import Path

import netCDF4
import numpy as np

ALL = 255


def cells(step):
    """For each cell: zone, index, first and last column (all from 1), latitude and longitude."""
    rows, columns = [], round(360 / step)
    for zone in range(round(180 / step)):
        latitude = -90 + step * (zone + 0.5)
        n = round(columns * math.cos(math.radians(latitude)))
        owners = [(2 * k + 1) * n // (2 * columns) for k in range(columns)]
        for i in range(n):
            first = owners.index(i) + 1
            rows.append((zone + 1, i + 1, first, first + owners.count(i) - 1, latitude, (i + 0.5) * 360 / n))
    return np.array(rows)


D2 = cells(2.5)
H = cells(1)


def counts(seed=0, **by_byte):
    """6,596 cells of 130 bytes, all valid. b8=64 sets byte 8."""
    found = np.random.default_rng(seed).integers(1, 101, (6596, 130), np.uint8)
    found[:, :4], found[:, 4] = D2[:, :4], 1
    for key, value in by_byte.items():
        found[:, int(key[1:]) - 1] = value
    return found


def d2_name(year, month, hour=ALL, version=0):
    return f"ISCCP.D2.{version}.GLOBAL.{year}.{month:02}.99.{'9999' if hour == ALL else f'{hour:02}00'}.GPC"


def d2_bytes(values, year, month, hour=ALL, year_byte=None):
    content = b""
    for record in range(67):
        part = values[99 * record : 99 * record + 99]
        prefix = [record + 1, 7, year_byte or year % 100, month, 255, hour, *part[0, :2], *part[-1, :2]]
        content += (bytes(prefix).ljust(130, b"\xff") + part.tobytes()).ljust(13_000, b"\x2a")
    return content


def save(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_bytes(content)
    return Path(path)


def d2(folder, year, month, hour=ALL, version=0, values=None, **by_byte):
    values = counts([year, month, hour, version], **by_byte) if values is None else values
    return save(Path(folder, d2_name(year, month, hour, version)), d2_bytes(values, year, month, hour))


def d2_hdf(path, arrays, year, month, signed=False):
    from pyhdf.SD import SD, SDC

    Path(path).parent.mkdir(parents=True, exist_ok=True)
    file = SD(str(path), SDC.WRITE | SDC.CREATE)
    file.id = f"ISCCP-D2 Year   {year % 100} Month {month:02}"
    file.create("Data-Set-2", SDC.INT16, (6596, 11))[:] = np.zeros((6596, 11), np.int16)
    for number, values in enumerate(arrays):
        dataset = file.create(f"Data-Set-{22 - 2 * number}", SDC.INT8 if signed else SDC.UINT8, (6596, 130))
        dataset.setfillvalue(0)
        dataset[:] = values.view(np.int8) if signed else values
    file.end()
    return Path(path)


LABELS = [
    f"{kind}_{phase}"
    for kinds in (
        "cumulus stratocumulus stratus",
        "altocumulus altostratus nimbostratus",
        "cirrus cirrostratus deep_convective",
    )
    for phase in ("liquid", "ice")
    for kind in kinds.split()
]
# Scale, offset, valid range, fill value and units, as in the real Basic files.
PACKING = {
    "cldamt": (0.1, 50, -500, 500, 32767, "percent"),
    "pc": (1, 500, -495, 525, None, "hPa"),
    "tc": (0.1, 250, -900, 1000, None, "K"),
    "tau": (0.01, 225, -22500, 22500, None, "1"),
    "wp": (0.1, 2500, -25000, 28550, None, "cm"),
}


def h_name(kind, year, month, day=99, hour=None, basic=True, version="v01r00"):
    date = f"{year}.{month:02}.{day:02}.{'9999' if hour is None else f'{hour:02}00'}"
    return f"ISCCP{'-Basic' * basic}.{kind}.{version}.GLOBAL.{date}.GPC.10KM.CS00.{'EA1' if basic else 'EQ1'}.00.nc"


def _add(file, name, dimensions, values, fill=None, **attributes):
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in file.dimensions:
            file.createDimension(dimension, size)
    variable = file.createVariable(name, values.dtype, dimensions, fill_value=fill, zlib=True, complevel=1)
    variable[...] = values
    variable.setncatts(attributes)


def _start(path, labels):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    file = netCDF4.Dataset(path, "w")
    file.setncatts({"id": h_name("HGM", 1983, 7, basic=False, version="0"), "isccp_year": 83, "isccp_gmt": 9999})
    _add(file, "lat", ("lat",), np.arange(-89.5, 90, dtype="f4"), units="degrees_north")
    _add(file, "lon", ("lon",), np.arange(0.5, 360, dtype="f4"), units="degrees_east")
    text = "".join(f"{label:22} (680 < PC <= 1025hPa)".ljust(80) for label in labels)
    _add(file, "cloud_type_label", ("cloud_type", "label_len"), np.frombuffer(text.encode(), "S1").reshape(-1, 80))
    return file


def basic(folder, year, month, kind="HGM", day=99, hour=None, labels=LABELS, name=None, **packed):
    """Each field is a number, or an array that fits (180, 360) or (18, 180, 360)."""
    path = Path(folder, name or h_name(kind, year, month, day, hour))
    with _start(path, labels) as file:
        moment = datetime(year, month, day, hour) if kind == "HGG" else datetime(year, month, 15)
        days = np.array([(moment - datetime(1970, 1, 1)).total_seconds() / 86_400])
        _add(file, "time", ("time",), days, units="days since 1970-01-01 00:00:00", calendar="gregorian")
        for key, values in (packed or {"cldamt": 0}).items():
            scale, offset, low, high, fill, units = PACKING[key.removesuffix("_types")]
            typed = key.endswith("_types")
            values = np.broadcast_to(values, (1, *[18] * typed, 180, 360)).astype("i2")
            attributes = {"scale_factor": np.float32(scale), "add_offset": np.float32(offset), "units": units}
            if kind != "HGG":
                attributes |= {"valid_min": np.int16(low), "valid_max": np.int16(high), "fill": fill}
            _add(file, key, ("time", *["cloud_type"] * typed, "lat", "lon"), values, **attributes)
    return path


def full(folder, year, month, cldamt=0, tau_types=1, scaled=True, grid=H):
    path = Path(folder, h_name("HGM", year, month, basic=False, version="0"))
    with _start(path, LABELS) as file:
        columns = {"eqlat_index": 0, "eqlon_index": 1, "sqlon_beg": 2, "sqlon_end": 3, "eqlat": 4, "eqlon": 5}
        for name, column in columns.items():
            _add(file, name, ("eqcell",), grid[:, column].astype("f4" if column > 3 else "i2"))
        _add(file, "eqarea", ("eqcell",), (12_000 + grid[:, 0]).astype("i4"))
        amounts = np.broadcast_to(cldamt, len(grid)).astype("i2")
        _add(
            file, "cldamt", ("eqcell",), amounts, **({"scale_factor": np.float32(0.1), "fill": 32767} if scaled else {})
        )
        _add(file, "tautab", ("count",), np.array([-100, *np.arange(1, 255) * 1.75, 450], "f4"))
        thickness = np.broadcast_to(tau_types, (18, len(grid))).astype("u1")
        _add(file, "tau_types", ("cloud_type", "eqcell"), thickness, conversion_table="tautab")
    return path
