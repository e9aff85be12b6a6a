"""Numbers, as they are written: decimal marks, thousands, quality marks and missing-value codes."""

import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from coverlab.readers.request import TableOptions
from coverlab.readers.tables import words
from coverlab.readers.tables.codes import find_codes
from coverlab.readers.tables.table import Table, first, matches, option, place, sample, tell, text
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError

_OTHER = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}


def holds_numbers(column: pd.Series) -> bool:
    """Whether most of what it holds is numbers."""
    if column.dtype.kind in "fiu":
        return bool(column.notna().any())
    cells = text(column)
    filled = cells.filter(pa.array(~matches(cells, f"|{words.MISSING}")))[:2000]
    return bool(len(filled) and matches(filled, words.NUMBER).mean() >= 0.5)


def parse(table: Table, name: str, options: TableOptions) -> Floats:
    """With NaN for what is missing."""
    column, given = table.frame[name], [str(each).strip() for each in options.missing or ()]
    if column.dtype.kind in "fiub":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        values = _from_text(table, column, options.decimal, given)
    if (bad := np.isinf(values)).any():
        raise InputError(f"{place(column, bad)}: {first(text(column), bad)!r} is not a finite number. Correct it.")
    if options.missing is not None:
        codes = [float(each.replace(",", ".")) for each in given if re.fullmatch(r"-?\d*[.,]?\d+(e[-+]?\d+)?", each)]
    else:
        codes = find_codes(name, values, table.codes) if table.guesses_codes else []
    return np.where(np.isin(values, codes), np.nan, values)


def _from_text(table: Table, column: pd.Series, decimal: str | None, missing: list[str]) -> Floats:
    cells = text(column)
    absent = matches(cells, f"[,;|]*|{words.MISSING}")
    if (dashes := absent & matches(cells, "[-–—]")).any():
        tell(f"{column.name!r}: a dash is taken for a missing value, not for zero ({dashes.sum():,} of them).")
    absent = absent | np.isin(cells.to_numpy(zero_copy_only=False), missing) if missing else absent
    cells = pc.if_else(absent, "0", cells)
    if not (plain := matches(cells, r"[-+]?[\d.,]+(e[-+]?\d+)?")).all():
        if (bad := ~matches(cells, words.NUMBER)).any():
            cure = option(
                "missing", repr(first(cells, bad)).strip('"') if " " in first(cells, bad) else first(cells, bad)
            )
            raise InputError(
                f"{place(column, bad)}: {first(cells, bad)!r} is not a number. Correct it; or, if it marks a missing "
                f"value, give {cure}."
            )
        marked = ~plain & ~matches(cells, rf"{words.SIGN}?[\d.,'’ ]+(e[-+]?\d+)?")
        if marked.any():
            tell(
                f"{column.name!r}: {marked.sum():,} values such as {first(cells, marked)!r} are kept, without the mark."
            )
        cells = _bare(cells)
    decimal = decimal or _decimal_mark(table, column, cells)
    if (bad := ~matches(cells, _number(decimal))).any():
        raise InputError(
            f"{place(column, bad)}: {first(text(column), bad)!r} is not a number with a decimal {_NAMES[decimal]}, as "
            f"the others are taken to be. Correct it, or give {option('decimal', _OTHER[decimal])}."
        )
    cells = pc.replace_substring(pc.replace_substring(cells, _OTHER[decimal], ""), decimal, ".")
    return np.where(absent, np.nan, pc.cast(cells, pa.float64()).to_numpy())


def _bare(cells: Any) -> Any:
    cells = pc.replace_substring_regex(pc.utf8_lower(cells), f"{words.MARK}$|{words.CURRENCY}|[%'’ ]", "")
    return pc.replace_substring_regex(cells, "[−–]", "-")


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
            if other.dtype.kind not in "fiubM" and not words.role(str(other.name)):
                found = _votes(text(sample(other)))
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
        tell("the decimal mark is taken to be a comma.")
    if unclear[_OTHER[decimal]].any():
        tell(f"{column.name!r}: a {_NAMES[_OTHER[decimal]]} is taken to group thousands.")
    return decimal
