"""Downloads, from an S3 server on loopback."""

from pathlib import Path

import boto3
import numpy as np
import pytest
from moto.server import DomainDispatcherApplication, create_backend_app

import coverlab as cl
from coverlab.isccp import download
from tests.helpers import coverlab, serve_on_loopback
from tests.isccp.archives import h_name

BUCKET = "noaa-cdr-cloud-properties-isccp-pds"
MONTHS = [(year, month) for year in (2008, 2009) for month in range(1, 13) if (year, month) != (2009, 6)]
HOURLY = [f"hgh/2009{month:02}/{h_name('HGH', 2009, month, hour=hour)}" for month in (1, 2, 3) for hour in (0, 3)]


def content(name):
    return np.random.default_rng(list(name.encode())).bytes(2500)


class Server:
    """moto, behind something that logs each request and can spoil its answer."""

    def __init__(self):
        self.moto = DomainDispatcherApplication(create_backend_app)
        self.requests, self.spoil = [], None

    def __call__(self, environ, respond):
        request = {
            key: environ.get(key, "") for key in ("PATH_INFO", "QUERY_STRING", "HTTP_RANGE", "HTTP_AUTHORIZATION")
        }
        self.requests.append(request)
        fault = self.spoil and self.spoil(request)
        if isinstance(fault, str):
            respond(fault, [("Content-Length", "0")])
            return []
        body = b"".join(self.moto(environ, respond))
        return [fault(body) if fault else body]

    def ranges(self):
        return [request["HTTP_RANGE"] for request in self.requests if request["PATH_INFO"].endswith(".nc")]


@pytest.fixture(scope="module")
def _bucket():
    app = Server()
    running = serve_on_loopback(app)
    app.url = f"http://127.0.0.1:{running.port}"
    keys = {"aws_access_key_id": "dummy", "aws_secret_access_key": "dummy", "region_name": "us-east-1"}
    s3 = boto3.client("s3", endpoint_url=app.url, **keys)
    s3.create_bucket(Bucket=BUCKET, ACL="public-read")
    for key in [*(f"hgm/{h_name('HGM', *month)}" for month in MONTHS), "hgm/index.html", *HOURLY]:
        body = content(key.rpartition("/")[2])
        s3.put_object(Bucket=BUCKET, Key=f"data/isccp-basic/{key}", Body=body, ACL="public-read")
    yield app
    running.shutdown()


@pytest.fixture
def server(_bucket, monkeypatch):
    settings = {"ENDPOINT_URL": _bucket.url, "ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy"}
    for key, value in {**settings, "EC2_METADATA_DISABLED": "true"}.items():
        monkeypatch.setenv(f"AWS_{key}", value)
    monkeypatch.setenv("MOTO_S3_DEFAULT_MAX_KEYS", "5")
    monkeypatch.setattr(download, "_BYTES_AT_ONCE", 1000)
    monkeypatch.setattr(download, "_RETRY_PAUSES", (0.01, 0.01))
    _bucket.requests, _bucket.spoil = [], None
    return _bucket


def arrived():
    assert all(path.read_bytes() == content(path.name) for path in Path("out").glob("*.nc"))
    return sorted(path.name for path in Path("out").glob("*.nc"))


def test_a_range_of_months_arrives_anonymously_through_paged_listings(server):
    command = ["isccp", "fetch", "out", "--start", "2008-11", "--end", "2009-12"]
    done = coverlab(*command)
    assert (done.returncode, "no files for 2009-06" in done.stderr) == (0, True)
    assert (
        arrived()
        == [h_name("HGM", *month) for month in MONTHS[10:]]
        == sorted(each.name for each in Path("out").iterdir())
    )
    assert sum("continuation-token" in request["QUERY_STRING"] for request in server.requests) >= 4
    assert not any(request["HTTP_AUTHORIZATION"] for request in server.requests)
    Path("out", h_name("HGM", 2009, 1)).write_bytes(bytes(2500))
    server.requests.clear()
    assert coverlab(*command).returncode == 0
    assert (len(server.ranges()), len(arrived())) == (3, 13)


def test_only_the_wanted_folders_are_listed(server, capsys):
    paths = cl.isccp.fetch("out", start="2009-02", product="basic-hgh", endpoint=server.url, progress=True)
    assert [path.name for path in paths] == arrived() == [key.rpartition("/")[2] for key in HOURLY[2:4]]
    assert not any("200901" in request["QUERY_STRING"] for request in server.requests)
    assert "5.00k" in capsys.readouterr().err


@pytest.mark.parametrize("fault", ["503 Slow Down", "500 Internal Server Error", lambda body: body[::-1]])
def test_a_passing_fault_is_retried(server, fault):
    server.spoil = lambda request: fault if server.ranges() == ["bytes=0-999", "bytes=1000-1999"] else None
    cl.isccp.fetch("out", start="2009-01")
    assert (len(arrived()), len(server.ranges()) > 3) == (1, True)


def test_a_broken_download_resumes_within_the_file(server):
    server.spoil = lambda request: "403 Forbidden" if request["HTTP_RANGE"].startswith("bytes=2000") else None
    with pytest.raises(cl.RunError, match="access is denied.*run it again"):
        cl.isccp.fetch("out", start="2009-01")
    assert arrived() == []
    server.requests, server.spoil = [], None
    cl.isccp.fetch("out", start="2009-01")
    assert (server.ranges(), len(arrived())) == (["bytes=2000-2499"], 1)


@pytest.mark.parametrize(
    ("options", "code", "message"),
    [
        ("--start 2009-13", 2, "a month such as"),
        ("--start 2009-02 --end 2009-01", 2, "before the start"),
        ("--start 2020-01", 2, "no basic-hgm files for those months"),
        ("--start 2009-01 --product d2", 2, "cannot be fetched"),
        ("--start 2009-01 --source s3://no-such-bucket/hgm", 1, "cannot be listed: it is not there"),
    ],
)
def test_bad_requests(server, options, code, message):
    done = coverlab("isccp", "fetch", "out", *options.split())
    assert (done.returncode, message in done.stderr, Path("out").exists()) == (code, True, False), done.stderr
