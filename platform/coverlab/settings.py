"""Where the catalogue, the store and the scheduler are: from arguments, or else the environment."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from coverlab_workers.errors import InputError

Location = str | os.PathLike[str] | None


@dataclass(frozen=True)
class Settings:
    catalogue: Path
    store: Path
    scheduler: Any

    @classmethod
    def resolve(cls, home: Location, catalogue: Location, store: Location, scheduler: Any) -> "Settings":
        root = _local("home", home or os.environ.get("COVERLAB_HOME") or "coverlab-data", "file://")
        catalogue = catalogue or os.environ.get("COVERLAB_CATALOGUE") or root / "catalogue.sqlite"
        store = store or os.environ.get("COVERLAB_STORE") or root / "store.zarr"
        return cls(
            catalogue=_local("catalogue", catalogue, "sqlite:///"),
            store=_local("store", store, "file://"),
            scheduler=os.environ.get("COVERLAB_SCHEDULER") or None if scheduler is None else scheduler,
        )


def _local(what: str, location: str | os.PathLike[str], scheme: str) -> Path:
    text = os.fspath(location)
    if text.startswith(scheme):
        text = unquote(text.removeprefix(scheme))
    elif "://" in text:
        raise InputError(f"the {what} {redact(text)} is not supported. Give a path, or a {scheme} URL.")
    if text in ("", ":memory:"):
        raise InputError(f"the {what} must be on disk, where other processes can reach it. Give a path.")
    return Path(text).expanduser().resolve()


def redact(url: str) -> str:
    """The URL without its credentials or its query, which may hold more."""
    return re.sub(r"^([^/@]*://)?.*@", r"\1***@", url, flags=re.DOTALL).partition("?")[0]
