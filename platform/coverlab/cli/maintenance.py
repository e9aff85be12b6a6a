"""The commands that look after stored results."""

import sys
from typing import Annotated

import typer

import coverlab
from coverlab.cli import output
from coverlab.cli.output import Format, Settings, note
from coverlab.cli.session import SomeStudy, Study, Style, agrees, find, on_a_client, visit
from coverlab_workers.errors import InputError, RunError, counted

_CURES = {
    "block": "Damaged blocks are marked: a queued study is back in the queue, and any other needs running again.",
    "metadata": "Running any of the studies again, or copying it from a backup, restores lost metadata.",
    "data": "Running a study again restores its copy of the data, and submitting it again that of its code.",
    "cube": "A damaged cube needs all its files ingested again, with --replace.",
}


@on_a_client("store")
def verify(settings: Settings, study: SomeStudy = None, style: Style = Format.table) -> None:
    """Check the store for damage. Damaged blocks are marked to be run again, and the exit code is then 1."""
    out = sys.stdout
    with visit(settings) as client:
        if client.query("SELECT name FROM studies LIMIT 1").empty:
            raise InputError("the catalogue has no studies to verify. Check COVERLAB_HOME and COVERLAB_CATALOGUE.")
        damage = client.verify(study and find(client, study).name)
    if len(damage) or style != Format.table:
        output.table(damage, style, out)
    if len(damage):
        raise RunError(" ".join(["the store is damaged.", *(_CURES[what] for what in damage["what"].unique())]))
    note("The store is sound.")


@on_a_client("store", "owner")
def delete(
    settings: Settings, study: Study, yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")] = False
) -> None:
    """Delete a study, and the replicates that no other study shares. Deleting ingest/NAME deletes that cube."""
    with visit(settings) as client:
        status = client._deletable((run := find(client, study)).name)
        what = f"its {counted(status['replicates_done'], 'replicate')}" if run._results.has_replicates else "its cube"
        if (answer := yes or agrees(f"Delete {status['name']}, with {what}, for good?")) is None:
            raise InputError("nobody answered, so nothing was deleted. In a script, add --yes.")
        if not answer:
            raise RunError("nothing was deleted.")
        gone, shared = client.delete(status["name"])
        note(f"{status['name']} is deleted. Conditions removed: {gone:,}. Kept for other studies: {shared:,}.")


@on_a_client("store")
def gc(
    settings: Settings,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list what would go.")] = False,
    style: Style = Format.table,
) -> None:
    """Remove from the store whatever no study uses. The replicates that stay are compacted."""
    out = sys.stdout
    with visit(settings, "Run the same command to resume.") as client:
        found = client.gc(dry_run=dry_run)
    if len(found) or style != Format.table:
        output.table(found, style, out)
    amount = f"{counted(found['files'].sum(), 'file')}, of {found['megabytes'].sum():,.1f} MB"
    note(f"{'This would remove' if dry_run else 'Removed'} {amount}." if len(found) else "There is nothing to remove.")


@on_a_client("store")
def copy(
    settings: Settings,
    studies: Annotated[list[str] | None, typer.Argument(metavar="[STUDY]...", help="Default: all, with cubes.")] = None,
    to: Annotated[str | None, typer.Option(help="The folder to copy to, as a home.")] = None,
    to_catalogue: Annotated[str | None, typer.Option(help="The catalogue to copy to.")] = None,
    to_store: Annotated[str | None, typer.Option(help="The store to copy to.")] = None,
) -> None:
    """Copy studies to another catalogue and store. Only what is missing there is written."""
    if not (to or (to_catalogue and to_store)):
        raise InputError("say where to: --to FOLDER, or --to-catalogue and --to-store.")
    if to and "://" in to:
        raise InputError("--to takes a folder. For URLs, use --to-catalogue and --to-store.")
    # Named in full, or the environment's would stand in for them.
    there = {"catalogue": to_catalogue or f"{to}/catalogue.sqlite", "store": to_store or f"{to}/store.zarr"}
    with (
        visit(settings, "Run the same command to resume.") as client,
        coverlab.Client(catalogue=there["catalogue"], store=there["store"]) as target,
    ):
        names = client.copy(target, [find(client, study).name for study in studies or ()] or None)
    note(f"Copied: {', '.join(names)}." if names else "There are no studies to copy.")
