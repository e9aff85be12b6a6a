"""Where a table has the values of its forecasts."""

from dataclasses import dataclass, field, replace

import numpy as np

from coverlab.readers.forecasts import times
from coverlab.readers.forecasts.source import Source, labels
from coverlab_workers.arrays import Floats
from coverlab_workers.errors import InputError

Block = dict[float, Floats]
"""The columns of one model in a wide table, by their probability, or by their number if they are samples."""

# The keys of a block whose rows each have a level or a sample of their own.
LOWER_END, UPPER_END, LOWER_LIMIT, UPPER_LIMIT, SAMPLES = -1.0, 1.0, -2.0, 2.0, 0.0


@dataclass
class Layout:
    """A long table has one column of `values`, and `place` gives each row's probability, level or sample.

    A wide one has `blocks` by model, and perhaps their `points` and `medians`. A table may be both, as limits beside a
    column of levels are: `place` then has the levels, and a block has the ends of a central interval or a one-sided
    limit. `used` are the columns that all these came from, with the one that was `observed`.
    """

    observed: str | None = None
    used: set[str] = field(default_factory=set)
    values: Floats | None = None
    place: Floats | None = None
    blocks: dict[str, Block] = field(default_factory=dict)
    points: dict[str, Floats] = field(default_factory=dict)
    medians: dict[str, Floats] = field(default_factory=dict)
    has_samples: bool = False


def fractions(source: Source, name: str) -> Floats:
    """A column of probabilities or levels. Those of a model are percentages if any is above 1."""
    column = source.frame[name]
    if column.dtype == "category":  # these have no thousands, so a comma is a decimal mark
        source = source.assign({name: times.relabel(column, column.cat.categories.astype(str).str.replace(",", "."))})
    written = replace(source, options=source.options.model_copy(update={"decimal": "."})).floats(name)
    in_percent = written > 1
    if in_percent.any():
        model = source.find("model")
        models = labels(source.frame[model]).array.codes if model else np.zeros(written.size, np.int8)
        in_percent = np.isin(models, np.unique(models[in_percent]))
    found = (np.where(in_percent, written / 100, written) if in_percent.any() else written).round(6)  # as of float32
    if (odd := written[(found < 0) | (found > 1)]).size:
        raise InputError(f"column {name!r}: {odd[0]:g} is no probability. Write them as 0.95, or all in percent.")
    return found
