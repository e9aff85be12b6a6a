import gc
import logging
import os
import uuid
from contextlib import closing, contextmanager
from pathlib import Path

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import coverlab as cl

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    """No test sees the user's results, or leaves any in the checkout."""
    for name in ("HOME", "CATALOGUE", "STORE", "SCHEDULER", "OWNER"):
        monkeypatch.delenv(f"COVERLAB_{name}", raising=False)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session", autouse=True)
def _one_thread():
    """Idle BLAS threads would spin, and slow the tests that run beside this process."""
    import scipy.linalg  # noqa: F401

    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session", autouse=True)
def _rare_collections():
    """Or the garbage collector would keep going through all the libraries, and all the tests."""
    gc.freeze()
    gc.set_threshold(50_000)


_DATA = os.environ.get("COVERLAB_TEST_DATA") and Path(os.environ["COVERLAB_TEST_DATA"]).resolve()


@pytest.fixture(scope="session")
def real_data():
    if not _DATA:
        pytest.skip("set COVERLAB_TEST_DATA to the folder of real data (see tests/reference/README.md)")
    return _DATA


@pytest.fixture(scope="session")
def dask_client():
    """Two worker processes, shared by the tests that do not harm them."""
    import dask
    import distributed

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    # Dask's profiler and its ticks would take a good part of a small machine.
    quiet = {"distributed.worker.profile.enabled": False, "distributed.admin.tick.interval": "500ms"}
    with (
        dask.config.set(quiet),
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


@pytest.fixture
def processes():
    from tests.service.rig import Processes

    with closing(Processes()) as processes:
        yield processes


@pytest.fixture
def held():
    from tests.service.rig import Held

    held = Held()
    yield held
    held.release()


@contextmanager
def new_database():
    """The URL of an empty PostgreSQL database, which is then dropped."""
    import psycopg
    import sqlalchemy as sa

    server = os.environ.get("COVERLAB_TEST_POSTGRES", "postgresql://postgres@127.0.0.1:5432/postgres")
    try:
        connection = psycopg.connect(server, autocommit=True, connect_timeout=10)
    except psycopg.OperationalError:
        pytest.skip("no PostgreSQL server answers at 127.0.0.1:5432, or at COVERLAB_TEST_POSTGRES")
    name = f"coverlab_test_{uuid.uuid4().hex}"
    with connection:
        connection.execute(f"CREATE DATABASE {name}")
        try:
            yield sa.make_url(server).set(database=name).render_as_string(hide_password=False)
        finally:
            connection.execute(f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def postgres():
    with new_database() as url:
        yield url


@pytest.fixture(params=["sqlite", "postgresql"])
def catalogue(request, monkeypatch):
    """Each kind in turn is the default one. Ask for it before `client`."""
    sqlite = request.param == "sqlite"
    location = Path("coverlab-data/catalogue.sqlite").resolve() if sqlite else request.getfixturevalue("postgres")
    monkeypatch.setenv("COVERLAB_CATALOGUE", str(location))
    return location
