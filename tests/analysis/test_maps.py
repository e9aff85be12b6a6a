"""Maps of an analysis are fit for a paper."""

import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection

import coverlab as cl
from coverlab import steps
from tests.analysis.grids import analyse, close, noise

pytestmark = pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")


def panels(figure):
    return [axes for axes in figure.axes if axes.get_title("left")]


def mesh(axes):
    return axes.collections[0]


def of_type(axes, kind):
    return [collection for collection in axes.collections if isinstance(collection, kind)]


@pytest.mark.parametrize("count", [2, 400])
def test_every_significant_cell_has_a_dot(client, count):
    grid = noise(24, gaps=0, lats=np.arange(-88, 90, 2), lons=np.arange(0, 360, 3))
    grid["cloud"][:] = np.random.default_rng(1).normal(size=grid["cloud"].shape)
    chosen = np.random.default_rng(2).choice(89 * 120, count, replace=False)
    grid["cloud"].values.reshape(24, -1)[:, chosen] += np.arange(24)[:, None]
    run = analyse(client, grid, steps.Trend(interval="least-squares"))
    (axes,) = panels(cl.figures.map(run))
    marked = run.dataset()["cloud_significant"].to_series().loc[lambda flags: flags == 1].index
    assert len(marked) >= count
    (dots,) = of_type(axes, PathCollection)
    assert {(lat, lon % 360) for lon, lat in dots.get_offsets().tolist()} == set(marked)
    assert not any(coast.get_rasterized() for coast in of_type(axes, LineCollection))


def test_titles_units_scales_and_the_choice_of_measures(client):
    grid = noise(lons=(0, 10, 20))
    grid["cloud"].attrs["long_name"] = "low cloud"
    grid["high"] = (5 * grid["cloud"]).assign_attrs(units="%", long_name="high $cloud$")
    grid["heat"] = (100 * grid["cloud"]).assign_attrs(units="K", long_name="heat")
    run = analyse(client, grid, "anomaly", steps.Trend(interval="least-squares"))
    low, high, heat = panels(cl.figures.map(run))
    assert low.get_title("left") == "anomaly of low cloud: trend\n2000 to 2005"
    assert mesh(heat).colorbar.ax.get_xlabel() == "trend (K a decade)"
    assert mesh(low).get_clim() == mesh(high).get_clim() != mesh(heat).get_clim()

    (axes,) = panels(cl.figures.map(run, "p_value", source="heat", limits=(0, 0.2), cmap="magma"))
    close(mesh(axes).get_array(), run.dataset()["heat_p_value"].sortby("lat"))
    assert (mesh(axes).get_clim(), mesh(axes).cmap.name) == ((0, 0.2), "magma")
    lower, upper = panels(cl.figures.map(run, ["lower", "upper"], source="cloud", limits=[-1, 3]))
    assert (mesh(lower).get_clim(), mesh(upper).norm(0)) == ((-1, 3), 0.5)
    for keywords, message in [
        ({"measure": "trends"}, "Did you mean 'trend'"),
        ({"season": "JJA"}, "put the step `aggregate` first"),
        ({"limits": (2, 1)}, "the lowest value of the scale and then the highest"),
        ({"cmap": "virdis"}, "Did you mean 'viridis'"),
        ({"horizon": 1}, "have no 'horizon'"),
    ]:
        with pytest.raises(cl.InputError, match=message):
            cl.figures.map(run, **keywords)


def test_a_climatology_is_drawn_by_season(client):
    grid = noise(gaps=0, lats=(0, 30, 60), lons=(0, 10, 20))
    expected = grid["cloud"].sel(time=slice("2001", "2004")).groupby("time.season").mean()
    seasons = panels(cl.figures.map(analyse(client, grid, steps.Climatology(by="season", baseline=[2001, 2004]))))
    assert [axes.get_title("left").split("\n")[1] for axes in seasons[::2]] == [
        "DJF, 2001 to 2004",
        "JJA, 2001 to 2004",
    ]
    assert len({mesh(axes).get_clim() for axes in seasons}) == 1
    close(mesh(seasons[1]).get_array(), expected.sel(season="MAM"))

    run = analyse(client, grid, steps.Climatology(baseline=[2001, 2004]))
    winter, july = panels(cl.figures.map(run, season=["DJF", 7]))
    close(mesh(winter).get_array(), expected.sel(season="DJF"))
    close(mesh(july).get_array(), grid["cloud"][18:60:12].mean("time"))
    assert (july.get_title("left").split("\n")[1], mesh(july).colorbar.ax.get_xlabel()) == ("July, 2001 to 2004", "%")
    with pytest.raises(cl.InputError, match="has no season 'summer'"):
        cl.figures.map(run, season="summer")
    with pytest.raises(cl.InputError, match="leave `measure` out"):
        cl.figures.map(run, "mean")
