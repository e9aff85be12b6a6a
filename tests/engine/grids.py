"""What the tests of grids share. All their data are synthetic."""

import re
import tomllib
import warnings
from pathlib import Path

import numpy as np
import xarray as xr

import coverlab as cl
from tests.helpers import synthetic_grid

GRID = synthetic_grid(months=30).round(1)
PLAIN = GRID["cloud"].values.reshape(30, -1).T
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def read(name="cloud", **data):
    return noted(name, **data)[0]


def noted(name="cloud", **data):
    """The panel, and the notes as one text."""
    with warnings.catch_warnings(record=True, action="always") as seen:
        return cl.Data(**data)._panels()[name], " ".join(str(each.message) for each in seen)


def series(panel):
    return dict(zip(panel.names, panel.values.reshape(len(panel.names), -1).tolist(), strict=True))


def saved(dataset, path="a.nc", **options):
    Path(path).parent.mkdir(exist_ok=True)
    dataset.to_netcdf(path, engine="netcdf4", **options)
    return path


def timed(values, units, **attributes):
    return GRID.isel(time=range(len(values))).assign_coords(time=("time", values, {"units": units, **attributes}))


def curvilinear(**attributes):
    lat, lon = (each.values for each in xr.broadcast(GRID["lat"], GRID["lon"]))
    places = {"lat": (("y", "x"), lat + lon / 100, NORTH), "lon": (("y", "x"), lon + lat / 100, EAST)}
    cloud = (("time", "y", "x"), np.array(GRID["cloud"]), attributes)
    return xr.Dataset({"cloud": cloud}, {**places, "time": GRID["time"]})


def cure(message):
    """The keys that a message suggests for a study."""
    return tomllib.loads(re.search(r"\(in a study: (.*?)\)\.", str(message))[1].replace(" and ", "\n"))
