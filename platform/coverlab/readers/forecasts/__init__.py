"""Forecasts that were made elsewhere, as they come.

    files -> one frame -> what its columns are -> a row of quantiles for each forecast -> its times, and its truth

What is assumed or left out is said in a `Note`. What could be read in two ways is refused.
"""

from typing import Any

from coverlab.readers.forecasts import assembly, columns, frames, truth
from coverlab.readers.forecasts.model import Forecasts
from coverlab.readers.request import TableOptions
from coverlab_workers.errors import named

__all__ = ["Forecasts", "read"]


def read(
    given: Any, observed: Any, level: float | None, options: TableOptions, *, needs_truth: bool = True
) -> Forecasts:
    """`given` and `observed` are each a path or a data frame. `level` is that of limits which do not state one."""
    with named(frames.label(given, "the forecasts")):
        frame = frames.select(frames.load(given, options), options.where)
        found = assembly.assemble(
            frame, columns.find_layout(frame, level, has_truth=observed is not None or not needs_truth), level
        )
    if observed is None:
        return found
    with named(frames.label(observed, "the truth")):
        frame = frames.load(observed, options.model_copy(update={"sheet": None}), is_truth=True)
        return truth.attach(found, frame, options)
