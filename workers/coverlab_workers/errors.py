"""The exceptions that coverlab raises, and the wording that their messages share."""

import bisect
import difflib
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

# The category of the warning that a replicate gave other numbers when it ran again.
NOT_REPRODUCIBLE = "NotReproducible"
# That of the warning that a replicate had to run in a process of its own.
KEEPS_STATE = "KeepsState"


class CoverlabError(Exception):
    """The root of every error that coverlab raises on purpose."""


class InputError(CoverlabError, ValueError):
    """A study, a file, a setting or an argument is wrong. The message names the cause and the cure."""


class SeriesError(InputError):
    """A method cannot work on this series: it is too short, constant, has gaps or is out of range."""


class SomeFailed(SeriesError):
    """Of the replicates that were computed together, these failed, each for its cause."""

    def __init__(self, causes: dict[int, str]) -> None:
        super().__init__(next(iter(causes.values())))
        self.causes = causes


class RunError(CoverlabError):
    """A study did not end well. Whatever it had finished is kept."""


class Outage(RunError):
    """The scheduler, the catalogue or the store is out of reach or out of order, which may pass."""


class StoreError(Outage):
    """A request to the store failed."""


class UnfitWorker(RunError):
    """The worker at this `address` cannot run the study, though others may."""

    def __init__(self, address: str, fault: str) -> None:
        super().__init__(address, fault)
        self.address = address
        self.fault = fault

    def __str__(self) -> str:
        return f"worker {self.address} {self.fault}"


class LacksCode(RunError):
    """The worker at this `address` has yet to be sent the program with this `key`."""

    def __init__(self, address: str | None, key: str) -> None:
        super().__init__(address, key)
        self.address, self.key = address, key


class UnseenFile(RunError):
    """This machine does not see a user's file as it was when its reading was planned."""


class Note(UserWarning):
    """Something was assumed, ignored or skipped, and the user should know. Commands print these."""


def note(message: str) -> None:
    """Tell the user what was assumed or left out."""
    warnings.warn(message, Note, stacklevel=2)


@contextmanager
def notes_on(name: str) -> Iterator[None]:
    """Put the name of other data in front of the notes on them, which might be taken for notes on the study's own."""
    with warnings.catch_warnings(record=True, action="always") as notes:
        yield
    for warning in notes:
        warnings.warn(f"{name}: {warning.message}", warning.category, stacklevel=1)


@contextmanager
def named(path: object) -> Iterator[None]:
    """Put the path in front of any `InputError` that lacks it."""
    try:
        yield
    except InputError as error:
        raise InputError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


def no_forecast_errors(cause: str) -> SeriesError:
    return SeriesError(f"{cause}, so it has no forecast errors to build an interval from")


def choices(given: object, valid: Iterable[object], most: int = 20) -> str:
    """A sentence that offers the valid choice nearest to `given`, and lists the others."""
    names = [str(name) for name in valid]
    if not names:
        return "There are none."
    folded = {name.casefold(): name for name in names}
    wanted, ordered = str(given).casefold(), sorted(folded)
    # A comparison takes quadratic time, so among many or long names only the alphabetical neighbours are tried.
    middle, reach = bisect.bisect(ordered, wanted), 200_000 // (len(wanted) + 10) ** 2
    near = difflib.get_close_matches(wanted, ordered[max(middle - reach, 0) : middle + reach], n=1, cutoff=0.5)
    near = near or [name for name in folded if given and name.startswith(wanted)]
    guess = f"Did you mean {folded[near[0]]!r}? " if near else ""
    return f"{guess}The choices are: {listed(names, most)}."


def redact(url: str) -> str:
    """The URL without its credentials or its query, which may hold more."""
    return re.sub(r"^([^/@]*://)?.*@", r"\1***@", url, flags=re.DOTALL).partition("?")[0]


def listed(names: list[str], most: int) -> str:
    """Up to `most` names with commas, and a count of the rest."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def counted(count: int, thing: str) -> str:
    """Give a number with its noun, in the singular or the plural."""
    return f"{count:,} {thing}" + ("" if count == 1 or thing.endswith("s") else "s")
