"""The fields of an analysis that can be drawn: one value for each cell, with a title and units."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coverlab.kinds.analysis import measures
from coverlab.kinds.analysis.stored import Stored
from coverlab.report.chart import NothingToDraw
from coverlab_workers.arrays import Bools, Floats, Ints
from coverlab_workers.data.fields import ratio
from coverlab_workers.errors import InputError, choices
from coverlab_workers.steps.nodes import Node
from coverlab_workers.steps.periods import INITIALS, MONTH_NAMES
from coverlab_workers.steps.spans import span_in_words
from coverlab_workers.steps.variables import Effect


@dataclass(frozen=True)
class Field:
    """One value for each cell.

    Attributes
    ----------
    subject, detail : str
        The two lines of its title: what it is, and its season and period.
    label : str
        What its values are, with their units.
    is_signed : bool
        Whether zero is its natural middle.
    scale : tuple
        Fields that have the same are drawn on one scale.
    effect : Effect or None
        The effect that it is the estimate of.
    """

    stored: Stored
    subject: str
    detail: str
    label: str
    values: Floats
    is_signed: bool
    scale: tuple[Any, ...]
    effect: Effect | None = None

    @property
    def title(self) -> str:
        return f"{self.subject}\n{self.detail}".strip()


def fields(variables: list[Stored], names: Sequence[str], seasons: Sequence[Any], most: int) -> tuple[list[Field], str]:
    """Make up to `most` fields of those measures or seasons, or else the usual ones. Also say what was left out."""
    wanted = [(stored, choice) for stored in variables for choice in _choices(stored, names, seasons)]
    unknown = [name for name in names if name not in {choice for _, choice in wanted}]
    if unknown:
        known = dict.fromkeys(name for stored in variables for name in stored.maps)
        cure = choices(unknown[0], known, 40) if known else "Its result has times or seasons, so leave `measure` out."
        raise InputError(f"measure: the analysis has no {unknown[0]!r}. {cure}")
    made = [(_of_measure if stored.has_maps else _of_season)(stored, choice) for stored, choice in wanted[:most]]
    made = [field for field in made if not np.isnan(field.values).all()]
    if not made:
        raise NothingToDraw("no cell has a result.")
    long_names = Counter(stored.variable.long_name for stored in variables)
    for position, field in enumerate(made):
        if long_names[field.stored.variable.long_name] > 1:
            made[position] = replace(field, subject=f"{field.stored.variable.name}: {field.subject}")
    return made, f"This shows {len(made)} of {len(wanted):,} panels." * (len(wanted) > most)


def tiles(node: Node) -> list[Ints]:
    """Divide a node's cells into those that are read at once."""
    count = len(node.geometry.cells)
    return np.split(np.arange(count), range(node.width, count, node.width))


def _choices(stored: Stored, names: Sequence[str], seasons: Sequence[Any]) -> Sequence[Any]:
    """List the measures or the seasons to draw of one variable. The season None stands for all of them."""
    if not stored.has_maps:
        if names:
            return []
        return seasons or (stored.variable.labels if stored.variable.dimension == "season" else [None])
    for season in seasons:
        if str(season) not in stored.variable.long_name.split():
            raise InputError(
                f"season: the maps of {stored.variable.name} are not by season. For those of one season, put the step "
                '`aggregate` first, with every = "year" and months = "JJA".'
            )
    if names:
        return [name for name in names if name in stored.maps]
    return [*(effect.estimate for effect in stored.effects), *stored.plain_measures]


def _of_measure(stored: Stored, name: str) -> Field:
    measure = measures.describe(stored, name)
    effect = measure.effect
    values = np.where(np.isfinite(stored.maps[name]), stored.maps[name], np.nan)
    has_size = effect is not None and name in (effect.estimate, effect.lower, effect.upper)
    is_signed = has_size or name == "correlation" or _has_both_signs(values)
    scale = ("effect" if has_size else name, _comparable(stored, measure.in_words or measure.units))
    label = f"{measure.noun} ({measure.in_words})" if measure.in_words else measure.noun
    subject = f"{stored.variable.long_name}: {measure.noun}"
    estimated = effect if effect and name == effect.estimate else None
    return Field(stored, subject, _period(stored.node), label, values, is_signed, scale, estimated)


def _of_season(stored: Stored, season: Any) -> Field:
    """Give the mean over a season; or the latest value of anomalies and residuals, whose mean is about zero."""
    variable, times = stored.variable, stored.times
    chosen = np.flatnonzero(_in_season(stored, season))
    is_centred = times is not None and (bool(variable.removed) or variable.long_name.startswith("residual"))
    if times is None:
        detail = f"{_season_in_words(stored, season)}, {_period(stored.node)}"
    elif is_centred:
        chosen = chosen[-1:]
        detail = span_in_words(times, int(chosen[0]), int(chosen[0]) + 1)
    else:
        detail = f"{'mean' if season is None else _season_in_words(stored, season)}, {span_in_words(times)}"
    rows = (stored.rows(cells)[:, chosen] for cells in tiles(stored.node))
    values = np.concatenate([ratio(np.nansum(tile, axis=1), (~np.isnan(tile)).sum(axis=1)) for tile in rows])
    units = measures.units_in_words(stored)
    is_signed = is_centred or _has_both_signs(values)
    label = units or variable.name
    return Field(
        stored, variable.long_name, detail.strip(", "), label, values, is_signed, (_comparable(stored, units),)
    )


def _in_season(stored: Stored, season: Any) -> Bools:
    """Flag the times or the labels of a variable that a season takes in."""
    variable = stored.variable
    if season is None:
        return np.ones(variable.length, bool)
    named = np.array([str(label) == str(season) for label in variable.labels], bool)
    if named.any():
        return named
    months = _month_of_each(stored)
    wanted = _months_of(season)
    if months is not None and wanted and set(wanted) <= set(months.tolist()):
        return np.isin(months, wanted)
    if variable.times and str(season) in variable.long_name.split():  # its values are all of that season already
        return np.ones(variable.length, bool)
    cures = [choices(season, variable.labels, 12)] if variable.labels else []
    if months is not None:
        cures.append('Give a month that it has, as 7, or some in a row, as "JJA".')
    raise InputError(f"season: {variable.name} has no season {season!r}. {' '.join(cures)}".strip())


def _month_of_each(stored: Stored) -> Ints | None:
    """Give the month of each time or label, unless those stand for several months or for none."""
    variable, times = stored.variable, stored.times
    if times:
        axis = times.axis
        return None if axis.unit == "number" or (axis.unit == "month" and axis.step > 1) else times.fields[1]
    if variable.dimension in ("month", "day", "day_hour"):
        return np.array([int(str(label)[:2]) for label in variable.labels])
    return None


def _months_of(season: Any) -> list[int]:
    """List the months of a season that is given as 7, "July" or "JJA". There are none for anything else."""
    text = str(season)
    for month, name in enumerate(MONTH_NAMES, start=1):
        if text.lower() in (str(month), name.lower(), name[:3].lower()):
            return [month]
    first = (2 * INITIALS).find(text.upper()) if 2 <= len(text) <= 12 else -1
    return [(first + offset) % 12 + 1 for offset in range(len(text))] if first >= 0 else []


def _season_in_words(stored: Stored, season: Any) -> str:
    dimension = stored.variable.dimension
    if season is None:
        return f"mean over the {dimension.replace('_', 's and ')}s"
    if dimension == "hour":
        return f"hour {season}"
    months = _months_of(season)
    return MONTH_NAMES[months[0] - 1] if len(months) == 1 else str(season).upper()


def _period(node: Node) -> str:
    """Say which times a result stands for, as the step that took its time axis away has it."""
    for later in node.history():
        if later.step and later.inputs[0].variable.times:
            return later.step.period(later.inputs[0].variable)
    return ""


def _comparable(stored: Stored, units: str | None) -> tuple[str | None, ...]:
    """Give what fields must have in common to share a scale: their units, or else their variable."""
    return (units,) if units and stored.node.attributes.units else (units, stored.variable.name)


def _has_both_signs(values: Floats) -> bool:
    return bool((values < 0).any() and (values > 0).any())
