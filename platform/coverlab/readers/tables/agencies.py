"""Two text formats that have no columns to find: GHCN-Daily's .dly, and the .tsf of the Monash forecasting archive."""

import re
from typing import Any

import numpy as np
import pandas as pd

from coverlab.readers.tables.cells import require_room
from coverlab.readers.tables.table import Table, numbered
from coverlab_workers.errors import InputError, choices, note

_GHCN_DAY = r"(?:[-\d]\d{4}| [-\d]\d{3}| {2}[-\d]\d\d| {3}[-\d]\d| {4}\d)..."
_GHCN_LINE = re.compile(rf"([A-Z]{{2}}[\w-]{{9}})(\d{{4}})(\d\d)([\w*]{{4}})((?:{_GHCN_DAY}){{31}}) *")
_GHCN_WIDTH = 269
_MONASH_MONTHS = {"yearly": 12, "quarterly": 3, "monthly": 1}
_MONASH_SECONDS = {"weekly": 604_800, "daily": 86_400, "hourly": 3600, "half_hourly": 1800, "minutely": 60}
_MONASH_SECONDS |= {"10_minutes": 600, "15_minutes": 900, "5_minutes": 300, "4_seconds": 4}


def read(text: str) -> Table | None:
    """None if the text is in neither."""
    if _GHCN_LINE.fullmatch(text[:1000].lstrip().partition("\n")[0].ljust(_GHCN_WIDTH)):
        return _ghcn(text)
    keys = set(re.findall(r"^@(\w+)", text[:100_000], re.MULTILINE))
    return _monash(text) if "attribute" in keys and keys & {"frequency", "horizon", "missing", "equallength"} else None


def _ghcn(text: str) -> Table:
    """A line has a station, a month and an element, and then a value and three flags for each of 31 days."""
    require_room(cells=len(text) // 8)
    cells: dict[tuple[str, str, str, int], dict[str, float]] = {}
    failed = 0
    for number, line in enumerate(text.split("\n"), start=1):
        if not line.strip():
            continue
        if not (found := _GHCN_LINE.fullmatch(line.ljust(_GHCN_WIDTH))):
            raise InputError(f"line {number} is not a month of GHCN-Daily, as the first is. Copy the file again.")
        station, year, month, element, days = found.groups()
        for day in range(31):
            value, quality = int(days[8 * day : 8 * day + 5]), days[8 * day + 6]
            failed += value != -9999 and quality != " "
            row = cells.setdefault((station, year, month, day + 1), {"line": number})
            row[element] = np.nan if value == -9999 or quality != " " else value
    note("this is read as GHCN-Daily, in its own units: tenths of a degree or of a millimetre for most elements.")
    if failed:
        note(f"{failed:,} values that failed a quality check are taken for missing.")
    frame = pd.DataFrame(list(cells), columns=["station", "year", "month", "day"])
    frame = frame.join(pd.DataFrame(cells.values())).set_index("line")
    frame.attrs["stacked"] = True
    return Table(frame)


def _monash(text: str) -> Table:
    """Each line after @data has a series' attributes and then its values: `name:start:1,2,?,4`."""
    head, _, body = text.partition("@data")
    require_room(body.count(","))
    attributes = re.findall(r"^@attribute +(\S+) +(\S+)", head, re.MULTILINE)
    start = next((j for j, (_, kind) in enumerate(attributes) if kind == "date"), None)
    frequency = "".join(re.findall(r"^@frequency +(\S+)", head, re.MULTILINE)[:1])
    labels, times, values, lines = [], [], [], []
    for number, line in enumerate(body.split("\n"), start=head.count("\n") + 1):
        if line.strip() and not line.startswith("#"):
            *fields, series = line.strip().split(":")
            if len(fields) != len(attributes):
                raise InputError(f"line {number} has {len(fields)} attributes, and the header names {len(attributes)}.")
            values += (own := series.split(","))
            times.append(
                np.arange(1, len(own) + 1) if start is None else _times(fields[start], frequency, len(own), number)
            )
            labels.append(fields)
            lines.append(number)
    if not lines:
        raise InputError("the table has no rows of data.")
    frame = pd.DataFrame(labels, pd.Index(lines, name="line"), [name for name, _ in attributes])
    frame["series"] = numbered([fields[0] for fields in labels])
    frame = frame.iloc[np.arange(len(frame)).repeat([each.size for each in times])]
    return Table(frame.assign(time=np.concatenate(times), value=values), ",", series="series")


def _times(start: str, frequency: str, count: int, line: int) -> Any:
    if frequency not in (known := _MONASH_MONTHS | _MONASH_SECONDS):
        raise InputError(f"the @frequency {frequency!r} is not known. {choices(frequency, known)}")
    try:
        first = np.datetime64(re.sub(r" (\d\d)-(\d\d)-(\d\d)$", r"T\1:\2:\3", start), "s")
    except ValueError:
        raise InputError(f"line {line}: {start!r} is not a time. Write it as 2020-01-31 00-00-00.") from None
    first = first.astype("datetime64[M]") if frequency in _MONASH_MONTHS else first
    return (first + known[frequency] * np.arange(count)).astype("datetime64[s]")
