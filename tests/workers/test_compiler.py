import os
import shutil
import subprocess
import sys
from pathlib import Path

import filelock
import pytest

from coverlab_workers.kernels import compiler
from tests.helpers import ROOT, write

SCRIPT = """
import numpy as np
from coverlab_workers.kernels import resampling
assert "installed" in resampling.__file__
resampling.tails(np.ones((1, 9)), np.array([0.5]))
print(len(resampling.tails.stats.cache_misses))
"""


@pytest.mark.slow
def test_workers_compile_once_though_neither_the_installation_nor_the_home_can_be_written():
    shutil.copytree(ROOT / "workers", "installed", ignore=shutil.ignore_patterns("__pycache__"))
    # Files where folders are wanted stop root too.
    for blocked in ("installed/coverlab_workers/kernels/__pycache__", "home"):
        write(blocked, "")
    here = Path.cwd()
    environment = {"PYTHONPATH": str(here / "installed"), "HOME": str(here / "home"), "TMPDIR": str(here)}
    options = {"env": environment, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([sys.executable, "-c", SCRIPT], **options) for _ in range(2)]
    waited, compiled = sorted(worker.communicate(timeout=300) for worker in workers)
    assert (waited, compiled[0]) == (("0\n", ""), "1\n")
    assert "Compiling" in compiled[1]
    assert Path(f"coverlab-{os.getuid()}").stat().st_mode & 0o777 == 0o700


def test_a_job_that_another_process_is_at_is_left_for_last(tmp_path, monkeypatch):
    monkeypatch.setattr(compiler, "cache_folder", lambda: tmp_path)
    done = []
    with filelock.FileLock(tmp_path / "job-0.lock"):
        compiler.side_by_side([lambda k=k: done.append(k) for k in range(3)])
    assert done == [1, 2, 0]
