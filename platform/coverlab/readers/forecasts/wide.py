"""Tables that have a column for each limit, quantile or sample."""

import re

import numpy as np

from coverlab.readers.forecasts import names
from coverlab.readers.forecasts.layout import LOWER_END, LOWER_LIMIT, UPPER_END, UPPER_LIMIT, Block, Layout, fractions
from coverlab.readers.forecasts.names import Limit
from coverlab.readers.forecasts.roles import advice
from coverlab.readers.forecasts.source import Source
from coverlab.readers.tables.table import option
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError, note

_NIXTLA = re.compile(r".+-(lo|hi)-[\d.]+", re.IGNORECASE)
# Nixtla's libraries and R's forecast use these words for the ends of a central interval alone.
_LO_OR_HI = re.compile(r"(.*[\W_])?(lo|hi)[\W_]+[\d.]+", re.IGNORECASE)


def find_limits(source: Source) -> dict[str, Limit]:
    """By column. One that the user names takes the place of any other that is the same limit."""
    given = {column: limit for column, role in source.roles.items() if (limit := names.limit(role))}
    found = {column: limit for column in source.free if (limit := names.limit(column))}
    # A model may have a name such as VAR, under which it has its point forecasts.
    models = {limit.model for limit in found.values()}
    found = {column: limit for column, limit in found.items() if column not in models}
    if names.find("yhat_lower", found):  # Prophet's other limits are of the parts of its forecast
        found = {column: x._replace(model="") for column, x in found.items() if x.model.lower() == "yhat"}
    for limit in given.values():
        found = {column: other for column, other in found.items() if not _displaces(limit, other)}
    return {column: limit for column, limit in (found | given).items() if column in source.frame}


def _displaces(given: Limit, other: Limit) -> bool:
    return given.side == other.side and other.number in (given.number, None) and given.model in ("", other.model)


def read(source: Source, limits: dict[str, Limit], level: float | None, observed: str | None) -> Layout:
    """`observed` is the word for what was observed, which says how to take a value at risk."""
    layout = Layout(has_samples=all(limit.side == "sample" for limit in limits.values()))
    if not layout.has_samples:
        limits = _without_samples(limits, layout)
    values = {column: source.floats(column) for column in limits}
    layout.used |= set(limits)
    limits = {column: limit for column, limit in limits.items() if not np.isinf(values[column]).all()}
    if not limits:
        raise InputError("every limit is infinite, so there is nothing to score.")
    levels = source.find("level")
    if levels and not layout.has_samples and not any(limit.number for limit in limits.values()):
        layout.place = fractions(source, levels)
        layout.used.add(levels)
        if level:
            note(f"the column {levels!r} states the levels, so the level that was given is not used.")
    for model in dict.fromkeys(limit.model for limit in limits.values()):
        own = {column: limit for column, limit in limits.items() if limit.model == model}
        layout.blocks[model] = _block(layout, own, values, level, observed)
    for model in layout.blocks:
        _add_centres(source, layout, model)
    return layout


def _without_samples(limits: dict[str, Limit], layout: Layout) -> dict[str, Limit]:
    kept = {column: limit for column, limit in limits.items() if limit.side != "sample"}
    if samples := [column for column in limits if column not in kept]:
        said = f"only limits and quantiles are scored, and not the {len(samples):,} columns such as {samples[0]!r}."
        if gone := {limits[column].model for column in samples} - {limit.model for limit in kept.values()} - {""}:
            said += f" These models have only samples: {', '.join(map(repr, sorted(gone)))}."
        note(said)
        layout.used |= set(samples)
    return kept


def _block(
    layout: Layout, own: dict[str, Limit], values: dict[str, Floats], level: float | None, observed: str | None
) -> Block:
    block: Block = {}
    for number, (column, limit) in enumerate(own.items()):
        numbers, side = values[column], limit.side
        if side == "risk":
            numbers, side = _value_at_risk(column, numbers, observed)
        if layout.has_samples:
            key = float(number)
        elif layout.place is None:
            key = _probability(column, limit._replace(side=side), own, level, is_risk=limit.side == "risk")
        elif _partners(limit, own):
            key = LOWER_END if side == "lower" else UPPER_END
        else:
            key = LOWER_LIMIT if side == "lower" else UPPER_LIMIT
        if key not in block:
            block[key] = numbers
        elif not np.array_equal(block[key], numbers, equal_nan=True):
            raise InputError(
                f"{column!r} is the same quantile as a column before it, with other values. Leave one out, as with "
                f"{advice(ignore=column)}."
            )
    return block


def _add_centres(source: Source, layout: Layout, model: str) -> None:
    """A model's point forecasts and its medians. If it is the only model, their columns need not name it."""
    is_alone = len(layout.blocks) == 1 or not model
    roles = {column: source.roles.get(column, column) for column in (*source.roles, *source.free)}
    medians = [column for column, role in roles.items() if names.median_of(role) in (model, "" if is_alone else model)]
    points = [model] if model in source.free and model != source.find("observed") else []
    if is_alone:
        points = [*source.given("point"), *source.given("predicted"), *points, *filter(None, [source.find("point")])]
    for found, columns in ((layout.medians, medians), (layout.points, points)):
        if usable := [column for column in columns if column in source.frame and source.holds_numbers(column)]:
            found[model] = source.floats(usable[0])
            layout.used.add(usable[0])


def _partners(limit: Limit, own: dict[str, Limit]) -> list[str | None]:
    """The numbers in the names of the limits on the other side."""
    return [each.number for each in own.values() if {each.side, limit.side} == {"lower", "upper"}]


def _fraction(number: str) -> float:
    """Of 0.95, 95 and 97.5; and of 05, 025 and 975, which have lost their point."""
    if number.isdigit() and len(number) > 2 and number != "100":
        return int(number) / 10 ** len(number)
    value = float(number.removesuffix("%"))
    return value if value < 1 and not number.endswith("%") else value / 100


def _probability(column: str, limit: Limit, own: dict[str, Limit], level: float | None, is_risk: bool) -> float:
    stated = _fraction(limit.number) if limit.number else level
    if stated is None:
        hint = " Prophet's is its interval_width, which is 0.8 by default." * column.startswith("yhat")
        raise InputError(
            f"{column!r} does not state its level. Give it with {option('level', '0.95')}.{hint} If the column is no "
            f"limit, give {advice(ignore=column)}."
        )
    if limit.side == "quantile" and 0 <= stated <= 1:
        return round(stated, 9)
    if not 0 < stated < 1:
        raise InputError(
            f"{column!r} has no level or probability between 0 and 1. Give it another role, or leave it out with "
            f"{advice(ignore=column)}."
        )
    partners = [round(_fraction(each), 9) if each else level for each in _partners(limit, own)]
    end = round((1 - stated) / 2 if limit.side == "lower" else (1 + stated) / 2, 9)
    if round(stated, 9) in partners:
        return end
    names_quantile = round(1 - stated, 9) in partners and not _NIXTLA.fullmatch(column)
    if _LO_OR_HI.fullmatch(column) and not names_quantile:
        note(
            f"{column!r} has no partner. It ends a central interval of level {stated:g}, so it is the {end:g} quantile."
        )
        return end
    if not (is_risk or partners):
        note(f"{column!r} has no partner, so it is taken for a one-sided limit of level {max(stated, 1 - stated):g}.")
    elif partners and not names_quantile:
        raise InputError(
            f"{column!r} has no limit of the same level on its other side. Say which quantile it is, as with "
            f"{advice(**{f'q{end:g}': column})}; or give it the role `ignore`."
        )
    # The 1% value at risk is the 99% one, and lower_2.5 beside upper_97.5 names a quantile.
    return round(min(stated, 1 - stated) if limit.side == "lower" else max(stated, 1 - stated), 9)


def _value_at_risk(column: str, values: Floats, observed: str | None) -> tuple[Floats, str]:
    """It is written as a loss or as a return, and what was observed may be either."""
    if observed and names.find(names.LOSS, [observed]):
        return values, "upper"
    if np.nanmedian(values) < 0:
        return values, "lower"
    if not (observed and names.find(names.GAIN, [observed])):
        raise InputError(
            f"{column!r} is positive, so it could limit losses from above or returns from below. Say whether what "
            f"was observed is a `loss` or `return`, as with {advice(loss='COLUMN')}."
        )
    note(f"{column!r} is taken for the size of a loss, so it is breached where it exceeds the negative of the return.")
    return -values, "lower"
