"""Real processes and servers for the tests, all on loopback."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil
from moto.server import DomainDispatcherApplication, create_backend_app

import coverlab as cl
from coverlab.scheduling.holding import Stopped
from tests.helpers import COVERLAB, SMALL, bits, calls, until, write

DASK = [sys.executable, "-m", "dask"]

_HELD = """
import os, time
def held(series, horizon, levels, rng):
    with open({folder!r} + "/calls", "a") as file:
        file.write(f"{{os.getpgid(0)}}\\n")
    while os.path.exists({folder!r} + "/hold") and len(open({folder!r} + "/calls").readlines()) > 120:
        time.sleep(0.05)
    return series.min() * levels - 1 - rng.random(), series.max() * levels + 1
"""


class Held:
    """A study that stalls in mid-block, with some blocks done, until it is released. Each call logs its worker."""

    path = "held.toml"

    def __init__(self):
        write("mine.py", _HELD.format(folder=str(Path.cwd())))
        write(self.path, SMALL.replace("= 60", "= 200") + '[[method]]\ntype = "python"\nfunction = "mine:held"\n')
        write("hold", "")

    def await_stall(self, client):
        until(lambda: len(calls("calls")) > 120 and len(client.query("select * from results where method = 'held'")))

    def worker(self):
        """Its child is the interpreter that leads the process group of the call."""
        return psutil.Process(int(calls("calls")[-1])).parent()

    def release(self):
        Path("hold").unlink(missing_ok=True)


def undisturbed(dask_client, given):
    where = {"catalogue": "undisturbed/catalogue.sqlite", "store": "undisturbed/store.zarr"}
    with cl.Client(**where, scheduler=dask_client) as client:
        return bits(client.submit(given).wait())


def wait_for(condition, seconds=400):
    """Ask less often than `until` does, for a question that starts a program or opens a catalogue."""
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(1)


def stop(*_):
    """In place of any step of a run, this interrupts the study there."""
    raise Stopped


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Processes:
    """Each has a group of its own, and what it prints is kept."""

    def __init__(self):
        self.started = []

    def start(self, *command, **variables):
        log = Path(f"process-{len(self.started)}.log").resolve()
        with log.open("w") as file:
            process = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=file,
                env=os.environ | variables,
                start_new_session=True,
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
        process.said = log.read_text
        self.started.append(process)
        return process

    def service(self, *options, **variables):
        return self.start(*COVERLAB, "serve", *options, **variables)

    def scheduler(self, address, **variables):
        options = ["--host", address, "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        process = self.start(*DASK, "scheduler", *options, **variables)
        until(lambda: is_listening(int(address.rpartition(":")[2])))
        return process

    def worker(self, address, *options, within=(), **variables):
        plain = ["--nthreads", "1", "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        return self.start(*within, *DASK, "worker", address, *plain, *options, **variables)

    def kill(self, process):
        """With all its children, as when its machine dies."""
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()

    def close(self):
        for process in self.started:
            if process.returncode is None:
                self.kill(process)
            print(*process.args[1:], "\n", process.said()[-3000:])


class Relay:
    """A TCP connection to a server that can be cut."""

    def __init__(self, host, port):
        self._target, self._open, self.is_cut = (host, port), [], False
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def cut(self):
        self.is_cut = True
        while self._open:
            with suppress(OSError):
                self._open.pop().shutdown(socket.SHUT_RDWR)

    def close(self):
        self.cut()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def _accept(self):
        with suppress(OSError):
            while near := self._listener.accept()[0]:
                if self.is_cut:
                    near.close()
                    continue
                far = socket.create_connection(self._target)
                self._open += [near, far]
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pass, args=ends, daemon=True).start()

    def _pass(self, source, sink):
        with suppress(OSError), source:
            while piece := source.recv(65536):
                sink.sendall(piece)
            sink.shutdown(socket.SHUT_RDWR)


class S3:
    """moto, one request at a time, which makes its conditional writes as atomic as S3's. `fault` can refuse any."""

    def __init__(self):
        self._moto, self._turn = DomainDispatcherApplication(create_backend_app), threading.Lock()
        self.fault, self.expired, self.has_conditional_writes = None, None, True

    def __call__(self, environ, respond):
        status, code = "403 Forbidden", self.fault and self.fault(environ["REQUEST_METHOD"], environ["PATH_INFO"])
        if f"Credential={self.expired}/" in environ.get("HTTP_AUTHORIZATION", ""):
            status, code = "400 Bad Request", "ExpiredToken"
        if "HTTP_IF_NONE_MATCH" in environ and not self.has_conditional_writes:
            status, code = "501 Not Implemented", "NotImplemented"
        if code:
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            respond(status, [("Content-Type", "application/xml")])
            return [f"<Error><Code>{code}</Code><Message>{code}</Message></Error>".encode()]
        with self._turn:
            return [b"".join(self._moto(environ, respond))]
