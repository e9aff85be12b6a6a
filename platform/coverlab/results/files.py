"""Files that users ask for: their names are checked first, and they appear whole or not at all."""

import os
import uuid
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from coverlab_workers.errors import InputError, choices


def require_suffix(path: str | os.PathLike[str], endings: Collection[str]) -> str:
    """Give the path's suffix, which must be one of `endings`. Its folder must exist."""
    path = Path(path)
    if path.suffix.lower() not in endings:
        raise InputError(f"the ending of {path} must give the format. {choices(path.suffix, endings)}")
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{path} is a folder." if path.is_dir() else f"there is no folder {path.parent}. Create it.")
    return path.suffix.lower()


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Give a temporary path, which replaces `path` once the block has ended without an error."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)
