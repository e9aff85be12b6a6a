"""The folders under `data/`, which studies read and which never change: panels, cubes of users' grids, and bundles."""

from coverlab_workers.errors import RunError, StoreError
from coverlab_workers.storage import bundles, panels
from coverlab_workers.storage.cubes import Cube
from coverlab_workers.storage.paths import StorePath
from coverlab_workers.storage.zarr_metadata import DAMAGED, attributes


def is_intact(folder: StorePath) -> bool:
    """It reads all of it, a page at a time."""
    try:
        if "names" in (header := attributes(folder)):
            return panels.is_intact(folder, folder.name.rpartition("/")[2])
        Cube(folder).check() if "coverlab" in header else bundles.read(folder)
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
