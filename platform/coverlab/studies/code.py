"""A study's own code: sealing it all as one program, and the keys that speak of it."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator

from coverlab_workers.spec import Component, as_tuple, distinct, path_as_text
from coverlab_workers.usercode import depends
from coverlab_workers.usercode.component import UserCode
from coverlab_workers.usercode.program import Program, Terms
from coverlab_workers.usercode.reach import fingerprint

StreamsKey = Literal[1, 2]
CommonKey = Annotated[tuple[str, ...], BeforeValidator(as_tuple), AfterValidator(distinct)]
DependsKey = Annotated[tuple[str, ...], BeforeValidator(lambda given: tuple(map(path_as_text, as_tuple(given))))]


def terms_of(streams: int, common: tuple[str, ...], files: Mapping[str, bytes], edition: str | None = None) -> Terms:
    return Terms(streams, common, {path: depends.checksum(contents) for path, contents in files.items()}, edition)


def under_terms(program: Program, streams: int, edition: str | None) -> Callable[[Component], Any]:
    """Give a function that puts the components of a program, which this process has sealed, under other terms."""
    assert program.origin is not None
    functions = program.origin.functions
    changed = replace(program, terms=replace(program.terms, streams=streams, edition=edition))
    fingerprints: dict[int, str] = {}

    def convert(component: Component) -> Component:
        if not isinstance(component, UserCode):
            return component
        code = replace(component.function, program=changed)
        if streams < program.terms.streams:
            if code.position not in fingerprints:
                fingerprints[code.position] = fingerprint(functions[code.position], (), streams)
            code = replace(code, fingerprint=fingerprints[code.position])
        return component.model_copy(update={"function": code})

    return convert
