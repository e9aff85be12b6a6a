"""Other data, grids and regions reach the workers through the store, and serve on ISCCP's cells."""

import json
import shutil
import tomllib
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import xarray as xr

import coverlab as cl
from coverlab import inputs, steps
from coverlab.studies.schema import schema
from tests.analysis.grids import analyse, close, noise, result
from tests.helpers import coverlab, write

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")]
MODEL = noise(60, "360_day", "2001-01-16", "30D", 0.2, np.arange(-75, 90, 30), np.arange(-160, 180, 40))
STUDY = """
    name = "a"
    kind = "analysis"
    data = { cube = "c", mask = "ocean", beside = { model = { path = "model/*.nc", variables = ["cloud"] } } }
    step = [
        { type = "derive", formula = "model_cloud - total.amount", into = "bias", keep = false },
        { type = "regrid", like = "grid.nc" },
        { type = "aggregate", every = "year", months = "NDJ", complete = 0.3 },
        { type = "regional-mean", regions = "regions.json" },
        { type = "statistics", of = ["mean", "p90"] },
    ]"""


def ingest(client, product="d2", months=2, **keys):
    paths = cl.isccp.sample("archive", product=product, months=months)
    client.ingest([path for path in paths if product != "d2" or ".9999." in str(path)], name="c", **keys).wait()


@pytest.mark.parametrize("product", ["d2", "basic-hgm"])
def test_equal_area_cells_keep_their_mean_either_way(client, product):
    ingest(client, product, variables="total.amount")
    for data in ({"cube": "c"}, {"cube": "c", "mask": "land", "box": [-20, 50, -30, 60]}):
        expected = result(client, data, "regional-mean")["total.amount"]
        close(result(client, data, steps.Regrid(degrees=(4, 7)), "regional-mean")["total.amount"], expected)

    model = MODEL.isel(time=slice(2)).assign_coords(time=expected["time"])
    found = result(client, {"cube": "c", "beside": {"model": model}}, "regional-mean")["model_cloud"]
    close(found, model["cloud"].weighted(np.cos(np.radians(model["lat"]))).mean(("lat", "lon")))
    found = result(client, {"values": model, "beside": {"isccp": {"cube": "c"}}}, "regional-mean")
    close(found["isccp_total.amount"], result(client, {"cube": "c"}, "regional-mean")["total.amount"])
    assert found.comment == "The data are synthetic."


def test_a_queued_study_needs_none_of_its_files(on_cluster, processes, client):
    ingest(client, months=20, variables="total.amount")
    Path("work/model").mkdir(parents=True)
    MODEL.isel(time=slice(30)).to_netcdf("work/model/1.nc")
    MODEL.isel(time=slice(30, None)).to_netcdf("work/model/2.nc")
    noise(1, lats=np.arange(85, -90, -10), lons=np.arange(5, 360, 10)).to_netcdf("work/grid.nc")
    rings = {"<b>Pacific</b>": [[150, -20], [270, -20], [270, 20], [150, 20]], "north": [[-60, 30], [0, 30], [0, 70]]}
    features = [
        {"type": "Feature", "properties": {"name": name}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
        for name, ring in rings.items()
    ]
    write("work/regions.json", json.dumps({"type": "FeatureCollection", "features": features}))
    path = write("work/a.toml", STUDY)
    jsonschema.validate(tomllib.loads(STUDY), schema())
    assert coverlab("run", path, "--dry-run").returncode == 0
    assert coverlab("submit", path).returncode == 0
    shutil.move("work", "elsewhere")
    processes.service()
    run = client.run("a").wait(240)
    run.export("a.nc")
    with xr.open_dataset("a.nc") as file:
        found = file.load()
    assert (found["region"].values.tolist(), bool(found["bias_p90"].notnull().all())) == (list(rings), True)
    page = run.report().read_text()
    assert ("&lt;b&gt;Pacific" in page, "<b>Pacific" in page) == (True, False)
    method = "derive, regrid, aggregate, regional-mean, statistics"
    assert run.replay(1, method=method)["mean"] == found["bias_mean"][1]

    # The same files in another place give the same keys, and blocks of another size give the same bits.
    assert client.submit("elsewhere/a.toml").wait().status()["replicates_computed"] == 0
    with cl.Client("other") as other:
        other.ingest("archive/*.9999.*", name="c", variables="total.amount").wait()
        xr.testing.assert_equal(other.submit("elsewhere/a.toml", block_size=97).wait().dataset(), run.dataset())


def test_each_large_source_has_its_own_ingestion(client, monkeypatch):
    monkeypatch.setattr(inputs, "SMALL", 10)
    for name, factor in (("a", 1), ("b", 2), ("c", 3)):
        (factor * MODEL).to_netcdf(f"{name}.nc")
    data = {"path": "a.nc", "since": "2002", "until": "2003", "beside": {"b": "b.nc", "c": "c.nc"}}
    found = result(client, data, steps.Derive(formula="c_cloud - b_cloud", into="rest"))
    close(found["rest"], MODEL["cloud"][12:36])
    assert client.query("SELECT name FROM studies")["name"].tolist() == ["a"]


def test_regridded_means_weigh_by_their_areas_in_later_steps_and_studies(client):
    def run(*given, name="a", data=MODEL):
        return analyse(client, data, *given, name=name).dataset()

    run(steps.Regrid(degrees=(45, 60)), name="boxes")
    close(run("regional-mean", data={"cube": "boxes"}, name="b")["cloud"], run("regional-mean")["cloud"])
    steady = MODEL.isel(time=[0] * 4).assign_coords(time=MODEL["time"][:4])
    found = run(steps.Regrid(degrees=(45, 60)), "statistics", "regional-mean", data=steady, name="c")
    close(found["cloud_max"], run("regional-mean")["cloud"][0])
    assert "Regional series" not in client.run("c").report().read_text()


def test_regions_can_be_backtested(client):
    halves = steps.RegionalMean(regions={"north": [0, 90, 0, 360], "south": [-90, 0, 0, 360]})
    analyse(client, MODEL, halves)
    client.submit(cl.BacktestStudy(name="b", data={"cube": "a"}, methods="seasonal-naive", origins=2)).wait()
    assert set(client.query("SELECT series FROM series_results")["series"]) == {"north", "south"}
    assert client.run("b").report().exists()
