"""SLURM, with stand-ins for its commands that run each job here. `test_batch_sites.py` has a real one."""

import os
import re
import signal
import subprocess
import time
from pathlib import Path

import pytest

import coverlab as cl
from tests.helpers import COVERLAB, SMALL, bits, coverlab, python, study, until, write
from tests.service.rig import undisturbed

ADDRESS = "slurm://short?host=127.0.0.1&workers=3"
SBATCH = """#!/bin/bash
exec 9> sbatch.lock; flock 9
{refusal}
cp "$1" job-$$.sh
export log=$(sed -n 's/^#SBATCH --output="\\(.*\\)%j.out"/\\1/p' "$1") after=$(sed -n 's/^#SBATCH .*afterany://p' "$1")
wait='while [ "$after" ] && ps -o stat= -p $after | grep -qv Z; do sleep 0.2; done'
start='exec > "$log$$.out" 2>&1; {prologue} exec bash $0'
setsid bash -c "echo \\$\\$ > queue/\\$\\$; $wait; $start" job-$$.sh 9>&- >/dev/null 2>&1 &
until [ -e queue/$! ]; do sleep 0.01; done
echo "Submitted batch job $!"
"""
SQUEUE = """#!/bin/bash
for job in $(ls queue); do ps -o stat= -p $job | grep -qv Z && echo "$job {state}"; done; true
"""
LIMIT = "sbatch: error: Batch job submission failed: Job violates accounting/QOS policy"


@pytest.fixture
def slurm(monkeypatch):
    def install(refusal="", prologue="", state="RUNNING None"):
        commands = {"sbatch": SBATCH.format(refusal=refusal, prologue=prologue), "squeue": SQUEUE.format(state=state)}
        for name, text in (
            commands | {"scancel": '#!/bin/bash\nkill -9 -- -"$1"; true', "scontrol": "#!/bin/sh\n"}
        ).items():
            Path(write(f"bin/{name}", text)).chmod(0o755)

    Path("queue").mkdir()
    monkeypatch.setenv("PATH", f"{Path('bin').resolve()}{os.pathsep}{os.environ['PATH']}")
    yield install
    until(lambda: not running_jobs() and not list(Path().glob(".dask-jobqueue*")), 20)


def running_jobs():
    return subprocess.check_output("bin/squeue", text=True).splitlines()


def run(address=ADDRESS):
    return python("-m", "coverlab", "run", write("s.toml", SMALL), "--scheduler", address, "--block-size", "2")


@pytest.mark.slow
def test_slurm_gets_job_scripts_that_work(slurm, dask_client):
    slurm()
    done = run("slurm://short?host=127.0.0.1&workers=1&memory=3GB&walltime=1-02:00:00&account=clouds")
    assert (done.returncode, done.stderr) == (0, "")
    assert bits(cl.Client().run("small")) == undisturbed(dask_client, study())
    (script,) = (path.read_text() for path in Path().glob("job-*.sh"))
    for part in ("-p short", "-A clouds", "--cpus-per-task=1", "--mem=3G", "-t 1-02:00:00"):
        assert f"#SBATCH {part}\n" in script
    assert re.search("tls://127.0.0.1:.* --nthreads 1 .*--lifetime 93300s --lifetime-stagger 100s .*--tls-key", script)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"refusal": f"echo '{LIMIT}' >&2; exit 1"}, LIMIT),
        ({"prologue": "echo module: not found; exit 1;"}, "ended before it joined. /.*slurm-.*module: not found"),
        ({"prologue": "sleep 600;", "state": "PENDING PartitionTimeLimit"}, "could never start: PartitionTimeLimit"),
    ],
)
def test_jobs_that_never_join_end_the_run_with_slurms_words(slurm, fault, words):
    slurm(**fault)
    done = run()
    assert (done.returncode, done.stderr.count("\n"), bool(re.search(words, done.stderr))) == (1, 1, True), done.stderr
    assert len(os.listdir("queue")) < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "fault",
    [
        {"refusal": f"[ -z \"$(squeue)\" ] || {{ echo '{LIMIT}' >&2; exit 1; }}"},
        {"prologue": "mkdir first && exit 1; mkdir second && exit 1;"},
    ],
)
def test_a_limit_on_jobs_or_a_few_lost_ones_do_no_harm(slurm, dask_client, fault):
    slurm(**fault)
    done = run()
    assert (done.returncode, "Traceback" in done.stderr) == (0, False), done.stderr
    assert bits(cl.Client().run("small")) == undisturbed(dask_client, study())


@pytest.mark.slow
@pytest.mark.parametrize("end", [signal.SIGHUP, signal.SIGKILL])
def test_jobs_and_keys_go_with_their_run(slurm, processes, end):
    slurm(prologue="sleep 600;")
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # under nohup, the command would rightly ignore it
    process = processes.start(*COVERLAB, "run", write("s.toml", SMALL), "--scheduler", ADDRESS)
    signal.signal(signal.SIGHUP, before)
    until(running_jobs)
    assert list(Path().glob(".dask-jobqueue*key*"))
    time.sleep(1)
    process.send_signal(end)
    assert process.wait(60) == (1 if end == signal.SIGHUP else -end)


def test_too_many_workers_for_the_limit_on_open_files(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (1024, 4096))
    client = cl.Client(scheduler="slurm://short?host=127.0.0.1&workers=2000")
    with client, pytest.raises(cl.InputError, match="need 6,256 open files.*at most 1,280 workers"):
        client.submit(study()).wait()


def serve(path, address=ADDRESS):
    done = coverlab("submit", path, "--serve", "--scheduler", address)
    assert done.returncode == 0, done.stderr


def ended(name="small"):
    with cl.Client() as client:
        until(lambda: client.run(name).status()["state"] not in ("queued", "running"), 400)
        return client.run(name).status()


@pytest.mark.slow
def test_a_service_that_makes_no_progress_gives_up_with_the_cause(slurm):
    slurm()
    serve(write("s.toml", SMALL), "slurm://short?interface=nowhere0")
    status = ended()
    assert status["state"] == "failed"
    assert re.search("3 jobs in a row made no progress.*nowhere0.*submit it again", status["message"])


@pytest.mark.slow
def test_a_wait_ends_if_no_job_can_start_python(slurm, monkeypatch):
    monkeypatch.setattr("coverlab.results.waiting._REVIEW_SECONDS", 1)
    slurm(prologue="echo module: not found; exit 1;")
    with cl.Client(scheduler=ADDRESS) as client, pytest.raises(cl.RunError, match="no job left.*module: not found"):
        client.submit(study(), serve=True).wait(timeout=60)


@pytest.mark.slow
def test_the_last_job_says_that_it_has_no_successor(slurm):
    slurm()
    write("mine.py", "import time\ndef f(series, horizon, levels, rng):\n    time.sleep(500)\n")
    path = write("s.toml", SMALL + '[[method]]\ntype = "python"\nfunction = "mine:f"\n')
    serve(path, "slurm://short?workers=1&walltime=00:01:00&successors=0")
    assert re.search("last job has reached its wall time.*more `successors`", ended()["message"])


@pytest.mark.slow
def test_studies_that_arrive_as_the_service_ends_are_all_run(slurm, catalogue, dask_client):
    """The pauses lie on both sides of the time for which an idle service stays."""
    slurm()
    with cl.Client(scheduler="slurm://short?workers=1&successors=1", store="store") as client:
        for number, pause in enumerate((0, 4.5, 5.5, 6.5)):
            time.sleep(pause)
            given = study(name=f"study-{number}", seed=number, replicates=10)
            assert bits(client.submit(given, serve=True).wait(timeout=300)) == undisturbed(dask_client, given)
    until(lambda: not running_jobs())
