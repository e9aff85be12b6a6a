"""What the tests of analyses share. All their data are synthetic."""

import warnings

import numpy as np
import xarray as xr

import coverlab as cl
from coverlab_workers.data.geography import Cells
from coverlab_workers.data.grids import GREGORIAN, Times
from coverlab_workers.data.timeaxis import regularise
from coverlab_workers.steps.base import Tile
from coverlab_workers.steps.variables import Variable


def noise(
    length=72, calendar="standard", start="2000-01-01", freq="MS", gaps=0.05, lats=(60, 30, 0), lons=(350, 0, 10, 20)
):
    rng = np.random.default_rng(length)
    values = 50 + rng.normal(size=(length, len(lats), len(lons))) + 5 * np.sin(np.arange(length) / 1.91)[:, None, None]
    values[rng.random(values.shape) < gaps] = np.nan
    time = xr.date_range(start, periods=length, freq=freq, calendar=calendar, use_cftime=calendar != "standard")
    axes = {"time": time, "lat": np.array(lats, float), "lon": np.array(lons, float)}
    return xr.Dataset({"cloud": (list(axes), values, {"units": "%"})}, axes)


def analyse(client, data, *steps, name="a", **options):
    with warnings.catch_warnings(action="ignore"):
        return client.submit(cl.Analysis(name=name, data=data, steps=list(steps)), **options).wait()


def result(client, data, *steps, **options):
    return analyse(client, data, *steps, **options).dataset().compute(scheduler="synchronous")


def variable_at(index):
    return Variable(
        "cloud", "%", "cloud", Times(regularise(index)[0], 0, index.size, getattr(index, "calendar", GREGORIAN))
    )


def applied(step, array):
    """Run a step that works on each cell apart, with no cluster. Give its variable, and a row for each cell."""
    variable, rows = variable_at(array.indexes["time"]), array.values.reshape(array["time"].size, -1).T
    return step.describe(variable), step.apply(Tile(variable, rows, [], Cells.of(np.zeros((len(rows), 3))), 0))


def close(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(np.asarray(found, float), np.asarray(expected, float), rtol=tolerance, atol=tolerance)


def anomalies(values, baseline=slice(None)):
    return (values.groupby("time.month") - values.sel(time=baseline).groupby("time.month").mean()).drop_vars("month")
