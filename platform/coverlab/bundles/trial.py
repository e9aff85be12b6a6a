"""Trying a new bundle as a reader would: in another process and folder, for a few replicates."""

import os
import subprocess
import sys
import tempfile
import textwrap
from pathlib import Path

from coverlab.bundles.manifest import Manifest
from coverlab.bundles.submitted import Submitted
from coverlab.catalogue import ledger
from coverlab.shell import command
from coverlab_workers.errors import NOT_REPRODUCIBLE, RunError, note

_REPLICATES = 3
_MOST_SECONDS = 120


def run(study: Submitted, manifest: Manifest, file: Path, path: Path, *, is_trusted: bool) -> None:
    """Try the `file` that is to be the bundle `path`. Raises `RunError` if it does not give the study's replicates.

    Code that only the catalogue has is not run unless it `is_trusted`, since others may be able to write there.
    """
    if cause := _cause_to_skip(study, manifest, is_trusted=is_trusted):
        note(f"the bundle has not been tried, since {cause}. Try it: {command('reproduce', str(path), replicates=20)}")
        return
    arguments = ["reproduce", str(file.resolve()), "--replicates", str(_REPLICATES), "--workers", "1", "--yes"]
    search_path = [os.path.abspath(folder) for folder in os.environ.get("PYTHONPATH", "").split(os.pathsep) if folder]
    with tempfile.TemporaryDirectory() as folder:
        ended = subprocess.run(
            [sys.executable, "-m", "coverlab", *arguments],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(search_path)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
    if not ended.returncode:
        return
    said = textwrap.indent("\n".join([*ended.stdout.splitlines(), *ended.stderr.splitlines()[-1:]]), "    ")
    outcome = f"the bundle of study {study.name} was tried in another folder, and did not give its results:\n{said}\n"
    if NOT_REPRODUCIBLE not in set(study.results.view("warnings")["category"]):
        raise RunError(
            f"{outcome}Nothing was written. Name any file that your code reads in the study's `depends`, move any "
            "setting that your script makes to the top of a module, and run the study again. To write the bundle as it "
            "is, use --no-check (in Python, check=False)."
        )
    note(
        f"{outcome}Your code gives other results each time that it runs, so nobody can reproduce this bundle. Draw "
        'every random number from the argument `rng`, and give a run time a name such as "seconds".'
    )


def _cause_to_skip(study: Submitted, manifest: Manifest, *, is_trusted: bool) -> str | None:
    results = study.results
    if manifest.absent:
        return "its data are large"
    if not is_trusted:
        return "that would run code from the catalogue"
    with results.database.reading() as connection:
        stored = ledger.stored_blocks_of(connection, (scenario.condition for scenario in study.scenarios))
    seconds = _REPLICATES * sum(blocks.seconds_each() or 0 for blocks in stored.values())
    return f"that would take over {_MOST_SECONDS // 60} minutes" if seconds > _MOST_SECONDS else None
