"""On random untidy tables, the values are right, and every row and column is either used or named in a note."""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from coverlab.one_series.reading import read_all

# Some are words for parts of a time in some language, and some look like dates or codes.
NAMES = ["web", "shops", "A1000002R", "B7Q", "Dan", "Tag", "Ora", "0-14", "15-64", "65-74", "85+", "Total", "x_1", "AR"]
WORDS = ["west", "provisional", "see note", "EUR", "revised twice"]
TIMES = [
    (["date"], "%Y-%m-%d", "D"),
    (["when"], "%Y-%m-%d", "MS"),
    (["period"], "%Y%m", "MS"),
    (["month"], "%b %Y", "MS"),
    (["year"], "%Y", "YS"),
    (["Year", "Month"], "%Y|%m", "MS"),
    (["YR", "MNTH", "DY"], "%Y|%m|%d", "D"),
]


@dataclass
class File:
    """`series` has the truth, by column. `rows` gives the time of each line of data, and `others` are the rest."""

    text: str = ""
    columns: list = field(default_factory=list)
    series: dict = field(default_factory=dict)
    rows: dict = field(default_factory=dict)
    others: list = field(default_factory=list)


def _values(rng, count):
    """Whole numbers of four, five or six digits can pass for years, quarters or months."""
    kind = rng.integers(4)
    if kind == 0:
        return rng.normal(500, 40, count).round(2)
    return rng.integers(*[(1900, 2100), (18_000, 20_000), (199_001, 202_012)][kind - 1], count).astype(float)


def _untidy(rng):
    def often(chance=0.3):
        return rng.random() < chance

    timed, form, frequency = TIMES[rng.integers(len(TIMES))]
    times = pd.date_range("1991-01-01", periods=rng.integers(24, 40), freq=frequency)
    names = [name for name in NAMES if often(0.25)] or ["web"]
    file = File(series={name: pd.Series(_values(rng, times.size), times) for name in names})
    for series in file.series.values():
        series.iloc[: rng.integers(3) * often()] = np.nan
        series.iloc[times.size - 1 - rng.integers(2) * 5] *= np.nan if often() else 1
    cells = {name: [f"{value:.10g}".replace("nan", "") for value in series] for name, series in file.series.items()}
    if often():
        cells = {"region": ["west"] * times.size} | cells
    if often():
        cells["height"] = ["12"] * times.size
    if often():
        cells["remark"] = [rng.choice(WORDS) if often() else "" for _ in times]
    file.columns, header = list(cells), [*timed, *cells]
    body = [[*time.strftime(form).split("|"), *(each[k] for each in cells.values())] for k, time in enumerate(times)]
    if often(0.2):
        header = [*header, "Zone X"]
        file.columns.append("Zone X")
    elif often(0.2):
        file.columns.append(f"column {len(header) + 2}")
        for row in body[:4]:
            row += ["", *rng.choice(WORDS, 1), "0.5"]
        file.columns.append(f"column {len(header) + 3}")
    lines = [(None, ["Sales of the branch"])] * often() + [(None, ["# made by a program"])] * often()
    lines += [("header", header)]
    for k in range(times.size)[:: -1 if often() else 1]:
        lines.append((times[k], body[k]))
        if k == 12:
            lines += [(None, [])] * often() + [(None, ["# a new meter"])] * often() + [(None, header)] * often()
    if often():
        lines += [(None, ["Total", *[""] * (len(timed) - 1), *["123.5"] * len(cells)])]
    if often() and len(timed) == 1 and frequency != "YS":
        lines += [(None, row) for row in ([], ["By year"], ["year", "mean"], ["1991", "1.5"], ["1992", "2.5"])]
    lines += [(None, ["Source: the office"])] * often()
    separator = rng.choice([",", ";", "\t"])
    file.text = "".join(separator.join(row) + "\n" for _, row in lines)
    file.rows = {line: time for line, (time, _) in enumerate(lines, 1) if isinstance(time, pd.Timestamp)}
    file.others = [line for line, (time, row) in enumerate(lines, 1) if time is None and row]
    return file


def _lines_left_out(notes):
    spans = re.findall(r"(?:not taken for data|left out.*, since .*): line ([\d, to]+)\.", notes)
    ends = [span.split(" to ") for listing in spans for span in listing.split(", ")]
    return {line for end in ends for line in range(int(end[0]), int(end[-1]) + 1)}


@pytest.mark.parametrize("seeds", [range(60), pytest.param(range(60, 1500), marks=pytest.mark.slow)])
def test_nothing_is_dropped_in_silence(seeds):
    for seed in seeds:
        rng = np.random.default_rng(seed)
        file = _untidy(rng)
        column = rng.choice(list(file.series)).item() if rng.random() < 0.5 else None
        Path("a.csv").write_text(file.text)
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = read_all("a.csv", column, {} if column else {"series": ""})
        notes = "\n".join(str(each.message) for each in caught)
        shown = f"seed {seed}\n{file.text}{notes}"

        for name in [column] if column else file.series:
            assert found[name].values.dropna().to_dict() == file.series[name].dropna().to_dict(), shown
        named = " ".join(re.findall(r"columns (?:left out|that are not read).*", notes))
        assert all((name in found) != (repr(name) in named) for name in file.columns), shown
        used = {line for line, time in file.rows.items() if any(time in each.values.index for each in found.values())}
        assert _lines_left_out(notes) == {*file.rows, *file.others} - used, shown
