"""Further dimensions, and the variables that are left out."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import coverlab as cl
from tests.engine.grids import GRID, PLAIN, cure, noted, read, saved
from tests.helpers import write


def layered(**labels):
    ((name, values),) = labels.items()
    grid = xr.concat([GRID, GRID + 1, GRID + 5], name).transpose("time", name, ...)
    return grid if values is None else grid.assign_coords({name: values})


@pytest.mark.parametrize(
    ("labels", "wanted", "added"),
    [
        ([100_000, 85_000, 50_000], 50_000.0, 5),
        (np.float32([0.9, 1 / 3, 0.1]), 1 / 3, 1),
        ([100_000.00000001, 85_000.00000001, 5], np.int64(85_000), 1),
        ([10_000_000, 10_000_001, 10_000_002], 10_000_001, 1),
        (["r1i1", "r2i1", "mean"], "mean", 5),
        (np.array(["0001", "0005", "0007"], "S"), 5, 1),
        (None, 2, 5),
        (None, "mean", 2),
        (None, "first-valid", 0),
        (None, "sum", 6 + 2 * PLAIN.ravel()),
    ],
)
def test_select(labels, wanted, added):
    for data in ({"values": layered(k=labels)}, {"path": saved(layered(k=labels))}):
        np.testing.assert_allclose(read(**data, select={"k": wanted}).values, PLAIN.ravel() + added)


def test_gaps_in_what_is_combined():
    grid = layered(k=None)
    grid["cloud"][0, 0] = grid["cloud"][1] = np.nan
    for way, expected in (("sum", grid.sum("k", skipna=False)), ("mean", grid.mean("k"))):
        panel, notes = noted(values=grid, select={"k": way})
        np.testing.assert_allclose(panel.values, read(values=expected).values)
        assert "lacks some values along k" in notes


def test_the_cure_for_expver_keeps_every_month():
    early = GRID["time"] < GRID["time"][27]
    late = xr.concat([GRID.where(early), GRID.where(~early)], pd.Index([1, 5], name="expver"))
    paths = [saved(GRID.isel(time=range(12))), saved(late.isel(time=range(12, 30)), "b.nc")]
    with pytest.raises(cl.InputError, match="--select expver=first-valid") as error:
        read(path=paths)
    assert read(path=paths, **cure(error.value)).key == read(values=GRID).key


def test_a_variable_that_is_left_out_is_named_with_a_cure_that_works():
    wind = layered(level=[0.9, 0.5, 0.1])["cloud"].expand_dims({"the member": ["a b", "c"]})
    path = saved(
        GRID.assign(wind=wind, zonal=GRID["cloud"].mean("lon"), odd=GRID["cloud"].rename(time="n").drop_vars("n"))
    )
    with pytest.warns(UserWarning, match="is left out") as seen:
        assert list(cl.Data(path=path)._panels()) == ["cloud"]
    cures = {str(each.message).split()[0]: cure(each.message) for each in seen}
    expected = {"wind": PLAIN.ravel(), "zonal": PLAIN[:4].mean(axis=0), "odd": PLAIN.ravel()}
    for name, values in expected.items():
        np.testing.assert_allclose(read(name, path=path, **cures[name]).values, values)


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"level": 700}, "level has no value 700. The values of level are: 850, 500, 200"),
        ({"level": "max"}, "has no value 'max'"),
        ({"levl": 850}, "no variable has a dimension 'levl'. Did you mean 'level'"),
        ({"level": [850, 500]}, "must be one value"),
        ({"level": 850, "lat": 10}, "Use `box`"),
        ({"level": 850, "time": "mean"}, "Use `since`"),
        ({"level": 850, "height": 10}, "values of height are: 2"),
    ],
)
def test_bad_selections(select, message):
    with pytest.raises(cl.InputError, match=message):
        read(values=layered(level=[850, 500, 200]).assign_coords(height=2), select=select)


def test_tables_have_nothing_to_select():
    for data in ({"example": "elnino"}, {"path": write("a.csv", "t,y\n1,2\n")}):
        with pytest.raises(cl.InputError, match="this is a table"):
            read(**data, select={"level": 1})


def test_a_regressor_may_lack_the_dimension():
    grid = layered(level=[850, 500, 200]).assign(index=("time", np.arange(30.0)))
    data = cl.Data(values=grid, variables="cloud", select={"level": 500})
    (scenario,) = cl.BacktestStudy(
        name="b", data=data, methods=[cl.methods.StateSpace(regressors=["index"])]
    )._scenarios()
    assert (scenario.panel.key, scenario.others[0].values.tolist()) == (read(values=GRID + 1).key, list(range(30)))


def test_versions_that_are_joined_already():
    labelled = GRID.assign_coords(expver=("time", ["0001"] * 28 + ["0005"] * 2))
    assert read(values=labelled, select={"expver": "first-valid"}).key == read(values=GRID).key
