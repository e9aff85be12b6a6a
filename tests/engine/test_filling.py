"""Gaps, filled inside a study."""

import numpy as np
import pytest

import coverlab as cl
from benchmarks.gaps import cross_validate
from tests.helpers import bits, synthetic_grid
from tests.isccp.archives import counts, d2

SIEVE = cl.methods.Sieve(resamples=99)


def gappy():
    grid = synthetic_grid(months=72)
    grid["cloud"][[10, 59, 62], 1, 1] = np.nan
    grid["cloud"][30] = np.nan
    return grid


def backtest(client, grid, reduce="cells", origins=1, block_size=None, name="b"):
    data = cl.Data(values=grid, fill="kriging", reduce=reduce)
    study = cl.BacktestStudy(name=name, data=data, methods=SIEVE, horizons=6, origins=origins, step=6)
    return client.submit(study, block_size=block_size).wait()


def test_filled_values_are_flagged_and_never_scored(client):
    run = backtest(client, gappy(), origins=2)
    assert run.failures().empty
    assert run.summary()["replicates"].tolist() == [24, 24, 23, 24, 24, 24]
    found = run.replicates().squeeze().compute()
    assert found["detail_filled"].values.tolist() == [*[1] * 5, 4, *[1] * 11, 3, *[1] * 6]
    again = run.replay(5)
    assert np.flatnonzero(again["filled"]).tolist() == [10, 30, 59, 62]
    np.testing.assert_array_equal(again["history"].where(~again["filled"]), gappy()["cloud"][:66, 1, 1])
    np.testing.assert_array_equal(again["upper"].squeeze(), found["upper"][5])


@pytest.mark.parametrize("reduce", ["cells", "mean"])
def test_nothing_past_the_origin_is_used(client, reduce):
    changed = gappy()
    changed["cloud"][60:] = 1000 * changed["cloud"][60:] ** 2
    runs = [backtest(client, grid, reduce, 2, name=name) for name, grid in (("a", gappy()), ("b", changed))]
    runs.append(backtest(client, gappy().isel(time=slice(66)), reduce, name="shorter"))
    upper = [run.replicates().squeeze(["source", "method"]).compute() for run in runs]
    upper = [each["upper"].values[each["origin"] == np.datetime64("2004-12-01")] for each in upper]
    assert np.isfinite(upper[0]).all()
    assert upper[0].tobytes() == upper[1].tobytes() == upper[2].tobytes()


def test_a_held_out_mean_has_only_observed_cells(client):
    grid = gappy()
    observed = backtest(client, grid, "mean", origins=2).replicates()["observed"].squeeze()[1]
    expected = grid["cloud"].weighted(np.cos(np.radians(grid["lat"]))).mean(["lat", "lon"])[60:66]
    np.testing.assert_allclose(observed, expected)


def test_the_same_bits_in_any_blocks(client, dask_client):
    with cl.Client("other", scheduler=dask_client) as other:
        assert bits(backtest(client, gappy(), origins=3)) == bits(backtest(other, gappy(), origins=3, block_size=5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
def test_a_cube_is_filled_hour_by_hour(client):
    for month in (1, 2, 3, 5):
        for hour in (12, 15):
            values = counts(b8=10 * hour)
            values[3298, 7] = 255 if (month, hour) == (2, 12) else 10 * hour
            d2("in", 1990, month, hour, values=values)
    client.ingest("in", name="c", variables="total.amount", box=[0, 2, 0, 10]).wait()
    found = client.series("c", hours=[12, 15], fill="kriging")
    assert found["total.amount"].tolist() == pytest.approx([67.5] * 5)
    assert found["total.amount.filled"].tolist() == pytest.approx([0, 1 / 8, 0, 1, 0])
    assert client.series("c", hours=[12, 15])["total.amount"][1] == pytest.approx((3 * 60 + 4 * 75) / 7)
    data = cl.Data(cube="c", hours=[12, 15], fill="kriging")
    study = cl.ForecastStudy(
        name="f", data=data, methods=lambda series, horizon, levels, rng: (series[-2:-1, None],) * 2
    )
    found = client.submit(study).wait().summary()
    assert (found["filled"].tolist(), found["lower"].tolist()) == ([2, 1, 1, 1], [67.5] * 4)


@pytest.mark.slow
def test_kriging_beats_the_climatology_on_real_clouds(real_data):
    kriged, usual = cross_validate(real_data / "isccp/dataexpo2006_nasa.nc", "cloudlow", "single values")
    assert kriged < 0.75 * usual


def test_only_grids_can_be_filled():
    with pytest.raises(cl.InputError, match="`fill` are for grids"):
        cl.Data(example="elnino", fill="kriging")._panels()
