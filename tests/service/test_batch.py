"""The parts of the batch systems that need no cluster: addresses, scripts, queues' listings, and decisions."""

import logging
import os
import pwd
import re
import sqlite3
import threading
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest

import coverlab as cl
from coverlab.catalogue import queue, service_jobs
from coverlab.scheduling.batch import SYSTEMS, chain, scripts
from coverlab.scheduling.batch.jobs import Jobs
from coverlab.scheduling.batch.slurm import Slurm, _state
from coverlab.scheduling.batch.supervisor import Demand, Supervisor
from coverlab.scheduling.batch.system import RUNNING, Refusal, State
from tests.helpers import SMALL, coverlab, study, write
from tests.service.test_homes import journal, on_disk_of


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("", "say where it is to listen"),
        ("?host=a&interface=b", "one of the two"),
        ("?host=a&worker=3", "Did you mean 'workers'"),
        ("?host=a&workers=many", "workers: must be a whole number"),
        ("?host=a&cores=0", "cores: "),
        ("?host=a&cores=8&workers=4", "Raise `workers`, or lower `cores`"),
        ("?host=a&walltime=90", "as in 02:00:00"),
        ("?host=a&memory=4", "as in 2GB"),
        ("?host=a&memory=1.2.3GB", "as in 2GB"),
        ("?host=a&account=x%0Arm", "must be a plain name"),
    ],
)
def test_bad_addresses(query, message):
    with pytest.raises(cl.InputError, match=message):
        Jobs.of(f"slurm://short{query}").require_network()


def test_there_are_as_many_jobs_as_fit_in_workers():
    counts = [Jobs.of(f"pbs://?{query}").count for query in ("", "cores=4", "cores=64", "cores=16&workers=400")]
    assert counts == [10, 2, 1, 25]


HEADERS = {
    "slurm": '-p q|-A a|--cpus-per-task=4|--mem=8G|-t 1-02:00:30|--output="/logs/slurm-%j.out"|--dependency=afterany:7',
    "pbs": '-q q|-A a|-l select=1:ncpus=4:mem=7630MB|-l walltime=26:00:30|-V|-o "/logs/"|-W depend=afterany:7',
    "sge": '-q q|-P a|-pe smp 4|-l h_rt=26:00:30|-V|-o "/logs/sge-$JOB_ID.out"|-hold_jid 7',
    "lsf": '-q q|-P "a"|-n 4|-R "span[hosts=1]"|-W 26:01|-o "/logs/lsf-%J.out"|-w "ended(7)"',
}


@pytest.mark.parametrize("scheme", SYSTEMS)
def test_scripts_have_the_request_and_the_users_settings(scheme):
    import dask

    jobs = Jobs.of(f"{scheme}://q?account=a&cores=4&walltime=1-02:00:30")
    request = replace(jobs.request(Path("/logs")), after="7")
    settings = {"job-script-prologue": ["module load x"], "job-extra-directives": ["-x"], "log-directory": "other"}
    scripts.setting(jobs.system, "name")
    with dask.config.set({f"jobqueue.{scheme}.{key}": value for key, value in settings.items()}):
        workers = scripts.of_workers(jobs.system, request, "tls://a:1", "job1", ["--tls-key", "my key"])
        service = scripts.of_service(jobs.system, request, "module", ["my home"])
    for script in (workers, service):
        assert set(re.findall(r"(?m)^#\S+ (.*)", script)) >= {*HEADERS[scheme].split("|"), "-x"}
        assert (f"\ncd {Path.cwd()}\nmodule load x\n" in script, "other/" in script) == (True, False)
    assert re.search("--nthreads 1 --memory-limit 1.86GiB --nworkers 4 .*--tls-key 'my key'", workers)
    assert "-m module 'my home' " in service


@pytest.fixture
def commands(monkeypatch):
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}{os.pathsep}{os.environ['PATH']}")

    def install(name, output, error="", code=0):
        write(f"{name}.out", output)
        text = f'#!/bin/sh\necho "$* $SQUEUE_STATES" > {name}.in; cat >> {name}.in; cat {name}.out\n'
        Path(write(f"bin/{name}", f"{text}echo '{error}' >&2; exit {code}")).chmod(0o755)

    return install


# Those of PBS and LSF are written from their manuals. Job 4 is ending, job 5 has gone, and job 9 is someone else's.
LISTINGS = {
    "slurm": ("squeue", "1 RUNNING None\n2 PENDING Nodes are DOWN\n4 COMPLETING None\n9 PENDING Priority\n", "", 0),
    "pbs": (
        "qstat",
        "Job Id: 1.head\n    job_state = R\n    comment = Job run\n\nJob Id: 2.head\n    job_state = Q\n"
        "    comment = Nodes a\n\tre DOWN\n\nJob Id: 4.head\n    job_state = E\n",
        "qstat: Unknown Job Id 5.head",
        153,
    ),
    "sge": (
        "qstat",
        "job-ID prior name user state submit/start at\n---\n 1 0.5 coverlab ana r 01/01/2027\n"
        " 2 0.0 coverlab ana qw 01/01/2027\n 4 0.5 coverlab ana dr 01/01/2027\n 9 0.5 x ana r 01/01/2027\n",
        "",
        0,
    ),
    "lsf": ("bjobs", "1 RUN -\n2 PEND Nodes are DOWN;\n4 EXIT -\n9 RUN -\n", "", 0),
}
SUBMITTED = {
    "slurm": "Submitted batch job 12",
    "pbs": "12.head",
    "sge": 'Your job 12 ("coverlab") has been submitted',
    "lsf": "Job <12> is submitted to queue <q>.",
}


@pytest.mark.parametrize("scheme", SYSTEMS)
def test_every_system_submits_and_reads_its_queue(scheme, commands):
    system = SYSTEMS[scheme]
    commands(*LISTINGS[scheme])
    commands("qalter", "Job 2 Nodes are DOWN\nverification: no suitable queues\n", code=1)
    assert system.look("ana", ["1", "2", "4", "5"]) == {"1": RUNNING, "2": State(True, "Nodes are DOWN")}
    commands(LISTINGS[scheme][0], "", "cannot connect to the server", 1)
    assert system.look("ana", ["1"]) is None

    commands(system.submit_command, f"You have 300 hours left.\n{SUBMITTED[scheme]}\n")
    assert system.submit("the script") == "12"
    assert ("the script" in Path(f"{system.submit_command}.in").read_text()) == (scheme == "lsf")
    commands(system.submit_command, "", "no such queue", 1)
    with pytest.raises(Refusal, match="refused a job: no such queue"):
        system.submit("the script")


def test_squeue_is_asked_for_one_users_jobs_whatever_the_environment_says(commands, monkeypatch):
    monkeypatch.setenv("SQUEUE_STATES", "FAILED")
    commands("squeue", "")
    assert Slurm().look("ana", ["1"]) == {}
    assert re.fullmatch(r".* --user=ana --format=%i %T %r \n", Path("squeue.in").read_text())


def test_the_address_goes_before_sbatchs_variables_and_those_fill_its_gaps(commands, monkeypatch):
    for name in ("PARTITION", "ACCOUNT", "TIMELIMIT", "OUTPUT", "ERROR", "MEM_PER_NODE", "MEM_PER_CPU"):
        monkeypatch.setenv(f"SBATCH_{name}", "usual")
    Path(write("bin/sbatch", "#!/bin/sh\nenv | grep ^SBATCH_ > seen; echo 1\n")).chmod(0o755)
    jobs = Jobs.of("slurm://short")
    jobs.system.submit(scripts.of_service(jobs.system, jobs.request(Path("/logs")), "module", []))
    assert Path("seen").read_text() == "SBATCH_ACCOUNT=usual\n"


class Controller(Slurm):
    """A SLURM in memory, whose jobs never run. `states` has those that have not ended."""

    def __init__(self):
        self.states, self.scripts = {}, []
        self.looks, self.limit, self.reason = 0, 1000, "Priority"

    def require_commands(self):
        pass

    def submit(self, script, variables=None):
        if len(self.states) >= self.limit:
            raise Refusal("sbatch refused a job: over the limit")
        self.scripts.append(script)
        self.states[job := str(len(self.scripts))] = "PENDING"
        return job

    def cancel(self, jobs):
        for job in jobs:
            self.states.pop(job, None)

    def look(self, login, jobs):
        self.looks += 1
        return {job: _state(self.states[job], self.reason) for job in jobs if job in self.states}

    def ending(self, job):
        return ""


@pytest.fixture
def controller(monkeypatch):
    monkeypatch.setitem(SYSTEMS, "slurm", controller := Controller())
    return controller


def supervised(query, **options):
    return Supervisor(Jobs.of(f"slurm://?{query}"), str, Path(), Path("record"), **options)


def pass_time(supervisor, seconds, demand):
    for now in seconds:
        supervisor.step(demand, now)


def test_jobs_follow_the_demand_and_one_whose_workers_have_left_is_replaced(controller):
    supervisor = supervised("workers=14&cores=4")
    pass_time(supervisor, range(5), Demand(5))
    assert list(controller.states) == ["1", "2"]
    pass_time(supervisor, range(5, 10), Demand(100))
    pass_time(supervisor, range(10, 100), Demand(100, {"job1", "job2", "job3"}))
    assert controller.looks == 0
    pass_time(supervisor, range(100, 120), Demand(100, {"job1", "job3"}))
    assert (list(controller.states), Path("record").read_text()) == (["1", "3", "4"], "1 3 4")
    pass_time(supervisor, range(120, 175), Demand(1, {"job1", "job3"}, {"job3"}))
    assert len(controller.states) == 3
    pass_time(supervisor, range(175, 185), Demand(1, {"job1", "job3"}, {"job3"}))
    assert list(controller.states) == ["3"]
    supervisor.close()
    assert not controller.states


@pytest.mark.parametrize(("reason", "lasts"), [("InvalidAccount", 400), ("PartitionTimeLimit", 25)])
def test_a_reason_must_last_before_it_counts(controller, reason, lasts):
    supervisor = supervised("workers=2")
    for start, controller.reason in [(0, reason), (lasts, "Priority"), (2 * lasts, reason)]:
        pass_time(supervisor, range(start, start + lasts), Demand(2))
    assert (list(controller.states), supervisor.failure) == (["1", "2"], None)
    pass_time(supervisor, range(3 * lasts, 5 * lasts), Demand(2))
    assert (controller.states, len(controller.scripts)) == ({}, 2)
    assert supervisor.failure == f"SLURM gave no worker: job 1 could never start: {reason}."


def test_the_reason_of_a_long_wait_is_said_once(controller, caplog):
    caplog.set_level(logging.WARNING, "coverlab")
    controller.reason = "QOSMinCpuNotSatisfied"
    supervisor = supervised("workers=3")
    pass_time(supervisor, range(59), Demand(3))
    assert not caplog.messages
    assert supervisor.waiting == "3 jobs of workers wait. SLURM gives the reason: QOSMinCpuNotSatisfied."
    pass_time(supervisor, range(59, 600), Demand(3))
    assert caplog.messages == ["job 1 has waited for over a minute. SLURM gives the reason: QOSMinCpuNotSatisfied."]
    assert controller.looks <= 40


@pytest.mark.parametrize("has_own_workers", [False, True])
def test_refusals_end_a_study_unless_the_service_has_workers_of_its_own(controller, has_own_workers):
    controller.limit = 0
    supervisor = supervised("workers=3", has_own_workers=has_own_workers)
    pass_time(supervisor, range(300), Demand(3))
    assert (supervisor.failure is None, "over the limit" in supervisor.waiting) == (has_own_workers, True)


def served(name="small", address="slurm://short"):
    with cl.Client(scheduler=address, store="store") as client:
        client.submit(study(name=name), serve=True)


def in_catalogue(function, *arguments):
    with cl.Client() as client, client._backend.database.writing() as connection:
        return function(connection, *arguments)


def test_submissions_at_the_same_time_share_one_chain(controller, catalogue):
    served("first")
    assert [re.findall(r"afterany:(\d)", script) for script in controller.scripts] == [[], ["1"], ["2"], ["3"]]
    controller.states.clear()
    threads = [threading.Thread(target=served, args=[name]) for name in "abc"]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert list(controller.states) == ["5", "6", "7", "8"]
    assert "The service waits as job 5 of SLURM. SLURM gives the reason: Priority." in coverlab("status").stderr


def test_another_address_replaces_only_a_chain_that_cannot_start(controller):
    served()
    with pytest.warns(UserWarning, match="slurm://short, and keeps it.*`scancel 4 3 2 1`"):
        served(address="slurm://long")
    controller.reason = "PartitionTimeLimit"
    served(address="slurm://long?workers=1")
    assert list(controller.states) == [str(job) for job in range(5, 15)]
    assert coverlab("cancel", "small").returncode == 0
    assert not controller.states


def test_a_chain_ends_only_with_an_empty_queue_and_counts_its_fruitless_jobs(controller, catalogue):
    served()
    first, *others = in_catalogue(service_jobs.listed)
    assert in_catalogue(service_jobs.begin, first.token).job.fruitless == 0
    in_catalogue(lambda connection: queue.take(connection, submission(connection), 1000))
    assert (in_catalogue(service_jobs.end_if_idle), in_catalogue(queue.waiting)) == ([], [])
    assert [in_catalogue(service_jobs.begin, job.token).job.fruitless for job in others[:2]] == [1, 2]
    assert (len(in_catalogue(queue.waiting)), in_catalogue(service_jobs.begin, first.token)) == (1, None)
    in_catalogue(lambda connection: connection.exec_driver_sql("UPDATE _claim SET replicates_done = 1"))
    assert in_catalogue(service_jobs.begin, others[2].token).job.fruitless == 0


def submission(connection):
    (row,) = queue.waiting(connection)
    return queue.Submission(row.name, row.token)


def test_status_gives_up_a_chain_whose_jobs_have_all_gone(controller):
    served()
    write("coverlab-data/logs/slurm-2.out", "python: not found\n")
    controller.states.clear()
    done = coverlab("status", "small")
    assert "failed" in done.stdout
    assert re.search("small: the service has no job left in SLURM: job 2 ended.*python: not found", done.stderr)


def test_jobs_are_sought_under_the_real_user_whatever_the_environment_says(controller, monkeypatch):
    monkeypatch.setenv("LOGNAME", "someone-else")
    served()
    assert in_catalogue(service_jobs.listed)[0].chain.login == pwd.getpwuid(os.getuid()).pw_name


def test_a_wait_in_python_gives_the_reason_once(controller, monkeypatch):
    monkeypatch.setattr("coverlab.results.waiting._REVIEW_SECONDS", 0)
    controller.reason = "QOSMinCpuNotSatisfied"
    served()
    with cl.Client() as client, pytest.warns(UserWarning, match="QOSMinCpu") as notes, pytest.raises(TimeoutError):
        client.run("small").wait(timeout=0.6)
    assert [note.filename for note in notes] == [__file__]


@pytest.mark.parametrize("has_begun", [False, True])
def test_a_submitter_that_dies_while_it_submits_a_job_holds_nobody_up(controller, catalogue, has_begun):
    with cl.Client(scheduler="slurm://short", store="store") as client:
        client.submit(study(), detach=True)
        token = in_catalogue(service_jobs.reserve, chain.prepare(client._backend))
    if has_begun:
        in_catalogue(service_jobs.begin, token)
    assert "The service waits as a job of SLURM" in coverlab("status").stderr
    in_catalogue(lambda connection: connection.exec_driver_sql("UPDATE _service_job SET reserved = reserved - 121"))
    assert "no service is up" in coverlab("status").stderr
    served()
    assert [job.id for job in in_catalogue(service_jobs.listed)] == ["1", "2", "3", "4"]


def test_serve_gives_up_the_write_ahead_log_or_says_why_it_cannot(controller, monkeypatch):
    with cl.Client() as client:
        client.query("select * from studies")
    assert journal() == "wal"
    monkeypatch.setattr("coverlab.catalogue.sqlite._SWITCH_SECONDS", 0.1)
    with closing(sqlite3.connect("coverlab-data/catalogue.sqlite")) as other:
        other.execute("select * from studies").fetchall()
        with pytest.warns(UserWarning, match="another process has the catalogue .* open"):
            served()
        assert (coverlab("status").returncode, journal()) == (0, "wal")
    served()
    assert (coverlab("status").returncode, journal()) == (0, "delete")


def test_a_password_is_in_no_script(controller, postgres):
    with cl.Client(catalogue=f"{postgres}?password=secret", scheduler="slurm://") as client:
        client.submit(study(), serve=True)
        assert chain._catalogue_for_job(client._backend.settings)[1]["COVERLAB_CATALOGUE"].endswith("secret")
    assert "secret" not in "".join(controller.scripts)


def test_what_serve_refuses(controller, monkeypatch):
    submit = ["submit", write("s.toml", SMALL), "--serve"]
    done = coverlab(*submit)
    assert (done.returncode, "must begin with one of slurm://, pbs://" in done.stderr) == (2, True)
    on_disk_of(monkeypatch, "lustre", "rw,localflock")
    done = coverlab(*submit, "--scheduler", "slurm://")
    assert (done.returncode, "PostgreSQL" in done.stderr, controller.scripts) == (2, True, [])


def test_the_machine_that_exports_a_network_disk_keeps_no_write_ahead_log_either(monkeypatch):
    with monkeypatch.context() as patch:
        on_disk_of(patch, "nfs4", "rw")
        assert coverlab("submit", write("s.toml", SMALL)).returncode == 0
    assert (coverlab("status").returncode, journal()) == (0, "delete")
