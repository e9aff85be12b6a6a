"""The export follows the CF conventions. IOOS's compliance-checker judges it too, where that is installed."""

import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr

import coverlab as cl
from coverlab import steps
from coverlab_workers.data.grids import Times
from coverlab_workers.data.timeaxis import TimeAxis
from coverlab_workers.steps.units import Rate
from tests.analysis.grids import analyse, close, noise
from tests.engine.grids import EAST, NORTH, curvilinear

GLOBE = noise(731, freq="D", gaps=0, lats=(-60, 0, 60), lons=(0, 90, 180, 270)).rename(cloud="rain")
GLOBE["rain"].attrs["units"] = "mm/day"
YEARLY = steps.Aggregate(every="year", statistic="sum")


def exported(client, data, *given, path="out.nc"):
    analyse(client, data, *given).export(path)
    return xr.load_dataset(path)


def with_areas(units):
    grid = curvilinear(cell_measures="area: size", units="K")
    return grid.assign(size=(("y", "x"), np.full((3, 4), 2.0), {"units": units})).assign_coords(y=range(3), x=range(4))


def test_areas_methods_and_units(client):
    found = exported(client, GLOBE, YEARLY, steps.Coarsen(degrees=180))
    assert (found["rain"].units, found["rain"].cell_methods) == ("mm", "time: sum area: mean")
    assert (found["rain"].cell_measures, found["cell_area"].units) == ("area: cell_area", "m2")
    close(found["cell_area"].sum() / (4 * np.pi * 6_371_000**2), 1)

    found = exported(client, GLOBE, steps.Aggregate(every="day", statistic="max"))
    assert (found["rain"].units, found["rain"].cell_methods) == ("mm/day", "time: maximum")
    assert (found["time_bounds"].diff("edge") == np.timedelta64(1, "D")).all()

    monthly = steps.Aggregate(every="month", statistic="sum")
    found = exported(client, GLOBE, monthly, "zonal-mean", "regional-mean", steps.Trend(interval="least-squares"))
    assert (found["rain_trend"].units, found["rain_trend"].cell_methods) == ("mm/(10 year)", "area: mean")


@pytest.mark.parametrize(("units", "expected"), [("km^2", (2e6, "m2")), ("centimeter^2", (2e-4, "m2")), ("", (2, "1"))])
def test_areas_are_in_square_metres_if_their_unit_is_known(client, units, expected):
    found = exported(client, with_areas(units), "anomaly")
    assert (found["cell_area"].mean().item(), found["cell_area"].units) == pytest.approx(expected)
    assert ("cell_measures" in found["cloud"].attrs) == bool(units)


@pytest.mark.parametrize(
    ("units", "axis", "summed"),
    [
        *((each, ("second", 0, 86_400), "mm") for each in ("mm/day", "mm d-1", "mm per day", "mm.day^-1", "mm / d")),
        ("kg m-2 s-1", ("second", 0, 86_400), "86400 kg m-2"),
        ("kg s**-1 m**-2", ("second", 0, 3600), "3600 kg m**-2"),
        ("kg/(m2 s)", ("second", 0, 3600), "3600 kg/(m2)"),
        ("mm/hr", ("second", 0, 1800), "0.5 mm"),
        ("mm/month", ("month", 0, 1), "mm"),
        ("mm/day", ("month", 0, 1), "30.4375 mm"),
        *((each, ("second", 0, 86_400), None) for each in ("mm", "W m-2", "m/s2", "m s-2", "kg/m2", "(Pa s)", "days")),
    ],
)
def test_the_units_of_a_sum(units, axis, summed):
    rate = Rate.of(units)
    assert (rate and rate.summed(Times(TimeAxis(*axis), 0, 10))) == summed


def test_a_sum_that_is_no_amount_says_so(client):
    study = cl.Analysis(name="a", data=GLOBE, steps=[steps.Aggregate(every="month"), YEARLY])
    with pytest.warns(UserWarning, match="Multiply it by 30.4375 for the amount in mm. That is not exact"):
        client.submit(study).wait()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("compliance-checker"), reason="needs compliance-checker")
def test_the_checker_passes_every_kind_of_result(client):
    places = {"station": ["A", "B"], "lat": ("station", [1.0, 7.0], NORTH), "lon": ("station", [5.0, 9.0], EAST)}
    rain = (("station", "time"), GLOBE["rain"].values[:, 0, :2].T, {"units": "mm"})
    stations = xr.Dataset({"rain": rain}, {"time": GLOBE["time"], **places})
    monthly = noise(lons=(-10, 0, 10))
    studies = {
        "sum": (GLOBE, YEARLY),
        "days": (noise(40, "360_day", freq="6h", lons=(0, 10)), steps.Aggregate(every="day")),
        "seasons": (GLOBE, steps.Climatology(by="season"), "zonal-mean"),
        "months": (GLOBE, steps.Coarsen(degrees=180), steps.Climatology(by="month")),
        "trend": (monthly, "anomaly", "trend"),
        "mean": (monthly, "regional-mean"),
        "years": (monthly.assign_coords(time=range(1950, 2022)), steps.Aggregate(every="year")),
        "curvilinear": (with_areas("m2"), "anomaly", "trend"),
        "stations": (stations, lambda series: {"most": series.max()}),
    }
    for name, (data, *given) in studies.items():
        exported(client, data, *given, path=f"{name}.nc")
    command = ["compliance-checker", "--test=cf:1.10", *(f"{name}.nc" for name in studies)]
    checked = subprocess.run(command, capture_output=True, text=True, check=False)
    assert (checked.returncode, checked.stdout.count("All tests passed")) == (0, len(studies)), checked.stdout
    assert "exception" not in checked.stderr
