"""Sealing the user's functions of one study: a snapshot of them all, which later edits do not change."""

import os
from collections.abc import Mapping, Sequence
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from coverlab_workers.errors import InputError
from coverlab_workers.spec import PlacedError
from coverlab_workers.usercode.fingerprint import Fingerprint
from coverlab_workers.usercode.loading import locations
from coverlab_workers.usercode.packing import Packer
from coverlab_workers.usercode.program import Import, ShippedCode, Terms
from coverlab_workers.usercode.r.sources import Gatherer, with_objects
from coverlab_workers.usercode.reach import Reach, texts_in

if TYPE_CHECKING:
    from coverlab_workers.usercode.component import UserCode


@dataclass(frozen=True)
class Unsealed:
    """A function to seal. `factors` count in its stream, and errors begin with its `place`."""

    component: "UserCode"
    factors: Mapping[str, Any] = field(default_factory=dict)
    place: str = ""


@dataclass(frozen=True)
class _Examined:
    reference: str
    directory: str | None
    version: str | None
    fingerprint: str
    position: int


def seal(
    pieces: Sequence[Unsealed], terms: Terms, files: Mapping[str, bytes], beside: Sequence[Import] = ()
) -> list[Any]:
    """Give a copy of each component, whose function is part of one program with the others.

    `files` are the contents of `terms.depends`. The modules `beside` are imported too, if they can be.
    """
    examiner = _Examiner(terms, [piece.component._passed() for piece in pieces])
    for entry in beside:
        with suppress(InputError):
            examiner.packer.add_module(entry.reference or f"{entry.module}:__name__", entry.directory)
    examined = []
    with closing(examiner.r) as in_r:
        for piece in pieces:
            try:
                examined.append(examiner.examine(piece.component))
            except InputError as error:
                raise PlacedError(f"{piece.place}: {error}" if piece.place else str(error)) from error.__cause__
    program = replace(examiner.packer.pack(terms, {**files, **in_r.files}), r=in_r.sources())
    sealed = []
    for piece, code in zip(pieces, examined, strict=True):
        shipped = ShippedCode(code.reference, code.fingerprint, program, code.position, piece.factors)
        update = {"function": shipped, "version": code.version, "directory": code.directory}
        sealed.append(piece.component.model_copy(update=update | {"label": piece.component.name}))
    return sealed


class _Examiner:
    """Finds each function and its fingerprint, once for all the components that share it."""

    def __init__(self, terms: Terms, passed: list[Any]) -> None:
        self.packer = Packer()
        self.r = Gatherer()
        self._terms = terms
        # A method can be passed a generator's factors, and any of them may be a formula.
        self._passed = texts_in(passed)
        self._known: dict[tuple[Any, ...], _Examined] = {}

    def examine(self, component: "UserCode") -> _Examined:
        if component.type == "r":
            return self._examine_r(component)
        is_named = isinstance(component.function, str)
        directory: str | None
        if is_named:
            reference = component.function
            directory = os.path.abspath(component.directory or ".")
            self.packer.add_module(reference, directory)
            target = self.packer.loader.load(reference, directory)
        else:
            target = component._target()
            reference, directory = locations(target)
        component._callable(target)
        own_version = getattr(target, "version", None)
        version = component.version or (str(own_version) if isinstance(own_version, str | int) else None)
        texts = texts_in(component._passed())
        key = id(target), reference, directory, version, texts
        if key not in self._known:
            with self.packer.loader.inside(reference, directory) if is_named else nullcontext():
                reach = Reach(target, texts, self.packer.walks)
                fingerprint = self._fingerprint(target, reach, None if version else reference)
                reach.widen(self._passed)
            position = self.packer.add(target, reach, directory if is_named else None)
            self._known[key] = _Examined(reference, directory, version, fingerprint, position)
        return self._known[key]

    def _examine_r(self, component: Any) -> _Examined:
        location = component._location
        objects = component._objects
        key = location, component.version, *objects, *map(id, objects.values())
        if key not in self._known:
            target = with_objects(self.r.function(location), objects)
            position = self.packer.add(target, Reach(objects, (), self.packer.walks), None)
            self._known[key] = _Examined(
                location.reference, location.directory, component.version, target.fingerprint, position
            )
        return self._known[key]

    def _fingerprint(self, target: Any, reach: Reach, unversioned: str | None) -> str:
        first = Fingerprint(target) if self._terms.streams == 1 else None
        doubts = first.doubts if first else reach.doubts
        if doubts and unversioned:
            raise InputError(
                f"cannot tell when {unversioned} is edited, because {doubts[0]}. Change that, or give it "
                'a `version` (version = "1") and raise the version with each edit.'
            )
        return first.digest if first else reach.fingerprint()
