"""Podman and Compose on a host of the test's own, with stand-ins for the base images. Nothing is pulled."""

import hashlib
import json
import os
import re
import subprocess
import sys
import threading
import tomllib
from pathlib import Path

import psutil

from tests.helpers import ROOT, until

# A sandbox seldom has systemd, or the right to raise its limits to those that Podman would ask for.
_PODMAN_SETTINGS = """
[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
log_driver = "k8s-file"
[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "file"
[network]
network_backend = "netavark"
network_config_dir = "{folder}/networks"
"""
_STORAGE_SETTINGS = """
[storage]
driver = "overlay"
graphroot = "{folder}/storage"
runroot = "/run/containers/storage"
"""
# The host names itself as its name server, so that a name which Podman does not know is refused there and then.
_BOOT = """
set -e
mount -t tmpfs tmpfs /dev/shm
echo "nameserver 10.77.0.1" > /dev/shm/resolv.conf
mount --bind /dev/shm/resolv.conf /etc/resolv.conf
mount -t tmpfs tmpfs /run
ip link set lo up
ip address add 10.77.0.1/32 dev lo
exec catatonit -- podman system service --time 0 "$DOCKER_HOST"
"""

# Its pip installs from the wheels that were gathered beforehand, since the build has no network.
_PYTHON = """
FROM scratch
ADD python.tar /
COPY wheels /wheels
ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin LANG=C.UTF-8 PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels
RUN python3 -m venv /usr/local
"""
_POSTGRES = """
FROM scratch
ADD postgres.tar /
COPY start-postgres /
ENV PATH=/usr/lib/postgresql/15/bin:/usr/sbin:/usr/bin LANG=C.UTF-8 PGDATA=/var/lib/postgresql/data
RUN install -d -m 700 -o postgres -g postgres $PGDATA /run/postgresql
STOPSIGNAL SIGINT
CMD ["bash", "/start-postgres"]
"""
# It acts on the three variables that the official image documents.
_START_POSTGRES = """
set -e
if [ ! -e "$PGDATA/PG_VERSION" ]; then
    initdb --username "$POSTGRES_USER" --pwfile <(echo "$POSTGRES_PASSWORD")
    echo "CREATE DATABASE $POSTGRES_DB" | postgres --single postgres
    echo "host all all all scram-sha-256" >> "$PGDATA/pg_hba.conf"
fi
exec postgres -c listen_addresses='*'
"""


def gather_debian(archive, package):
    """Make an archive of a minimal Debian 12 with this package, from the machine's own sources, unless it exists."""
    if not archive.exists():
        sources = [*Path("/etc/apt").glob("sources.list"), *Path("/etc/apt/sources.list.d").glob("debian.sources")]
        partial = archive.with_suffix(".partial.tar")
        options = ["--quiet", "--variant=minbase", f"--include={package}"]
        subprocess.run(["mmdebstrap", *options, "bookworm", partial, *sources], check=True)
        partial.rename(archive)


def extras_of_the_image():
    """List the extras that the Dockerfile installs by default."""
    return re.search(r"\.\[([\w,]+)", (ROOT / "workers/Dockerfile").read_text())[1].split(",")


def gather_wheels(folder):
    """Download what the Dockerfile will install, with the machine's own pip, unless that is unchanged."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    requirements = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    for extra in extras_of_the_image():
        requirements += project["project"]["optional-dependencies"][extra]
    constraints = ROOT / "constraints.txt"
    marker = folder / hashlib.sha256(f"{requirements} {constraints.read_text()}".encode()).hexdigest()
    if not marker.exists():
        options = ["--quiet", "--python-version=3.11", "--only-binary=:all:", "-c", constraints, "--dest", folder]
        subprocess.run([sys.executable, "-m", "pip", "download", *options, *requirements], check=True)
        marker.touch()


class Host:
    """Namespaces for the network, mounts and processes, in which Podman serves Docker's API. It has no route out."""

    def __init__(self, folder):
        self._folder = folder
        self._unshare = None
        self._is_off = threading.Event()
        (folder / "containers.conf").write_text(_PODMAN_SETTINGS.format(folder=folder))
        (folder / "storage.conf").write_text(_STORAGE_SETTINGS.format(folder=folder))
        self._variables = {
            "PATH": os.environ["PATH"],
            "HOME": str(folder),
            "PYTHONPATH": os.environ.get("PYTHONPATH", ""),
            "CONTAINERS_CONF": str(folder / "containers.conf"),
            "CONTAINERS_STORAGE_CONF": str(folder / "storage.conf"),
            "BUILDAH_ISOLATION": "chroot",
            "DOCKER_HOST": "unix:///run/podman.sock",
            "DOCKER_BUILDKIT": "0",
        }

    def boot(self):
        namespaces = ["--net", "--mount", "--pid", "--mount-proc", "--kill-child"]
        with (self._folder.parent / "podman.log").open("a") as log:
            command = ["unshare", *namespaces, "sh", "-c", _BOOT]
            self._unshare = subprocess.Popen(command, env=self._variables, stderr=log)
        self._init = until(psutil.Process(self._unshare.pid).children)[0]
        until(Path(f"/proc/{self._init.pid}/root/run/podman.sock").exists)
        self._is_off.clear()
        self._checker = threading.Thread(target=self._check_health, daemon=True)
        self._checker.start()

    def cut_power(self):
        """Kill the first process of the namespace, which ends all the others at once and clears /run."""
        self._is_off.set()
        self._init.kill()
        self._unshare.wait()
        self._checker.join()

    def enter(self, *namespaces):
        """Give the words that run a command in these namespaces of the host."""
        return ["nsenter", f"--target={self._init.pid}", *namespaces]

    def run(self, *command, check=True, seconds=600):
        """Run a command on the host, in the current folder, and give its output."""
        within = self.enter("--net", "--mount", "--pid", f"--wdns={Path.cwd()}")
        finished = subprocess.run(
            [*within, *command],
            env=self._variables,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=seconds,
        )
        assert not (check and finished.returncode), f"{command}\n{finished.stdout[-3000:]}\n{finished.stderr[-3000:]}"
        return finished.stdout.strip()

    def build_stand_ins(self, cache):
        """Build both base images under their official names. What they are made of is kept in `cache`."""
        gather_debian(cache / "python.tar", "python3-venv")
        gather_debian(cache / "postgres.tar", "postgresql-15")
        gather_wheels(cache / "wheels")
        (cache / "start-postgres").write_text(_START_POSTGRES)
        for name, recipe in {"python:3.11-slim": _PYTHON, "postgres:15": _POSTGRES}.items():
            (cache / "Containerfile").write_text(recipe)
            self.run("podman", "build", "--pull=never", "--network=host", "--tag", f"docker.io/library/{name}", cache)

    def containers(self, service=None):
        """Describe the containers, or those of one service."""
        labels = [f"--filter=label=com.docker.compose.service={service}"] if service else []
        ids = self.run("podman", "ps", "--all", "--quiet", *labels).split()
        return json.loads(self.run("podman", "inspect", *ids)) if ids else []

    def _check_health(self):
        """Check the containers that are not yet healthy, as often as the file asks. Podman leaves that to systemd."""
        while not self._is_off.wait(15):
            states = ["--filter=health=starting", "--filter=health=unhealthy"]
            for container in self.run("podman", "ps", "--quiet", *states, check=False).split():
                self.run("podman", "healthcheck", "run", container, check=False)
