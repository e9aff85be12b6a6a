"""Forecasts that were made elsewhere, as they come.

    files -> one frame -> what its columns are -> a row of quantiles for each forecast -> its times, and its truth

What is assumed or left out is said in a `Note`. What could be read in two ways is refused.
"""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np

from coverlab.readers import long_tables
from coverlab.readers.forecasts import assembly, folders, frames, keys, names, roles, truth
from coverlab.readers.forecasts.columns import find_layout
from coverlab.readers.forecasts.model import Forecasts
from coverlab.readers.forecasts.source import Source
from coverlab.readers.request import TableOptions
from coverlab_workers.errors import InputError, listed, named

__all__ = ["Forecasts", "read"]


def read(
    given: Any,
    observed: Any,
    level: float | None,
    options: TableOptions,
    *,
    needs_truth: bool = True,
    columns: Any = None,
    by: str | Collection[str] = (),
) -> Forecasts:
    """`given` is a path or a data frame, and `observed` is one or a list of them.

    `level` is that of limits which do not state one, and `columns` gives roles to columns. `by` are the columns whose
    groups will be scored apart.
    """
    _require_usable(options)
    wanted = roles.parse(columns)
    tables = [] if observed is None else list(observed) if isinstance(observed, list | tuple) else [observed]
    # `sheet` is for the forecasts if they are in a workbook, and otherwise for the truth.
    no_sheet = options.model_copy(update={"sheet": None})
    for_truth = options.sheet is not None and tables and not _has_sheets(given)
    with named(frames.label(given, "the forecasts")):
        source = frames.load_forecasts(given, no_sheet if for_truth else options, wanted)
    if needs_truth and not tables and frames.is_path(given) and folders.hub_truth(Path(given, "target-data")):
        tables = [Path(given, "target-data")]
    truths = frames.load_truths(tables, options if for_truth else no_sheet, wanted)
    assigned = wanted.assign(list(source.frame), [list(each.frame) for each in truths])
    source, *truths = _selected([each.with_roles(x) for each, x in zip([source, *truths], assigned, strict=True)])
    with named(source.name):
        source, layout = find_layout(_of_one_scale(source, by), level, truths)
        if needs_truth and not (truths or layout.observed):
            raise InputError(
                f"no column holds what was observed. The columns are: {listed(list(source.frame), 12)}. Give a file "
                f"of the truth with --truth (in Python: truth=), or name one with {roles.advice(observed='COLUMN')}."
            )
        found = assembly.assemble(source, layout, level)
    if truths:
        found = truth.attach(found, truths, source.given("scenario"))
    unscored = np.isnan(found.observed)
    if needs_truth and unscored.any() and not unscored.all():
        found.note_lost(unscored, "observed value")
    return found


def _require_usable(options: TableOptions) -> None:
    for key in ("every", "aggregate", "complete"):
        if getattr(options, key) is not None:
            raise InputError(f"`{key}` is for series, and forecasts cannot be aggregated. Remove it.")
    if options.repeats not in (None, "last"):
        raise InputError("of repeated forecasts the last is always used. Remove `repeats`.")


def _has_sheets(given: Any) -> bool:
    return frames.is_path(given) and Path(given).is_file() and long_tables.has_sheets(Path(given))


def _selected(sources: list[Source]) -> list[Source]:
    """The rows that `where` keeps, without the columns to ignore. It is for the truth if only that has the column."""
    sources = list(sources)
    for key, value in sorted((sources[0].options.where or {}).items(), key=lambda pair: pair[0] == "horizon"):
        # The first hubs' targets may be asked for with their horizons, or without.
        if key == "horizon" or (key == "target" and " ahead " not in str(value)):
            sources[0] = keys.split_target(sources[0])
        having = [number for number, source in enumerate(sources) if source.column_for(key)]
        for number in [0] if 0 in having or not having else having:
            with named(sources[number].name):
                sources[number] = sources[number].select(key, value)
    return [source.drop(source.given("ignore")) for source in sources]


def _of_one_scale(source: Source, by: str | Collection[str]) -> Source:
    """scoringutils appends transformed copies of forecasts, whose scores must not be pooled with the others'."""
    if not (name := names.find("scale", source.free)):
        return source
    scales = source.distinct(name)
    groups = ",".join([by] if isinstance(by, str) else map(str, by)).split(",")
    if len(scales) < 2 or not {"natural", "log"} & set(scales) or names.find("scale", groups):
        return source
    other = next(scale for scale in scales if scale != "natural")
    cure = f"Give --where {name}={other} for that scale, or --by {name} for all."
    if "natural" not in scales:
        raise InputError(f"the forecasts are on several scales: {listed(scales, 6)}. {cure}")
    return source.leave_out((source.frame[name] != "natural").to_numpy(), "are not on the natural scale", cure)
