"""The folders under `data/`, which studies read and which never change: panels, cubes, bundles and users' code."""

from coverlab_workers.errors import RunError, StoreError
from coverlab_workers.storage import bundles, panels
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.sources import StoredFiles, StoredSource
from coverlab_workers.storage.zarr_metadata import DAMAGED, attributes


def is_intact(folder: StorePath) -> bool:
    """It reads all of it, a page at a time."""
    from coverlab_workers.storage.cubes import Cube  # it brings xarray, which most studies do not need

    try:
        header, key = attributes(folder), folder.name.rpartition("/")[2]
        if "names" in header:
            return panels.is_intact(folder, key)
        if "modules" in header:
            return bool(StoredSource(StorePath(folder.root), key).modules())
        if "files" in header:
            return bool(StoredFiles(StorePath(folder.root), key).files())
        if "coverlab" in header:
            Cube(folder).check()
        else:
            bundles.read(folder)
    except StoreError:
        raise
    except (RunError, *DAMAGED):
        return False
    return True


def copy(old: StorePath, new: StorePath) -> None:
    """The header goes last, and marks the copy as complete."""
    files = sorted(old.files(), key=lambda file: file == "zarr.json")
    for some in (files[:-1], files[-1:]):
        new.each(lambda file: (new / file).write((old / file).read()), some)
