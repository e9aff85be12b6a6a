"""Deleting a study, and what it alone holds in the store."""

from collections.abc import Callable

import sqlalchemy as sa

from coverlab.catalogue import maintenance, studies
from coverlab.kinds import kind_named
from coverlab.scheduling.backend import Backend
from coverlab.studies import recipes
from coverlab_workers.errors import InputError
from coverlab_workers.storage.paths import StorePath

_FILES_AT_ONCE = 200


def require_deletable(connection: sa.Connection, name: str, owner: str) -> None:
    studies.require_study(connection, name)
    studies.require_owner(connection, name, owner)
    if (state := studies.status(connection, name)["state"]) == studies.RUNNING:
        raise InputError(f"study {name} is {state}. Cancel it first.")


def delete(backend: Backend, name: str) -> tuple[int, int]:
    """Returns how many conditions were deleted, and how many stay for other studies.

    The catalogue's rows go first, so an interruption leaves only files that nothing reads. The next deletion removes
    the leftover files of conditions, but not those of data or cubes.
    """
    store = backend.store
    studies.mark_abandoned(backend.database)
    backend.check_store()
    with backend.database.writing() as connection:
        require_deletable(connection, name, backend.settings.owner)
        results = kind_named(studies.status(connection, name)["kind"]).results(name, backend)
        data = _data_in_use(connection)
        counts = maintenance.drop_study(connection, name)
        data -= _data_in_use(connection)
        results.delete_rows(connection)
        keys = maintenance.unused_conditions(connection)
    for key in keys:
        _remove(backend, store.folder(key), lambda at, key=key: bool(maintenance.unused_conditions(at, key)), key)  # type: ignore[misc]
    for key in data:
        _remove(backend, store.data(key), lambda at, key=key: key not in _data_in_use(at))  # type: ignore[misc]
    for folder in results.folders():
        _remove(backend, folder, lambda at: name not in studies.names(at))
    return counts


def _data_in_use(connection: sa.Connection) -> set[str]:
    return {key for row in maintenance.scenarios_with_data(connection) for key in recipes.data_keys(row.definition)}


def _remove(
    backend: Backend, folder: StorePath, is_unused: Callable[[sa.Connection], bool], condition: str = ""
) -> None:
    """Someone may submit the same again meanwhile. So files go a few at a time, while no scenario can be entered.

    The header goes first: without it a new run takes none of the rest for its own.
    """
    files = sorted(folder.files(), key=lambda file: file != "zarr.json")
    for first in range(0, len(files) + 1, _FILES_AT_ONCE):
        with backend.database.transaction("record") as connection:
            if not is_unused(connection):
                return
            folder.remove_files(files[first : first + _FILES_AT_ONCE])
            if first + _FILES_AT_ONCE > len(files):
                folder.remove()
                if condition:
                    maintenance.drop_condition(connection, condition)
