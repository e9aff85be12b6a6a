"""From files to a cube, and from a cube to series."""

import gzip
import hashlib
import io
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import coverlab as cl
from tests.helpers import COVERLAB, coverlab, until
from tests.isccp.archives import ALL, D2, H, basic, counts, d2, d2_hdf, full, save

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")

AMOUNT = "total.amount"


def ingest(client, paths="in", name="c", variables=AMOUNT, **options):
    return client.ingest(paths, name=name, variables=variables, **options).wait()


def means(client, name="c", **options):
    return client.series(name, variables=AMOUNT, **options)[AMOUNT].tolist()


def states(run):
    return run.summary().sort_values("path")["state"].tolist()


def folder(client, name="c"):
    return Path("coverlab-data/store.zarr", client.query("select path from cubes where name = ?", [name])["path"][0])


def test_a_cube_opens_in_plain_xarray_and_the_views_describe_it(client):
    paths = [d2("in", 1999, 12), d2("in/2000", 2000, 2), d2("in/2000", 2000, 2, 6)]
    ingest(client, variables=[AMOUNT, "deep_convective_ice.amount"])
    cube = xr.open_zarr(folder(client), consolidated=False)
    assert cube["time"].dt.strftime("%Y-%m-%d").values.tolist() == ["1999-12-01", "2000-01-01", "2000-02-01"]
    assert (cube[AMOUNT].attrs["units"], cube["area"].attrs["standard_name"]) == ("%", "cell_area")
    expected = np.full((2, 3, 6596), np.nan)
    for place, seed in {(1, 0): [1999, 12, ALL, 0], (1, 2): [2000, 2, ALL, 0], (0, 2): [2000, 2, 6, 0]}.items():
        expected[place] = counts(seed)[:, 110] / 2
    np.testing.assert_array_equal(cube["deep_convective.amount"].sel(hour=[6, -1]), expected)
    np.testing.assert_allclose(cube["longitude"], D2[:, 5])
    about = client.query("select product, first_time, last_time, times, gaps, cells, files, synthetic from cubes")
    assert about.values.tolist() == [["d2", "1999-12-01", "2000-02-01", 3, 1, 6596, 3, 0]]
    files = client.query("select path, checksum, product, month, coalesce(hour, -1), state from files")
    assert files.values.tolist() == [
        [str(path.resolve()), hashlib.sha256(path.read_bytes()).hexdigest(), "d2", month, hour, "ingested"]
        for path, month, hour in [
            (paths[0], "1999-12-01", -1),
            (paths[2], "2000-02-01", 6),
            (paths[1], "2000-02-01", -1),
        ]
    ]
    assert not list(Path("coverlab-data/store.zarr/pieces").glob("*-*"))


def test_a_rerun_reads_only_new_files_and_gives_the_cube_of_one_run(client):
    d2("in", 1990, 5, b8=50)
    ingest(client)
    assert ingest(client).status()["replicates_computed"] == 0
    shutil.move("in", "all")  # the cube does not need its files
    for arguments in [(1989, 12), (1990, 7), (1990, 5, 9)]:
        shutil.copy(d2("in", *arguments, b8=arguments[1]), "all")
    run = ingest(client, variables=None)
    assert run.status()["replicates_computed"] == 3 + 2  # files, and a tile for each hour
    assert means(client) == pytest.approx([6, *[np.nan] * 4, 25, np.nan, 3.5], nan_ok=True)
    ingest(client, "all", "once")
    for hours in (None, [9]):
        xr.testing.assert_equal(client.cube("c", hours=hours), client.cube("once", hours=hours))
    d2("in", 1990, 8)
    ingest(client)
    assert len(list(folder(client).parent.glob(folder(client).name[:32] + "*"))) == 2


@pytest.mark.parametrize("order", [[[0, 2, 1]], [[0], [2], [1]], [[2], [0, 1]]], ids=str)
def test_the_higher_version_wins_in_any_order(client, order):
    for versions in order:
        for version in versions:
            d2("in", 1990, 1, version=version, b8=20 * version)
        run = ingest(client)
    assert (means(client), states(run)) == (pytest.approx([20]), ["superseded", "superseded", "ingested"])


def test_copies_moves_rivals_and_edits(client):
    first = d2("a", 1990, 1, b8=10)
    save(f"b/{first.name}.gz", gzip.compress(first.read_bytes()))
    d2("c", 1990, 1, b8=20)
    run = ingest(client, ["c", "b", "a"])
    assert (means(client), states(run)) == (pytest.approx([5]), ["ingested", "duplicate", "failed"])
    assert "but other values" in run.status()["message"]
    for gone in "bc":
        shutil.rmtree(gone)
    shutil.move("a", "moved")
    run = ingest(client, "moved")
    assert (states(run), client.query("select version from cubes")["version"][0]) == (["ingested"], 1)
    edited = d2("moved", 1990, 1, b8=30)
    assert (states(ingest(client, "moved")), means(client)) == (["ingested"], pytest.approx([15]))
    edited.write_bytes(b"")
    assert (states(ingest(client, "moved")), means(client)) == (["ingested", "failed"], pytest.approx([15]))


def test_hdf_and_native_files_share_a_cube(client):
    d2_hdf("in/d2_3hrlymon_199001", [counts(b8=2 * i) for i in range(9)], 1990, 1)
    d2("in", 1990, 1, 3, version=1, b8=100)
    d2("in", 1990, 2, b8=60)
    assert states(ingest(client)) == ["ingested"] * 3
    found = [means(client, hours=hours)[0] for hours in (None, 0, 3, [18, 21])]
    assert (found, means(client)[1]) == (pytest.approx([8, 0, 50, 6.5]), pytest.approx(30))


def test_bad_files_are_named_recorded_and_skipped(client, on_cluster):
    good = [d2("in", 1990, month, b8=20) for month in range(1, 6)]
    whole = good[1].read_bytes()
    good[1].write_bytes(whole[:1000])
    good[2].write_text("<html>Not found</html>")
    shutil.copy(good[0], good[3])
    save("in/notes.txt", b"mine")
    command = ["isccp", "ingest", "in", "--name", "c", "--variables", AMOUNT]
    done = coverlab(*command)
    assert done.returncode == 1
    for words in ("notes.txt", f"{good[1].name}: it is cut short", f"{good[2].name}: it is an HTML", "3 of 5 files"):
        assert words in done.stderr
    recorded = client.query("select state, checksum from files")
    assert recorded["state"].tolist() == ["ingested", "failed", "failed", "failed", "ingested"]
    assert recorded["checksum"][1] == hashlib.sha256(whole[:1000]).hexdigest()
    assert means(client) == pytest.approx([10, np.nan, np.nan, np.nan, 10], nan_ok=True)
    with pytest.warns(UserWarning, match="3 of 3 files failed"):
        ingest(client)
    good[1].write_bytes(whole)
    good[2].unlink()
    good[3].unlink()
    assert coverlab(*command).returncode == 0
    assert client.query("select state from files")["state"].tolist() == ["ingested"] * 3


def test_no_cube_is_made_or_replaced_from_bad_files_alone(client):
    broken = basic("bad", 2009, 1)
    broken.write_bytes(b"")
    with pytest.raises(cl.RunError, match="it is empty"):
        ingest(client, "bad")
    assert client.query("select * from cubes").empty
    assert client.query("select state from files")["state"].tolist() == ["failed"]
    d2("in", 1990, 1, b8=2)
    assert sorted(ingest(client).summary()[["product", "state"]].values.tolist()) == [
        ["basic-hgm", "failed"],
        ["d2", "ingested"],
    ]
    with pytest.raises(cl.RunError, match="it is empty"):
        ingest(client, "bad", replace=True)
    assert means(client) == pytest.approx([1])


def test_bad_requests(client, on_cluster):
    d2("in", 1990, 1)
    basic("h", 2009, 1)
    Path("empty").mkdir()
    ingest(client, box=[0, 20, 0, 20])
    for line, message in {
        "ingest in h --name x": "one product",
        "ingest h --name c": "cube c is d2, and these are basic-hgm",
        "ingest in --name x --variables total.amout": "nearest in d2 are: total.amount",
        "ingest in --name x --variables cirrus_liquid.amount": "d2 has no variable",
        "ingest in --name c --variables cirrus.amount": "made without cirrus.amount",
        "ingest in --name c --box=0,30,0,20": "made for [0, 20, 0, 20]",
        "ingest in --name x --box=0,1,0,1": "holds no cell",
        "ingest in --name x --box=15,25,-87": "south, north, west, east",
        "ingest in --name x --box=15N,25N,87W,63W": "takes numbers",
        "ingest in --name ../x": "looks like a path",
        "ingest empty --name x": "no netCDF, Zarr, GRIB or ISCCP file",
        "ingest nowhere --name x": "no file nowhere",
        "series cc": "Did you mean 'c'",
        "series c --variables cirrus.amount": "cube c has no variable",
        "series c --hours 12": "no files for 12 UTC",
        "series c --hours 13": "not at 13",
        "series c --box=0,30,0,20": "reaches outside",
        "series c --neighbours 4": 'fill = "kriging"',
        "sample in": "not an empty folder",
        "variables --product d1": "d2, h",
    }.items():
        done = coverlab("isccp", *line.split())
        assert (done.returncode, message in done.stderr) == (2, True), (line, done.stderr)
    assert client.query("select name from cubes")["name"].tolist() == ["c"]
    with pytest.raises(cl.InputError, match="views cubes and files"):
        client.run("ingest/c").replicates()


@pytest.mark.parametrize("stage", ["read", "build"])
@pytest.mark.slow
def test_a_killed_ingestion_resumes_to_the_same_cube(client, on_cluster, stage):
    d2("first", 1989, 1)
    for month in range(1, 13):
        for hour in (ALL, 12):
            d2("in", 1990, month, hour)
    variables = list(cl.isccp.variables("d2")["variable"][:30])
    ingest(client, "first", variables=variables)
    process = subprocess.Popen([*COVERLAB, "isccp", "ingest", "in", "--name", "c"], stdout=subprocess.DEVNULL)
    begun = "select * from _claim join _study on study = name where pid = ? and method = ? and blocks_done > 0"
    until(lambda: client.query(begun, [process.pid, stage]).size)
    process.kill()
    process.wait()
    if client.query("select version from cubes")["version"][0] == 1:
        assert len(means(client)) == 1
        # As after a power cut: what the ledger has is not all on disk.
        store = Path("coverlab-data/store.zarr")
        for path in [*store.glob("pieces/*/0"), *store.glob("cubes/*-2-*/total.amount/c/0/0/0")]:
            path.write_bytes(bytes(path.stat().st_size))
    ingest(client, variables=None)
    ingest(client, ["first", "in"], "once", variables)
    for hours in (None, 12):
        xr.testing.assert_equal(client.cube("c", hours=hours), client.cube("once", hours=hours))


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(path.read_bytes()[:-9] + bytes(9))])
def test_a_damaged_cube_is_an_error_and_never_a_gap(client, harm):
    d2("in", 1990, 1, b8=8)
    ingest(client)
    harm(folder(client) / AMOUNT / "c/0/0/0")
    with pytest.raises((OSError, ValueError)):
        client.cube("c").compute()
    with pytest.raises(cl.RunError, match="--replace"):
        means(client)
    d2("in", 1990, 2, b8=8)
    with pytest.raises(cl.RunError, match="--replace"):
        ingest(client)
    ingest(client, replace=True)
    assert means(client) == pytest.approx([4, 4])


def test_series_are_weighted_by_area_over_boxes_and_hours(client, on_cluster):
    values = {hour: counts(hour) for hour in (12, 15, 18)}
    values[12][::3, 7] = 255
    for hour, each in values.items():
        d2("in", 1990, 1, hour, values=each)
    d2("in", 1990, 2, 12, b8=255)
    d2("in", 1990, 3, 12, b8=2)
    ingest(client)
    lat, lon = D2[:, 4], D2[:, 5]
    areas = np.cos(np.radians(lat)) / np.bincount(D2[:, 0].astype(int))[D2[:, 0].astype(int)]
    for boxes, inside in [
        (["60,90,-20,30", "60,90,340,30"], (lat >= 60) & ((lon >= 340) | (lon <= 30))),
        (["-90,5,170,-170", "-90,5,170,190"], (lat <= 5) & (lon >= 170) & (lon <= 190)),
        (["-90,90,-180,180", "-90,90,0,360"], lat < 90),
    ]:
        both = np.ma.masked_equal([values[12][inside, 7], values[15][inside, 7]], 255) / 2
        expected = np.ma.average(both, weights=np.tile(areas[inside], (2, 1)))
        for box in boxes:
            done = coverlab("isccp", "series", "c", f"--box={box}", "--hours", "15,12", "--format", "csv")
            found = pd.read_csv(io.StringIO(done.stdout))
            assert found.to_dict("list") == {
                "time": ["1990-01-01", "1990-02-01", "1990-03-01"],
                AMOUNT: pytest.approx([expected, np.nan, 1], rel=1e-12, nan_ok=True),
            }
            assert "lacks some of the hours for 1990-02-01, 1990-03-01" in done.stderr
    assert "these are used: 12, 15, 18 UTC" in coverlab("isccp", "series", "c").stderr


def test_d2_cells_are_copied_into_their_squares(client):
    d2("in", 1990, 1)
    ingest(client, variables=["cell.index"])
    sizes = np.bincount(D2[:, 0].astype(int))[1:, None]
    squares = client.cube("c", regular=True)["cell.index"].isel(time=0)
    np.testing.assert_array_equal(squares, (2 * np.arange(144) + 1) * sizes // 288 + 1)
    np.testing.assert_array_equal(squares["longitude"], np.arange(1.25, 360, 2.5))
    across = client.cube("c", box=[0, 2, -5, 5], regular=True)["cell.index"].squeeze().to_series()
    assert across.to_dict() == {-3.75: 143, -1.25: 144, 1.25: 1, 3.75: 2}


@pytest.mark.slow
def test_basic_and_full_files_give_the_same_cells_and_no_copies(client):
    amounts = np.random.default_rng(0).integers(0, 1001, (8, len(H)))
    copied = amounts.repeat((H[:, 3] - H[:, 2] + 1).astype(int), axis=1).reshape(8, 180, 360)
    for month in range(8):
        basic("basic", 2009, month + 1, cldamt=copied[month] - 500)
        full("full", 2009, month + 1, amounts[month])
    box, found = [84, 90, -60, 100], {}
    for name in ("basic", "full"):
        ingest(client, name, name)
        np.testing.assert_allclose(client.cube(name)[AMOUNT], amounts / 10, rtol=1e-7)
        np.testing.assert_allclose(client.cube(name, regular=True)[AMOUNT], copied / 10, rtol=1e-7)
        data = {"cube": name, "box": box, "period": 1}
        found[name] = client.submit(cl.BacktestStudy(name=name, data=data, methods="seasonal-naive")).wait()
    assert client.query("select cells from cubes")["cells"].tolist() == [41252, 41252]
    count = ((H[:, 4] >= 84) & ((H[:, 5] >= 300) | (H[:, 5] <= 100))).sum()
    assert [run.summary()["replicates"][0] for run in found.values()] == [count, count]
    xr.testing.assert_equal(found["basic"].map(), found["full"].map())
    weights = np.cos(np.radians(np.arange(60.5, 90)))
    expected = np.average(copied[:, 150:, 10:20].mean(axis=2) / 10, axis=1, weights=weights)
    assert means(client, "basic", box=[60, 90, 10, 20]) == pytest.approx(expected, rel=1e-12)


def test_a_file_on_another_grid_or_without_a_variable_is_skipped(client):
    full("full", 2009, 1)
    full("full", 2009, 2, grid=H[::-1])
    assert "its grid is not" in ingest(client, "full", "full").summary()["message"][1]
    basic("in", 2009, 1)
    basic("in", 2009, 2, pc=0)
    assert "it lacks total.amount" in ingest(client).summary()["message"][1]


def test_hgh_by_hour_and_hgg_by_observation(client):
    for hour in (0, 12):
        basic("hgh/200901", 2009, 1, "HGH", hour=hour, cldamt=10 * hour)
    ingest(client, "hgh", "hgh", box=[0, 5, 0, 5])
    assert [means(client, "hgh", hours=hours)[0] for hours in (0, 12, None)] == pytest.approx([50, 62, 56])
    for day, hour in [(1, 21), (2, 0), (2, 6)]:
        basic("hgg", 2009, 1, "HGG", day, hour, cldamt=10 * hour)
    ingest(client, "hgg", "hgg", box=[0, 5, 0, 5])
    every = client.series("hgg")
    assert every["time"].tolist() == list(pd.date_range("2009-01-01 21:00", periods=4, freq="3h"))
    assert every[AMOUNT].tolist() == pytest.approx([71, 50, np.nan, 56], nan_ok=True)
    assert means(client, "hgg", hours=[0, 6]) == pytest.approx([np.nan, 53], nan_ok=True)
    assert client.cube("hgg", hours=6).sizes["time"] == 1
    printed = coverlab("isccp", "series", "hgg", "--format", "csv").stdout
    assert printed.splitlines()[2].startswith("2009-01-02T00:00:00,")


@pytest.mark.parametrize("product", ["d2", "basic-hgm"])
def test_the_sample_is_marked_as_synthetic(client, product):
    paths = cl.isccp.sample("in", product=product, months=2)
    assert "SYNTHETIC" in Path("in/SYNTHETIC.txt").read_text()
    ingest(client, iter(paths), variables=[AMOUNT, "deep_convective.top_pressure"])
    assert client.query("select synthetic, last_time from cubes").values.tolist() == [[1, "2004-12-01"]]
    with pytest.warns(UserWarning, match="synthetic"):
        assert client.series("c").iloc[0, 1:].tolist() == pytest.approx([62, 290], rel=0.05)
    paths[0].write_bytes(b"real")
    with pytest.raises(cl.InputError, match="would be overwritten"):
        cl.isccp.sample("in", product=product, months=2)


def test_the_variables_are_listed():
    listed = pd.read_csv(io.StringIO(coverlab("isccp", "variables", "--format", "csv").stdout), index_col="variable")
    assert listed.loc["deep_convective.top_pressure"].tolist()[:3] == ["hPa", 112, "pc_types[deep_convective_ice]"]
    assert listed["d2_byte"].count() == 130
