"""The store on S3, as moto's server on loopback plays it, and at other URLs."""

import time
import uuid
from concurrent.futures import ThreadPoolExecutor

import boto3
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import coverlab as cl
from coverlab_workers.hashing import digest
from coverlab_workers.storage import paths
from coverlab_workers.storage.locks import lock
from tests.helpers import SMALL, bits, coverlab, naive, serve_on_loopback, study, synthetic_grid, write
from tests.isccp.archives import d2
from tests.service.rig import S3, undisturbed

KEYS = "[default]\naws_access_key_id = {}\naws_secret_access_key = dummy\n"


@pytest.fixture(scope="module")
def server():
    """With workers that have its address and its dummy credentials."""
    app = S3()
    running = serve_on_loopback(app)
    settings = {"ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy", "DEFAULT_REGION": "us-east-1"}
    settings |= {"ENDPOINT_URL": f"http://127.0.0.1:{running.port}", "EC2_METADATA_DISABLED": "true"}
    with pytest.MonkeyPatch.context() as patch, cl.Client(workers=2) as owner:
        for key, value in settings.items():
            patch.setenv(f"AWS_{key}", value)
        boto3.Session().client("s3").create_bucket(Bucket="results")
        app.workers = owner._backend.cluster.connect()
        yield app
    running.shutdown()


@pytest.fixture
def url(server):
    server.fault = None
    return f"s3://results/{uuid.uuid4().hex}"


@pytest.fixture
def remote(url, server):
    with cl.Client(store=url, scheduler=server.workers) as client:
        yield client


@pytest.mark.slow
def test_studies_that_share_a_chunk_give_the_same_bits_and_can_be_cared_for(remote, url, server):
    given = [study(name=f"r{count}", replicates=count) for count in (60, 45, 52)]
    runs = [remote.submit(each, block_size=40) for each in given]
    for run, each in zip(runs, given, strict=True):
        assert bits(run.wait()) == undisturbed(server.workers, each)
    key = remote.query("select condition from results")["condition"][0]
    plain = xr.open_zarr(f"{url}/conditions/{key}", consolidated=False)
    np.testing.assert_array_equal(plain["lower"], runs[0].replicates()["lower"].squeeze())
    assert remote.verify().empty
    with cl.Client("backup") as backup:
        remote.copy(backup, "r52")
        assert bits(backup.run("r52")) == bits(runs[2])

    store = paths.StorePath(url)
    (chunk,) = set((store / f"conditions/{key}/upper").names()) - {"zarr.json"}
    (store / f"conditions/{key}/upper/{chunk}").write(b"short")
    assert remote.verify()[["start", "studies"]].values.tolist() == [[start, "r45, r52, r60"] for start in (0, 40)]
    assert bits(remote.submit(given[0]).wait()) == undisturbed(server.workers, given[0])
    assert [remote.delete(each.name) for each in given] == [(0, 1), (0, 1), (1, 0)]
    assert all(name.count("/") <= 1 and name.endswith("zarr.json") for name in store.files())


@pytest.mark.slow
def test_real_series_and_cubes(remote, server):
    backtest = cl.BacktestStudy(name="b", data=synthetic_grid(lats=[10.0]), methods=naive, origins=3)
    assert bits(remote.submit(backtest).wait()) == undisturbed(server.workers, backtest)
    with cl.Client("disk", scheduler=server.workers) as disk:
        for month in (2, 1):
            d2("in", 2000, month)
            for client in (remote, disk):
                client.ingest("in", name="c", variables="total.amount").wait()
        pd.testing.assert_frame_equal(remote.series("c"), disk.series("c"), check_exact=True)
        xr.testing.assert_identical(remote.cube("c").compute(), disk.cube("c").compute())
    assert remote.verify().empty


@pytest.mark.slow
def test_errors_that_pass_change_nothing_and_errors_that_stay_lose_nothing(remote, server, monkeypatch):
    monkeypatch.setattr("coverlab.scheduling.in_flight._STORE_PAUSES", (0.1, 0.1))
    left = [1]
    server.fault = lambda method, path: method == "PUT" and "/30-60-" in path and left and left.pop() and "AccessDenied"
    expected = bits(remote.submit(study(), block_size=30).wait())
    assert (left, expected) == ([], undisturbed(server.workers, study()))

    server.fault = lambda method, path: method == "PUT" and ".rows" in path and "QuotaExceeded"
    with pytest.raises(cl.RunError, match="the store s3://results/.* failed: .*QuotaExceeded.*blocks are kept"):
        remote.submit(study(replicates=70)).wait()
    # What cannot be read just now is not taken for damaged.
    server.fault = lambda method, path: path.endswith(".0") and "AccessDenied"
    with pytest.raises(cl.RunError, match="the store .* failed"):
        remote.verify()
    server.fault = None
    run = remote.submit(study(replicates=70)).wait()
    assert (run.status()["replicates_computed"], bits(run)) == (10, undisturbed(server.workers, study(replicates=70)))


@pytest.mark.slow
def test_a_lock_admits_one_writer_and_outlives_no_dead_one(url, monkeypatch):
    locks, inside, most = paths.StorePath(url) / "locks", [], []

    def enter(_):
        with lock(locks, "chunk", "a"):
            inside.append(1)
            time.sleep(0.01)
            most.append(len(inside))
            inside.pop()

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(enter, range(12)))
    assert (most, locks.names()) == ([1] * 12, [])

    monkeypatch.setattr("coverlab_workers.storage.locks.LOCK_SECONDS", 0.5)
    (locks / f"chunk-{digest('a')}").write(b"a holder that has died")
    enter(None)
    assert locks.names() == []


@pytest.mark.slow
def test_renewed_credentials_are_read(url, server, monkeypatch):
    for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY"):
        monkeypatch.delenv(f"AWS_{name}")
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", write("keys", KEYS.format("dummy1")))
    (file := paths.StorePath(url) / "file").write(b"1")
    monkeypatch.setattr(server, "expired", "dummy1")
    with pytest.raises(cl.RunError, match="credentials have not expired"):
        file.read()
    write("keys", KEYS.format("dummy2"))
    assert file.read() == b"1"


def test_a_provider_without_conditional_writes(url, server, monkeypatch):
    monkeypatch.setattr(server, "has_conditional_writes", False)
    done = coverlab("run", write("s.toml", SMALL), "--store", url)
    assert (done.returncode, "does not support conditional writes" in done.stderr) == (2, True)


def test_a_bucket_that_is_not_there(server):
    done = coverlab("run", write("s.toml", SMALL), "--store", "s3://nothing/here")
    assert (done.returncode, done.stderr.count("\n"), "Create the bucket" in done.stderr) == (2, 1, True)


def test_another_of_fsspecs_urls(dask_client, tmp_path):
    with cl.Client(store=f"local://{tmp_path}/store", scheduler=dask_client) as client:
        assert bits(client.submit(study(), block_size=25).wait()) == undisturbed(dask_client, study())
        assert client.delete("small") == (1, 0)


def test_workers_that_do_not_see_the_store_are_named(dask_client):
    with cl.Client(store=f"memory://{uuid.uuid4().hex}", scheduler=dask_client) as client:
        with pytest.raises(cl.RunError, match="sees no store at memory://") as caught:
            client.submit(study()).wait()
        assert all(worker in str(caught.value) for worker in dask_client.nthreads())
