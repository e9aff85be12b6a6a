"""Grids that are read a piece at a time: by the workers, or streamed for them, and into named cubes."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import coverlab as cl
from coverlab_workers.data import fields, stamps, tiles
from tests.analysis.grids import close, noise, result
from tests.engine.grids import curvilinear, read, saved
from tests.helpers import coverlab

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
GRID = noise(40, lats=[-20, -10, 0, 10, 20], lons=np.arange(0, 360, 60))
SAME = cl.steps.Aggregate(every="month")


@pytest.fixture
def large(monkeypatch):
    """In this process, any grid counts as large."""
    for name in (
        "coverlab.inputs.SMALL",
        "coverlab.readers.panels.SMALL",
        "coverlab_workers.data.fields.VALUES_AT_ONCE",
    ):
        monkeypatch.setattr(name, 100)


@pytest.fixture
def unseen(dask_client):
    """The workers see no file."""

    def hide(hidden):
        stamps.usual = getattr(stamps, "usual", stamps.stamp)
        stamps.stamp = (lambda path: (0, 0)) if hidden else stamps.usual

    dask_client.run(hide, True)
    yield
    dask_client.run(hide, False)


@pytest.mark.slow
@given(st.permutations(["time", "lat", "lon"]), st.tuples(*[st.integers(1, 7)] * 3), st.integers(1, 300), st.booleans())
def test_slabs_of_any_size_give_the_same_bits(order, chunks, size, mean):
    data = {"box": [-15, 25, 200, 100], "since": "2000-03", "reduce": "mean" if mean else "cells"}
    expected = read(values=GRID, **data)
    grid = GRID.transpose(*order)
    grid["cloud"].encoding = {"preferred_chunks": dict(zip(order, chunks, strict=True))}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tiles, "VALUES_PER_SLAB", size + 20)
        patch.setattr(fields, "VALUES_AT_ONCE", 20 * size)
        assert read(values=grid, **data).key == expected.key


@pytest.mark.slow
@pytest.mark.parametrize("where", ["workers", "streamed"])
def test_a_large_path_has_the_keys_of_a_small_one_and_leaves_nothing_behind(client, request, where):
    grid = GRID.assign(cloud=GRID["cloud"].fillna(1 / 3))
    paths = [saved(grid.isel(time=span), f"{i}.nc") for i, span in enumerate((slice(25, None), slice(25)))]
    data = {"path": paths, "box": [-15, 25, 200, 100], "until": "2002"}
    study = cl.BacktestStudy(name="a", data=data, methods=["seasonal-naive"], origins=2)
    expected, maps = client.submit(study).wait().summary(), result(client, data, "anomaly", name="b")
    request.getfixturevalue("large")
    if where == "streamed":
        request.getfixturevalue("unseen")
    assert client.plan(study)["missing"].tolist() == [0]
    run = client.submit(study).wait()
    assert run.status()["replicates_computed"] == 0
    assert run.summary().equals(expected)
    xr.testing.assert_equal(result(client, data, "anomaly", name="b"), maps)
    assert client.query("SELECT name FROM studies")["name"].tolist() == ["a", "b"]
    assert [each for part in ("cubes", "pieces") for each in Path("coverlab-data/store.zarr", part).glob("*/")] == []


@pytest.mark.slow
def test_a_large_file_that_is_edited_is_read_again_and_a_bad_one_is_refused(client, large):
    before = os.stat(saved(GRID))
    result(client, "a.nc", SAME)
    os.utime(saved(GRID + 1), ns=(before.st_atime_ns, before.st_mtime_ns))
    close(result(client, "a.nc", SAME)["cloud"], GRID["cloud"] + 1)
    with pytest.raises(cl.InputError, match="b.nc: cloud has the value -999, which looks like a code"):
        result(client, saved(GRID.fillna(-999), "b.nc"), SAME)
    assert client.query("SELECT name FROM studies")["name"].tolist() == ["a"]


def cube(client):
    return client.cube("c", regular=True)["cloud"].compute(scheduler="synchronous")


@pytest.mark.slow
@pytest.mark.parametrize("calendar", ["standard", "360_day"])
def test_a_cube_grows_by_the_files_that_it_lacks(client, calendar):
    grid = noise(40, calendar)
    parts = [saved(grid.isel(time=slice(i, i + 10)), f"in/{i}.nc") for i in (0, 10, 20, 30)]
    client.ingest([parts[1], parts[3]], name="c").wait()
    assert client.query("SELECT product, times, gaps, cells, files FROM cubes").values.tolist() == [
        ["grid", 30, 10, 12, 2]
    ]
    Path(parts[1]).unlink()
    Path(parts[3]).rename("in/moved.nc")
    assert client.ingest("in", name="c").wait().summary()["name"].tolist() == ["0.nc", "10.nc", "20.nc", "moved.nc"]
    np.testing.assert_array_equal(cube(client), grid["cloud"])
    assert np.array_equal(cube(client)["time"], grid["time"])
    assert client.ingest("in", name="c").wait().status()["replicates_planned"] == 0

    grid["cloud"][20:30] += 1
    client.ingest(saved(grid.isel(time=slice(20, 30)), parts[2]), name="c").wait()
    for wrong, message in (
        (grid.isel(time=[5]), "2000-06-01 appears twice, in 0.nc and wrong.nc"),
        (noise(1, calendar, "2010-01-01", lats=[1]), "on different grids"),
        (noise(1, calendar, "2010-01-01").rename(cloud="rain"), "has none of the variables rain"),
        (noise(1, calendar, "2010-01-01") * np.inf, "wrong.nc: cloud has infinite values"),
    ):
        with pytest.raises(cl.InputError, match=message):
            client.ingest(
                saved(wrong.assign({x: wrong[x].assign_attrs(units="%") for x in wrong}), "wrong.nc"), name="c"
            ).wait()
    np.testing.assert_array_equal(cube(client), grid["cloud"])
    assert cl.Data(cube="c")._panels(client._inputs())["cloud"].key == read(values=grid).key
    assert client.verify().empty


def test_any_grid_keeps_its_layout_and_its_names(client):
    grid = curvilinear().rename(cloud="area")
    grid.to_zarr("a.zarr", zarr_format=2)
    client.ingest("a.zarr", name="c", box=[0, 90, 0, 360]).wait()
    found = result(client, {"cube": "c"}, SAME)
    xr.testing.assert_equal(
        found["area"].drop_vars(["time", "cell_area"], errors="ignore"), grid["area"].drop_vars("time")
    )
    with pytest.raises(cl.InputError, match="no areas to weight a mean by"):
        result(client, {"cube": "c"}, "regional-mean")


@pytest.mark.slow
@pytest.mark.parametrize("seen", [True, False])
def test_an_ingestion_can_be_queued(on_cluster, processes, request, seen):
    levels = xr.concat([GRID, GRID + 1], "plev").assign_coords(plev=[850, 500])
    cl.isccp.sample("archive", months=1)
    if not seen:
        request.getfixturevalue("unseen")
    assert coverlab("ingest", saved(levels), "--name", "c", "--select", "plev=500", "--detach").returncode == 0
    with cl.Client() as client:
        client.ingest("archive", name="d2", variables="total.amount", detach=True)
        assert [bool(done) for done in client.query("SELECT * FROM studies")["replicates_done"]] == [not seen] * 2
        if not seen:
            Path("a.nc").unlink()
            Path("archive").rename("elsewhere")
        processes.service()
        assert set(client.run("ingest/d2").wait(120).summary()["state"]) == {"ingested"}
        client.run("ingest/c").wait(120)
        np.testing.assert_array_equal(cube(client), GRID["cloud"] + 1)


def test_masks(client):
    share = xr.DataArray(np.linspace(0, 100, 30).reshape(5, 6), {"lat": GRID["lat"], "lon": GRID["lon"]})
    turned = share.assign_coords(lon=(share["lon"] + 180) % 360 - 180).sortby("lon").sortby("lat", ascending=False)
    saved(turned.to_dataset(name="sftlf"), "land.nc")
    saved(GRID.assign(lsm=share / 100 + 0 * GRID["time"].dt.year, region=(share // 40).astype(int)), "both.nc")
    client.ingest([saved(GRID), "land.nc"], name="c").wait()
    for data, kept in (
        ({"path": ["a.nc", "land.nc"], "mask": "ocean"}, share < 50),
        ({"path": "a.nc", "mask": Path("land.nc")}, share > 50),
        ({"path": "both.nc", "mask": "land"}, share > 50),
        ({"path": "both.nc", "mask": "region", "variables": "cloud"}, share >= 40),
        ({"cube": "c", "mask": "ocean"}, share < 50),
    ):
        expected = GRID["cloud"].where(kept)
        (cells,), (mean,) = (cl.Data(**data, reduce=x)._panels(client._inputs()).values() for x in ("cells", "mean"))
        np.testing.assert_array_equal(cells.values, expected.transpose("lat", "lon", "time").values.ravel())
        close(mean.values, expected.weighted(np.cos(np.radians(GRID["lat"]))).mean(("lat", "lon")))
    saved(turned[1:].to_dataset(name="sftlf"), "other.nc")
    for mask, message in (
        ("cloud", "stays the same in time"),
        ("other.nc", "no field on the grid"),
    ):
        with pytest.raises(cl.InputError, match=message):
            read(path="a.nc", mask=mask, variables="cloud")
