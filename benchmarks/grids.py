"""Analyses of synthetic grids of real size, on two workers. They need about 25 GB of temporary disk, and `cdo`."""

import contextlib
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import psutil
import xarray as xr
from scipy.signal import lfilter

import coverlab as cl
from benchmarks.timing import seconds, spread
from coverlab_workers.isccp.grids import H_STEP, equal_area
from tests.analysis import twin

_MONTHS = 408
_STUDY = 'name = "a"\nkind = "{}"\ndata = {{ path = "grid.nc", {} }}\n{}'


def _record(path: Path, variables: int) -> None:
    """On the cells of ISCCP's H series, with AR(1) noise and 2% of gaps."""
    cells, rng = equal_area(H_STEP), np.random.default_rng(0)
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time"), file.createDimension("cell", len(cells))
        axes = {"time": (np.arange(_MONTHS), "months since 1983-07-15")}
        axes |= {"lat": (cells.latitudes, "degrees_north"), "lon": (cells.longitudes, "degrees_east")}
        for name, (values, units) in axes.items():
            file.createVariable(name, "f8", "time" if name == "time" else "cell").units = units
            file[name][:] = values
        for number in range(variables):
            values = rng.standard_normal((_MONTHS, len(cells)), "f4")
            for t in range(1, _MONTHS):
                values[t] += 0.5 * values[t - 1]
            values = (50 + 3 * values + 10 * np.sin(np.pi * np.arange(_MONTHS) / 6)[:, None]).round(1)
            variable = file.createVariable(f"v{number}", "f4", ("time", "cell"), fill_value=-999)
            variable.coordinates, variable[:] = "lat lon", np.where(rng.random(values.shape) < 0.02, -999, values)


def _with_xarray(path: Path) -> xr.Dataset:
    """The slope and its standard error, from sums. That is several times as fast as `polyfit`, given gaps."""
    cube = xr.open_zarr(path, consolidated=False).filter_by_attrs(cell_measures="area: area").squeeze("hour")
    cube = cube.reset_coords(drop=True).chunk(cell=4 * cube["v0"].encoding["chunks"][-1])
    y = cube.groupby("time.month") - cube.groupby("time.month").mean()
    t = xr.DataArray(np.arange(_MONTHS) / 120, dims="time")
    present, y = y.notnull(), y.fillna(0)
    count, sum_t, sum_tt = (present.map(xr.dot, args=[t**power]) for power in range(3))
    sum_y, sum_ty, sum_yy = y.sum("time", skipna=False), y.map(xr.dot, args=[t]), (y * y).sum("time", skipna=False)
    spread_t = sum_tt - sum_t**2 / count
    slope = (sum_ty - sum_t * sum_y / count) / spread_t
    error = np.sqrt((sum_yy - sum_y**2 / count - slope**2 * spread_t) / (count - 2) / spread_t)
    return xr.concat([slope, error], "measure").compute(scheduler="threads", num_workers=2)


def _run(client: cl.Client, study: cl.Analysis) -> None:
    assert client.submit(study).wait().failures().empty


def _quietly(command: list[str | Path]) -> None:
    """CDO's HDF5 library prints a trace for each optional attribute that a file lacks."""
    subprocess.run(command, check=True, capture_output=True)


def trends() -> str:
    """From the cube to the stored result. The workers have started, and each turn has a new seed."""
    with tempfile.TemporaryDirectory() as folder, cl.Client(Path(folder, "home"), workers=2) as client:
        _record(path := Path(folder, "record.nc"), 20)
        client.ingest(path, name="record").wait()
        zarr = Path(folder, "home/store.zarr", client.query("SELECT path FROM cubes")["path"].item())
        steps = [cl.steps.Anomaly(), cl.steps.Trend(interval="least-squares")]
        cdo = ["cdo", "-s", "-P", "2", "-regres", "-ymonsub", path, "-ymonmean", path, Path(folder, "cdo.nc")]
        turns = []
        for seed in range(4):
            study = cl.Analysis(name=f"turn {seed}", data={"cube": "record"}, steps=steps, seed=seed)
            sides = (partial(_run, client, study), partial(_with_xarray, zarr), partial(_quietly, cdo))
            turns.append([seconds(each) for each in sides])
        found = client.run("turn 0").dataset()["v7_trend"].compute(scheduler="synchronous")
        assert np.allclose(found, _with_xarray(zarr)["v7"][0], atol=1e-4)
        assert np.allclose(found, 120 * xr.load_dataset(cdo[-1], decode_times=False)["v7"].squeeze(), atol=1e-4)
    ours, xarray, cdo = np.transpose(turns[1:])
    return (
        f"Anomalies and least-squares trends of 20 variables take {np.median(ours):.1f} s: {spread(ours / xarray)} "
        f"times as long as xarray, and {spread(ours / cdo)} times as long as CDO. Target: 1."
    )


def bootstrap() -> str:
    """The twin runs on 200 cells in one process, and is credited with a perfect use of both cores."""
    with tempfile.TemporaryDirectory() as folder, cl.Client(Path(folder, "home"), workers=2) as client:
        _record(path := Path(folder, "record.nc"), 1)
        client.ingest(path, name="record").wait()
        client.submit(
            cl.Analysis(name="small", data={"cube": "record", "box": [0, 5, 0, 5]}, steps=["anomaly", "trend"])
        ).wait()
        some = client.cube("record")["v0"].isel(cell=slice(200)).compute(scheduler="synchronous").astype(float)
        series, rng = (
            (some.groupby("time.month") - some.groupby("time.month").mean()).values.T,
            np.random.default_rng(0),
        )
        turns = []
        for seed in range(3):
            study = cl.Analysis(name="a", data={"cube": "record"}, steps=["anomaly", "trend"], seed=seed)
            theirs = seconds(lambda: [twin.sieve(each, rng, period=12) for each in series])
            turns.append((seconds(partial(_run, client, study)), theirs * len(equal_area(H_STEP)) / 400))
    ours, theirs = np.transpose(turns)
    return f"Sieve trends take {np.median(ours):.1f} s: {spread(theirs / ours)} times as fast as NumPy. Target: 8."


def regression() -> str:
    """One variable on another, an index and a trend. The twin is timed and credited as in `bootstrap`."""
    with tempfile.TemporaryDirectory() as folder, cl.Client(Path(folder, "home"), workers=2) as client:
        _record(path := Path(folder, "record.nc"), 2)
        client.ingest(path, name="record").wait()
        rng = np.random.default_rng(0)
        index = lfilter([1], [1, -0.8], rng.normal(size=_MONTHS))
        dates = pd.date_range("1983-07", periods=_MONTHS, freq="MS", name="date")
        pd.Series(index, dates, name="index").to_csv(table := Path(folder, "index.csv"))
        steps = ["anomaly", cl.steps.Regression(of="v0", on=["v1", {"path": table}], trend=True)]
        _run(client, cl.Analysis(name="small", data={"cube": "record", "box": [0, 5, 0, 5]}, steps=steps))
        some = client.cube("record")[["v0", "v1"]].isel(cell=slice(200)).compute(scheduler="synchronous").astype(float)
        some = some.groupby("time.month") - some.groupby("time.month").mean()
        designs = [np.array([row, index, np.arange(_MONTHS) / 120]) for row in some["v1"].values.T]

        def with_numpy() -> list[np.ndarray]:
            pairs = zip(some["v0"].values.T, designs, strict=True)
            return [twin.sieve(values, rng, period=12, terms=terms)[0] for values, terms in pairs]

        turns = []
        for seed in range(3):
            study = cl.Analysis(name="a", data={"cube": "record"}, steps=steps, seed=seed)
            theirs = seconds(with_numpy) * len(equal_area(H_STEP)) / 400
            turns.append((seconds(partial(_run, client, study)), theirs))
        maps = client.run("a").dataset()[["v0_v1", "v0_index", "v0_trend"]].compute(scheduler="synchronous")
        assert np.allclose(maps.to_array().values[:, :200].T, with_numpy())
    ours, theirs = np.transpose(turns)
    return (
        f"A regression on three terms takes {np.median(ours):.1f} s: {spread(theirs / ours)} times as fast as NumPy. "
        "Target: 8."
    )


def _cost(folder: str, *arguments: str) -> tuple[float, float]:
    """The command's seconds, and the most MB that any one of its processes held, as Linux counts it."""
    began, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "coverlab", *arguments], cwd=folder, stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error, OSError, IndexError):
            for each in (process, *process.children(recursive=True)):
                peak = max(peak, int(Path(f"/proc/{each.pid}/status").read_text().split("VmHWM:")[1].split()[0]))
        time.sleep(0.1)
    assert process.returncode == 0
    return time.perf_counter() - began, peak * 1024 / 1e6


def tiles() -> str:
    """Daily fields of half a degree, each a chunk of its file."""
    rng, commands, costs = (
        np.random.default_rng(0),
        {"A trend map": ("run", "a.toml"), "A forecast of the mean": ("run", "b.toml")},
        [],
    )
    for length in (482, 4820):
        with tempfile.TemporaryDirectory() as folder:
            with netCDF4.Dataset(Path(folder, "grid.nc"), "w") as file:
                axes = {"time": np.arange(length), "lat": np.arange(-89.75, 90, 0.5), "lon": np.arange(0, 360, 0.5)}
                for name, values in axes.items():
                    file.createDimension(name, None if name == "time" else values.size)
                    file.createVariable(name, "f8", name)[:] = values
                file["time"].units, variable = "days since 2000-1-1", file.createVariable("a", "f4", list(axes))
                for t in range(length):
                    variable[t] = rng.random((360, 720), "f4")
            steps = 'step = [{ type = "anomaly", by = "month" }, { type = "trend", interval = "effective-size" }]'
            Path(folder, "a.toml").write_text(_STUDY.format("analysis", 'variables = "a"', steps))
            Path(folder, "b.toml").write_text(
                _STUDY.format("forecast", 'reduce = "mean"', 'method = [{ type = "sieve" }]')
            )
            costs.append([_cost(folder, *each) for each in commands.values()])
    return "\n".join(
        f"{name} from 5 GB takes {large[0]:.0f} s, which is {large[0] / small[0]:.1f} times as long as from 500 MB. "
        f"The largest process has {large[1]:.0f} MB, against {small[1]:.0f}. Target: 600."
        for name, small, large in zip(commands, *costs, strict=True)
    )
