"""Telling which layout a table of forecasts has, and what each of its columns is."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from coverlab.readers.forecasts import frames, names
from coverlab.readers.tables.table import option
from coverlab_workers.arrays import Bools, Floats
from coverlab_workers.errors import InputError, listed, note

Block = dict[float, Floats]
"""The columns of one model in a wide table, by their probability, or by their number if they are samples."""


@dataclass
class Layout:
    """A long table has one column of `values`, and `place` gives each row's probability, level or sample.

    A wide one has `blocks` by model, and perhaps their `points`. Limits beside a column of levels are both: `place`
    then has the levels, and a block's keys are -1 and 1 for a central interval, or -2 or 2 for a one-sided limit.
    `used` are the columns that hold no label, and `kept` the rows that hold such forecasts, if not all do.
    """

    observed: Floats
    used: set[str]
    values: Floats | None = None
    place: Floats | None = None
    blocks: dict[str, Block] = field(default_factory=dict)
    points: dict[str, Floats] = field(default_factory=dict)
    has_samples: bool = False
    kept: Bools | None = None


def find_layout(frame: pd.DataFrame, level: float | None, *, has_truth: bool) -> Layout:
    """`has_truth` says that the truth comes from elsewhere, or is not needed."""
    value, limits = names.find(names.PREDICTED, frame), {x: found for x in frame if (found := names.limit(x))}
    is_long = value and names.find(f"{names.PROBABILITY} {names.SAMPLE}", frame)
    if not (is_long or limits):
        raise InputError(
            f"no column holds quantiles, limits or samples. The columns are: {listed(list(frame), 12)}. Name them "
            "quantile_level and predicted; lower and upper, as in lower_95; q0.05; or sample_id and predicted."
        )
    truth = names.find(names.OBSERVED, frame) or (None if is_long else names.find("value", frame))
    if not (truth or has_truth):
        raise InputError(
            f"no column holds what was observed. The columns are: {listed(list(frame), 12)}. Name one `observed`, or "
            "give a file of the truth with --truth (in Python: truth=)."
        )
    layout = Layout(frames.floats(frame[truth]) if truth else np.full(len(frame), np.nan), set(filter(None, [truth])))
    if is_long and value:
        _long(frame, layout, value)
    else:
        _wide(frame, layout, limits, level, truth)
    if level and not layout.has_samples and (is_long or all(each.number for each in limits.values())):
        note("the forecasts state their own levels, so the level that was given is not used.")
    return layout


def _long(frame: pd.DataFrame, layout: Layout, value: str) -> None:
    probability, sample = names.find(names.PROBABILITY, frame), names.find(names.SAMPLE, frame)
    kind = names.find(names.OUTPUT_TYPE, frame)
    kinds = frames.labels(frame[kind]).value_counts() if kind else pd.Series()
    layout.values, layout.has_samples = frames.floats(frame[value]), not probability
    if kind and (usable := [each for each in ("quantile", "sample") if kinds.get(each)]):
        layout.kept, layout.has_samples = (frame[kind] == usable[0]).to_numpy(), usable[0] == "sample"
        layout.used.add(kind)
        if others := [f"{count:,} of {name}" for name, count in kinds.drop(usable[0]).items() if count]:
            note(f"only the rows of {kind} {usable[0]} are scored. Left out: {listed(others, 6)}.")
    elif kind == "output_type":
        raise InputError(f"no row has the output_type quantile or sample. They have: {listed(list(kinds.index), 6)}.")
    name = (sample or probability) if layout.has_samples else probability
    assert name
    layout.used |= {value, name}
    if layout.has_samples:
        layout.place = np.where((codes := frames.labels(frame[name]).array.codes) < 0, np.nan, codes)
    else:
        found = frames.floats(frame[name], strict=layout.kept is None)
        layout.place = _fractions(found if layout.kept is None else np.where(layout.kept, found, np.nan), name)


def _fractions(numbers: Floats, name: str) -> Floats:
    """Percentages, if any is above 1."""
    found = (numbers / 100 if np.fmax.reduce(numbers) > 1 else numbers).round(6)  # they may be of single precision
    if (odd := numbers[(found < 0) | (found > 1)]).size:
        raise InputError(f"column {name!r}: {odd[0]:g} is no probability. Write them as 0.95, or all in percent.")
    return found


def _wide(
    frame: pd.DataFrame, layout: Layout, limits: dict[str, names.Limit], level: float | None, truth: str | None
) -> None:
    if "yhat_lower" in limits:  # Prophet's other limits are of the parts of its forecast
        limits = {name: each._replace(model="") for name, each in limits.items() if each.model == "yhat"}
    layout.used |= {name for name in frame if names.holds_values(name)}
    limits = {name: each for name, each in limits.items() if not np.isinf(frames.floats(frame[name])).all()}
    layout.has_samples = all(each.side == "sample" for each in limits.values())
    levels = names.find(names.LEVEL, frame)
    if levels and not layout.has_samples and not any(each.number for each in limits.values()):
        layout.place = _fractions(frames.floats(frame[levels]), levels)
        layout.used.add(levels)
        if level:
            note(f"the column {levels!r} states the levels, so the level that was given is not used.")
    for model in dict.fromkeys(each.model for each in limits.values()):
        own = {name: each for name, each in limits.items() if each.model == model}
        block = layout.blocks[model] = {}
        for number, (name, limit) in enumerate(own.items()):
            if limit.side == "sample" and not layout.has_samples:
                continue
            values, side = frames.floats(frame[name]), limit.side
            if side == "risk":
                values, side = _value_at_risk(name, values, truth)
            if layout.has_samples:
                key = float(number)
            elif layout.place is not None:
                key = (-1 if side == "lower" else 1) * (1 if _partners(limit, own) else 2)
            else:
                key = _probability(name, limit._replace(side=side), own, level, is_risk=limit.side == "risk")
            if key in block:
                raise InputError(f"{name!r} is the same quantile as a column before it. Remove one of them.")
            block[key] = values
        called = [f"{model}-median", model] if model else [names.find(names.POINT, frame)]
        if point := next((each for each in called if each in frame), None):
            layout.points[model] = frames.floats(frame[point], strict=False)
            layout.used.add(point)
    bare = [x for x in frame if x not in layout.used and frame[x].dtype.kind == "f"] if "unique_id" in frame else []
    if bare:
        note(f"these columns have no limits, and are not scored: {listed(bare, 6)}.")


def _partners(limit: names.Limit, own: dict[str, names.Limit]) -> list[str | None]:
    """The numbers in the names of the limits on the other side."""
    return [each.number for each in own.values() if {each.side, limit.side} == {"lower", "upper"}]


def _fraction(number: str) -> float:
    """Of 0.95, 95 and 97.5; and of 05, 025 and 975, which have lost their point."""
    if number.isdigit() and len(number) > 2 and number != "100":
        return int(number) / 10 ** len(number)
    value = float(number.removesuffix("%"))
    return value if value < 1 and not number.endswith("%") else value / 100


def _probability(
    name: str, limit: names.Limit, own: dict[str, names.Limit], level: float | None, is_risk: bool
) -> float:
    stated = _fraction(limit.number) if limit.number else level
    if stated is None:
        hint = " Prophet's is its interval_width, which is 0.8 by default." * name.startswith("yhat")
        raise InputError(f"{name!r} does not state its level. Give it with {option('level', '0.95')}.{hint}")
    if not 0 < stated < 1:
        raise InputError(f"{name!r} has no level or probability between 0 and 1. Rename it, or remove it.")
    partners = [round(_fraction(each), 9) if each else level for each in _partners(limit, own)]
    if limit.side == "quantile":
        return round(stated, 9)
    if round(stated, 9) in partners:
        return round((1 - stated) / 2 if limit.side == "lower" else (1 + stated) / 2, 9)
    if not (is_risk or partners):
        note(f"{name!r} has no partner, so it is taken for a one-sided limit of level {max(stated, 1 - stated):g}.")
    elif partners and round(1 - stated, 9) not in partners:
        raise InputError(f"{name!r} has no limit of the same level on its other side. Add that, or remove this.")
    # The 1% value at risk is the 99% one, and lower_2.5 beside upper_97.5 names a quantile.
    return round(min(stated, 1 - stated) if limit.side == "lower" else max(stated, 1 - stated), 9)


def _value_at_risk(name: str, values: Floats, truth: str | None) -> tuple[Floats, str]:
    """It is written as a loss or as a return, and what was observed may be either."""
    if truth and names.find(names.LOSS, [truth]):
        return values, "upper"
    if np.nanmedian(values) < 0:
        return values, "lower"
    if not (truth and names.find(names.GAIN, [truth])):
        raise InputError(
            f"{name!r} is positive, so it could limit losses from above or returns from below. Put what was observed "
            "beside it, in a column named `loss` or `return`."
        )
    note(f"{name!r} is taken for the size of a loss, so it is breached where {truth!r} is below its negative.")
    return -values, "lower"
