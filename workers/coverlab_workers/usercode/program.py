"""All of one study's code: what travels to the workers, and what stands for it in each task."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from coverlab_workers.hashing import digest
from coverlab_workers.usercode.loading import Loader
from coverlab_workers.usercode.modules import Module
from coverlab_workers.usercode.r.function import RSources
from coverlab_workers.usercode.settings import Saved


@dataclass(frozen=True)
class Terms:
    """What a study says of all its code. `depends` has the checksum of each file, by its path.

    A study gets a new `edition` each time that it is told to compute afresh.
    """

    streams: int = 1
    common: tuple[str, ...] = ()
    depends: Mapping[str, str] = field(default_factory=dict)
    edition: str | None = None

    def revision(self) -> str | None:
        """Hash what changes the keys of its conditions, and never their random numbers."""
        files = [[os.path.basename(path), checksum] for path, checksum in sorted(self.depends.items())]
        return digest([files, self.edition]) if files or self.edition else None


@dataclass(frozen=True)
class Import:
    """A module to import, with `directory` first on the path. It was in `file`, and `reference` names it."""

    module: str
    directory: str | None
    file: str | None = None
    reference: str | None = None


@dataclass(frozen=True)
class Expected:
    """A global that importing gives as the user has it. If a worker gets another value, a `spare` takes its place."""

    namespace: int
    name: str
    digest: str
    spare: bytes | None


@dataclass(frozen=True)
class Parcel:
    """What a worker needs to open a program. It is sent to each worker once, and is never stored.

    Namespaces are numbered: first those of the program's imports, and then those of the `scripts`.

    Attributes
    ----------
    texts : tuple of dict
        For each import, the user's modules that it needs.
    files : dict
        The contents of `depends` and of the R files, by path.
    pickled : bytes or None
        The functions, and the globals that travel by value. The queue has none, and finds functions by their names.
    scripts : tuple of dict
        The `__name__` and the like of each namespace that cannot be imported.
    settings : dict
        Those of libraries, in the session of a script or a notebook.
    path : tuple of str
        The user's `sys.path`.
    transcript : Module or None
        In the queue, the text of the functions that have no name to be found by.
    """

    texts: tuple[Mapping[str, Module], ...]
    files: Mapping[str, bytes]
    pickled: bytes | None = None
    scripts: tuple[dict[str, Any], ...] = ()
    expected: tuple[Expected, ...] = ()
    settings: Saved = field(default_factory=dict)
    path: tuple[str, ...] = ()
    transcript: Module | None = None


class Source(Protocol):
    """A queued study's modules and files, in the store."""

    @property
    def keys(self) -> Mapping[str, str]: ...

    def parcel(self, imports: int) -> Parcel: ...


@dataclass(frozen=True)
class Origin:
    """What only the submitting process has of a program.

    `functions` are the user's own objects. `changed` names the globals that differ from a fresh import.
    """

    parcel: Parcel
    functions: list[Any]
    loader: Loader
    changed: list[str]


@dataclass(frozen=True, eq=False)
class Program:
    """Its parcel comes from its `origin`, which pickling leaves behind; or for the queue, from its `source`.

    `directory` is the user's working directory, and `r` has its code in R, if there is any.
    """

    key: str
    terms: Terms
    imports: tuple[Import, ...]
    directory: str | None
    source: Source | None = None
    origin: Origin | None = field(default=None, repr=False)
    r: RSources | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"origin": None}


@dataclass(frozen=True)
class ShippedCode:
    """One function or object of a program, as it was at submission. It has a `position` among those pickled.

    `factors` are what the study gives it that count in its random stream.
    """

    reference: str
    fingerprint: str
    program: Program
    position: int | None = None
    factors: Mapping[str, Any] = field(default_factory=dict)
