"""Numbers, as they are written: decimal marks, thousands, quality marks and missing-value codes."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from coverlab.readers.request import TableOptions
from coverlab.readers.tables import words
from coverlab.readers.tables.codes import find_codes, missing_option
from coverlab.readers.tables.languages import role
from coverlab.readers.tables.table import Table, first, matches, option, place, sample, such, text, western
from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.errors import InputError, note

_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}


def holds_numbers(column: pd.Series) -> bool:
    """Whether most of what it holds is numbers."""
    if column.dtype.kind in "fiu":
        return bool(column.notna().any())
    cells = text(column)
    filled = western(cells.filter(pa.array(~matches(cells, f"|{words.MISSING}")))[:2000])
    return bool(len(filled) and matches(filled, words.NUMBER).mean() >= 0.5)


def parse(table: Table, column: pd.Series, options: TableOptions) -> Floats:
    """A column of the table, or a part of one, with NaN for what is missing."""
    given = _given(options)
    if column.dtype.kind in "fiub":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        values = _from_text(table, column, options, given)
    if (bad := np.isinf(values)).any():
        raise InputError(f"{place(column, bad)}: {first(text(column), bad)!r} is not a finite number. Correct it.")
    codes = given_codes(options)
    if table.guesses_codes and not codes and "none" not in given and options.missing != ():
        codes = find_codes(str(column.name), values, table.codes)
    return np.where(np.isin(values, codes), np.nan, values)


def _given(options: TableOptions) -> list[str]:
    return [str(each).strip() for each in options.missing or ()]


def given_codes(options: TableOptions) -> list[float]:
    """The numbers among what `missing` gives."""
    return [float(x.replace(",", ".")) for x in _given(options) if re.fullmatch(r"-?\d*[.,]?\d+(e[-+]?\d+)?", x)]


def _from_text(table: Table, column: pd.Series, options: TableOptions, missing: list[str]) -> Floats:
    cells, shares = western(column), np.ones(len(column))
    absent = matches(cells, f"[,;|]*|{words.MISSING}")
    if (dashes := absent & matches(cells, "[-–—]")).any():
        note(f"{column.name!r}: a dash is taken for a missing value, not for zero ({dashes.sum():,} of them).")
    absent = absent | np.isin(text(column).to_numpy(zero_copy_only=False), missing) if missing else absent
    cells = pc.if_else(absent, "0", cells)
    if not matches(cells, r"[-+]?[\d.,]+(e[-+]?\d+)?").all():
        if (bad := ~matches(cells, words.NUMBER)).any():
            others = [*missing, *text(column).filter(pa.array(bad)).unique()[:5].to_pylist()]
            raise InputError(
                f"{place(column, bad)}: {first(cells, bad)!r} is not a number. Correct it; or, if it marks a missing "
                f"value, give {missing_option(others)}."
            )
        shares = _censoring(column, cells, options.censored)
        if (negative := matches(cells, f"{words.NEGATIVE}{words.VALUE_MARK}?")).any():
            note(f"{column.name!r}: read as negative: {such(cells, negative)}.")
        if (marked := matches(cells, f".*(?:{words.VALUE_MARK}|%|€)|.*{words.CURRENCY}.*")).any():
            note(f"{column.name!r}: kept, without the mark: {such(cells, marked)}.")
        cells = _bare(cells, negative)
    decimal = options.decimal or _decimal_mark(table, column, cells)
    if (bad := ~matches(cells, _number(decimal))).any():
        raise InputError(
            f"{place(column, bad)}: {first(text(column), bad)!r} is not a number with a decimal {_NAMES[decimal]}, as "
            f"the others are taken to be. Correct it, or give {option('decimal', _OTHER[decimal])}."
        )
    cells = pc.replace_substring(pc.replace_substring(cells, _OTHER[decimal], ""), decimal, ".")
    return np.where(absent, np.nan, pc.cast(cells, pa.float64()).to_numpy() * shares)


def _censoring(column: pd.Series, cells: Any, rule: str | None) -> Floats:
    """What each number is multiplied by, where some are only limits, as <0.1 is."""
    below, above = matches(cells, "[<≤].*"), matches(cells, "[>≥].*")
    if (either := below | above).any():
        if rule is None:
            cure = option("censored", *["half", "zero"] * bool(below.any()), "limit")
            raise InputError(
                f"{place(column, either)}: {first(cells, either)!r} is not a number, but a limit. Say what such values "
                f"count as, with {cure}."
            )
        meaning = {"half": "half the limit", "zero": "zero", "limit": "the limit"}
        for which, how in ((below, rule), (above, "limit")):
            if which.any():
                note(f"{column.name!r}: counted as {meaning[how]}: {such(cells, which)}.")
    return np.where(below, {"half": 0.5, "zero": 0.0}.get(rule or "", 1.0), 1.0)


def _bare(cells: Any, negative: Bools) -> Any:
    cells = pc.replace_substring_regex(
        pc.utf8_lower(cells), f"{words.VALUE_MARK}$|{words.CURRENCY}|[%'’ <>≤≥=()▲△]", ""
    )
    cells = pc.replace_substring_regex(cells, "[−–]", "-")
    return pc.if_else(negative, pc.binary_join_element_wise("-", pc.utf8_rtrim(cells, "-"), ""), cells)


def _number(decimal: str) -> str:
    mark, group = re.escape(decimal), re.escape(_OTHER[decimal])
    whole = rf"\d+|[1-9]\d{{0,2}}({group}\d{{3}})+|[1-9]\d?({group}\d\d)+{group}\d{{3}}"
    return rf"[-+]?(({whole})({mark}\d*)?|{mark}\d+)(e[-+]?\d+)?"


def _votes(cells: Any) -> dict[str, int]:
    """How many cells can be read with each decimal mark and not with the other."""
    point, comma = matches(cells, _number(".")), matches(cells, _number(","))
    return {".": int((point & ~comma).sum()), ",": int((comma & ~point).sum())}


def _decimal_mark(table: Table, column: pd.Series, cells: Any) -> str:
    """By the column's own values; or else, if they all look like 1,234, by the other columns."""
    votes = _votes(cells)
    unclear = {mark: matches(cells, rf".*\{mark}.*") for mark in _NAMES}
    if not any(votes.values()):
        if not (unclear[","] | unclear["."]).any():
            return "."
        for _, other in table.frame.iloc[:, :200].items():
            if other.dtype.kind not in "fiubM" and not role(str(other.name)):
                found = _votes(western(sample(other)))
                votes = {mark: votes[mark] + found[mark] for mark in votes}
    if not any(votes.values()) or (all(votes.values()) and not any(_votes(cells).values())):
        # Where commas separate or nothing hints at thousands, 1.234 is what it is nearly everywhere.
        hinted = table.separator == ";" or (table.separator != "," and matches(cells, r"-?[1-9]\d\d").any())
        if not unclear[","].any() and not hinted:
            return "."
        which = unclear[","] | unclear["."]
        raise InputError(
            f"{place(column, which)}: {first(cells, which)!r} could have decimals or thousands. Name the decimal "
            f"mark with {option('decimal', ',', '.')}."
        )
    decimal = max(votes, key=votes.__getitem__)
    if decimal == ",":
        note("the decimal mark is taken to be a comma.")
    if unclear[_OTHER[decimal]].any():
        note(f"{column.name!r}: a {_NAMES[_OTHER[decimal]]} is taken to group thousands.")
    return decimal
