"""Deleting a study, and what it alone holds in the store."""

from collections.abc import Callable, Collection
from functools import partial
from typing import TypeVar

import sqlalchemy as sa

from coverlab.catalogue import leftovers, maintenance, studies
from coverlab.catalogue.database import CatalogueError
from coverlab.holdings import Holdings
from coverlab.scheduling.backend import Backend
from coverlab.studies import recipes
from coverlab_workers.errors import InputError
from coverlab_workers.storage.paths import StorePath

T = TypeVar("T")

_FILES_AT_ONCE = 200


def require_deletable(connection: sa.Connection, name: str, owner: str) -> None:
    studies.require_study(connection, name)
    studies.require_owner(connection, name, owner)
    if studies.status(connection, name)["state"] == studies.RUNNING:
        raise InputError(f"study {name} is running. Cancel it first.")


def delete(backend: Backend, name: str) -> tuple[int, int]:
    """Returns how many conditions were deleted, and how many stay for other studies.

    The catalogue's rows go first, and leave a list of the folders to remove. So the next deletion, or `gc`, finishes
    one that was interrupted.
    """
    backend.check_store()
    counts = despite_full_disk(backend, partial(_drop, backend, name), partial(_make_room, backend, name))
    with backend.database.reading() as connection:
        folders = leftovers.of_all_but(connection, studies.names(connection))
    remove(backend, folders)
    return counts


def despite_full_disk(backend: Backend, change: Callable[[], T], remove_files: Callable[[], None]) -> T:
    """Change the catalogue. If its disk is full, try again without its reserve, and then without the files too."""
    for make_room in (backend.database.give_up_reserve, remove_files):
        try:
            return change()
        except CatalogueError as error:
            if not error.is_full:
                raise
            make_room()
    return change()


def _drop(backend: Backend, name: str) -> tuple[int, int]:
    studies.mark_abandoned(backend.database)
    with backend.database.writing() as connection:
        folders = _folders_of(connection, backend, name)
        holdings = Holdings.of(connection, name, backend)
        keys = {each.condition for each in studies.scenarios_of(connection, name)}
        leftovers.add(connection, name, folders)
        maintenance.drop_study(connection, name)
        holdings.delete_rows(connection)
        maintenance.forget_blocks(connection, keys)
        shared = keys & maintenance.conditions(connection, used=True)
    return len(keys - shared), len(shared)


def _folders_of(connection: sa.Connection, backend: Backend, name: str) -> set[str]:
    require_deletable(connection, name, backend.settings.owner)
    own = {folder.name for folder in Holdings.of(connection, name, backend).folders()}
    return recipes.folders(studies.scenarios_of(connection, name)) | own


def _make_room(backend: Backend, name: str) -> None:
    """Remove the files that are the study's alone, before its deletion has been recorded."""
    with backend.database.reading() as connection:
        folders = _folders_of(connection, backend, name)
        shared = condition_folders(connection, used=True, but_for=name) | _data_in_use(connection, but_for=name)
    for folder in folders - shared:
        for part in parts(backend, folder):
            part.remove()


def condition_folders(connection: sa.Connection, *, used: bool, but_for: str | None = None) -> set[str]:
    return {f"conditions/{key}" for key in maintenance.conditions(connection, used=used, but_for=but_for)}


def _data_in_use(connection: sa.Connection, but_for: str | None = None) -> set[str]:
    rows = (row for row in maintenance.scenarios_with_data(connection) if row.study != but_for)
    return {f"data/{key}" for row in rows for key in recipes.data_keys(row.definition)}


def in_use(connection: sa.Connection, backend: Backend) -> set[str]:
    """The folders that studies need, other than those of conditions."""
    own = (Holdings.of(connection, name, backend).needed(connection) for name in studies.names(connection))
    return _data_in_use(connection).union(*own)


def parts(backend: Backend, folder: str) -> list[StorePath]:
    """A condition also has a folder of blocks."""
    group, _, key = folder.partition("/")
    return [backend.store.path / folder, *([backend.store.path / "blocks" / key] if group == "conditions" else [])]


def remove(backend: Backend, folders: Collection[str]) -> list[str]:
    """Remove and name those of the folders that no study uses. Data stay while anyone is uploading."""
    with backend.database.writing() as connection:
        keys = [folder.removeprefix("conditions/") for folder in folders if folder.startswith("conditions/")]
        maintenance.forget_blocks(connection, keys)
        used = in_use(connection, backend) if len(keys) < len(folders) else set()
        latest = maintenance.last_change(connection)

    def is_unused(folder: str, connection: sa.Connection) -> bool:
        nonlocal used, latest
        if folder.startswith("conditions/"):
            return maintenance.is_unused(connection, folder.removeprefix("conditions/"))
        if latest != (now := maintenance.last_change(connection)):
            used, latest = in_use(connection, backend), now
        return folder not in used and not leftovers.is_uploading(connection, backend.upload_token)

    removed = [folder for folder in sorted(folders) if _remove(backend, folder, partial(is_unused, folder))]
    with backend.database.writing() as connection:
        used |= condition_folders(connection, used=True)
        leftovers.forget(connection, set(removed))
        leftovers.forget(connection, used, except_of=set(studies.names(connection)))
    return removed


def _remove(backend: Backend, folder: str, is_unused: Callable[[sa.Connection], bool]) -> bool:
    """Someone may submit the same again meanwhile. So files go a few at a time, while no scenario can be entered.

    The header goes first, since it is what marks a folder as complete.
    """
    for part in parts(backend, folder):
        files = sorted(part.files(), key=lambda file: file != "zarr.json")
        for first in range(0, len(files) + 1, _FILES_AT_ONCE):
            with backend.database.transaction("record") as connection:
                if not is_unused(connection):
                    return False
                part.remove_files(files[first : first + _FILES_AT_ONCE])
                if first + _FILES_AT_ONCE > len(files):
                    part.remove()
                    if part.name.startswith("blocks/"):
                        maintenance.drop_condition(connection, folder.removeprefix("conditions/"))
    return True
