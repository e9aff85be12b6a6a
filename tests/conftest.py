import logging
import os
from pathlib import Path

import pytest
from hypothesis import settings

import coverlab as cl

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """No test sees the user's results, or leaves any in the checkout."""
    for name in ("HOME", "CATALOGUE", "STORE", "SCHEDULER", "OWNER"):
        monkeypatch.delenv(f"COVERLAB_{name}", raising=False)
    monkeypatch.chdir(tmp_path)


_DATA = os.environ.get("COVERLAB_TEST_DATA") and Path(os.environ["COVERLAB_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def real_data():
    if not _DATA:
        pytest.skip("set COVERLAB_TEST_DATA to the folder of real data (see tests/reference/README.md)")
    return _DATA


@pytest.fixture(scope="session")
def dask_client():
    """Two worker processes, shared by the tests that do not harm them."""
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(dask_client):
    with cl.Client(scheduler=dask_client) as client:
        yield client


@pytest.fixture
def on_cluster(dask_client, monkeypatch):
    """Commands, and clients made with no arguments, use the shared workers."""
    monkeypatch.setenv("COVERLAB_SCHEDULER", dask_client.scheduler.address)
