"""What a file's name says of its content."""

import re
from dataclasses import dataclass
from datetime import datetime

from coverlab_workers.errors import InputError

HOURS = tuple(range(0, 24, 3))
ALL_HOURS = -1
"""In place of an hour: the mean of them all. HGG has it too, since there the hour is part of the time."""
SLOTS = (*HOURS, ALL_HOURS)

_DATE = r"\.GLOBAL\.(?P<year>\d{4})\.(?P<month>\d\d)\.(?P<day>\d\d)\.(?P<hour>\d\d)\d\d\.GPC"
_PATTERNS = [
    re.compile(rf"{pattern}(\.gz|\.z|\.bz2)?", re.IGNORECASE | re.ASCII)
    for pattern in (
        rf"ISCCP\.D2\.(?P<version>\d{{1,2}}){_DATE}(\.hdf)?",
        r"d2\.(?P<year>\d{4})(?P<month>\d\d)(?P<loose>\d\d)",
        r"d2_3hrlymon_(?P<year>\d{4}|\d\d)(?P<month>\d\d)(\.hdf)?",
        rf"ISCCP(?P<basic>-Basic)?\.(?P<kind>HG[MHG])\.(?P<version>\d{{1,2}}|v\d\dr\d\d){_DATE}(\.\w+)*?\.nc4?",
    )
]


@dataclass(frozen=True)
class Name:
    """`kind` is d2, hgm, hgh or hgg. The other fields are as written, and may be impossible."""

    kind: str
    basic: bool
    version: str
    year: int
    month: int
    day: int
    hour: int

    @property
    def product(self) -> str:
        return product(self.kind, self.basic)

    @property
    def rank(self) -> tuple[int, ...]:
        """Orders versions, whether they are written as 1 or as v01r00."""
        return (*map(int, re.findall(r"\d+", self.version)), 0)[:2]

    @property
    def time(self) -> datetime:
        """The month's first day; for HGG, the time of the observation."""
        try:
            if self.hour not in {"d2": SLOTS, "hgm": (ALL_HOURS,)}.get(self.kind, HOURS):
                raise ValueError(f"{self.product} has no file for that hour")
            if not 1980 <= self.year < 2100:
                raise ValueError(f"ISCCP has no year {self.year}")
            return datetime(self.year, self.month, *((self.day, self.hour) if self.kind == "hgg" else (1, 0)))
        except ValueError as error:
            raise InputError(f"its name holds an impossible date: {error}. Restore the name.") from None

    @property
    def slot(self) -> int:
        return ALL_HOURS if self.kind == "hgg" else self.hour


def product(kind: str, basic: bool) -> str:
    return kind if kind == "d2" else f"{'basic' if basic else 'full'}-{kind}"


def parse(name: str) -> Name | None:
    """None if this is not the name of an ISCCP data file."""
    found = next((match for pattern in _PATTERNS if (match := pattern.fullmatch(name))), None)
    if found is None:
        return None
    parts = found.groupdict()
    year, hour = int(parts["year"]), int(parts.get("hour") or parts.get("loose") or 99)
    if len(parts["year"]) == 2:
        year += 1900 if year >= 80 else 2000
    # How Langley's old names wrote "all hours" is not known, so any other hour will do if the header agrees.
    if hour == 99 or ("loose" in parts and hour not in HOURS):
        hour = ALL_HOURS
    kind, version = parts.get("kind", "d2").lower(), parts.get("version", "0").lower()
    return Name(kind, bool(parts.get("basic")), version, year, int(parts["month"]), int(parts.get("day", 99)), hour)


def date_mismatch(header: str, name: str) -> InputError:
    return InputError(f"its header says {header}, and its name says {name}. Restore its name, or copy it again.")
