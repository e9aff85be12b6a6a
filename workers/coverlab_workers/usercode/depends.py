"""The files that a study's code depends on: reading them, and giving a worker the same ones."""

import glob
import hashlib
import os
import sys
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from coverlab_workers import limits
from coverlab_workers.errors import InputError, RunError


def read(patterns: Iterable[str]) -> dict[str, bytes]:
    """Read the files that these paths, folders and patterns name. Returns their contents by absolute path."""
    paths = sorted({path for pattern in patterns for path in _matches(pattern)})
    try:
        size = sum(map(os.path.getsize, paths))
        if size > limits.DEPENDS_BYTES:
            raise InputError(
                f"depends: these files have {size:,} bytes, and the limit is {limits.DEPENDS_BYTES:,}. Leave the "
                "largest out, and keep it where the workers can read it."
            )
        return {path: Path(path).read_bytes() for path in paths}
    except OSError as error:
        raise InputError(f"depends: {error.filename} cannot be read: {error.strerror}.") from None


def checksum(contents: bytes) -> str:
    return hashlib.sha256(contents).hexdigest()


def are_in_place(files: Mapping[str, bytes]) -> bool:
    """Tell whether this machine has these very contents under these paths."""
    try:
        return all(Path(path).read_bytes() == contents for path, contents in files.items())
    except (OSError, RunError):
        return False


def write(files: Mapping[str, bytes], mirror: str) -> None:
    """Write the files as if the folder `mirror` were the root."""
    for path, contents in files.items():
        copy = Path(mirror + os.path.normpath(os.sep + path))
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(contents)


def refuse_originals(files: Mapping[str, bytes]) -> None:
    """From now on, refuse to open a file under its own path if it has other contents there."""
    edited = {path for path, contents in files.items() if not are_in_place({path: contents})}

    def refuse(event: str, arguments: tuple[Any, ...]) -> None:
        path = arguments[0] if event == "open" else None
        if isinstance(path, str | os.PathLike) and os.path.normpath(path) in edited:
            raise RunError(
                f"{path} is missing, or has changed since the study was submitted. To read the copy that travels with "
                "the study, open it by a path relative to the working directory, or to a module's `__file__`."
            )

    if edited:
        sys.addaudithook(refuse)


def _matches(pattern: str) -> list[str]:
    path = os.path.abspath(os.path.expanduser(pattern))
    # The name of a folder on the way may have brackets, which a pattern would take for a choice of letters.
    folder = next(parent for parent in (Path(path), *Path(path).parents) if os.path.exists(parent))
    rest = os.path.relpath(path, folder)
    names = [os.path.normpath(folder / name) for name in glob.glob(rest, root_dir=folder, recursive=True)]
    files = [path] if os.path.isfile(path) else [file for name in names for file in _files_in(name)]
    if not files:
        raise InputError(f"depends: no file matches {path}. Correct the path, or remove it.")
    return files


def _files_in(path: str) -> list[str]:
    if not os.path.isdir(path):
        return [path]
    inside = (os.path.join(path, name) for name in glob.glob("**", root_dir=path, recursive=True))
    return [file for file in inside if os.path.isfile(file) and "__pycache__" not in Path(file).parts]
