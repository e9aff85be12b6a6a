"""A cube that an earlier reader got wrong is not served. Each of that reader's faults is put back for a moment."""

from pathlib import Path

import numpy as np
import pytest

import coverlab as cl
from coverlab.readers import cf_space, cf_time, grid
from tests.analysis.grids import analyse
from tests.engine.grids import GRID, saved
from tests.engine.test_grid_bounds import bounded, partly_written


def dated_at_the_end(patch):
    edges = 6 * (np.arange(20)[:, None] + [0, 1])
    saved(bounded(edges[:, 1], edges))
    patch.setattr(cf_time, "_bounds", lambda *_: None)
    return "misread the times of a.nc"


def zero_bounds(patch):
    zeros = GRID.assign(edges=(("lat", "two"), np.zeros((3, 2))))
    saved(zeros.assign_coords(lat=zeros["lat"].assign_attrs(bounds="edges")))
    patch.setattr(cf_space, "_enclose", lambda *_: True)
    return "misread the areas of a.nc"


def unwritten(patch):
    partly_written("u2")
    return "did not look for unwritten values"


@pytest.mark.filterwarnings("ignore::coverlab_workers.errors.Note")
@pytest.mark.parametrize(
    "fault", [dated_at_the_end, *(pytest.param(x, marks=pytest.mark.slow) for x in (zero_bounds, unwritten))]
)
def test_it_is_refused_until_it_is_ingested_again(client, fault):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid, "READER", 1)
        message = fault(patch)
        client.ingest("a.nc", name="c").wait()
    with pytest.raises(cl.InputError, match=message):
        client.series("c")
    with pytest.raises(cl.InputError, match=message):
        client.ingest(saved(GRID, "b.nc"), name="c")
    client.ingest("a.nc", name="c").wait()
    expected = cl.read("a.nc", reduce="mean")
    np.testing.assert_array_equal(client.series("c")["cloud"], expected)
    np.testing.assert_array_equal(client.series("c")["time"], expected.index)


def test_a_sound_one_is_served_and_one_that_cannot_be_checked_says_so(client, recwarn):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(grid, "READER", 1)
        client.ingest(saved(GRID), name="c").wait()
        client.ingest(saved(GRID, "b.nc"), name="d").wait()
        analyse(client, {"cube": "c"}, "anomaly")
    client.series("c")
    assert client.ingest("a.nc", name="c").wait().status()["replicates_computed"] == 0
    Path("a.nc").unlink()
    Path("b.nc").unlink()
    client.series("c")
    assert not recwarn.list
    with pytest.warns(UserWarning, match="cannot be checked for that: b.nc"):
        client.series("d")
    with pytest.warns(UserWarning, match="the analysis a was computed by an earlier release"):
        client.series("a")
    assert analyse(client, {"cube": "c"}, "anomaly").status()["replicates_computed"] == 0
    client.series("a")
    assert not recwarn.list
