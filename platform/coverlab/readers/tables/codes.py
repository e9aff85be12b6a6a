"""Numbers that stand for a missing value."""

import json
import re
import shlex

import numpy as np

from coverlab_workers.arrays import Floats
from coverlab_workers.errors import listed, note

# A column may have a few codes at either end.
_ENDS = 4


def find_codes(name: str, values: Floats, declared: tuple[float, ...]) -> list[float]:
    """By their form, and by how far they lie from the plain values. What is only suspect is kept, and pointed out."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    ends = sorted({*range(distinct.size)[:_ENDS], *range(distinct.size)[-_ENDS:]})
    suspects = [i for i in ends if distinct[i] in declared or _has_form(distinct[i]) or _is_round(distinct[i])]
    plain, found, doubtful = np.delete(distinct, suspects), {}, []
    low, high = (plain[0], plain[-1]) if plain.size else (0.0, 0.0)
    for value, count in zip(distinct[suspects].tolist(), counts[suspects].tolist(), strict=True):
        gap = max(low - value, value - high)
        apart = gap > high - low or value < 0 <= low or (value <= -999 and gap > -value / 2)
        if value in declared:
            certain = gap > 0
        elif _has_form(value):
            certain = apart and (value < 0 or value >= 999)
        else:
            certain = apart and count > 2 and value <= -100 and plain.size > 0
        if certain:
            found[value] = count
        elif apart and plain.size > 2 and (gap > 2 * (high - low) or (count > 2 and gap > 1)):
            doubtful.append(value)
    for value in doubtful:
        cure = missing_option([f"{each:.12g}" for each in (*found, value)])
        note(f"{name!r}: {value:g} is kept, but may be a code. If so, give {cure}.")
    if found:
        which = listed([f"{value:g} ({count:,} times)" for value, count in found.items()], 5)
        note(f"{name!r}: taken for missing: {which}. To keep such values, give --missing none.")
    return list(found)


def missing_option(codes: list[str]) -> str:
    """How to give them all to a command, and to a study."""
    flags = " ".join(f"--missing {shlex.quote(code)}" for code in codes)
    return f"{flags} (in a study: missing = {json.dumps(codes, ensure_ascii=False)})"


def _has_form(value: float) -> bool:
    """All nines, as in -99.9; all eights or sevens; the end of a 16-bit integer; or huge, as a fill value is."""
    digits = f"{abs(value):.9g}"
    return bool(re.fullmatch(r"9{2,}(\.9+|0)?|8{3,}(\.8+)?|7{3,}(\.7+)?|3276[78]", digits)) or abs(value) >= 1e19


def _is_round(value: float) -> bool:
    return value < 0 and (value % 100 == 0 or value in (-1, -9, -9.9, -9.99))
