"""Finding the ISCCP files among some files and folders."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from coverlab.readers.files import expand
from coverlab.readers.request import note
from coverlab_workers.errors import InputError, listed
from coverlab_workers.isccp import names


@dataclass(frozen=True)
class ArchiveFile:
    """`stamp` is the size and the time of last change, by which a file is known to be as it was."""

    path: str
    name: names.Name
    stamp: tuple[int, int]


def find(paths: Sequence[str]) -> list[ArchiveFile]:
    """In order of path, and all of one product. Folders are searched to any depth."""
    found, ignored = [], []
    for path in sorted({os.path.abspath(each) for given in paths for each in _files(given)}):
        if name := names.parse(os.path.basename(path)):
            if path != (shown := path.encode(errors="replace").decode()):
                raise InputError(f"the path {shown} is not valid UTF-8. Rename its folder.")
            found.append(ArchiveFile(path, name, _stamp(path)))
        else:
            ignored.append(os.path.basename(path))
    if not found:
        seen = f" Those there are named otherwise: {listed(ignored, 3)}." if ignored else ""
        raise InputError(
            f"there are no ISCCP files in {listed(list(paths), 3)}.{seen} A file must keep its own name, such as "
            "ISCCP.D2.0.GLOBAL.1990.01.99.9999.GPC, which gives its date and version. Other netCDF files, such as "
            'those of obs4MIPs, need no ingestion: a study reads them with path = "FILE" under [data].'
        )
    products = {each.name.product: os.path.basename(each.path) for each in reversed(found)}
    if len(products) > 1:
        examples = " and ".join(f"{product} ({name})" for product, name in sorted(products.items()))
        raise InputError(f"a cube holds one product, and these files are {examples}. Give each a cube of its own.")
    if ignored:
        note(f"ignored, as not named like ISCCP data: {listed(ignored, 5)}.")
    return found


def _files(given: str) -> Iterator[str]:
    def refuse(error: OSError) -> None:
        raise InputError(f"the folder {error.filename} cannot be read: {error.strerror}.")

    seen: set[Path] = set()
    for path in expand(given):
        if not path.is_dir():
            yield os.fspath(path)
            continue
        for folder, inside, files in os.walk(path, onerror=refuse, followlinks=True):
            if (real := Path(folder).resolve()) in seen:  # a link back to where it came from
                inside.clear()
                continue
            seen.add(real)
            inside.sort()
            yield from (os.path.join(folder, name) for name in files)


def _stamp(path: str) -> tuple[int, int]:
    try:
        status = os.stat(path)
    except OSError:  # reading it will fail too, and say why
        return 0, 0
    return status.st_size, status.st_mtime_ns
