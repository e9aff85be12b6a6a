"""What to take from a file."""

from collections.abc import Sequence
from dataclasses import dataclass

from coverlab_workers.errors import InputError, choices


@dataclass(frozen=True)
class Request:
    variables: tuple[str, ...] | None = None
    time: str | None = None
    series: str | None = None
    box: tuple[float, ...] | None = None
    mean: bool = False


def require(what: str, name: str, present: Sequence[str]) -> str:
    if name not in present:
        raise InputError(f"there is no {what} {name!r}. {choices(name, present)}")
    return name
