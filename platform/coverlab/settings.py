"""Where the catalogue, the store and the scheduler are, and who is asking: from arguments, or else the environment."""

import getpass
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from coverlab_workers.errors import InputError, redact

Location = str | os.PathLike[str] | None

_POSTGRESQL = ("postgresql://", "postgres://", "postgresql+psycopg://")


@dataclass(frozen=True)
class Settings:
    """`catalogue` is a SQLite file, or PostgreSQL's URL. `store` is an absolute path, or a URL."""

    catalogue: Path | str = field(repr=False)
    store: str = field(repr=False)
    scheduler: Any = field(repr=False)
    owner: str
    home: Path
    # False if nobody said where the store is, as on a laptop that knows only the group's catalogue.
    names_store: bool = True

    @classmethod
    def resolve(
        cls, home: Location, catalogue: Location, store: Location, scheduler: Any, owner: str | None
    ) -> "Settings":
        names_store = bool(home or store or os.environ.get("COVERLAB_HOME") or os.environ.get("COVERLAB_STORE"))
        root = _local("home", home or os.environ.get("COVERLAB_HOME") or "coverlab-data")
        catalogue = os.fspath(catalogue or os.environ.get("COVERLAB_CATALOGUE") or root / "catalogue.sqlite")
        if catalogue == _without_password(usual := os.environ.get("COVERLAB_CATALOGUE", "")):
            catalogue = usual  # so a command that was printed without the password gets it from there
        store = os.fspath(store or os.environ.get("COVERLAB_STORE") or root / "store.zarr")
        remote = "://" in store and not store.startswith("file://")
        owner = owner or os.environ.get("COVERLAB_OWNER") or login()
        if not isinstance(owner, str) or len(owner) > 200 or not owner.isprintable():
            raise InputError(f"owner: must be a name of up to 200 printable characters, not {owner!r:.60}.")
        return cls(
            catalogue=catalogue if catalogue.startswith(_POSTGRESQL) else _local("catalogue", catalogue, "sqlite:///"),
            store=store.rstrip("/") if remote else str(_local("store", store)),
            scheduler=(os.environ.get("COVERLAB_SCHEDULER") or None) if scheduler is None else scheduler,
            owner=owner,
            home=root,
            names_store=names_store,
        )

    def flags(self) -> dict[str, str]:
        """Give the options that a command needs to reach this catalogue and store from any folder."""
        home = Path(self.store).parent
        if (self.catalogue, self.store) == (home / "catalogue.sqlite", str(home / "store.zarr")):
            return {"home": str(home)}
        return {"catalogue": _without_password(str(self.catalogue)), "store": self.store}


def _without_password(catalogue: str) -> str:
    """Take the password out of PostgreSQL's URL. The user's name and the other options stay."""
    if not catalogue.startswith(_POSTGRESQL):
        return catalogue
    address, _, query = re.sub(r"(://[^:@/]*):.*@", r"\1@", catalogue, flags=re.DOTALL).partition("?")
    options = [option for option in query.split("&") if option and "password" not in option.partition("=")[0]]
    return f"{address}?{'&'.join(options)}" if options else address


def _local(what: str, location: str | os.PathLike[str], scheme: str = "file://") -> Path:
    text = os.fspath(location)
    if text.startswith(scheme):
        text = unquote(text.removeprefix(scheme))
    elif "://" in text:
        schemes = "sqlite:/// or postgresql://" if what == "catalogue" else scheme
        raise InputError(f"the {what} {redact(text)} is not supported. Give a path, or a {schemes} URL.")
    if text in ("", ":memory:"):
        raise InputError(f"the {what} must be on disk, where other processes can reach it. Give a path.")
    return Path(text).expanduser().resolve()


def login() -> str:
    """Give the name of the user who runs this process."""
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name
        return "unknown"


def whole_number(name: str, value: int | None, least: int, most: int) -> int | None:
    if value is not None and (type(value) is not int or not least <= value <= most):
        raise InputError(f"{name}: must be a whole number from {least:,} to {most:,}, not {value!r}.")
    return value


def seconds(name: str, value: float, least: float) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not least <= value <= 1e6:
        raise InputError(f"{name}: must be from {least:g} to 1,000,000 seconds, not {value!r}.")
    return value
