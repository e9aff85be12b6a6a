"""The commands that write a bundle for a journal, and run one again."""

import sys
import tempfile
import warnings
from pathlib import Path
from typing import Annotated

import typer

from coverlab.cli.output import Settings, note
from coverlab.cli.session import Study, agrees, find, on_a_client, reporting, session, stop_on_signals, visit
from coverlab_workers import limits
from coverlab_workers.errors import InputError, Note, RunError, listed


@on_a_client("store")
def bundle(
    settings: Settings,
    study: Study,
    path: Annotated[Path | None, typer.Option("--output", "-o", help="A .zip file. Default: NAME.zip.")] = None,
    check: Annotated[bool, typer.Option(help="Compute a few replicates again from the bundle, to try it.")] = True,
) -> None:
    """Write a bundle for a journal. It has the study file, code, data, versions, results, replicates and report."""
    with visit(settings) as client:
        note(f"Wrote {find(client, study).bundle(path, check=check)}.")


def reproduce(
    path: Annotated[Path, typer.Argument(metavar="BUNDLE.zip", help="What `coverlab bundle` wrote.")],
    replicates: Annotated[
        int | None,
        typer.Option(min=1, max=limits.REPLICATES, help="How many of each condition to compute. Default: all."),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Run the bundle's code without asking.")] = False,
    workers: Annotated[int | None, typer.Option(help="Local worker processes. Default: one for each core.")] = None,
    scheduler: Annotated[str, typer.Option(help="A Dask address, or slurm://. Its workers must see $TMPDIR.")] = "",
) -> None:
    """Run a bundle again in a fresh home. Exit 0 says that its replicates and its results agree."""
    from coverlab.reproduction import unpacking, verdict
    from coverlab.results.text import printable

    stop_on_signals()
    with reporting(), tempfile.TemporaryDirectory(prefix="coverlab-") as scratch:
        folder = Path(scratch).resolve()
        (folder / "bundle").mkdir()
        unpacked = unpacking.unpack(path, folder / "bundle")
        if not yes and (code := unpacked.code()):
            _require_consent(printable(listed(code, 10)))
        # Named in full, or the environment's would stand in for them.
        home = {"catalogue": folder / "catalogue.sqlite", "store": folder / "store.zarr"}
        with (
            session({**home, "workers": workers, "scheduler": scheduler}) as client,
            warnings.catch_warnings(action="ignore", category=Note),
        ):
            outcome = verdict.reproduce(client, unpacked, replicates)
    for sentence in (*outcome.compared, *outcome.differences):
        print(printable(sentence))
    if outcome.differences:
        raise RunError(f"study {printable(unpacked.manifest.name)} was not reproduced.")
    print("All that was compared agrees.")


def _require_consent(code: str) -> None:
    said = f"has code, which would run here with your rights: {code}."
    if not sys.stdin.isatty():
        raise InputError(f"the bundle {said} There is no terminal to ask on. If you trust it, add --yes.")
    if not agrees(f"The bundle {said} Run it?"):
        raise RunError("nothing was run.")
