"""Several hosts, as network namespaces of this machine that reach only each other. These tests need root."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import distributed
import pytest
import xarray as xr
import yaml

import coverlab as cl
from tests.helpers import COVERLAB, bits, synthetic_grid, until, write
from tests.service.network import HOSTS, new_network, program
from tests.service.rig import DASK

pytestmark = pytest.mark.slow


@pytest.fixture
def network():
    with new_network() as network:
        yield network


MODULE = """
import os, time
import coverlab as cl

def generate(rng, n):
    time.sleep(float(os.environ.get("PAUSE", 0)))
    return rng.exponential(size=n)

def mean(data):
    return cl.Estimate(data.mean(), se=data.std(ddof=1) / data.size**0.5, df=data.size - 1)
"""
EXPERIMENT = """
name = "means"
kind = "experiment"
replicates = 2500
truth = 1.0
[[process]]
type = "python"
function = "mine:generate"
n = 20
[[method]]
type = "python"
function = "mine:mean"
"""
ANALYSIS = """
name = "trends"
kind = "analysis"
[data]
cube = "clouds"
[[step]]
type = "anomaly"
[[step]]
type = "trend"
"""
CREATE_BUCKET = "import boto3; boto3.client('s3').create_bucket(Bucket='results')"


def test_hosts_with_no_shared_disk_give_the_bits_of_one_machine(network, processes, client, tmp_path):
    weed, initdb = program("weed"), program("initdb", *Path("/usr/lib/postgresql").glob("*/bin"))
    keys, scheduler = distributed.Security.temporary(), f"tls://{HOSTS['head']}:8786"
    own = tmp_path / "hosts"  # each host sees only its own files here
    roles = {role: {"key": f"{own}/key", "cert": f"{own}/cert"} for role in ("scheduler", "worker", "client")}
    tls = {"distributed": {"comm": {"require-encryption": True, "tls": {"ca-file": f"{own}/cert", **roles}}}}
    for name in HOSTS:
        for file, text in {
            "key": keys.tls_client_key,
            "cert": keys.tls_client_cert,
            "dask.yaml": yaml.dump(tls),
        }.items():
            write(f"hosts/{name}/{file}", text)
    for file, text in {"mine.py": MODULE, "means.toml": EXPERIMENT, "trends.toml": ANALYSIS}.items():
        write(f"hosts/laptop/{file}", text)
    synthetic_grid(months=120, lats=range(-80, 90, 10), lons=range(0, 360, 10)).to_netcdf("hosts/laptop/clouds.nc")
    client.ingest("hosts/laptop/clouds.nc", name="clouds").wait()
    local = {name: client.submit(f"hosts/laptop/{name}.toml").wait() for name in ("means", "trends")}

    catalogue = f"postgresql://postgres@{HOSTS['db']}/postgres"
    variables = {
        "COVERLAB_CATALOGUE": catalogue,
        "COVERLAB_STORE": "s3://results/coverlab",
        "DASK_CONFIG": f"{own}/dask.yaml",
    }
    variables |= {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy", "AWS_DEFAULT_REGION": "us-east-1"}
    variables |= {"AWS_ENDPOINT_URL": f"http://{HOSTS['s3']}:8333", "AWS_EC2_METADATA_DISABLED": "true", "PAUSE": "0.1"}

    def on(name):
        return [*network.on(name), "sh", "-c", f'mount --bind {own}/{name} {own} && cd {own} && exec "$@"', "sh"]

    def run(name, *command, check=True):
        done = subprocess.run(
            [*on(name), *command], env=os.environ | variables, capture_output=True, text=True, timeout=600
        )
        assert not (check and done.returncode), done.stderr
        return done

    def ask(sql):
        return run("db", "psql", catalogue, "-Atc", sql, check=False).stdout.strip()

    with tempfile.TemporaryDirectory() as data:
        shutil.chown(data, "nobody")
        as_nobody = [*network.on("db"), "setpriv", "--reuid=nobody", "--clear-groups", "--regid=nogroup"]
        subprocess.run(
            [*as_nobody, initdb, "-U", "postgres", "-A", "trust", data], check=True, capture_output=True, cwd=data
        )
        Path(data, "pg_hba.conf").write_text("host all all 10.77.0.0/24 trust\n")
        processes.start(*as_nobody, Path(initdb).with_name("postgres"), "-D", data, "-h", HOSTS["db"], "-k", "")
        user = {"name": "a", "credentials": [{"accessKey": "dummy", "secretKey": "dummy"}], "actions": ["Admin"]}
        write("hosts/s3/users.json", json.dumps({"identities": [user]}))
        options = [f"-ip={HOSTS['s3']}", "-dir=.", "-master.telemetry=false", "-master.volumeSizeLimitMB=64"]
        processes.start(*on("s3"), weed, "server", *options, "-volume.max=50", "-s3", "-s3.config=users.json")
        quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        processes.start(*on("head"), *DASK, "scheduler", "--host", scheduler, *quiet, **variables)
        again = ["sh", "-c", 'while true; do "$@"; done', "sh"]
        for name in ("node1", "node2"):
            worker = [*DASK, "worker", scheduler, "--interface", "eth0", "--nthreads", "1", "--no-nanny", *quiet]
            processes.start(*on(name), *again, *worker, **variables)
        until(
            lambda: ask("select 1") and not run("laptop", sys.executable, "-c", CREATE_BUCKET, check=False).returncode
        )
        processes.start(*on("head"), *COVERLAB, "serve", "--scheduler", scheduler, **variables)

        run("laptop", *COVERLAB, "submit", "means.toml")
        write("hosts/laptop/mine.py", "raise SystemExit('she goes on editing')")
        done = 0
        for name in ("node2", "s3", "db"):
            progress = f"select replicates_done from studies where replicates_done > {done} + 100 and name = 'means'"
            done = int(until(lambda sql=progress: ask(sql), 400))
            assert done < 2500
            network.cut_off(name, 45)
        run("laptop", *COVERLAB, "ingest", "clouds.nc", "--name", "clouds", "--scheduler", scheduler)
        run("laptop", *COVERLAB, "submit", "trends.toml")
        run("laptop", *COVERLAB, "status", "--watch")
        assert ask("select distinct state from studies") == "done"
        run("laptop", *COVERLAB, "verify")
        run("laptop", *COVERLAB, "replay", "means", "--replicate", "7", "--yes")
        run("laptop", *COVERLAB, "copy", "--to", "fetched")
        processes.close()
    with cl.Client("hosts/laptop/fetched") as fetched:
        assert bits(fetched.run("means")) == bits(local["means"])
        xr.testing.assert_equal(fetched.run("trends").dataset(), local["trends"].dataset())
