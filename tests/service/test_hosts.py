"""Several hosts, as network namespaces of this machine that reach only each other. These tests need root."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path

import distributed
import pytest
import xarray as xr
import yaml

import coverlab as cl
from tests.helpers import COVERLAB, SMALL, bits, synthetic_grid, until, write
from tests.service.rig import DASK, undisturbed

pytestmark = pytest.mark.slow

HOSTS = {name: f"10.77.0.{k}" for k, name in enumerate(("head", "node1", "node2", "db", "s3", "laptop"), 1)}


class Network:
    """The hosts are joined by a bridge, which has a namespace too."""

    def __init__(self):
        self.prefix = f"coverlab-{uuid.uuid4().hex[:6]}"

    def start(self):
        self._ip("hub", "link add bridge0 type bridge", "link set bridge0 up", new=True)
        for name, address in HOSTS.items():
            self._ip(name, "link set lo up", new=True)
            link = f"link add {name} type veth peer name eth0 netns {self.prefix}-{name}"
            self._ip("hub", link, f"link set {name} master bridge0 up")
            self._ip(name, f"address add {address}/24 dev eth0", "link set eth0 up")

    def close(self):
        for name in ("hub", *HOSTS):
            subprocess.run(["ip", "netns", "delete", f"{self.prefix}-{name}"])

    def on(self, name):
        return ["nsenter", f"--net=/run/netns/{self.prefix}-{name}", "unshare", "--mount", "--uts"]

    def cut_off(self, name, seconds):
        self._ip("hub", f"link set {name} nomaster")  # its packets vanish, and nobody is told
        time.sleep(seconds)
        self._ip("hub", f"link set {name} master bridge0")

    def _ip(self, name, *commands, new=False):
        if new:
            subprocess.run(["ip", "netns", "add", f"{self.prefix}-{name}"], check=True)
        for command in commands:
            subprocess.run(["ip", "-n", f"{self.prefix}-{name}", *command.split()], check=True)


@pytest.fixture
def network():
    if os.geteuid() or not shutil.which("ip"):
        pytest.skip("network namespaces need root, and iproute2")
    network = Network()
    try:
        network.start()
        yield network
    finally:
        network.close()


def program(name, *folders):
    if not (found := shutil.which(name, path=os.pathsep.join([os.environ["PATH"], *map(str, folders)]))):
        pytest.skip(f"{name} is not on the PATH")
    return found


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


SLURM = """
ClusterName=test
SlurmctldHost=head({head})
SlurmUser=root
AuthType=auth/none
CredType=cred/none
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
SlurmdParameters=config_overrides
NodeName=node1 NodeAddr={node1} CPUs=1 RealMemory=4000
NodeName=node2 NodeAddr={node2} CPUs=1 RealMemory=4000
PartitionName=short Nodes=node1,node2 MaxTime=60 State=UP
"""


def test_slurm_with_two_nodes(network, processes, dask_client, tmp_path):
    settings = {"SLURM_CONF": write(str(tmp_path / "slurm.conf"), SLURM.format(folder=tmp_path, **HOSTS))}

    def on(name):
        return [*network.on(name), "sh", "-c", f'hostname {name} && exec "$@"', "sh"]

    def run(*command):
        return subprocess.run(
            [*on("head"), *command], env=os.environ | settings, capture_output=True, text=True, timeout=600
        )

    processes.start(*on("head"), program("slurmctld", "/usr/sbin"), "-D", **settings)
    for name in ("node1", "node2"):
        processes.start(*on(name), program("slurmd", "/usr/sbin"), "-D", **settings)
    until(lambda: run("sinfo", "--noheader", "--format=%D %t").stdout == "2 idle\n")
    method = "def f(series, horizon, levels, rng):\n    time.sleep(float(os.environ.get('PAUSE', 0)))\n"
    write("mine.py", f"import os, time\n{method}    return [[-1 - rng.random()] * 2] * 3, [[1, 1]] * 3\n")
    path = write("s.toml", SMALL.replace("= 60", "= 600") + '[[method]]\ntype = "python"\nfunction = "mine:f"\n')
    for given, words in [
        ("long?workers=2", "sbatch: error: .*[Ii]nvalid partition"),
        ("short?walltime=02:00:00", "could never start: PartitionTimeLimit"),
    ]:
        done = run(*COVERLAB, "run", path, "--scheduler", f"slurm://{given}&interface=eth0")
        assert (done.returncode, bool(re.search(words, done.stderr))) == (1, True), done.stderr

    # The jobs reach their wall time, and are replaced.
    address = "slurm://short?interface=eth0&workers=2&walltime=00:01:00"
    done = run("env", "PAUSE=0.2", *COVERLAB, "run", path, "--scheduler", address)
    assert (done.returncode, done.stderr) == (0, "")
    hosts = re.findall(r"BatchHost=(\w+)", run("scontrol", "show", "jobs").stdout)
    assert (set(hosts), len(hosts) > 2) == ({"node1", "node2"}, True)
    until(lambda: not run("squeue", "--noheader").stdout, 60)
    assert bits(cl.Client().run("small")) == undisturbed(dask_client, path)
