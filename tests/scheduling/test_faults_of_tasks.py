"""Every task that is sent again is given up in the end."""

import os
from functools import partial

import distributed
import pytest
import xarray as xr

import coverlab as cl
from coverlab.scheduling.tasks import BlocksTask
from coverlab_workers.errors import LacksCode, StoreError, UnfitWorker
from tests.helpers import naive, study, synthetic_grid


def fail_with(error):
    raise error


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (StoreError("the store is away."), "the store is away"),
        (LacksCode("tcp://127.0.0.1:1", "key"), "cannot be sent to worker"),
        (UnfitWorker("tcp://127.0.0.1:1", "is unfit."), "will not retire"),
    ],
)
def test_a_fault_that_never_passes_ends_the_study(client, monkeypatch, error, message):
    monkeypatch.setattr("coverlab.scheduling.in_flight._STORE_PAUSES", (0.01, 0.01))
    monkeypatch.setattr("coverlab.scheduling.workers._MAX_BOUNCES", 3)
    monkeypatch.setattr(distributed.Client, "run", lambda *_, **__: {})
    monkeypatch.setattr(distributed.Client, "retire_workers", lambda *_, **__: {})
    monkeypatch.setattr(BlocksTask, "call", lambda *_, **__: partial(fail_with, error))
    with pytest.raises(cl.RunError, match=message):
        client.submit(study(methods=naive)).wait(timeout=60)


@pytest.mark.parametrize("how", ["analysis", "ingestion", "queued ingestion"])
def test_a_file_that_is_replaced_while_it_is_read_ends_the_study(client, monkeypatch, how):
    def replace_first(task, **options):
        if not os.path.exists("replaced"):
            synthetic_grid(months=72).to_netcdf("new.nc")
            os.replace("new.nc", "grid.nc")
            os.mkdir("replaced")
        return call(task, **options)

    def start():
        if how == "analysis":
            return client.submit(cl.Analysis(name="a", data="grid.nc", steps="trend"))
        return client.ingest("grid.nc", name="a", detach=how != "ingestion")

    synthetic_grid().to_netcdf("grid.nc")
    call = BlocksTask.call
    monkeypatch.setattr(BlocksTask, "call", replace_first)
    monkeypatch.setattr("coverlab.inputs.SMALL", 0)
    monkeypatch.setattr("coverlab.scheduling.enqueuing._are_seen", lambda *_: False)
    with pytest.raises(cl.CoverlabError, match="grid.nc has changed"):
        start().wait(timeout=60)
    assert client.query("select state from studies")["state"].tolist() == ["failed"]


@pytest.mark.slow
def test_lazy_results_load_on_a_default_dask_client(client, dask_client):
    synthetic_grid().to_netcdf("grid.nc")
    client.ingest("grid.nc", name="cube").wait()
    experiment = cl.Experiment(name="e", generate=lambda rng: rng.normal(), methods=lambda x: x, replicates=9)
    analyses = [cl.Analysis(name=step, data=synthetic_grid(), steps=step) for step in ("anomaly", "trend")]
    runs = [client.submit(each).wait() for each in (study(replicates=9), experiment, *analyses)]
    lazy = [*(run.replicates() for run in runs), *(run.dataset() for run in runs), client.cube("cube")]
    expected = [each.compute() for each in lazy]
    with distributed.Client(dask_client.scheduler.address):
        for dataset, alone in zip(lazy, expected, strict=True):
            xr.testing.assert_identical(dataset.load(), alone)
