"""Real batch systems, each with a controller, two nodes, and a login node that the nodes cannot reach."""

import os
import re
import shutil
import subprocess
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import psutil

from tests.helpers import COVERLAB, until, write
from tests.service.network import HOSTS, new_network, program
from tests.service.rig import Processes

LOGIN = "laptop"
NODES = ("node1", "node2")


class Site:
    """All its hosts share the disk. Each daemon has process ids of its own, and takes its jobs with it when it ends."""

    def __init__(self, network, processes, cores):
        self.folder = Path("site").resolve()
        self.variables = {}
        self.cores = cores
        self._network = network
        self._processes = processes
        names = "".join(f"{address} {name}\n" for name, address in HOSTS.items())
        write(self.folder / "hosts", f"127.0.0.1 localhost\n{names}")

    @classmethod
    @contextmanager
    def started(cls, cores=2):
        with new_network() as network, closing(Processes()) as processes:
            site = cls(network, processes, cores)
            for node in NODES:
                network.hide(LOGIN, seen_from=node)
            site.start()
            yield site

    def run(self, *command, host=LOGIN, check=True, **variables):
        environment = os.environ | self.variables | variables
        options = {"capture_output": True, "text": True, "timeout": 600, "stdin": subprocess.DEVNULL}
        done = subprocess.run([*self._on(host), *map(str, command)], env=environment, **options)
        assert not (check and done.returncode), done.stderr + done.stdout
        return done

    def coverlab(self, *arguments, **options):
        return self.run(*COVERLAB, *arguments, **options)

    def daemon(self, host, *command, **variables):
        apart = ["unshare", "--pid", "--kill-child", "--mount-proc", "sh", "-c", '"$@" & wait', "sh"]
        return self._processes.start(*self._on(host), *apart, *command, **self.variables | variables)

    def kill_service(self):
        """Send SIGKILL to the process of the service's job, which one of this site's daemons has started."""
        for daemon in self._processes.started:
            for process in psutil.Process(daemon.pid).children(recursive=True):
                with suppress(psutil.Error):
                    if "coverlab.scheduling.batch.service_job" in process.cmdline():
                        process.kill()
                        return True
        return False

    def _on(self, host):
        prepare = f'hostname {host} && mount --bind "{self.folder}/hosts" /etc/hosts && exec "$@"'
        return [*self._network.on(host), "sh", "-c", prepare, "sh"]


_SLURM = """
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
MessageTimeout=60
MinJobAge=3600
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
SlurmdParameters=config_overrides
NodeName=node1 NodeAddr={node1} CPUs={cores} RealMemory=64000
NodeName=node2 NodeAddr={node2} CPUs={cores} RealMemory=64000
PartitionName=short Nodes=node1,node2 MaxTime=60 State=UP
"""


class Slurm(Site):
    def start(self):
        settings = _SLURM.format(folder=self.folder, cores=self.cores, **HOSTS)
        self.variables["SLURM_CONF"] = str(write(self.folder / "slurm.conf", settings))
        self.daemon("head", program("slurmctld", "/usr/sbin"), "-D")
        for node in NODES:
            self.daemon(node, program("slurmd", "/usr/sbin"), "-D")
        until(lambda: self.run("sinfo", "--noheader", "--format=%D %t", check=False).stdout == "2 idle\n")

    def queue(self):
        return self.run("squeue", "--noheader", "--format=%i").stdout.split()

    def history(self):
        """The facts of every job so far."""
        lines = self.run("scontrol", "--oneliner", "show", "jobs").stdout.splitlines()
        return [dict(re.findall(r"(\w+)=(\S+)", line)) for line in lines if line.startswith("JobId=")]


_DEBIAN = Path("/usr/share/gridengine")
_TOOLS = Path("/usr/lib/gridengine")


class GridEngine(Site):
    """It needs Debian's layout of the files."""

    def start(self):
        master, node_daemon = (program(name, _TOOLS) for name in ("sge_qmaster", "sge_execd"))
        self.variables |= {"SGE_ROOT": str(self.folder), "SGE_CELL": "default"}
        self.variables |= {"SGE_QMASTER_PORT": "6444", "SGE_EXECD_PORT": "6445"}
        self._make_cell()
        self.daemon("head", master, SGE_ND="1")
        until(lambda: not self.run("qconf", "-sh", host="head", check=False).returncode)
        for host in (LOGIN, *NODES):
            self._configure("-ah", host)
            self._configure("-as", host)
        self._edit("-msconf", schedule_interval="0:0:1", job_load_adjustments="NONE")
        self._edit("-ap", "smp", slots=999, allocation_rule="$pe_slots")
        queue = {"hostlist": " ".join(NODES), "slots": self.cores, "pe_list": "smp", "load_thresholds": "NONE"}
        self._edit("-aq", "short", **queue, h_rt="01:00:00")
        for node in NODES:
            self.daemon(node, node_daemon, SGE_ND="1")
        until(lambda: len(re.findall(r"(?m)^short@.* lx-\S+ *$", self.run("qstat", "-f").stdout)) == 2)

    def queue(self):
        return re.findall(r"(?m)^ *(\d+) ", self.run("qstat").stdout)

    def _make_cell(self):
        for name in ("spooldb", "qmaster/job_scripts", "execd"):
            (self.folder / name).mkdir(parents=True)
        (self.folder / "util").symlink_to(_DEBIAN / "util")
        for name, text in {"bootstrap": "default-bootstrap", "configuration.txt": "default-configuration"}.items():
            text = (_DEBIAN / text).read_text().replace("/var/spool/gridengine", str(self.folder))
            text = re.sub(r"(?m)^(min_[ug]id) .*", r"\1 0", text.replace("sgeadmin", "none"))
            text = re.sub(r"(?m)^(login_shells) .*", r"\1 none", text)
            write(self.folder / "default/common" / name, text)
        write(self.folder / "default/common/act_qmaster", "head\n")
        self.run(_TOOLS / "spoolinit", "berkeleydb", "libspoolb", self.folder / "spooldb", "init", host="head")
        for kind, given in {
            "configuration": self.folder / "default/common/configuration.txt",
            "complexes": _DEBIAN / "util/resources/centry",
            "usersets": _DEBIAN / "util/resources/usersets",
            "managers": "root",
        }.items():
            self.run(_TOOLS / "spooldefaults", kind, given, host="head")

    def _configure(self, *arguments, **variables):
        self.run("qconf", *arguments, host="head", **variables)

    def _edit(self, *arguments, **values):
        """qconf offers its usual values to an editor, and takes the file if its time has changed."""
        changes = " ".join(f"-e 's/^{key} .*/{key} {value}/'" for key, value in values.items())
        editor = write(self.folder / "editor", f'#!/bin/sh\nsleep 1; {shutil.which("sed")} -i {changes} "$1"\n')
        editor.chmod(0o755)
        self._configure(*arguments, EDITOR=str(editor))
