"""Several hosts, as network namespaces of this machine that reach only each other. They need root."""

import os
import shutil
import subprocess
import time
import uuid
from contextlib import contextmanager

import pytest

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

    def hide(self, name, seen_from):
        self._ip(seen_from, f"route add prohibit {HOSTS[name]}")

    def _ip(self, name, *commands, new=False):
        if new:
            subprocess.run(["ip", "netns", "add", f"{self.prefix}-{name}"], check=True)
        for command in commands:
            subprocess.run(["ip", "-n", f"{self.prefix}-{name}", *command.split()], check=True)


@contextmanager
def new_network():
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
