"""Real files and ISCCP's cells, against CDO and xarray."""

import shutil
import subprocess
import warnings

import numpy as np
import pytest
import xarray as xr

import coverlab as cl
from coverlab import steps
from tests.analysis.grids import analyse, close, result
from tests.helpers import ROOT, write
from tests.manual import EXAMPLE

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
FILES = {
    "cloudlow": "isccp/dataexpo2006_nasa.nc",
    "precip": "gridded/gpcc_precip_africa_monthly.nc",
    "clt": "gridded/clt.nc",
    "tas": "gridded/tas_Amon_HadGEM2-ES_*.nc",
}


def cdo(*words, name):
    subprocess.run(["cdo", "-s", "--double", "-b", "F64", *words, "out.nc"], check=True, capture_output=True)
    with xr.open_dataset("out.nc", decode_times=False) as found:
        return found[name].values.squeeze()


def merged(real_data, name):
    """Write a variable's files as in.nc for CDO, and give the keys that read them."""
    paths = [word for each in sorted(real_data.glob(FILES[name])) for word in (f"-selname,{name}", str(each))]
    cdo("-mergetime", *paths, name=name)
    shutil.move("out.nc", "in.nc")
    return {"path": real_data / FILES[name], "variables": name}


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cdo"), reason="needs cdo")
@pytest.mark.parametrize("name", FILES)
def test_cdo_agrees(client, real_data, name):
    data = merged(real_data, name)
    departures = ["-ymonsub", "in.nc", "-ymonmean", "in.nc"]
    for given, words in (
        (["anomaly"], departures),
        (["anomaly", "zonal-mean"], ["-invertlat"] * (name == "precip") + ["-zonmean", *departures]),
        ([steps.Aggregate(every="year", complete=0)], ["-yearmonmean", "in.nc"]),
    ):
        close(result(client, data, *given)[name].squeeze(), cdo(*words, name=name), 1e-8)
    run = analyse(client, data, "anomaly", steps.Trend(interval="least-squares"))
    run.export("ours.nc")
    expected = cdo("-mulc,120", "-regres", *departures, name=name)
    close(cdo(f"-selname,{name}_trend", "ours.nc", name=f"{name}_trend"), expected, 1e-8)
    with xr.open_dataset("in.nc", decode_times=False) as theirs, xr.open_dataset("ours.nc") as ours:
        assert all(np.array_equal(ours[each], theirs[each]) for each in theirs[name].dims[1:])


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cdo"), reason="needs cdo")
@pytest.mark.parametrize("name", FILES)
def test_cdo_agrees_on_statistics_formulas_and_seasons(client, real_data, name):
    data = merged(real_data, name)
    found = result(client, data, steps.Statistics(of=["mean", "sd", "min", "max", "p95"]))
    for statistic, operator in (("mean", "timmean"), ("sd", "timstd"), ("min", "timmin"), ("max", "timmax")):
        close(found[f"{name}_{statistic}"], cdo(f"-{operator}", "in.nc", name=name), 1e-8)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        close(found[f"{name}_p95"], np.nanpercentile(cdo("-copy", "in.nc", name=name), 95, axis=0))

    formula = f"({name} > 50) * sqrt({name}) - log(1 + abs({name})) / 3 + max({name}, 20)"
    found = result(client, data, steps.Derive(formula=formula, into="x"))["x"]
    close(found, cdo(f"-expr,x={formula.replace(' ', '')}", "in.nc", name="x"), 1e-8)

    summers = result(client, data, steps.Aggregate(every="year", months="JJA", complete=0))[name]
    close(summers, cdo("-yearmonmean", "-selseason,JJA", "in.nc", name=name), 1e-8)
    # CDO's years are those of the calendar, so its winters are sums, which need no lengths of months.
    winters = result(client, data, steps.Aggregate(every="year", months="DJF", statistic="sum", complete=0))[name]
    close(winters, cdo("-seassum", "-selseason,DJF", "in.nc", name=name), 1e-8)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("cdo"), reason="needs cdo")
@pytest.mark.parametrize("name", ["cloudlow", "precip", "clt"])
def test_cdo_agrees_on_regridding(client, real_data, name):
    data = merged(real_data, name) | {"until": {"precip": "1947"}.get(name)}
    first = ["-seltimestep,1/24", "in.nc"]
    for step in (steps.Regrid(degrees=(3, 4)), steps.Regrid(like=real_data / "regions/landsea.nc")):
        run = analyse(client, data, step)
        run.export("ours.nc")
        close(run.dataset()[name][:24], cdo("-remapcon,ours.nc", *first, name=name), 1e-7)
    beside = {"path": real_data / FILES["cloudlow"], "variables": "ozone", "until": "1996", "beside": {"b": "b.nc"}}
    cdo(
        "-settaxis,1995-01-01,00:00:00,1mon", "-setcalendar,360_day", "-setreftime,1995-01-01,0,days", *first, name=name
    )
    shutil.move("out.nc", "b.nc")
    if name != "precip":  # which is of another continent
        found = result(client, beside, steps.Aggregate(every="month"))[f"b_{name}"]
        close(found, cdo(f"-remapcon,{beside['path']}", *first, name=name), 1e-7)


@pytest.mark.parametrize("pattern", ["tos_Omon_*.nc", "zos_Omon_*.nc"])
@pytest.mark.slow
def test_curvilinear_grids_are_refused_and_can_be_coarsened_first(client, real_data, pattern):
    data = {"path": real_data / "gridded" / pattern}
    with pytest.raises(cl.InputError, match="Use the step `coarsen`"):
        analyse(client, data, steps.Regrid(degrees=30))
    means = result(client, data, steps.Coarsen(degrees=20), steps.Regrid(degrees=30), "regional-mean")
    close(means[pattern[:3]], result(client, data, "regional-mean")[pattern[:3]])


@pytest.mark.slow
def test_real_polygons_and_a_real_land_mask(client, real_data):
    with xr.open_dataset(real_data / "regions/landsea.nc") as file:
        surface = file["LSMASK"].astype(float).expand_dims(time=np.array(["2000-01-01"], "datetime64[s]"))
    states = result(client, surface, steps.RegionalMean(regions=real_data / "regions/states.shp"))
    square_km = states["cell_area"].to_series() / 1e6
    assert (square_km.size, square_km["Colorado"]) == (49, pytest.approx(269_600, rel=0.01))
    is_ocean = result(client, {"values": surface, "mask": "ocean"}, "statistics")["LSMASK_mean"].notnull()
    assert (is_ocean == (surface[0] == 0)).weighted(np.cos(np.radians(surface["lat"]))).mean() > 0.985


@pytest.mark.slow
def test_the_guides_bias_map(client, real_data):
    blocks = [block["code"] for block in EXAMPLE.finditer((ROOT / "docs/guides/analyses.md").read_text())]
    exec(next(code for code in blocks if 'to_netcdf("synthetic.nc")' in code), {})
    shutil.copy(real_data / FILES["clt"], ".")
    run = client.submit(write("bias.toml", next(code for code in blocks if "# file: bias.toml" in code))).wait()
    cl.figures.map(run).savefig("bias.png", dpi=110)
    means = [cl.read(path, "clt", reduce="mean").values.mean() for path in ("synthetic.nc", "clt.nc")]
    bias = run.dataset()["bias_mean"]
    close(bias.weighted(bias["cell_area"]).mean(), means[0] - means[1])


def test_the_mean_of_a_real_month_is_the_published_one(client, real_data):
    found = result(client, next(real_data.glob("isccp/cltisccp_*.nc")), "regional-mean")
    assert found["cltisccp"].item() == pytest.approx(65.9579, abs=1e-4)


@pytest.mark.slow
def test_one_file_serves_the_data_expo_and_an_archive(client, real_data):
    text = (ROOT / "studies/cloud-trends.toml").read_text()
    shutil.copy(real_data / FILES["cloudlow"], ".")
    run = client.submit(write("a.toml", text)).wait()
    assert "the trends of 576 cells" in run.report().read_text()
    assert run.dataset()["cloudmid_trend"].dims == ("lat", "lon")

    cl.isccp.sample("archive", months=24)
    client.ingest("archive/*.9999.*", name="clouds", variables="total.amount", box=[-25, 40, -115, -55]).wait()
    data = text[text.index("[data]\n") : text.index("[[step]]")]
    run = client.submit(write("b.toml", text.replace(data, '[data]\ncube = "clouds"\nmask = "ocean"\n'))).wait()
    assert "The data are synthetic" in run.report().read_text()
    trends = run.dataset()["total.amount_trend"].compute(scheduler="synchronous")
    assert trends.sel(latitude=[38, -20], longitude=360 - 100, method="nearest").isnull().values.tolist() == [
        True,
        False,
    ]


@pytest.mark.slow
@pytest.mark.parametrize("product", ["d2", "basic-hgm"])
def test_equal_area_cells(client, product):
    paths = cl.isccp.sample("archive", product=product, months=2)
    client.ingest(paths, name="c", variables="total.amount", box=[40, 90, 0, 360]).wait()
    cells = client.cube("c")["total.amount"].compute(scheduler="synchronous").astype(float)
    mean = cells.weighted(cells["area"]).mean("cell")
    close(result(client, {"cube": "c"}, "regional-mean")["total.amount"], mean)
    close(
        result(client, {"cube": "c"}, "zonal-mean")["total.amount"],
        cells.groupby("latitude").mean().transpose("time", ...),
    )
    coarse = result(client, {"cube": "c"}, steps.Coarsen(degrees=10))["total.amount"]
    assert coarse.notnull().all()
    assert coarse.sizes == {"time": 2, "latitude": 5, "longitude": 36}
    close(result(client, {"cube": "c"}, steps.Coarsen(degrees=10), "regional-mean")["total.amount"], mean)

    land = result(client, {"cube": "c", "mask": "land"}, steps.Aggregate(every="month"))["total.amount"]
    assert np.isnan(land.sel(latitude=45, longitude=[90, 180], method="nearest")[0]).values.tolist() == [False, True]
    (folder,) = client.query("SELECT path FROM cubes")["path"]
    shutil.rmtree(f"coverlab-data/store.zarr/{folder}/fixed")  # as a cube was before it had the land
    with pytest.warns(UserWarning, match="mostly land by Natural Earth's coasts"):
        client.submit(cl.Analysis(name="a", data={"cube": "c", "mask": "land"}, steps=["regional-mean"])).wait()
    assert client.ingest(paths[0], name="c").wait().status()["replicates_computed"] == 0
    xr.testing.assert_equal(
        result(client, {"cube": "c", "mask": "land"}, steps.Aggregate(every="month"))["total.amount"], land
    )
