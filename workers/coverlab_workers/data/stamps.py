"""Telling whether a user's file is still as it was, and whether another machine sees the same one."""

import os
from pathlib import Path

from coverlab_workers.errors import UnseenFile

Stamp = tuple[int, int]
"""A size, and a time of last change in nanoseconds."""


def stamp(path: str, time: str = "st_mtime_ns") -> Stamp:
    """Of a folder, it sums up all the files within. It is zeros for what cannot be found."""
    try:
        files = [each for each in Path(path).rglob("*") if each.is_file()] if os.path.isdir(path) else [Path(path)]
        found = [each.stat() for each in files]
    except OSError:
        return 0, 0
    return sum(each.st_size for each in found), max((getattr(each, time) for each in found), default=0)


def are_unchanged(files: dict[str, Stamp]) -> bool:
    """Of a folder, only its presence is checked, since it may hold a million files."""
    return all(os.path.isdir(path) or stamp(path) == tuple(expected) for path, expected in files.items())


def require_unchanged(path: str, expected: Stamp) -> None:
    if not are_unchanged({path: expected}):
        raise UnseenFile(
            f"{path} has changed or gone since it was found, or neither the workers nor the process that runs the "
            "study can see it. Submit the study again, where the file is."
        )
