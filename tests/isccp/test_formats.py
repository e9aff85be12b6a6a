"""The readers, against real records and against files written from the formats' descriptions."""

import bz2
import gzip
import hashlib
import json
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest

import coverlab as cl
from coverlab_workers.data.geography import in_box
from coverlab_workers.isccp import files, grids, names
from coverlab_workers.isccp.vocabulary import VARIABLES
from tests.isccp import archives
from tests.isccp.archives import ALL, D2, LABELS, H, basic, counts, d2, d2_bytes, d2_hdf, d2_name, full, save

BY_BYTE = {variable.byte: name for name, variable in VARIABLES.items() if variable.byte}


def read(path, *variables):
    """By hour and variable."""
    product, cells, available = files.describe(path)
    selection = files.Selection(product, cells.key, variables or tuple(available), None)
    return {
        hour: {name: selection.decode(row, name) for name, row in zip(selection.variables, rows, strict=True)}
        for hour, rows in files.read(path, selection).slots.items()
    }


def test_the_first_cell_of_january_1990():
    """Counts and values as NASA Langley's readme prints them."""
    found = read(d2(".", 1990, 1, b8=64, b20=124, b23=50, b26=97))[-1]
    quantities = ("amount", "top_pressure", "top_temperature", "optical_thickness")
    assert [found[f"total.{each}"][0] for each in quantities] == pytest.approx([32, 615, 241.9, 5.66])


@pytest.mark.parametrize("utc", [0, ALL])
def test_real_d2_records(real_data, utc):
    real = pd.read_csv(real_data / "isccp/d2_real_cells_1990-01.csv").query("utc == @utc")
    values = counts()
    values[real["cell"] - 1, real["byte"] - 1] = real["count"]
    (found,) = read(d2(".", 1990, 1, utc, values=values)).values()
    decoded = np.array([found[BY_BYTE[row.byte]][row.cell - 1] for row in real.itertuples()])
    printed = real["printed_in_langley_readme"].where(real["printed_in_langley_readme"] >= 0)
    agree = real["agree"] == 1
    assert agree.sum() > 100
    np.testing.assert_allclose(decoded[agree], printed[agree], rtol=1e-6, atol=0.005)
    current = real["decoded_by_current_rules"]
    np.testing.assert_allclose(decoded, current.where(current >= 0), rtol=1e-6, atol=0.0005)


def test_every_count_of_every_d2_variable(real_data):
    tables = pd.read_csv(real_data / "isccp/d2_count_tables.csv").where(lambda table: table >= 0)
    values = counts()
    values[:256, 5:] = np.arange(256)[:, None]
    found = read(d2(".", 1990, 1, values=values))[-1]
    for row in pd.read_csv(real_data / "isccp/d2_variables.csv").iloc[5:].itertuples():
        table, _, factor = row.decode.partition("x") if row.decode[0] == "x" else row.decode.partition(" x")
        expected = (tables[table] if table in tables else pd.Series([*range(255), np.nan])) * float(factor or 1)
        expected = expected.where(expected <= 100) if row.units == "%" else expected
        name = BY_BYTE[row.byte]
        np.testing.assert_allclose(found[name][:256], expected, rtol=1e-7, err_msg=name)
        assert VARIABLES[name].units == row.units
        if 41 <= row.byte <= 115:
            assert name.partition(".")[0] == row.name.partition("_")[2]


def test_d2_flags_and_factors():
    values = counts(b8=0, b20=0, b23=254, b26=255, b50=97, b115=97, b119=40)
    values[7, 4] = 255
    found = read(d2(".", 1990, 1, values=values))[-1]
    expected = {
        "total.amount": 0,
        "total.top_pressure": np.nan,
        "total.top_temperature": np.nan,
        "total.optical_thickness": np.nan,
        "stratocumulus_liquid.water_path": 5.66 * 6.292,
        "deep_convective.water_path": 5.66 * 10.5,
        "surface.snow_ice": 40,
        "cell.zone": 72,
    }
    assert {name: found[name][-1] for name in expected} == pytest.approx(expected, nan_ok=True)
    assert sorted(BY_BYTE) == list(range(1, 131))
    assert np.isnan([found["total.amount"][7], found["surface.snow_ice"][7]]).all()


@pytest.mark.parametrize(("step", "expected"), [(2.5, D2), (1, H)], ids=["d2", "h"])
def test_the_equal_area_grids(step, expected):
    cells = grids.equal_area(step)
    assert len(cells) == {2.5: 6596, 1: 41252}[step]
    np.testing.assert_allclose(np.column_stack([cells.latitudes, cells.longitudes]), expected[:, 4:])
    np.testing.assert_array_equal(cells.squares[:, :2] / step + [1, 0], expected[:, 2:4])
    assert cells.areas.sum() == pytest.approx(4 * np.pi * 6371**2)


def test_the_real_d2_grid(real_data):
    path = real_data / "isccp/ISCCP.D2GRID.0.GLOBAL.1983.99.99.9999.GPC.txt"
    real = np.genfromtxt(path, delimiter=[4, 4, 4, 4, 4, 9, 9, 8], skip_header=2)
    cells = grids.equal_area(2.5)
    np.testing.assert_array_equal(np.column_stack(grids.zones_and_indices(2.5)) + 1, real[:, 1:3])
    np.testing.assert_array_equal(cells.squares[:, :2] / 2.5 + [1, 0], real[:, 3:5])
    np.testing.assert_array_equal(cells.latitudes, real[:, 5] - 90)
    np.testing.assert_allclose(cells.longitudes, real[:, 6], atol=0.01)  # the last printed digit
    np.testing.assert_allclose(cells.areas, real[:, 7], rtol=5e-4)


@pytest.mark.parametrize("box", [(15, 25, -87, -63), (15, 25, 273, 297)])
def test_the_caribbean_box_has_the_36_cells_of_the_thesis(box):
    starts = {43: 106, 44: 104, 45: 103, 46: 101}
    expected = [[zone, start + i] for zone, start in starts.items() for i in range(9)]
    assert D2[in_box(grids.equal_area(2.5), box), :2].tolist() == expected


def test_one_month_in_every_d2_container():
    hourly = [counts(hour, b8=200 - hour) for hour in range(9)]
    content = d2_bytes(hourly[8], 2004, 2)
    paths = [
        save(d2_name(2004, 2), content),
        save(f"century/{d2_name(2004, 2)}", d2_bytes(hourly[8], 2004, 2, year_byte=104)),
        save(d2_name(2004, 2).lower() + ".gz", gzip.compress(content)),
        save(f"unmarked/{d2_name(2004, 2)}", gzip.compress(content)),
        save(d2_name(2004, 2) + ".bz2", bz2.compress(content)),
        save("d2.20040299", content),
        hdf := d2_hdf(d2_name(2004, 2) + ".hdf", hourly, 2004, 2),
        d2_hdf("d2_3hrlymon_0402", hourly, 2004, 2, signed=True),
        save("d2_3hrlymon_200402.gz", gzip.compress(hdf.read_bytes())),
    ]
    for path in paths:
        found = read(path, "total.amount", "cirrus.amount")[-1]
        np.testing.assert_array_equal(list(found.values()), hourly[8][:, [7, 100]].T / 2, err_msg=str(path))
    by_hour = {hour: found["total.amount"][0] for hour, found in read(hdf, "total.amount").items()}
    assert by_hour == {**{3 * i: 100 - i / 2 for i in range(8)}, -1: 96}
    checksum = files.read(paths[2], files.Selection("d2", "", ("total.amount",), None)).checksum
    assert checksum == hashlib.sha256(paths[2].read_bytes()).digest()


def test_real_basic_values():
    """Packed values of January and July 2009, and what they stand for."""
    fields = {name: np.zeros((18, 180, 360)) for name in ("cldamt_types", "tau_types", "pc_types")}
    fields["cldamt"] = np.zeros((180, 360))
    fields["cldamt"][[120, 140, 5], [200, 10, 100]] = 301, 23, -151
    fields["cldamt_types"][[1, 12], [120, 140], [200, 10]] = -463, -500
    fields["cldamt_types"][:, 5, 100] = 32767
    fields["tau_types"][[1, 12], [120, 140], [200, 10]] = -21901, -32767
    fields["pc_types"][1, 120, 200] = 292
    found = read(basic(".", 2009, 1, **fields))[-1]
    for row, column, name, value in [
        (120, 200, "total.amount", 80.1),
        (120, 200, "stratocumulus_liquid.amount", 3.7),
        (120, 200, "stratocumulus_liquid.optical_thickness", 5.99),
        (120, 200, "stratocumulus_liquid.top_pressure", 792),
        (140, 10, "total.amount", 52.3),
        (140, 10, "cirrus_liquid.amount", 0),
        (140, 10, "cirrus_liquid.optical_thickness", np.nan),
        (5, 100, "total.amount", 34.9),
        (5, 100, "deep_convective.amount", np.nan),
    ]:
        np.testing.assert_equal(found[name][360 * row + column], np.float32(value), err_msg=name)


def test_a_file_with_the_real_metadata_has_every_h_variable(real_data):
    real = json.loads((real_data / "isccp/isccp_basic_hgm_real_metadata.json").read_text())
    with netCDF4.Dataset(path := Path(archives.h_name("HGM", 1983, 7)), "w") as file:
        file.setncatts(real["global_attributes_1983_07"])
        for name, about in real["variables"].items():
            sizes = dict(zip(about["dims"], about["shape"], strict=True))
            sizes |= {"time": 1} if "time" in sizes else {}
            if name.endswith("_label"):
                del sizes["time"]
            for dimension in sizes.keys() - file.dimensions.keys():
                file.createDimension(dimension, sizes[dimension])
            variable = file.createVariable(
                name, about["dtype"], tuple(sizes), fill_value=about["fill_value"], zlib=True
            )
            if name.endswith("_label"):
                variable[:] = np.frombuffer("".join(real[name]).encode(), "S1").reshape(-1, 80)
            else:
                given = {"time": real["time"][0], "lat": np.arange(-89.5, 90), "lon": np.arange(0.5, 360)}
                variable[:] = given.get(name, np.ones(1, about["dtype"])[0])
            variable.setncatts(about["attrs"])
    found = read(path)[-1]
    assert list(found) == list(cl.isccp.variables("h")["variable"])
    for name, values in found.items():
        attributes = real["variables"][VARIABLES[name].field]["attrs"]
        np.testing.assert_allclose(values, attributes.get("scale_factor", 1) + attributes.get("add_offset", 0), 1e-6)


@pytest.mark.parametrize("labels", [LABELS, LABELS[::-1]], ids=["usual", "reversed"])
def test_cloud_types_are_matched_by_name(labels):
    found = read(basic(".", 2009, 1, labels=labels, cldamt_types=10 * np.arange(18)[:, None, None] - 500))[-1]
    for name, label in {"cirrus": "cirrus_ice", "cirrus_liquid": "cirrus_liquid", "stratus_ice": "stratus_ice"}.items():
        assert found[f"{name}.amount"][0] == labels.index(label)


def test_hgg_declares_no_missing_value():
    amounts = np.full((180, 360), 100)
    amounts[0, 0] = 32767
    found = read(basic(".", 2009, 1, "HGG", 31, 21, cldamt=amounts, tau=32767))[-1]
    np.testing.assert_array_equal(found["total.amount"][:2], [np.nan, 60])
    assert np.isnan(found["total.optical_thickness"]).all()


@pytest.mark.parametrize("scaled", [True, False])
def test_full_files_use_their_own_tables_and_cells(scaled):
    amounts, thickness = np.full(len(H), 801), np.tile(np.arange(18)[:, None] + 200, len(H))
    amounts[1], thickness[:, 1], thickness[:, 2] = 32767, 255, 0
    path = full(".", 2010, 7, amounts, thickness, scaled, grid=H[::-1])
    found = read(path)[-1]
    np.testing.assert_array_equal(found["total.amount"][:2], np.float32([80.1, np.nan]))
    np.testing.assert_array_equal(found["deep_convective.optical_thickness"][:3], [217 * 1.75, np.nan, np.nan])
    product, cells, _ = files.describe(path)
    assert (product, cells.latitudes[0], cells.longitudes[0], *cells.squares[0]) == ("full-hgm", 89.5, 300, 240, 360, 1)


def _cut(path, size):
    return save(path, path.read_bytes()[:size])


def _zeros_from(start):
    return save(d2_name(1990, 1), d2_bytes(counts(), 1990, 1)[:start].ljust(871_000, b"\0"))


HGM = archives.h_name("HGM", 2009, 1)
BAD = {
    "it is empty": lambda: save(d2_name(1990, 1), b""),
    "cut short: it has 500,000 bytes": lambda: _cut(d2(".", 1990, 1), 500_000),
    "too long": lambda: save(d2_name(1990, 1), d2_bytes(counts(), 1990, 1).replace(b"\n", b"\r\n")),
    "record 41 is not": lambda: _zeros_from(520_000),
    "cell 6550 is out of place": lambda: _zeros_from(66 * 13_000 + 16 * 130),
    "HTML": lambda: save(HGM, b"\n<!DOCTYPE html><title>404</title>"),
    "header says year 90, month 02, all hours, and its name says year 90, month 01": lambda: save(
        d2_name(1990, 1), d2_bytes(counts(), 1990, 2)
    ),
    "header says year 91": lambda: save(d2_name(1990, 1), d2_bytes(counts(), 1991, 1)),
    "03 UTC, and its name says .* all hours": lambda: save(d2_name(1990, 1), d2_bytes(counts(), 1990, 1, 3)),
    "impossible date": lambda: save(d2_name(1990, 13), d2_bytes(counts(), 1990, 13)),
    "no file for that hour": lambda: d2(".", 1990, 1, 4),
    "compressed file is damaged": lambda: _cut(save(d2_name(1990, 1), gzip.compress(d2_bytes(counts(), 1990, 1))), 999),
    "Unix compress": lambda: save(d2_name(1990, 1) + ".Z", b"\x1f\x9d\x90"),
    "HDF4 file is damaged": lambda: _cut(d2_hdf("d2_3hrlymon_9001", [counts()] * 9, 1990, 1), 4_000_000),
    "has 8 arrays": lambda: d2_hdf("d2_3hrlymon_9001", [counts()] * 8, 1990, 1),
    "header says year 90, month 02,": lambda: d2_hdf("d2_3hrlymon_9001", [counts()] * 9, 1990, 2),
    "not netCDF": lambda: save(HGM, b"Access denied"),
    "netCDF file is damaged": lambda: _cut(basic(".", 2009, 1), 9000),
    "header says 2009-02, and its name says 2009-01": lambda: basic(".", 2009, 2, name=HGM),
    "header says 2009-01-01 03:00": lambda: basic(
        ".", 2009, 1, "HGG", 1, 3, name=archives.h_name("HGG", 2009, 1, 1, 6)
    ),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_files(cause):
    with pytest.raises(cl.InputError, match=cause):
        read(BAD[cause]())


def test_an_hdf4_file_that_ends_in_zeros_does_not_crash_the_reader():
    """As a download leaves it, if room was set aside first. Some of these abort the HDF4 library."""
    path = d2_hdf("d2_3hrlymon_9001", [counts()] * 9, 1990, 1)
    whole, causes = path.read_bytes(), []
    for lost in range(200, 2000, 300):
        try:
            found = read(save(path, whole[:-lost] + bytes(lost)), "total.amount")
        except cl.InputError as error:
            causes.append(str(error))
        else:  # only labels were lost
            np.testing.assert_array_equal(found[-1]["total.amount"], counts()[:, 7] / 2)
    assert any("damaged" in cause for cause in causes)


def test_names():
    others = [
        "README",
        "ISCCP.D2GRID.0.GLOBAL.1983.99.99.9999.GPC",
        f"._{HGM}",
        f"{HGM}.md5",
        d2_name(1990, 1) + ".part",
    ]
    assert [name for name in others if names.parse(name)] == []
    versions = ["0", "v01r00", "v01r01", "2"]
    ranks = [names.parse(archives.h_name("HGM", 2009, 1, version=version)).rank for version in versions]
    assert ranks == sorted(set(ranks))
