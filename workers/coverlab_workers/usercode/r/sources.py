"""A program's code in R: gathering it as a study is sealed, and sourcing it wherever the program is opened."""

import os
import socket
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from coverlab_workers.errors import InputError, RunError
from coverlab_workers.usercode import depends
from coverlab_workers.usercode.r import embedded
from coverlab_workers.usercode.r.errors import NotInstalled, SourcingFailed
from coverlab_workers.usercode.r.function import Description, RFunction, RSources, Script
from coverlab_workers.usercode.r.remote import RemoteSession
from coverlab_workers.usercode.walk import Walk, hashed


@dataclass(frozen=True)
class Location:
    """Where a function is: in a `file`, whose path is relative to the absolute `directory`."""

    file: str
    name: str
    directory: str

    @classmethod
    def of(cls, reference: str, directory: str | None) -> "Location":
        """Read "file:name". An absolute path is made relative, so that it means the same in a bundle."""
        file, _, name = reference.rpartition(":")
        folder = os.path.abspath(directory or ".")
        file = os.path.normpath(os.path.expanduser(file))
        if os.path.isabs(file):
            folder = folder if file.startswith(folder + os.sep) else os.path.dirname(file)
            file = os.path.relpath(file, folder)
        return cls(file, name, folder)

    @property
    def path(self) -> str:
        return os.path.normpath(os.path.join(self.directory, self.file))

    @property
    def reference(self) -> str:
        return f"{self.file}:{self.name}"


def with_objects(function: RFunction, objects: Mapping[str, Any]) -> RFunction:
    """Bind values to a function. They count in its fingerprint."""
    if not objects:
        return function
    return replace(function, objects=objects, fingerprint=hashed([function.fingerprint, Walk(dict(objects)).digest]))


@dataclass
class Gatherer:
    """Examines the R functions of one study, all in one R. `files` has the contents of all that they source."""

    files: dict[str, bytes] = field(default_factory=dict)
    session: RemoteSession | None = None
    _described: dict[Location, Description] = field(default_factory=dict)

    def function(self, location: Location) -> RFunction:
        """Raises `InputError` if it cannot be had, or this machine lacks something that it needs."""
        if location not in self._described:
            if not os.path.isfile(location.path):
                raise InputError(f"there is no file {location.path}. Correct the path.")
            with _on_this_machine():
                self.session = self.session or RemoteSession()
                description = self.session.describe(location.path, location.directory, location.name)
            self._described[location] = description
            self.files |= description.files
        return self._described[location].function

    def sources(self) -> RSources | None:
        """Give what the program is to say of them, or None if there are none."""
        if not self._described:
            return None
        scripts: dict[str, Script] = {}
        for location in self._described:
            script = scripts.get(location.path, Script(location.path, location.directory, ()))
            scripts[location.path] = replace(script, functions=(*script.functions, location.name))
        checksums = {path: depends.checksum(contents) for path, contents in self.files.items()}
        packages = {name for description in self._described.values() for name in description.packages}
        return RSources(tuple(scripts.values()), checksums, tuple(sorted(packages)))

    def close(self) -> None:
        if self.session:
            self.session.close()


@contextmanager
def _on_this_machine() -> Iterator[None]:
    try:
        yield
    except NotInstalled as error:
        raise InputError(
            f"on this machine, {socket.gethostname()}, {error} Any worker on another machine needs the same."
        ) from None
    except RunError as error:
        raise InputError(str(error)) from None


class OpenSources:
    """Sources a program's scripts in R, which is embedded in a sandbox and otherwise has a process of its own.

    `files` are those that travel with the program, of which any script may source the `shared` ones. They get copies in
    the folder `scratch`. `directory` is the user's working directory.
    """

    def __init__(
        self,
        sources: RSources,
        files: Mapping[str, bytes],
        shared: list[str],
        scratch: str,
        directory: str | None,
        *,
        is_sandbox: bool,
    ) -> None:
        depends.write(files, scratch)
        self._session: Any = embedded.start(scratch) if is_sandbox else RemoteSession()
        self._session.carry(list(files), shared, scratch)
        self._functions: dict[tuple[str, str], RFunction] = {}
        if directory and not all(map(os.path.exists, sources.files)):
            # A script may list the files of a folder in order to source them, so it is shown the copies.
            os.makedirs(scratch + directory, exist_ok=True)
            before = self._session.ask("change_folder", scratch + directory)
            self._source(sources)
            self._session.ask("change_folder", before)
        else:
            self._source(sources)
        self._session.ask("get_ready")

    def function(self, reference: str, directory: str | None) -> RFunction:
        location = Location.of(reference, directory)
        return self._functions[location.path, location.name]

    def close(self) -> None:
        """End R, if it has a process of its own."""
        if isinstance(self._session, RemoteSession):
            self._session.close()

    def _source(self, sources: RSources) -> None:
        for script in sources.scripts:
            for name in script.functions:
                try:
                    function = self._session.describe(script.path, script.directory, name).function
                except SourcingFailed as error:
                    raise RunError(f"{error}. Name any file that it reads in the study's `depends`.") from None
                self._functions[script.path, name] = replace(function, session=self._session)
