"""Finding the ISCCP files among some files and folders."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from coverlab.readers.files import expand
from coverlab_workers.data.stamps import Stamp, stamp
from coverlab_workers.errors import InputError, listed, note
from coverlab_workers.isccp import names


@dataclass(frozen=True)
class ArchiveFile:
    path: str
    name: names.Name
    stamp: Stamp


def find(paths: Sequence[str]) -> list[ArchiveFile]:
    """Those with the names of ISCCP data, in order, and all of one product. Folders are searched to any depth."""
    found, ignored = [], []
    for path in sorted({os.path.abspath(each) for given in paths for each in _files(given)}):
        if name := names.parse(os.path.basename(path)):
            if path != (shown := path.encode(errors="replace").decode()):
                raise InputError(f"the path {shown} is not valid UTF-8. Rename its folder.")
            found.append(ArchiveFile(path, name, stamp(path)))
        else:
            ignored.append(os.path.basename(path))
    products = {each.name.product: os.path.basename(each.path) for each in reversed(found)}
    if len(products) > 1:
        examples = " and ".join(f"{product} ({name})" for product, name in sorted(products.items()))
        raise InputError(f"a cube holds one product, and these files are {examples}. Give each a cube of its own.")
    if ignored and found:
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
