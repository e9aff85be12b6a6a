"""The files that a study names, wherever in its specification they stand."""

import glob
import hashlib
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from coverlab.studies.descriptions import DESCRIPTIONS
from coverlab_workers.hashing import digest

# The keys whose text is a path, if anything has that name. Other keys count if their text looks like a file's name.
PATH_KEYS = ("path", "paths", "mask", "model", "like", "regions", "directory", "depends")
# Their text is never a path that coverlab opens, and neither is any in these tables.
_OTHER_TEXTS = ("name", "label", "aims", "cube")
_OTHER_TABLES = ("where", "columns", "design", DESCRIPTIONS)
GRID_SUFFIXES = (".nc", ".nc4", ".grib", ".grib1", ".grib2", ".grb", ".grb1", ".grb2")
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_LARGEST_HASHED = 20_000_000


def with_texts(value: Any, change: Callable[[str, str], Any], key: str = "") -> Any:
    """Copy a specification or a study file's tables. `change` is given each text that may be a path, and its key."""
    if isinstance(value, dict):
        if "type" in value and "function" in value:  # all else is passed to the user's code
            others = value.keys() - {"directory"}
        else:
            others = {*_OTHER_TABLES, *(name for name in _OTHER_TEXTS if isinstance(value.get(name), str))}
        return {name: item if name in others else with_texts(item, change, name) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [with_texts(item, change, key) for item in value]
    may_be_path = isinstance(value, str) and (key in PATH_KEYS or os.path.splitext(value)[1][1:2].isalpha())
    return change(key, value) if may_be_path else value


def with_data_files(specification: Any, directory: str, change: Callable[[str], str]) -> Any:
    """Copy a specification, and `change` the absolute path or pattern of each of its files of data."""

    def of_text(key: str, text: str) -> str:
        location = os.path.normpath(os.path.join(directory, os.path.expanduser(text)))
        if key in ("directory", "depends"):
            return text
        # A mask may be a word and a model a name, and so may any text that has no file's ending.
        is_named = key in ("path", "paths") or (key in PATH_KEYS and os.path.isabs(text))
        is_word = key == "mask" and "." not in text
        return change(location) if is_named or (not is_word and files_at(location)) else text

    return with_texts(specification, of_text)


def files_at(location: str) -> list[str]:
    """List the files that a path, a folder or a pattern stands for."""
    matches = [location] if os.path.exists(location) else sorted(glob.glob(location, recursive=True))
    files = []
    for match in map(Path, matches):
        if match.is_dir():
            files += _files_in(match)
            continue
        beside = map(match.with_suffix, _SHAPEFILE_PARTS) if match.suffix == ".shp" else ()
        files += [str(file) for file in (match, *beside) if file.exists()]
    return sorted(set(files))


def _files_in(folder: Path) -> list[str]:
    """A folder of grids stands for those alone. Any other stands for all but its hidden files, which Zarr's are not."""
    grids = [str(path) for path in folder.glob("[!.]*") if path.suffix.lower() in GRID_SUFFIXES and path.is_file()]
    if grids:
        return grids
    files = []
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        files += [os.path.join(parent, name) for name in names if not name.startswith(".") or name.startswith(".z")]
    return list(filter(os.path.isfile, files))


def marks(location: str) -> dict[str, str]:
    """Hash the sizes and times of those files, and their contents too if they are small."""
    files = files_at(location)
    stats = [os.stat(file) for file in files]
    stamps = [[file, stat.st_size, stat.st_mtime_ns] for file, stat in zip(files, stats, strict=True)]
    if sum(stat.st_size for stat in stats) > _LARGEST_HASHED:
        return {"stamps": digest(stamps)}
    return {"contents": digest([files, list(checksums(files))])}


def checksums(files: Iterable[str | Path]) -> Iterable[str]:
    for path in files:
        with open(path, "rb") as file:
            yield hashlib.file_digest(file, "sha256").hexdigest()
